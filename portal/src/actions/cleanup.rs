//! Tidies the sessions that the portal made: it marks those that have ended by a change elsewhere, and deletes them
//! some time after their end, so that they do not pile up.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use serde_json::Value;
use toolgate_policy::Millis;
use toolgate_resources::object::Key;
use toolgate_resources::series;

use super::held::{self, Held};
use super::marks::{Mark, WRITES_AT_ONCE, is_revoked};
use super::{api_keys, approval, session_name};
use crate::context::{Actor, Portal, Via};
use crate::failure::Fallible;
use crate::mirror::View;
use crate::objects::is_made_here;
use crate::person::Person;

const LOOK_EVERY: Millis = 60_000;
/// A person's oldest ended sessions past this number are deleted without waiting.
const KEPT_FOR_A_PERSON: usize = 200;
/// The same, for the revoked sessions that bar an agent.
const BARS_FOR_A_PERSON: usize = 1000;
/// A bar outlasts every credential that is older than the revocation.
const BAR_LIFETIME: Millis = (api_keys::MAX_DAYS as Millis + 1) * 24 * 60 * 60_000;

/// Runs for ever. Every replica does this, which is harmless, since each write is conditional.
pub async fn run(portal: Arc<Portal>) {
    let keep = portal.settings.flags.keep_ended_sessions;
    let pause = Duration::from_millis(LOOK_EVERY.min(keep).unsigned_abs());
    let actor = Actor {
        portal,
        person: Person::with_only_an_id("toolgate-portal".to_owned(), None),
        via: Via::Cleanup,
    };
    // A failure has been logged, and the next round tries again.
    loop {
        _ = tokio::time::timeout(pause, actor.portal.cleanup_wanted.notified()).await;
        let _working = actor.portal.begin_work().await;
        _ = mark_revoked_series(&actor).await;
        _ = end_sessions_of_lost_keys(&actor).await;
        let due = actor.read(|view| Ok(due(view, keep))).unwrap_or_default();
        let deletions = futures::stream::iter(due).map(|(key, was_marked)| delete(&actor, key, was_marked));
        deletions.buffer_unordered(WRITES_AT_ONCE).count().await;
    }
}

fn made_here<'a>(view: &View<'a>) -> impl Iterator<Item = Held<'a>> {
    held::all(None, view).filter(|held| held.name().is_some())
}

/// The rest of a revoked series must not come back if someone deletes the one session that is marked.
async fn mark_revoked_series(actor: &Actor) -> Fallible<()> {
    let unmarked = actor.read(|view| {
        let is_left =
            |held: &Held<'_>| held.session.revoked && !held.is_marked && !held.has_run_out(view.now);
        Ok(made_here(view).filter(is_left).map(|held| held.key.clone()).collect())
    })?;
    Mark::Retire.all(actor, unmarked).await
}

/// An API key may have expired or been deleted by hand, or the portal may have stopped while it revoked one.
async fn end_sessions_of_lost_keys(actor: &Actor) -> Fallible<()> {
    let approved: Vec<_> = actor.read(|view| {
        let open = made_here(view).filter(|held| !held.session.revoked && !held.has_run_out(view.now));
        Ok(open.filter_map(|held| Some((held.key.clone(), held.name()?.api_key()?.to_owned()))).collect())
    })?;
    if approved.is_empty() {
        return Ok(());
    }
    // The keys are read after the sessions, so none of those can be from a newer key.
    let Some(ids) = api_keys::live_ids(&actor.portal).await? else { return Ok(()) };
    let live: BTreeSet<_> = ids.iter().map(|id| session_name::api_key(id)).collect();
    let lost = approved.into_iter().filter(|(_, api_key)| !live.contains(api_key));
    Mark::Retire.all(actor, lost.map(|(key, _)| key).collect()).await
}

/// When the wait for its deletion begins. A revoked session stays for as long as it would have otherwise, so that
/// its client is told of the revocation.
fn end_of(held: &Held<'_>) -> Millis {
    let created = held.session.created().unwrap_or_default();
    if held.is_pending() {
        created.saturating_add(LOOK_EVERY)
    } else if held.is_void() {
        created
    } else {
        held.session.end(held.lifetime()).unwrap_or(Millis::MAX)
    }
}

/// The sessions to delete, each with whether it is marked as revoked.
fn due(view: &View<'_>, keep: Millis) -> Vec<(Key, bool)> {
    let mut by_person = BTreeMap::<_, Vec<_>>::new();
    let mut partly_marked = BTreeSet::new();
    for held in made_here(view).filter(|held| !held.is_live(view.now)) {
        by_person.entry(held.subject().human).or_default().push(held);
        if !held.is_marked {
            partly_marked.extend(series::of(held.session.name()));
        }
    }
    // The marked session is what keeps the rest of its series revoked, so it goes last.
    let is_needed = |held: &Held<'_>| {
        held.is_marked && series::of(held.session.name()).is_some_and(|start| partly_marked.contains(start))
    };
    let all = by_person.into_values().flat_map(|ended| due_of_a_person(ended, keep, view.now));
    all.filter(|held| !is_needed(held)).map(|held| (held.key.clone(), held.is_marked)).collect()
}

fn due_of_a_person(mut ended: Vec<Held<'_>>, keep: Millis, now: Millis) -> Vec<Held<'_>> {
    // Stops come first, so that no number of other revocations can push one out.
    ended.sort_by_key(|held| (!held.is_stop(), Reverse(end_of(held))));
    let mut barred = BTreeSet::new();
    let (bars, others): (Vec<_>, Vec<_>) = ended.into_iter().partition(|held| {
        let credential = held.name().filter(|name| name.is_stop).map(|name| name.approver);
        approval::is_bar(held) && barred.insert((held.server_id, held.subject().agent, credential))
    });
    let mut due = Vec::new();
    let bar_wait = keep.saturating_add(BAR_LIFETIME);
    for (sessions, most, wait) in [(bars, BARS_FOR_A_PERSON, bar_wait), (others, KEPT_FOR_A_PERSON, keep)] {
        for (at, held) in sessions.into_iter().enumerate() {
            if at >= most && !held.is_pending() || end_of(&held).saturating_add(wait) <= now {
                due.push(held);
            }
        }
    }
    due
}

async fn delete(actor: &Actor, key: Key, was_marked: bool) -> Fallible<()> {
    // One that has been revoked since it was found to be due may be needed now.
    let is_still_due = |stored: &Value| is_made_here(stored) && is_revoked(stored) == was_marked;
    match actor.get(&key).await?.filter(is_still_due) {
        Some(stored) => actor.write("session.delete", &key, Some(&stored), None).await,
        None => Ok(()),
    }
}
