//! Answers polls from what the store has published. Nothing here waits for the store, or knows HTTP.

pub mod audience;
pub mod cursor;
pub mod fleet;
mod page;
mod pages;
mod plan;
mod planning;
pub mod snapshot;
mod stand_in;
mod view;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use audience::{Audience, Audiences};
use cursor::{Cursor, Cursors, Progress};
use fleet::Fleet;
use page::Page;
use pages::Pages;
use plan::Plan;
pub use plan::SMALL_BYTES;
use serde::Serialize;
use snapshot::Snapshot;
use toolgate_policy::auth::KeySetId;
use toolgate_policy::binding::Key;
use toolgate_policy::format::{self, Feature};
use toolgate_policy::sync::{KeySet, Poll, Seal};
use toolgate_policy::unit::UnitId;
use toolgate_policy::{Millis, ServerId};
use toolgate_service::locked;
use toolgate_service::source::{Sighting, Source};
use view::View;

pub const FILTER_TOO_OLD: &str =
    "the filter is older than version 0.2.0, and gets no policy; load a newer one into its proxy\n";
const KEY_SETS_PER_ANSWER: usize = 32;
/// About the most that a key takes as JSON.
const KEY_BYTES: usize = 1024;

#[derive(Default)]
pub struct Delivery {
    snapshot: Mutex<Arc<Snapshot>>,
    source: Arc<Source>,
    /// Whether the log has told of a filter that is too old to be served.
    has_told_of_an_old_filter: AtomicBool,
    cursors: Cursors,
    pub audiences: Audiences,
    pub pages: Pages,
    pub fleet: Fleet,
}

/// A poll, with what is read from it only once.
pub struct Question {
    pub poll: Poll,
    pub audience: Arc<Audience>,
    pub cursor: Arc<Cursor>,
    /// The keys with which replicas prove their cursors to each other.
    pub proof_keys: Vec<Key>,
}

pub enum Unanswerable {
    /// There has been no first full list.
    NotReady,
    /// The filter has a later policy than we have.
    Behind,
    /// The filter reads no format level that we write.
    FilterTooOld,
}

/// An answer that has been worked out, and not yet written.
pub struct Draft {
    snapshot: Arc<Snapshot>,
    pub progress: Arc<Progress>,
    pub view: Arc<View>,
    /// `None` asks the filter for an inventory.
    plan: Option<Arc<Plan>>,
    keys: Vec<KeySetId>,
    /// The filter is up to date, and the answer only confirms that.
    pub is_confirmation: bool,
}

impl Draft {
    /// Whether the filter has the whole policy after this answer.
    pub fn is_sealed(&self) -> bool {
        self.plan.as_ref().is_some_and(|plan| plan.rest.is_none())
    }

    /// About how large it is.
    pub fn bytes(&self) -> usize {
        let keys: usize = self.key_sets().map(|(_, set)| set.keys.len() * KEY_BYTES).sum();
        keys + self.plan.as_ref().map_or(0, |plan| plan.bytes)
    }

    fn key_sets(&self) -> impl Iterator<Item = (&KeySetId, &KeySet)> {
        self.keys.iter().filter_map(|id| Some((id, self.snapshot.keys.get(id)?.set.as_ref()?)))
    }
}

impl Delivery {
    pub fn new(source: Arc<Source>) -> Self {
        Self { source, ..Self::default() }
    }

    pub fn snapshot(&self) -> Arc<Snapshot> {
        locked(&self.snapshot).clone()
    }

    /// Whether changes at the source still arrive.
    pub fn is_connected(&self) -> bool {
        self.snapshot().outage.is_none() && !self.source.is_stuck()
    }

    /// For how long the snapshot may have been missing a change.
    pub fn age(&self, snapshot: &Snapshot) -> Millis {
        // Where nothing probes us, it takes a poll to bring a stuck loop into the log.
        self.source.is_stuck();
        let causes =
            [snapshot.outage.map(|outage| outage.since), snapshot.incomplete_since, self.source.late_since()];
        causes.into_iter().flatten().min().map_or(0, |since| since.elapsed().as_millis() as Millis)
    }

    /// `changed` are the units whose polls must be answered anew. Returns whether any polls must be.
    pub fn publish(&self, snapshot: Snapshot, changed: &BTreeSet<UnitId>) -> bool {
        let new = Arc::new(snapshot);
        // The old snapshot is freed after the lock is released.
        let old = std::mem::replace(&mut *locked(&self.snapshot), new.clone());
        let restores = |snapshot: &Snapshot| snapshot.progress.as_ref().map(|progress| progress.restores);
        if old.outage != new.outage || restores(&old) != restores(&new) {
            self.audiences.wake(new.policy.version, None);
        } else if changed.is_empty() {
            return false;
        } else {
            self.audiences.wake(new.policy.version, Some(changed));
        }
        true
    }

    pub fn question(&self, mut poll: Poll, proof_keys: Vec<Key>) -> Question {
        let mut cursor = self.cursors.read(&std::mem::take(&mut poll.cursor));
        // We never take on a count that is not proven, so a higher one would turn its filter away for ever.
        if cursor.restores > 0 && !cursor.is_proven(&proof_keys) {
            let ours = self.snapshot().progress.as_ref().map_or(0, |progress| progress.restores);
            Arc::make_mut(&mut cursor).restores = cursor.restores.min(ours);
        }
        self.fleet.hear_of(cursor.filters_known(), || cursor.proves_its_count(&proof_keys));
        Question { audience: self.audiences.of(&poll), cursor, proof_keys, poll }
    }

    pub fn draft(&self, question: &Question) -> Result<Draft, Unanswerable> {
        let Question { poll, audience, cursor, .. } = question;
        if poll.level < format::OLDEST_LEVEL {
            if !self.has_told_of_an_old_filter.swap(true, Ordering::Relaxed) {
                tracing::error!("refusing a poll: {}", FILTER_TOO_OLD.trim_end());
            }
            return Err(Unanswerable::FilterTooOld);
        }
        let snapshot = self.snapshot();
        let progress = snapshot.progress.clone().ok_or(Unanswerable::NotReady)?;
        if cursor.is_newer_than(&progress) {
            self.note_other_replica(question, &progress);
            return Err(Unanswerable::Behind);
        }
        let view = audience.view(&snapshot.policy);
        let plan = Plan::of(&snapshot.policy, audience, &view, poll);
        let last_page = plan.as_ref().filter(|plan| plan.rest.is_none());
        let keys = last_page.map(|_| newer_keys(&snapshot, &view, poll)).unwrap_or_default();
        // A filter that is loading has staged shards that it cannot use until it gets the seal, so it is
        // answered at once.
        let is_loading = poll.inventory.is_some() || poll.from.is_some();
        let is_confirmation =
            last_page.is_some_and(|plan| plan.parts.is_empty()) && keys.is_empty() && !is_loading;
        Ok(Draft { snapshot, progress, view, plan, keys, is_confirmation })
    }

    /// The answer as JSON in two parts: one that other filters share, and this filter's own.
    pub fn write(&self, question: &Question, draft: &Draft) -> (Arc<Page>, Vec<u8>) {
        let Question { poll, cursor, proof_keys, .. } = question;
        let mut own = Vec::with_capacity(1024);
        if draft.is_sealed() {
            let cursor = self.cursors.next(cursor, &draft.progress, self.fleet.len(), proof_keys);
            let age = self.age(&draft.snapshot);
            push_member(&mut own, "seal", &Seal { root: draft.view.root, cursor, age });
        }
        if !draft.keys.is_empty() {
            push_member(&mut own, "keys", &draft.key_sets().collect::<BTreeMap<_, _>>());
        }
        let is_first_policy = poll.root.is_none() && poll.inventory.as_ref().is_none_or(BTreeMap::is_empty);
        let nothing = Plan::default();
        let plan = draft.plan.as_deref().unwrap_or(&nothing);
        if let Some(next) = plan.rest.as_ref().filter(|_| is_first_policy) {
            push_member(&mut own, "next", next);
        }
        if poll.level >= format::SHARED_BINDINGS {
            push_member(&mut own, "level", &format::LEVEL);
        }
        own.push(b'}');
        (self.pages.get(&draft.snapshot.policy, plan), own)
    }

    /// The servers that some filter is not sent, each with the feature that the filter is too old for.
    pub fn unreadable_servers(&self) -> BTreeMap<ServerId, Feature> {
        let policy = &self.snapshot().policy;
        let audiences = self.fleet.audiences_below_our_level();
        let unreadable = audiences.iter().flat_map(|audience| audience.view(policy).unreadable.clone());
        unreadable.filter_map(|(id, feature)| Some((id.server()?.clone(), feature))).collect()
    }

    /// The furthest that another replica has read on any feed on which we still lag.
    pub fn furthest_ahead(&self) -> Option<Sighting> {
        let ours = self.snapshot().progress.clone()?;
        let is_ahead = |(feed, theirs): &(&String, &Sighting)| {
            let mark = ours.marks.get(*feed).copied().unwrap_or_default();
            Sighting { restores: ours.restores, mark }.lags(**theirs)
        };
        let others = self.source.other_replicas.borrow();
        others.iter().filter(is_ahead).map(|(_, theirs)| *theirs).max_by_key(|theirs| theirs.mark.position)
    }

    fn note_other_replica(&self, Question { cursor, proof_keys, .. }: &Question, ours: &Progress) {
        if cursor.follows_a_later_restore(ours) {
            self.source.learn_of_restores(cursor.restores);
        }
        for (feed, mark) in cursor.ahead_of(ours) {
            let theirs = Sighting { restores: cursor.restores, mark };
            self.source.other_replicas.send_if_modified(|furthest| {
                let is_news = furthest.get(feed).is_none_or(|known| theirs.is_past(*known))
                    && cursor.is_proven(proof_keys);
                if is_news {
                    furthest.insert(feed.clone(), theirs);
                }
                is_news
            });
        }
    }
}

fn newer_keys(snapshot: &Snapshot, view: &View, poll: &Poll) -> Vec<KeySetId> {
    let is_newer = |id: &KeySetId| {
        let ours = snapshot.keys.get(id).and_then(|keys| keys.set.as_ref()).map(|set| set.stamp);
        ours.is_some_and(|ours| {
            poll.keys.get(id).is_none_or(|theirs| theirs.hash != ours.hash && theirs.fetched < ours.fetched)
        })
    };
    view.key_sets.iter().copied().filter(is_newer).take(KEY_SETS_PER_ANSWER).collect()
}

fn push_member(json: &mut Vec<u8>, name: &str, value: &impl Serialize) {
    json.extend([b",\"", name.as_bytes(), b"\":"].into_iter().flatten());
    _ = serde_json::to_writer(json, value);
}
