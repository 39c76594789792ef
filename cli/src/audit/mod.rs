//! Reads audit events from logs, and judges the calls that they record again.

mod export;
pub mod log;
mod record;

use toolgate_access::call::{Call, Span};
use toolgate_access::who;
use toolgate_policy::audit::Event;
use toolgate_policy::teams::Teams;
use toolgate_policy::{Caller, Circumstances, Fact, Membership, Millis, Reason, Server, Session, Subject};

/// Where the session of a recorded call is looked up.
#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Sessions {
    /// A session that the policy lacks is taken to be as the audit recorded it
    Recorded,
    /// A session that the policy lacks does not exist
    Policy,
}

/// The caller's three IDs, in words.
pub fn who(event: &Event) -> String {
    let teams = set(&event.subject_team_id).map(Membership::of).into_iter().collect();
    let ids = Caller { human: set(&event.human_id), agent: set(&event.agent_id), teams, ..Caller::default() };
    if ids.is_identified() { who::describe(&ids) } else { "(no ID)".to_owned() }
}

/// Judges the call again at its own time, and hands `read` the result.
pub fn rejudge<T>(
    event: &Event,
    server: &mut Server,
    teams: &Teams,
    sessions: Sessions,
    read: impl FnOnce(Call<'_>, Span<'_>) -> T,
) -> T {
    let mut caller = event.caller();
    let now = event.millis().unwrap_or_default();
    // Memberships are looked up again. The audit has no issuer, but a team that counted then may name it.
    let added = caller.teams.split_off(caller.teams.len() - std::mem::take(&mut caller.added_teams));
    let issuer = added.iter().find_map(|team| teams.get(&team.id)?.issuer.as_deref());
    who::keep_what_arrives(&mut caller, server.rules());
    let own_team = caller.teams.first().map(|team| team.id.clone());
    let issuer = server.rules().auth.oauth().and(server.rules().auth.only_issuer().or(issuer));
    let caller = teams.extend(server.rules(), &caller, issuer).unwrap_or(caller);
    let lent = sessions == Sessions::Recorded
        && !event.matched_session.is_empty()
        && server.sessions.get(&event.matched_session).is_none();
    if lent {
        server.sessions.insert(recorded_session(event, own_team.as_deref(), now), drop);
    }
    // A request for a task or a stream is judged by the call that began it, which had arguments.
    let has_arguments = matches!(&*event.rpc_method, "tools/call" | "call_tool" | "prompts/get" | "GET")
        || event.rpc_method.starts_with("tasks/");
    let session = Some(&*event.session_id).filter(|id| !id.is_empty());
    let call = Call {
        caller: &caller,
        method: &event.rpc_method,
        item: event.item(),
        arguments: if has_arguments { Fact::Unknown } else { Fact::Absent },
        circumstances: Circumstances { now, session, source: Fact::Unknown, ..Circumstances::default() },
    };
    let answer = read(call, call.judge(server));
    if lent {
        server.sessions.remove(&event.matched_session, drop);
    }
    answer
}

/// The session that matched, in the state that it had then.
fn recorded_session(event: &Event, team: Option<&str>, now: Millis) -> Session {
    let team = team.unwrap_or(Subject::ANY_TEAM);
    let subject = Subject { human: &event.human_id, agent: &event.agent_id, team };
    let mut session =
        Session::new(&event.matched_session, subject, event.consented_trust.parse().unwrap_or_default())
            .lasting(Some(now), (event.reason == Reason::SessionExpired).then_some(now));
    session.revoked = event.reason == Reason::SessionRevoked;
    session
}

fn set(text: &str) -> Option<String> {
    (!text.is_empty()).then(|| text.to_owned())
}
