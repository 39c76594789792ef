//! Audit events: one line of JSON, all ASCII, for each judged message. Never a token or an argument.

use std::fmt::Write;

use jiff::Timestamp;
use toolgate_policy::rules::Rules;
use toolgate_policy::{Caller, Decision, Item, ItemKind, Millis, ServerId, Trust};

/// In bytes, before escaping.
pub const MAX_TEXT: usize = 512;
pub const MAX_ENTRIES: usize = 64;

/// What the events of one request share.
#[derive(Clone, Copy)]
pub struct Subject<'a> {
    pub now: Millis,
    pub request_id: &'a str,
    /// `NAMESPACE/NAME`, where the destination has a name.
    pub destination: &'a str,
    pub server: Option<(&'a ServerId, &'a Rules)>,
    pub caller: Option<&'a Caller>,
    pub session: Option<&'a str>,
}

pub struct Event<'a> {
    /// The JSON-RPC method, `reply`, or the HTTP method of a request with no message.
    pub method: &'a str,
    pub item: Option<Item<'a>>,
    pub decision: Decision<'a>,
    pub enforced: bool,
    /// The message was allowed, and fell with another in its batch.
    pub with_batch: bool,
}

/// Kept from one request to the next, for its buffer and its clock.
#[derive(Default)]
pub struct Log {
    text: String,
    second: Option<i64>,
    /// That second, as `2030-01-02T03:04:05`.
    clock: String,
    cut: bool,
}

macro_rules! key {
    ($name:literal) => {
        concat!(",\"", $name, "\":")
    };
}

impl Log {
    pub fn clear(&mut self) {
        self.text.clear();
        self.text.shrink_to(4096);
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    pub fn push(&mut self, subject: &Subject<'_>, event: &Event<'_>) {
        let nobody = Caller::default();
        let (caller, rules, decision) =
            (subject.caller.unwrap_or(&nobody), subject.server.map(|(_, rules)| rules), &event.decision);
        let (namespace, server) = subject.destination.split_once('/').unwrap_or(("", subject.destination));
        let name_of = |kind| event.item.filter(|item| item.kind() == kind).map(Item::name);
        let level = |trust: Option<Trust>| trust.map(Trust::as_str);

        let version = decision.by.and_then(|origin| origin.version.as_deref());
        self.open(subject.now);
        // A table and a loop: written out field by field, the code is longer than the CPU keeps in cache.
        self.fields(&[
            (key!("request_id"), Some(subject.request_id)),
            (key!("server"), Some(server)),
            (key!("namespace"), Some(namespace)),
            (key!("team_id"), rules.and_then(|rules| rules.team.as_deref())),
            (key!("human_id"), caller.human.as_deref()),
            (key!("agent_id"), caller.agent.as_deref()),
            (key!("subject_team_id"), caller.team()),
            (key!("session_id"), subject.session),
        ]);
        self.list(key!("teams"), caller.teams.iter().map(|team| team.id.as_str()));
        for (key, list) in [
            (key!("groups"), &caller.groups),
            (key!("roles"), &caller.roles),
            (key!("scopes"), &caller.scopes),
        ] {
            self.list(key, list.iter().map(String::as_str));
        }
        self.fields(&[
            (key!("rpc_method"), Some(event.method)),
            (key!("tool_name"), name_of(ItemKind::Tool)),
            (key!("decision"), Some(if decision.allowed { "allow" } else { "deny" })),
            (key!("reason"), Some(decision.reason.as_str())),
        ]);
        self.text.push_str(if event.enforced { r#","enforced":true"# } else { r#","enforced":false"# });
        self.fields(&[
            (key!("matched_grant"), decision.by.map(|origin| &*origin.name)),
            (key!("matched_session"), decision.session.map(|session| session.name())),
            (key!("required_side_effect"), decision.tool.map(|tool| tool.effect.as_str())),
            (key!("risk_level"), level(decision.tool.and_then(|tool| tool.risk))),
            (key!("required_trust"), level(decision.required_trust)),
            (key!("admin_trust"), level(decision.admin_trust)),
            (key!("consented_trust"), level(decision.session.map(|session| session.trust))),
            (key!("effective_trust"), level(decision.effective_trust)),
            (key!("policy_version"), version.or_else(|| rules?.version.as_deref())),
        ]);

        // These appear only where they apply.
        self.optional(key!("prompt_name"), name_of(ItemKind::Prompt));
        self.optional(key!("resource_uri"), name_of(ItemKind::Resource));
        self.optional(key!("matched_role"), decision.by.and_then(|origin| origin.role.as_deref()));
        self.optional(key!("token_team_id"), caller.token_team.as_deref());
        if caller.teams.iter().any(|team| team.role.is_some()) {
            self.list(
                key!("team_roles"),
                caller.teams.iter().map(|team| team.role.as_deref().unwrap_or_default()),
            );
        }
        if event.with_batch {
            self.text.push_str(r#","refused_with_batch":true"#);
        }
        self.text.push_str(if self.cut { r#","truncated":true}"# } else { "}" });
    }

    fn open(&mut self, now: Millis) {
        let (second, millis) = (now.div_euclid(1000), now.rem_euclid(1000) as u32);
        if self.second.replace(second) != Some(second) {
            self.clock = Timestamp::from_second(second).unwrap_or_default().to_string();
            self.clock.pop();
        }
        self.cut = false;
        self.text.push_str(if self.text.is_empty() { r#"{"time":""# } else { "\n{\"time\":\"" });
        self.text.push_str(&self.clock);
        self.text.push('.');
        self.text.extend(
            [millis / 100, millis / 10 % 10, millis % 10]
                .into_iter()
                .filter_map(|digit| char::from_digit(digit, 10)),
        );
        self.text.push_str("Z\"");
    }

    #[inline(never)]
    fn fields(&mut self, fields: &[(&'static str, Option<&str>)]) {
        for (key, value) in fields {
            self.text.push_str(key);
            self.value(value.unwrap_or_default());
        }
    }

    fn optional(&mut self, key: &'static str, value: Option<&str>) {
        if value.is_some() {
            self.fields(&[(key, value)]);
        }
    }

    #[inline(never)]
    fn list<'a>(&mut self, key: &'static str, values: impl ExactSizeIterator<Item = &'a str>) {
        self.cut |= values.len() > MAX_ENTRIES;
        self.text.push_str(key);
        self.text.push('[');
        for (position, value) in values.take(MAX_ENTRIES).enumerate() {
            if position > 0 {
                self.text.push(',');
            }
            self.value(value);
        }
        self.text.push(']');
    }

    fn value(&mut self, value: &str) {
        self.cut |= value.len() > MAX_TEXT;
        push_json_string(
            &mut self.text,
            value.get(..value.floor_char_boundary(MAX_TEXT)).unwrap_or_default(),
        );
    }
}

/// Escapes all but printable ASCII, so that the text is inert on a terminal too.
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
