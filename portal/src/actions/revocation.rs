//! Revoking a session, an agent, or all that an API key has approved.
//!
//! A request for a session may be in flight, on any replica. It stores its session first and looks for a revocation
//! afterwards, and a revocation is stored first and looks for sessions afterwards. So one always sees the other.

use std::collections::BTreeSet;

use toolgate_access::ending::Gaps;
use toolgate_policy::{ServerId, Session};
use toolgate_resources::object::Key;
use toolgate_resources::series;
use toolgate_resources::types::Kind;

use super::held::{self, Held};
use super::marks::Mark;
use super::servers::{Named, Rights};
use super::{approval, session_name};
use crate::context::{Actor, Via};
use crate::failure::{Failure, Fallible};
use crate::mirror::View;
use crate::person::Person;

/// Each round ends the sessions that were in flight during the one before.
const MAX_ROUNDS: usize = 10;

pub struct Revoked {
    pub had_key: bool,
    pub gaps: Gaps,
}

/// Revokes a session with its series.
pub async fn revoke(actor: Actor, session: Named) -> Fallible<Revoked> {
    Chosen::find(&actor, &session, false)?.revoke(&actor).await
}

/// Also revokes every other session of the same person and agent on that server.
pub async fn revoke_agent(actor: Actor, session: Named) -> Fallible<Revoked> {
    Chosen::find(&actor, &session, true)?.revoke(&actor).await
}

struct Chosen {
    key: Key,
    server: ServerId,
    session: Session,
    is_terminating: bool,
    whole_agent: bool,
    /// What the names of its renewals start with.
    renewals: String,
}

impl Chosen {
    fn find(actor: &Actor, session: &Named, whole_agent: bool) -> Fallible<Self> {
        let key = Key::new(Kind::Session, &session.namespace, &session.name);
        actor.read(|view| {
            let may_revoke = |held: &Held<'_>| {
                let manages = |server| Rights::of(actor, view).on(held.server_id, server, view).may_manage;
                actor.person.is_admin
                    || held.server.is_some_and(manages)
                    || !held::own(actor, [*held].into_iter(), view).is_empty()
            };
            let held =
                Held::find(&key, view).filter(may_revoke).ok_or_else(|| Failure::not_found("session"))?;
            Ok(Self {
                key: key.clone(),
                server: held.server_id.clone(),
                session: held.session.clone(),
                is_terminating: held.is_terminating,
                whole_agent,
                renewals: session_name::renewals_of(&session.name),
            })
        })
    }

    fn is_of_the_agent(&self, other: &Held<'_>) -> bool {
        let ours = self.session.subject();
        let theirs = other.subject();
        let is_same_person = theirs.human == ours.human
            || self.owner().is_some() && self.owner() == other.name().and_then(|name| name.owner);
        // Sessions that name neither a person nor an agent may be those of different teams.
        is_same_person && theirs.agent == ours.agent && !(ours.human.is_empty() && ours.agent.is_empty())
    }

    fn owner(&self) -> Option<&str> {
        session_name::Name::read(&self.key.name)?.owner
    }

    /// The sessions that are to end. One of the portal's that has run out is among them, since it could be renewed.
    fn reach<'a>(&'a self, view: &View<'a>) -> Vec<Held<'a>> {
        let is_reached = |held: &Held<'_>| {
            *held.key == self.key
                || held.key.name.starts_with(&self.renewals)
                || self.whole_agent
                    && self.is_of_the_agent(held)
                    && (held.name().is_some() || !held.has_run_out(view.now))
        };
        held::on(&self.server, view).filter(is_reached).collect()
    }

    async fn revoke(&self, actor: &Actor) -> Fallible<Revoked> {
        let had_only_keys = actor.read(|view| {
            let mut live = self.reach(view).into_iter().filter(|held| held.is_live(view.now));
            Ok(live.all(|held| held.session.key_hash().is_some()))
        })?;
        // A session that is managed elsewhere must not keep the rest alive.
        let marked = match Mark::Revoke.all(actor, vec![self.key.clone()]).await {
            Err(failure) if failure.status == 503 => return Err(failure),
            marked => marked,
        };
        let stops = actor.read(|view| self.stops(view))?;
        let write = |name| approval::write_stop(actor, name, &self.server, self.session.subject());
        futures::future::try_join_all(stops.iter().map(String::as_str).map(write)).await?;
        end_all(actor, |view| one_of_each_series(self.reach(view))).await?;
        marked?;
        actor.read(|view| {
            let server = view.policy.server(self.server.as_str());
            let gaps = server.map(|(_, server)| Gaps::after(&self.session, server, view.now));
            Ok(Revoked {
                had_key: had_only_keys && self.session.key_hash().is_some(),
                gaps: gaps.unwrap_or_default(),
            })
        })
    }

    /// The names of the stops to write. See [`approval`].
    fn stops(&self, view: &View<'_>) -> Fallible<Vec<String>> {
        let subject = self.session.subject();
        // A session that is being deleted counts as revoked, although nobody has revoked it yet.
        let is_a_repeat = self.session.revoked && !self.is_terminating && !self.whole_agent;
        if subject.human.is_empty() || subject.agent.is_empty() || is_a_repeat {
            return Ok(Vec::new());
        }
        let sessions: Vec<_> =
            held::on(&self.server, view).filter(|held| self.is_of_the_agent(held)).collect();
        let is_recent = |held: &&Held<'_>| *held.key == self.key || !held.has_run_out(view.now);
        let names = sessions.iter().filter(is_recent).filter_map(Held::name);
        let mut approvers: BTreeSet<_> = names
            .filter(|name| self.whole_agent && name.may_be_by_a_stored_credential())
            .map(|name| name.approver)
            .collect();
        // A session that the portal did not make is no bar. And if the session was revoked already, this write
        // is what brings the mirror up to date before the last look for sessions.
        let own = session_name::approver(Via::Browser);
        if approvers.is_empty() && (self.session.revoked || !sessions.iter().any(approval::is_bar)) {
            approvers.insert(Some(&own));
        }
        approvers.into_iter().map(|approver| session_name::for_a_stop(self.owner(), approver)).collect()
    }
}

/// What must be marked so that none of these sessions can ever work again.
fn one_of_each_series(sessions: Vec<Held<'_>>) -> Vec<Key> {
    let series_of = |key: &Key| {
        let name = series::of(&key.name).unwrap_or(&key.name);
        Key::new(Kind::Session, &key.namespace, name)
    };
    let marked = sessions.iter().filter(|held| held.is_marked);
    let mut covered: BTreeSet<_> = marked.map(|held| series_of(held.key)).collect();
    // A mark on a session that is being deleted would vanish with it.
    let open = sessions.iter().filter(|held| !held.is_terminating && covered.insert(series_of(held.key)));
    open.map(|held| held.key.clone()).collect()
}

/// Marks what `open` finds, until it finds nothing new. Returns whether it found anything.
async fn end_all(actor: &Actor, open: impl Fn(&View<'_>) -> Vec<Key>) -> Fallible<bool> {
    let mut marked = BTreeSet::new();
    for _ in 0..MAX_ROUNDS {
        let mut keys = actor.read(|view| Ok(open(view)))?;
        keys.retain(|key| marked.insert(key.clone()));
        if keys.is_empty() {
            actor.portal.cleanup_wanted.notify_one();
            return Ok(!marked.is_empty());
        }
        Mark::Retire.all(actor, keys).await?;
    }
    Err(Failure::new(409, "conflict", "New sessions keep being approved, so some still work. Try again."))
}

/// Ends the sessions of an API key that no longer works. Returns whether there were any.
///
/// With `was_listed`, the key is known to have been the owner's. Then this also ends those of the owner's sessions
/// whose name has no approver, since the key may have made any of them.
pub async fn end_sessions_of_key(actor: &Actor, id: &str, owner: Person, was_listed: bool) -> Fallible<bool> {
    let key = session_name::api_key(id);
    let owner = Actor { person: owner, ..actor.clone() };
    actor.portal.until_mirror_has_those_approved_by(&key).await?;
    let is_by_key = |held: &Held<'_>| {
        held.name().is_some_and(|name| name.approver.map_or(was_listed, |approver| approver == key))
    };
    let open = |view: &View<'_>| {
        // A series that another credential has taken over goes on, once the key's part in it has run out.
        let approved = held::all(None, view).filter(|held| is_by_key(held) && !held.has_run_out(view.now));
        one_of_each_series(held::own(&owner, approved, view))
    };
    end_all(actor, open).await
}
