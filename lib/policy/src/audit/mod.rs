//! The audit event, which the filter writes for each message that it judges and the commands read back.
//!
//! An event is one line of JSON, all in ASCII. It never holds a token or a call's arguments.

mod write;

use serde::Deserialize;
pub use write::{List, MAX_ENTRIES, MAX_TEXT, push_json_string, push_with_outcome};

use crate::{Caller, Claim, Fact, Item, Membership, Millis, Reason, session_key};

/// One judged message. `docs/reference/audit.md` describes every field.
///
/// `T` is the type of its texts and `L` that of its lists. An event that was read owns them. The filter writes
/// an `Event<&str, List>`, which borrows them and so allocates nothing. A text that does not apply is empty.
/// The fields that have no default are what tells an event from other JSON in a log.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
pub struct Event<T = String, L = Vec<String>> {
    /// When the decision was made, in RFC 3339 with milliseconds.
    pub time: T,
    #[serde(default)]
    pub request_id: T,
    pub namespace: T,
    pub server: T,
    /// The server's team.
    #[serde(default)]
    pub team_id: T,
    #[serde(default)]
    pub human_id: T,
    #[serde(default)]
    pub agent_id: T,
    /// The team that the caller acted in.
    #[serde(default)]
    pub subject_team_id: T,
    /// The session ID that the caller sent, whether or not there is such a session.
    #[serde(default)]
    pub session_id: T,
    #[serde(default)]
    pub teams: L,
    /// The caller's role in each of `teams`. It is empty if the caller has no role in any.
    #[serde(default)]
    pub team_roles: L,
    /// The last entries of `teams`, which come from `MCPTeam` objects and not from the request.
    #[serde(default)]
    pub added_teams: L,
    /// The caller presented a session key.
    #[serde(default)]
    pub session_key: bool,
    /// The one team that a scoped token acts in.
    pub token_team_id: Option<T>,
    #[serde(default)]
    pub groups: L,
    #[serde(default)]
    pub roles: L,
    #[serde(default)]
    pub scopes: L,
    /// The facts about the caller that its token did not give in full, such as `groups`.
    #[serde(default)]
    pub unknown_claims: L,
    /// Which of `groups` and `roles` the token has no claim for. It is absent if the caller had no token.
    pub missing_claims: Option<L>,
    /// The JSON-RPC method, `reply`, or the HTTP method of a request with no message.
    pub rpc_method: T,
    #[serde(default)]
    pub tool_name: T,
    pub prompt_name: Option<T>,
    pub resource_uri: Option<T>,
    pub decision: Verdict,
    pub reason: Reason,
    /// False if the server is in observe mode, so that the request was forwarded whatever the decision.
    pub enforced: bool,
    /// The object whose forbid applied, or else the one whose permit passed the most checks.
    #[serde(default)]
    pub matched_grant: T,
    pub matched_role: Option<T>,
    #[serde(default)]
    pub matched_session: T,
    #[serde(default)]
    pub required_side_effect: T,
    #[serde(default)]
    pub risk_level: T,
    #[serde(default)]
    pub required_trust: T,
    #[serde(default)]
    pub admin_trust: T,
    #[serde(default)]
    pub consented_trust: T,
    #[serde(default)]
    pub effective_trust: T,
    #[serde(default)]
    pub policy_version: T,
    /// The message itself was allowed, but another in its batch was not.
    #[serde(default)]
    pub refused_with_batch: bool,
    /// Some text or list was too long, and was cut.
    #[serde(default)]
    pub truncated: bool,
    /// The HTTP status of the reply to a request that was forwarded.
    pub upstream_status: Option<u16>,
    /// The time from the decision to that reply.
    pub duration_ms: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Allow,
    Deny,
}

impl Event {
    pub fn item(&self) -> Option<Item<'_>> {
        let tool = (!self.tool_name.is_empty()).then_some(Item::Tool(&self.tool_name));
        tool.or(self.prompt_name.as_deref().map(Item::Prompt))
            .or(self.resource_uri.as_deref().map(Item::Resource))
    }

    /// `NAMESPACE/NAME`.
    pub fn destination(&self) -> String {
        format!("{}/{}", self.namespace, self.server)
    }

    /// Such as `tools/call read_note`.
    pub fn action(&self) -> String {
        self.item()
            .map_or_else(|| self.rpc_method.clone(), |item| format!("{} {}", self.rpc_method, item.name()))
    }

    /// What was decided of this message itself, whatever became of its batch.
    pub fn was_allowed(&self) -> bool {
        self.decision == Verdict::Allow || self.refused_with_batch
    }

    /// Whether the request failed on something other than the rules of access: its identity, its form, its
    /// destination, a limit on calls or a pinned digest.
    pub fn precedes_the_rules(&self) -> bool {
        let has_no_id =
            [&self.human_id, &self.agent_id, &self.subject_team_id].iter().all(|id| id.is_empty());
        match self.reason {
            _ if has_no_id && self.teams.is_empty() => true,
            _ if self.refused_with_batch => false,
            // The event does not say whether the client's answer let a call go on, which is what needs consent.
            Reason::ConsentRequired | Reason::MissingSession if self.rpc_method == "reply" => true,
            Reason::MethodNotAllowed => {
                const HTTP: [&str; 9] =
                    ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "CONNECT", "TRACE"];
                HTTP.contains(&&*self.rpc_method)
            }
            reason => matches!(
                reason,
                Reason::PolicyUnavailable
                    | Reason::UnknownServer
                    | Reason::RpcInspectionFailed
                    | Reason::TaskNotFound
                    | Reason::InvalidToken
                    | Reason::McpSessionNotFound
                    | Reason::OriginNotAllowed
                    | Reason::RateLimited
                    | Reason::RateLimitUnavailable
                    | Reason::ToolChanged
            ),
        }
    }

    pub fn caller(&self) -> Caller {
        let roles = self.team_roles.iter().map(|role| set(role)).chain(std::iter::repeat(None));
        let mut teams: Vec<_> =
            self.teams.iter().zip(roles).map(|(id, role)| Membership { id: id.clone(), role }).collect();
        if teams.is_empty() {
            teams.extend(set(&self.subject_team_id).map(Membership::of));
        }
        let claims = |names: &[String]| Vec::from_iter(names.iter().filter_map(|name| Claim::named(name)));
        let mut unknown = claims(&self.unknown_claims);
        let missing = match &self.missing_claims {
            Some(names) => claims(names),
            // The event does not tell an empty list from a missing one, so it may have been missing.
            None => Claim::LISTS.into_iter().filter(|list| !unknown.contains(list)).collect(),
        };
        // Whether a missing claim is unknown depends on the policy, and is decided again.
        unknown.retain(|claim| !missing.contains(claim));
        Caller {
            by_key: self.session_key,
            agent_is_typed: self.session_key && session_key::has_a_typed_agent(&self.session_id),
            added_teams: self.added_teams.len().min(teams.len()),
            human: set(&self.human_id),
            agent: set(&self.agent_id),
            teams,
            token_team: self.token_team_id.clone(),
            groups: self.groups.clone(),
            roles: self.roles.clone(),
            scopes: self.scopes.clone(),
            claims: Fact::Unknown,
            unknown,
            missing,
            withheld_claims: Vec::new(),
        }
    }

    pub fn millis(&self) -> Option<Millis> {
        self.time.parse::<jiff::Timestamp>().ok().map(jiff::Timestamp::as_millisecond)
    }
}

fn set(text: &str) -> Option<String> {
    (!text.is_empty()).then(|| text.to_owned())
}
