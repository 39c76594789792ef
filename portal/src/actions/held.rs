//! Finds stored sessions, and says whose they are. It reads the objects and not the rendered policy, because a
//! session outlasts any absence or error of its server.

use std::collections::BTreeMap;

use toolgate_policy::{Millis, Server, ServerId, Session, Subject};
use toolgate_resources::object::{Key, Object, Spec};
use toolgate_resources::types::Kind;

use super::session_name::{self, Name};
use crate::context::Actor;
use crate::mirror::View;

/// The `expiresAt` of a session that counts for nothing: it allows no call, and its revocation holds no agent back.
pub const VOID: Millis = 0;

#[derive(Clone, Copy)]
pub struct Held<'a> {
    pub key: &'a Key,
    pub server_id: &'a ServerId,
    /// `None` while the server is absent, or closed by an error.
    pub server: Option<&'a Server>,
    /// As the filter has it, and so revoked if any session of its series is.
    pub session: &'a Session,
    /// Whether its own object says that it is revoked.
    pub is_marked: bool,
    pub is_terminating: bool,
}

impl<'a> Held<'a> {
    pub fn of(object: &'a Object, view: &View<'a>) -> Option<Self> {
        let Spec::Session(own) = &object.spec else { return None };
        let server_id = object.server.as_ref()?;
        Some(Self {
            key: &object.key,
            server_id,
            server: view.policy.server(server_id.as_str()).map(|(_, server)| server),
            session: view.catalog.session(object)?,
            // An object with an error counts as revoked only until it is mended.
            is_marked: own.revoked && object.is_sound(),
            is_terminating: object.is_terminating(),
        })
    }

    pub fn find(key: &Key, view: &View<'a>) -> Option<Self> {
        Self::of(view.catalog.get(key)?, view)
    }

    /// `None` if the portal did not make it.
    pub fn name(&self) -> Option<Name<'a>> {
        Name::read(self.session.name())
    }

    pub fn is_stop(&self) -> bool {
        self.name().is_some_and(|name| name.is_stop)
    }

    pub fn subject(&self) -> Subject<'a> {
        self.session.subject()
    }

    pub fn lifetime(&self) -> Option<Millis> {
        self.server.and_then(|server| server.rules().session_lifetime)
    }

    pub fn is_live(&self, now: Millis) -> bool {
        self.session.is_live(self.lifetime(), now)
    }

    pub fn is_void(&self) -> bool {
        self.session.expires() == Some(VOID)
    }

    /// Whether it has been stored, and waits for the write that gives it its true end.
    pub fn is_pending(&self) -> bool {
        self.is_void() && !self.session.revoked
    }

    /// Whether it is past its own `expiresAt`. One that only its server's limits have ended could come back.
    pub fn has_run_out(&self, now: Millis) -> bool {
        !self.is_void() && self.session.expires().is_some_and(|end| end <= now)
    }
}

pub fn all<'a>(namespace: Option<&'a str>, view: &View<'a>) -> impl Iterator<Item = Held<'a>> {
    view.catalog.all(Kind::Session, namespace).filter_map(|object| Held::of(object, view))
}

pub fn on<'a>(server: &'a ServerId, view: &View<'a>) -> impl Iterator<Item = Held<'a>> {
    all(Some(server.namespace()), view).filter(move |held| held.server_id == server)
}

/// Keeps the sessions that are the person's own.
pub fn own<'a>(actor: &Actor, sessions: impl Iterator<Item = Held<'a>>, view: &View<'a>) -> Vec<Held<'a>> {
    let tag = session_name::owner(&actor.person);
    let usual_ids = actor.person.usual_ids();
    let mut ids = BTreeMap::new();
    let is_own = |held: &Held<'a>| {
        let human = held.subject().human;
        let id_there = ids.entry(held.server_id).or_insert_with(|| actor.on(held.server?, None, view)?.human);
        let has_usual_id = || usual_ids.iter().any(|id| id == human);
        id_there.as_deref() == Some(human)
            || match held.name() {
                Some(Name { owner: Some(owner), .. }) => owner == tag,
                Some(_) => has_usual_id(),
                // On a server that trusts only other issuers, the same ID is someone else.
                None => held.server.is_none() && has_usual_id(),
            }
    };
    sessions.filter(is_own).collect()
}
