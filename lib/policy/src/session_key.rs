//! A session key: a bearer token that acts as the subject of one session.

use crate::{Caller, Claim, Fact, Server, Session};

/// Every session key starts with this.
pub const PREFIX: &str = "tgk_";

/// The name of every session that the portal makes starts with this.
pub const PORTAL_PREFIX: &str = "portal-";

/// In the portal, people type the name of their agent. An admin who writes a session vouches for the name in it.
pub(crate) fn has_a_typed_agent(session_name: &str) -> bool {
    session_name.starts_with(PORTAL_PREFIX)
}

/// The caller who presents a session's key. A key has no claims, so all that they could have said is unknown.
pub fn caller(server: &Server, session: &Session) -> Caller {
    Caller { agent_is_typed: has_a_typed_agent(session.name()), ..without_claims(server.caller_of(session)) }
}

/// Keeps the caller's IDs and teams, and makes every other fact unknown. The caller may be in further teams.
pub fn without_claims(caller: Caller) -> Caller {
    Caller {
        groups: Vec::new(),
        roles: Vec::new(),
        scopes: Vec::new(),
        claims: Fact::Unknown,
        unknown: vec![Claim::Teams, Claim::Groups, Claim::Roles, Claim::Scopes],
        missing: Vec::new(),
        by_key: true,
        agent_is_typed: true,
        ..caller
    }
}
