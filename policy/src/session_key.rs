//! A session key: a bearer token that acts as the subject of one session.

use crate::{Caller, Claim, Fact, Server, Session};

/// Every session key starts with this.
pub const PREFIX: &str = "tgk_";

/// The caller who presents a session's key. A key has no claims, so all that they could have said is unknown.
pub fn caller(server: &Server, session: &Session) -> Caller {
    without_claims(server.caller_of(session))
}

/// Keeps the caller's IDs and teams, and makes every other fact unknown. The caller may be in further teams.
pub fn without_claims(caller: Caller) -> Caller {
    Caller {
        groups: Vec::new(),
        roles: Vec::new(),
        scopes: Vec::new(),
        claims: Fact::Unknown,
        unknown: vec![Claim::Teams, Claim::Groups, Claim::Roles, Claim::Scopes],
        by_key: true,
        ..caller
    }
}
