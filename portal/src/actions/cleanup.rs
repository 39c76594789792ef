//! Deletes the sessions that the portal made, some time after they end, so that they do not pile up.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use toolgate_policy::Millis;
use toolgate_resources::object::{Key, Spec};
use toolgate_resources::types::Kind;

use super::sessions::PREFIX;
use crate::context::{Actor, Portal, Via};
use crate::failure::Outcome;
use crate::mirror::View;
use crate::objects::is_made_here;
use crate::person::Person;

const LOOK_EVERY: Millis = 60_000;
/// A person's oldest ended sessions past this number are deleted without waiting.
const KEPT_FOR_A_PERSON: usize = 200;

/// Runs for ever. Every replica does this, which is harmless, since a session can be deleted only once.
pub async fn run(portal: Arc<Portal>) {
    let keep = portal.settings.flags.keep_ended_sessions;
    let actor = Actor {
        portal,
        person: Person::with_only_an_id("toolgate-portal".to_owned(), None),
        via: Via::Cleanup,
    };
    loop {
        tokio::time::sleep(Duration::from_millis(LOOK_EVERY.min(keep).unsigned_abs())).await;
        for key in actor.read(|view| Ok(due(view, keep))).unwrap_or_default() {
            // A failure has been logged, and the next round tries again.
            _ = delete(&actor, &key).await;
        }
    }
}

/// A revoked session stays for as long as it would have otherwise, so that its client is told of the revocation.
fn due(view: &View<'_>, keep: Millis) -> Vec<Key> {
    let mut by_person = BTreeMap::<_, Vec<_>>::new();
    for object in view.catalog.all(Kind::Session, None).filter(|object| object.key.name.starts_with(PREFIX)) {
        let Spec::Session(session) = &object.spec else { continue };
        let lifetime = object.server.as_ref().and_then(|id| view.server(id)?.0.rules().session_lifetime);
        if !session.is_live(lifetime, view.now) {
            by_person
                .entry(session.subject().human)
                .or_default()
                .push((session.end(lifetime).unwrap_or(Millis::MAX), &object.key));
        }
    }
    let mut due = Vec::new();
    for mut ended in by_person.into_values() {
        ended.sort_unstable();
        let surplus = ended.len().saturating_sub(KEPT_FOR_A_PERSON);
        let is_due =
            |(at, (end, _)): &(usize, (Millis, &Key))| *at < surplus || end.saturating_add(keep) <= view.now;
        due.extend(ended.into_iter().enumerate().filter(is_due).map(|(_, (_, key))| key.clone()));
    }
    due
}

async fn delete(actor: &Actor, key: &Key) -> Outcome<()> {
    match actor.get(key).await?.filter(is_made_here) {
        Some(stored) => actor.write("session.delete", key, Some(&stored), None).await,
        None => Ok(()),
    }
}
