//! Finds a session key in a request, and checks that it still acts as the same caller.

use toolgate_policy::session_key::PREFIX;
use toolgate_policy::{Caller, Reason, Server, Sha256, Subject};

use crate::headers::Headers;
use crate::refusal::Refusal;

/// Whatever follows the scheme, if `Authorization` holds a session key. Envoy joins repeated headers with a
/// comma, so a key is looked for after each.
pub fn presented<'a>(headers: Headers<'a>) -> Option<&'a [u8]> {
    headers.all("authorization").find_map(|value| {
        let mut starts = [0].into_iter().chain(memchr::memchr_iter(b',', value).map(|at| at + 1));
        starts.find_map(|start| {
            let text = value.get(start..)?.trim_ascii_start();
            let has_scheme = text.get(..6).is_some_and(|scheme| scheme.eq_ignore_ascii_case(b"bearer"));
            let key = text.get(if has_scheme { 6 } else { 0 }..)?.trim_ascii_start();
            key.starts_with(PREFIX.as_bytes()).then_some(key)
        })
    })
}

pub fn unknown() -> Refusal {
    Refusal::new(Reason::SessionNotFound, "No session of this server has this key. Start a new session.")
}

pub fn holds(caller: &Caller, session: Option<&str>, hash: &Sha256, server: &Server) -> Result<(), Refusal> {
    let [human, agent, team] =
        [caller.human.as_deref(), caller.agent.as_deref(), caller.team()].map(Option::unwrap_or_default);
    let current = session.and_then(|name| server.sessions.get(name)).filter(|_| server.rules().session_keys);
    let is_same = current.is_some_and(|session| {
        session.key_hash() == Some(hash) && server.subject_of(session) == Subject { human, agent, team }
    });
    if is_same { Ok(()) } else { Err(unknown()) }
}
