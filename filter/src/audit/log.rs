//! Turns the decisions of one request into audit events, one on each line.

use jiff::Timestamp;
use toolgate_policy::audit::{Event, List, Verdict};
use toolgate_policy::{Caller, Decision, Fact, Item, ItemKind, Millis, Server, ServerId, Trust};

/// What the events of one request share.
#[derive(Clone, Copy)]
pub struct Occasion<'a> {
    pub now: Millis,
    pub request_id: &'a str,
    /// `NAMESPACE/NAME`, where the destination has a name.
    pub destination: &'a str,
    pub server: Option<(&'a ServerId, &'a Server)>,
    pub caller: Option<&'a Caller>,
    pub session: Option<&'a str>,
}

/// What was decided about one message.
pub struct Judged<'a> {
    /// The JSON-RPC method, `reply`, or the HTTP method of a request with no message.
    pub method: &'a str,
    pub item: Option<Item<'a>>,
    pub decision: Decision<'a>,
    /// The message was allowed, but was refused with another in its batch.
    pub with_batch: bool,
}

/// The events of the current request.
#[derive(Default)]
pub struct Log {
    text: String,
    /// The time of the last event, as `2030-01-02T03:04:05.678Z`.
    time: String,
    /// The Unix second of `time`. Formatting a date is slow, so it is done only when the second changes.
    second: Option<i64>,
}

impl Log {
    pub fn clear(&mut self) {
        self.text.clear();
        self.text.shrink_to(4096);
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    pub fn push(&mut self, occasion: &Occasion<'_>, judged: &Judged<'_>) {
        self.set_time(occasion.now);
        let nobody = Caller::default();
        let caller = occasion.caller.unwrap_or(&nobody);
        let rules = occasion.server.map(|(_, server)| server.rules());
        let decision = &judged.decision;
        let (namespace, server) = occasion.destination.split_once('/').unwrap_or(("", occasion.destination));
        let name_of = |kind| judged.item.filter(|item| item.kind() == kind).map(Item::name);
        let level = |trust: Option<Trust>| trust.map_or("", Trust::as_str);
        let version = decision.by.and_then(|origin| origin.version.as_deref());
        let has_team_roles = caller.teams.iter().any(|team| team.role.is_some());
        let missing =
            occasion.server.zip(occasion.caller).map(|((_, server), caller)| server.missing_claims(caller));
        let unknown: Vec<_> = caller.unknown.iter().copied().chain(missing.into_iter().flatten()).collect();
        let event = Event {
            time: self.time.as_str(),
            request_id: occasion.request_id,
            namespace,
            server,
            team_id: rules.and_then(|rules| rules.team.as_deref()).unwrap_or_default(),
            human_id: caller.human.as_deref().unwrap_or_default(),
            agent_id: caller.agent.as_deref().unwrap_or_default(),
            subject_team_id: caller.team().unwrap_or_default(),
            session_id: occasion.session.unwrap_or_default(),
            teams: List::TeamIds(&caller.teams),
            team_roles: List::TeamRoles(if has_team_roles { &caller.teams } else { &[] }),
            added_teams: List::TeamIds(
                caller.teams.get(caller.teams.len().saturating_sub(caller.added_teams)..).unwrap_or_default(),
            ),
            session_key: caller.by_key,
            token_team_id: caller.token_team.as_deref(),
            groups: List::Texts(&caller.groups),
            roles: List::Texts(&caller.roles),
            scopes: List::Texts(&caller.scopes),
            unknown_claims: List::Claims(&unknown),
            missing_claims: matches!(caller.claims, Fact::Known(_)).then_some(List::Claims(&caller.missing)),
            rpc_method: judged.method,
            tool_name: name_of(ItemKind::Tool).unwrap_or_default(),
            prompt_name: name_of(ItemKind::Prompt),
            resource_uri: name_of(ItemKind::Resource),
            decision: if decision.allowed { Verdict::Allow } else { Verdict::Deny },
            reason: decision.reason,
            enforced: decision.enforced,
            matched_grant: decision.by.map_or("", |origin| &origin.name),
            matched_role: decision.by.and_then(|origin| origin.role.as_deref()),
            matched_session: decision.session.map_or("", |session| session.name()),
            required_side_effect: decision.tool.map_or("", |tool| tool.effect.as_str()),
            risk_level: level(decision.tool.and_then(|tool| tool.risk)),
            required_trust: level(decision.required_trust),
            admin_trust: level(decision.admin_trust),
            consented_trust: level(decision.session.map(|session| session.trust)),
            effective_trust: level(decision.effective_trust),
            policy_version: version.or_else(|| rules?.version.as_deref()).unwrap_or_default(),
            refused_with_batch: judged.with_batch,
            truncated: false,
            upstream_status: None,
            duration_ms: None,
        };
        if !self.text.is_empty() {
            self.text.push('\n');
        }
        event.write(&mut self.text);
    }

    fn set_time(&mut self, now: Millis) {
        let second = now.div_euclid(1000);
        let millis = now.rem_euclid(1000) as u32;
        if self.second.replace(second) != Some(second) {
            self.time = format!("{:.3}", Timestamp::from_second(second).unwrap_or_default());
        }
        for _ in "000Z".chars() {
            self.time.pop();
        }
        let digits = [millis / 100, millis / 10 % 10, millis % 10];
        self.time.extend(digits.into_iter().filter_map(|digit| char::from_digit(digit, 10)));
        self.time.push('Z');
    }
}

#[cfg(test)]
mod tests {
    use super::Log;

    #[test]
    fn the_time_has_three_digits_of_milliseconds() {
        let mut log = Log::default();
        for (now, time) in [
            (7, "1970-01-01T00:00:00.007Z"),
            (980, "1970-01-01T00:00:00.980Z"),
            (1000, "1970-01-01T00:00:01.000Z"),
        ] {
            log.set_time(now);
            assert_eq!(log.time, time);
        }
    }
}
