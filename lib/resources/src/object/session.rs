//! Turns an `MCPAgentSession` into the compact form in which it is stored and delivered.

use toolgate_policy::{Millis, Session, Subject};

use crate::problem::Problems;
use crate::types::{SessionSpec, Time, non_empty};
use crate::validate;

pub(super) fn compact(
    name: &str,
    created: Option<Millis>,
    spec: &SessionSpec,
    problems: &Problems,
) -> Session {
    let [human, agent, team] = [&spec.subject.human_id, &spec.subject.agent_id, &spec.subject.team_id]
        .map(|id| non_empty(id).filter(|id| validate::is_deliverable(id)).unwrap_or_default());
    let team = if spec.subject.authenticated && team.is_empty() { Subject::ANY_TEAM } else { team };
    let mut session = Session::new(name, Subject { human, agent, team }, spec.consented_trust)
        .lasting(created, spec.expires_at.map(Time::millis))
        .with_key(non_empty(&spec.key_hash).and_then(|hash| hash.parse().ok()));
    // Leaving a faulty session out would lift its cap on trust where sessions are optional.
    session.revoked = spec.revoked || problems.has_errors();
    session
}
