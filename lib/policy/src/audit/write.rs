//! Writes an audit event as JSON. This runs for every request, so it is written by hand and allocates nothing.
//! serde_json makes a small call cost Envoy about 0.7% more CPU, even before long texts are cut.

use std::fmt::Write;

use super::{Event, Verdict};
use crate::{Claim, Membership};

/// The most bytes of one text that are written, counted before escaping.
pub const MAX_TEXT: usize = 512;
/// The most entries of one list that are written.
pub const MAX_ENTRIES: usize = 64;

/// A list in an event that is about to be written, borrowed from the caller.
#[derive(Clone, Copy, Debug)]
pub enum List<'a> {
    Texts(&'a [String]),
    TeamIds(&'a [Membership]),
    TeamRoles(&'a [Membership]),
    Claims(&'a [Claim]),
}

macro_rules! key {
    ($name:literal) => {
        concat!(",\"", $name, "\":")
    };
}

impl Event<&str, List<'_>> {
    /// Appends the event to `out`, with no line end. Texts and lists that are too long are cut.
    #[inline]
    pub fn write(&self, out: &mut String) {
        // Naming every field makes the compiler refuse a new one that is not written below.
        let Self {
            time,
            request_id,
            namespace,
            server,
            team_id,
            human_id,
            agent_id,
            subject_team_id,
            session_id,
            teams,
            team_roles,
            added_teams,
            session_key,
            token_team_id,
            groups,
            roles,
            scopes,
            unknown_claims,
            missing_claims,
            rpc_method,
            tool_name,
            prompt_name,
            resource_uri,
            decision,
            reason,
            enforced,
            matched_grant,
            matched_role,
            matched_session,
            required_side_effect,
            risk_level,
            required_trust,
            admin_trust,
            consented_trust,
            effective_trust,
            policy_version,
            refused_with_batch,
            truncated,
            upstream_status,
            duration_ms,
        } = *self;
        out.push_str(r#"{"time":"#);
        let mut line = Line { out, truncated };
        line.text(time);
        // Tables and loops keep this code small enough to stay in the CPU's cache.
        line.texts(&[
            (key!("request_id"), request_id),
            (key!("server"), server),
            (key!("namespace"), namespace),
            (key!("team_id"), team_id),
            (key!("human_id"), human_id),
            (key!("agent_id"), agent_id),
            (key!("subject_team_id"), subject_team_id),
            (key!("session_id"), session_id),
        ]);
        for (key, list) in [
            (key!("teams"), teams),
            (key!("groups"), groups),
            (key!("roles"), roles),
            (key!("scopes"), scopes),
        ] {
            line.list(key, list);
        }
        line.texts(&[
            (key!("rpc_method"), rpc_method),
            (key!("tool_name"), tool_name),
            (key!("decision"), if decision == Verdict::Allow { "allow" } else { "deny" }),
            (key!("reason"), reason.as_str()),
        ]);
        line.out.push_str(if enforced { r#","enforced":true"# } else { r#","enforced":false"# });
        line.texts(&[
            (key!("matched_grant"), matched_grant),
            (key!("matched_session"), matched_session),
            (key!("required_side_effect"), required_side_effect),
            (key!("risk_level"), risk_level),
            (key!("required_trust"), required_trust),
            (key!("admin_trust"), admin_trust),
            (key!("consented_trust"), consented_trust),
            (key!("effective_trust"), effective_trust),
            (key!("policy_version"), policy_version),
        ]);

        // The remaining fields are written only where they apply.
        line.optional(key!("prompt_name"), prompt_name);
        line.optional(key!("resource_uri"), resource_uri);
        line.optional(key!("matched_role"), matched_role);
        line.optional(key!("token_team_id"), token_team_id);
        for (key, list) in [
            (key!("team_roles"), team_roles),
            (key!("added_teams"), added_teams),
            (key!("unknown_claims"), unknown_claims),
        ] {
            if list.len() > 0 {
                line.list(key, list);
            }
        }
        if let Some(missing) = missing_claims {
            line.list(key!("missing_claims"), missing);
        }
        if session_key {
            line.out.push_str(r#","session_key":true"#);
        }
        if refused_with_batch {
            line.out.push_str(r#","refused_with_batch":true"#);
        }
        push_number(line.out, key!("upstream_status"), upstream_status.map(u64::from));
        push_number(line.out, key!("duration_ms"), duration_ms);
        line.out.push_str(if line.truncated { r#","truncated":true}"# } else { "}" });
    }
}

/// Appends an event that was written without an outcome, with this one added.
pub fn push_with_outcome(out: &mut String, event: &str, upstream_status: u16, duration_ms: u64) {
    out.push_str(event.strip_suffix('}').unwrap_or(event));
    push_number(out, key!("upstream_status"), Some(upstream_status.into()));
    push_number(out, key!("duration_ms"), Some(duration_ms));
    out.push('}');
}

fn push_number(out: &mut String, key: &'static str, number: Option<u64>) {
    if let Some(number) = number {
        out.push_str(key);
        _ = write!(out, "{number}");
    }
}

impl<'a> List<'a> {
    fn len(self) -> usize {
        match self {
            Self::Texts(texts) => texts.len(),
            Self::TeamIds(teams) | Self::TeamRoles(teams) => teams.len(),
            Self::Claims(claims) => claims.len(),
        }
    }

    fn get(self, position: usize) -> Option<&'a str> {
        Some(match self {
            Self::Texts(texts) => texts.get(position)?,
            Self::TeamIds(teams) => &teams.get(position)?.id,
            Self::TeamRoles(teams) => teams.get(position)?.role.as_deref().unwrap_or_default(),
            Self::Claims(claims) => claims.get(position)?.as_str(),
        })
    }
}

/// An event's line while it is being written.
struct Line<'a> {
    out: &'a mut String,
    truncated: bool,
}

impl Line<'_> {
    #[inline(never)]
    fn texts(&mut self, fields: &[(&'static str, &str)]) {
        for (key, text) in fields {
            self.out.push_str(key);
            self.text(text);
        }
    }

    fn optional(&mut self, key: &'static str, text: Option<&str>) {
        if let Some(text) = text {
            self.texts(&[(key, text)]);
        }
    }

    #[inline(never)]
    fn list(&mut self, key: &'static str, list: List<'_>) {
        self.truncated |= list.len() > MAX_ENTRIES;
        self.out.push_str(key);
        self.out.push('[');
        for (position, text) in (0..MAX_ENTRIES).map_while(|position| list.get(position)).enumerate() {
            if position > 0 {
                self.out.push(',');
            }
            self.text(text);
        }
        self.out.push(']');
    }

    fn text(&mut self, text: &str) {
        self.truncated |= text.len() > MAX_TEXT;
        push_json_string(self.out, text.get(..text.floor_char_boundary(MAX_TEXT)).unwrap_or_default());
    }
}

/// Appends `text` as a JSON string. Everything but printable ASCII is escaped, so it is safe on a terminal too.
pub fn push_json_string(out: &mut String, text: &str) {
    out.push('"');
    if text.bytes().all(|byte| matches!(byte, b' '..=b'~') && byte != b'"' && byte != b'\\') {
        out.push_str(text);
    } else {
        for unit in text.encode_utf16() {
            match u8::try_from(unit) {
                Ok(byte @ (b'"' | b'\\')) => out.extend(['\\', byte.into()]),
                Ok(byte @ b' '..=b'~') => out.push(byte.into()),
                _ => _ = write!(out, "\\u{unit:04x}"),
            }
        }
    }
    out.push('"');
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Reason;

    /// An event in which every text and list is made from the name of its field.
    fn sample<T, L>(
        text: impl Fn(&'static str) -> T,
        mut list: impl FnMut(&'static str) -> L,
    ) -> Event<T, L> {
        Event {
            time: text("time"),
            request_id: text("request_id"),
            namespace: text("namespace"),
            server: text("server"),
            team_id: text("team_id"),
            human_id: text("human_id"),
            agent_id: text("agent_id"),
            subject_team_id: text("subject_team_id"),
            session_id: text("session_id"),
            teams: list("teams"),
            team_roles: list("team_roles"),
            added_teams: list("added_teams"),
            session_key: true,
            token_team_id: Some(text("token_team_id")),
            groups: list("groups"),
            roles: list("roles"),
            scopes: list("scopes"),
            unknown_claims: list("unknown_claims"),
            missing_claims: Some(list("missing_claims")),
            rpc_method: text("rpc_method"),
            tool_name: text("tool_name"),
            prompt_name: Some(text("prompt_name")),
            resource_uri: Some(text("resource_uri")),
            decision: Verdict::Deny,
            reason: Reason::ToolDenied,
            enforced: true,
            matched_grant: text("matched_grant"),
            matched_role: Some(text("matched_role")),
            matched_session: text("matched_session"),
            required_side_effect: text("required_side_effect"),
            risk_level: text("risk_level"),
            required_trust: text("required_trust"),
            admin_trust: text("admin_trust"),
            consented_trust: text("consented_trust"),
            effective_trust: text("effective_trust"),
            policy_version: text("policy_version"),
            refused_with_batch: true,
            truncated: false,
            upstream_status: Some(502),
            duration_ms: Some(7),
        }
    }

    fn write_and_read(event: &Event<&str, List<'_>>) -> Event {
        let mut line = String::new();
        event.write(&mut line);
        assert!(line.bytes().all(|byte| matches!(byte, b' '..=b'~')), "{line}");
        serde_json::from_str(&line).unwrap()
    }

    #[test]
    fn every_field_is_read_back_as_it_was_written() {
        let list = |name: &str| vec![name.to_owned(), "\"é\n😀".to_owned()];
        let written = sample(|name| name, |name| List::Texts(list(name).leak()));
        assert_eq!(write_and_read(&written), sample(str::to_owned, list));
    }

    #[test]
    fn a_long_text_or_list_is_cut_and_the_event_says_so() {
        let short = sample(|name| name, |_| List::Texts(&[]));
        let (text, list) = ("€".repeat(MAX_TEXT), vec![String::new(); MAX_ENTRIES + 1]);
        let read = write_and_read(&Event { tool_name: &text, ..short.clone() });
        assert_eq!((read.tool_name, read.truncated), ("€".repeat(MAX_TEXT / 3), true));
        let read = write_and_read(&Event { groups: List::Texts(&list), ..short });
        assert_eq!((read.groups.len(), read.truncated), (MAX_ENTRIES, true));
    }
}
