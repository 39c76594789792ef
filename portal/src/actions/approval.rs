//! After a revocation, only a browser approves that agent again.
//!
//! The record of that is the revoked session itself, whoever revoked it. It *bars* its agent until an approval in a
//! browser makes it void. No times are compared.
//!
//! The button Revoke also writes a *stop*, a revoked session that never was live, for each API key or login that had
//! approved the agent. An agent can type any name, so that credential then gets no session under a new name either.

use serde_json::json;
use toolgate_policy::{ServerId, Subject};
use toolgate_resources::object::Key;
use toolgate_resources::types::Kind;
use toolgate_resources::{duration, yaml};

use super::held::Held;
use super::session_name;
use crate::context::{Actor, Via};
use crate::failure::{Failure, Fallible};

pub fn is_bar(held: &Held<'_>) -> bool {
    held.is_marked && !held.is_void() && held.name().is_some()
}

/// Of a person's sessions on a server, those that bar this agent.
pub fn bars<'a>(sessions: &[Held<'a>], agent: &str) -> impl Iterator<Item = &'a Key> {
    sessions.iter().filter(move |held| is_bar(held) && held.subject().agent == agent).map(|held| held.key)
}

/// Whether the person has approved this agent on the server before, and has not revoked that.
pub fn is_known(sessions: &[Held<'_>], agent: &str) -> bool {
    sessions.iter().any(|held| held.subject().agent == agent && !held.session.revoked && !held.is_void())
}

/// A request for a session, as far as a revocation can stand in its way.
pub struct Asking {
    pub agent: String,
    /// As [`is_known`] was before the request wrote anything.
    pub is_known: bool,
    /// The page on which the person can approve it.
    pub link: String,
}

impl Asking {
    /// `sessions` are the person's own on the server.
    pub fn check(&self, via: Via, sessions: &[Held<'_>]) -> Fallible<()> {
        let link = &self.link;
        if via == Via::Browser {
            return Ok(());
        }
        // The portal cannot make void a session that it did not make, so there any approval of the agent will do.
        let is_revoked_elsewhere =
            |held: &Held<'_>| held.is_marked && held.name().is_none() && held.subject().agent == self.agent;
        if bars(sessions, &self.agent).next().is_some()
            || !self.is_known && sessions.iter().any(is_revoked_elsewhere)
        {
            let message = format!(
                "This agent's session was revoked, so it needs the person's approval in a browser: {link}"
            );
            return Err(Failure::new(403, "session_revoked", message));
        }
        let credential = session_name::approver(via);
        let is_stored = matches!(via, Via::ApiKey(_) | Via::Login(_));
        let mut names = sessions.iter().filter(|held| is_bar(held)).filter_map(Held::name);
        let is_stopped = names.any(|name| name.is_stop && name.approver.is_none_or(|one| one == credential));
        if is_stored && is_stopped && !self.is_known {
            let message = format!(
                "An agent that had this API key or login was revoked on this server, so a new agent needs the person's approval in a browser: {link}"
            );
            return Err(Failure::new(403, "approval_required", message));
        }
        Ok(())
    }
}

/// `name` is from [`session_name::for_a_stop`].
pub async fn write_stop(actor: &Actor, name: &str, server: &ServerId, subject: Subject<'_>) -> Fallible<()> {
    let spec = json!({
        "serverRef": {"name": server.name()},
        "subject": {"humanID": subject.human, "agentID": subject.agent, "authenticated": true},
        "revoked": true,
        "expiresAt": duration::time(toolgate_service::now()),
    });
    let stop = yaml::object(Kind::Session, server.namespace(), name, spec);
    actor.write("agent.stop", &Key::new(Kind::Session, server.namespace(), name), None, Some(stop)).await
}
