//! An audit event, as the filter writes it, and the call that it records.

pub mod log;

use serde::Deserialize;
use toolgate_policy::{
    Caller, Circumstances, Fact, Item, Membership, Millis, Reason, Server, Session, Subject,
};

use crate::call::{Call, Span};
use crate::who;

/// The fields without a default tell an event from other JSON in a log.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
pub struct Event {
    pub time: String,
    pub namespace: String,
    pub server: String,
    #[serde(default)]
    pub team_id: String,
    #[serde(default)]
    pub human_id: String,
    #[serde(default)]
    pub agent_id: String,
    #[serde(default)]
    pub subject_team_id: String,
    #[serde(default)]
    pub session_id: String,
    #[serde(default)]
    teams: Vec<String>,
    #[serde(default)]
    team_roles: Vec<String>,
    token_team_id: Option<String>,
    #[serde(default)]
    groups: Vec<String>,
    #[serde(default)]
    roles: Vec<String>,
    #[serde(default)]
    scopes: Vec<String>,
    pub rpc_method: String,
    #[serde(default)]
    pub tool_name: String,
    prompt_name: Option<String>,
    resource_uri: Option<String>,
    pub decision: Verdict,
    pub reason: Reason,
    pub enforced: bool,
    #[serde(default)]
    pub matched_grant: String,
    #[serde(default)]
    pub matched_session: String,
    #[serde(default)]
    pub required_side_effect: String,
    #[serde(default)]
    pub required_trust: String,
    #[serde(default)]
    consented_trust: String,
    #[serde(default)]
    refused_with_batch: bool,
    #[serde(default)]
    pub truncated: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Allow,
    Deny,
}

/// Where the session of a recorded call is looked up.
#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Sessions {
    /// A session that the policy lacks is taken to be as the audit recorded it
    Recorded,
    /// A session that the policy lacks does not exist
    Policy,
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

    /// The caller's three IDs, in words.
    pub fn who(&self) -> String {
        let teams = set(&self.subject_team_id).map(Membership::of).into_iter().collect();
        let ids =
            Caller { human: set(&self.human_id), agent: set(&self.agent_id), teams, ..Caller::default() };
        if ids.is_identified() { who::describe(&ids) } else { "(no ID)".to_owned() }
    }

    /// What was decided of this message itself, whatever became of its batch.
    pub fn was_allowed(&self) -> bool {
        self.decision == Verdict::Allow || self.refused_with_batch
    }

    /// Whether the request failed before any rule was asked: on its identity, its form or its destination.
    pub fn precedes_the_rules(&self) -> bool {
        let has_no_id =
            [&self.human_id, &self.agent_id, &self.subject_team_id].iter().all(|id| id.is_empty());
        match self.reason {
            _ if has_no_id && self.teams.is_empty() => true,
            _ if self.refused_with_batch => false,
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
                    | Reason::InvalidToken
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
        Caller {
            human: set(&self.human_id),
            agent: set(&self.agent_id),
            teams,
            token_team: self.token_team_id.clone(),
            groups: self.groups.clone(),
            roles: self.roles.clone(),
            scopes: self.scopes.clone(),
            claims: Fact::Unknown,
        }
    }

    pub fn millis(&self) -> Option<Millis> {
        self.time.parse::<jiff::Timestamp>().ok().map(jiff::Timestamp::as_millisecond)
    }

    /// Judges the call again at its own time, and hands `read` the result.
    pub fn rejudge<T>(
        &self,
        server: &mut Server,
        sessions: Sessions,
        read: impl FnOnce(Call<'_>, Span<'_>) -> T,
    ) -> T {
        let (mut caller, now) = (self.caller(), self.millis().unwrap_or_default());
        who::keep_what_arrives(&mut caller, &server.rules().auth);
        let lent = sessions == Sessions::Recorded
            && !self.matched_session.is_empty()
            && server.sessions.get(&self.matched_session).is_none();
        if lent {
            server.sessions.insert(self.session(&caller, now), drop);
        }
        let has_arguments = matches!(&*self.rpc_method, "tools/call" | "call_tool" | "prompts/get");
        let session = Some(&*self.session_id).filter(|id| !id.is_empty());
        let call = Call {
            caller: &caller,
            method: &self.rpc_method,
            item: self.item(),
            arguments: if has_arguments { Fact::Unknown } else { Fact::Absent },
            circumstances: Circumstances { now, session, source: Fact::Unknown, ..Circumstances::default() },
        };
        let answer = read(call, call.judge(server));
        if lent {
            server.sessions.remove(&self.matched_session, drop);
        }
        answer
    }

    /// The session that matched, in the state that it had then.
    fn session(&self, caller: &Caller, now: Millis) -> Session {
        let team = caller.teams.first().map_or("", |team| &team.id);
        let subject = Subject { human: &self.human_id, agent: &self.agent_id, team };
        let mut session =
            Session::new(&self.matched_session, subject, self.consented_trust.parse().unwrap_or_default())
                .lasting(None, (self.reason == Reason::SessionExpired).then_some(now));
        session.revoked = self.reason == Reason::SessionRevoked;
        session
    }
}

fn set(text: &str) -> Option<String> {
    (!text.is_empty()).then(|| text.to_owned())
}
