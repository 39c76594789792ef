//! Reads a cluster or a folder into a catalog, and tells subscribers of each change.
//!
//! A [`Source`] has one [`Feed`] for the files, or one for each watch of the API server. [`files`] and `cluster` run
//! those feeds. A [`Subscriber`] renders what has changed.

#[cfg(feature = "cluster")]
pub mod cluster;
mod feed;
pub mod files;
#[cfg(feature = "cluster")]
pub mod notes;
#[cfg(feature = "cluster")]
mod watcher;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::time::{Duration, Instant};

use feed::FeedState;
pub use feed::{Event, Feed, Mark, Outage, Sighting};
use tokio::sync::watch;
use toolgate_resources::Options;
use toolgate_resources::catalog::{Catalog, Touched};
use toolgate_resources::object::Object;
use toolgate_resources::types::Kind;

use crate::locked;

/// A feed's loop that has not run for this long is late, and the objects may be missing a change.
const LATE: Duration = Duration::from_secs(2);
/// After this long, the loop counts as stuck.
const STUCK: Duration = Duration::from_secs(10);

pub trait Subscriber: Send + Sync {
    /// Called with the source locked, after each change to its objects or to the state of a feed. `touched` is
    /// empty until the contents are ready, and then first has all that was read until that moment.
    fn publish(&self, contents: &Contents, touched: &Touched);
}

/// Only [`Self::lock`] and the methods that take a feed ever wait for a change to be applied.
#[derive(Default)]
pub struct Source {
    contents: Mutex<Contents>,
    /// The earliest of the times at which each feed's loop last ran.
    pulse: Mutex<Option<Instant>>,
    /// Whether the log has last said that a loop is stuck.
    was_stuck: AtomicBool,
    /// How many restores of etcd we know of. Every feed is listed again when it grows.
    restores: watch::Sender<u64>,
    /// For each feed, the furthest that another replica is known to have read, where that was further than us.
    pub other_replicas: watch::Sender<BTreeMap<String, Sighting>>,
    errors: AtomicU64,
    broken_files: AtomicUsize,
}

/// The objects, and how far each feed has been read.
#[derive(Default)]
pub struct Contents {
    pub catalog: Catalog,
    feeds: BTreeMap<Feed, FeedState>,
    is_ready: bool,
    /// Changes that subscribers have not been told of yet.
    unpublished: Touched,
    subscribers: Vec<Weak<dyn Subscriber>>,
}

impl Source {
    pub fn new(options: Options, feeds: impl IntoIterator<Item = Feed>) -> Arc<Self> {
        let contents = Contents {
            catalog: Catalog::new(options, []),
            feeds: feeds.into_iter().map(|feed| (feed, FeedState::default())).collect(),
            ..Contents::default()
        };
        Arc::new(Self { contents: Mutex::new(contents), ..Self::default() })
    }

    /// Call it before any feed starts. Subscribers are told of a change in the order in which they were added.
    pub fn subscribe(&self, subscriber: &Arc<impl Subscriber + 'static>) {
        let subscriber = Arc::downgrade(subscriber);
        self.lock().subscribers.push(subscriber);
    }

    /// For a cluster-wide kind that no feed reads. Call it before any feed starts.
    pub fn leave_unread(&self, kind: Kind) {
        let Contents { catalog, unpublished, .. } = &mut *self.lock();
        for object in Object::stand_ins(kind) {
            catalog.put(Arc::new(object), unpublished);
        }
    }

    pub fn lock(&self) -> MutexGuard<'_, Contents> {
        locked(&self.contents)
    }

    /// Takes a feed's events, which bring it to `position`, as one change.
    pub fn apply(&self, feed: &Feed, position: u64, events: impl IntoIterator<Item = Event>) {
        let contents = &mut *self.lock();
        let Some(state) = contents.feeds.get_mut(feed) else { return };
        let mark = state.mark.get_or_insert_default();
        mark.position = position;
        for event in events {
            mark.digest ^= feed.take(event, &mut contents.catalog, &mut contents.unpublished);
        }
        contents.publish();
    }

    /// `lost` is when the feed was last known to be current, or `None` if it is now.
    pub fn set_contact(&self, feed: &Feed, lost: Option<Instant>) {
        self.change_feed(feed, |state| {
            if state.outage.is_some() != lost.is_some() {
                state.outage = lost.map(|since| Outage { since, noticed: Instant::now() });
            }
        });
    }

    /// `since` is when all of the feed could last be read, or `None` if it can now.
    fn set_incomplete(&self, feed: &Feed, since: Option<Instant>) {
        self.change_feed(feed, |state| {
            if state.incomplete_since.is_some() != since.is_some() {
                state.incomplete_since = since;
            }
        });
    }

    /// Tells the subscribers if `change` makes a difference.
    fn change_feed(&self, feed: &Feed, change: impl FnOnce(&mut FeedState)) {
        let mut contents = self.lock();
        let Some(state) = contents.feeds.get_mut(feed) else { return };
        let before = *state;
        change(state);
        if *state != before {
            contents.publish();
        }
    }

    /// The loop that applies a feed's changes calls this at least once a second, to show that it runs.
    fn pulse(&self, feed: &Feed) {
        let mut contents = self.lock();
        if let Some(state) = contents.feeds.get_mut(feed) {
            state.pulse = Some(Instant::now());
        }
        *locked(&self.pulse) = contents.feeds.values().filter_map(|state| state.pulse).min();
    }

    /// If some feed's loop is late, when it last ran.
    pub fn late_since(&self) -> Option<Instant> {
        locked(&self.pulse).filter(|pulse| pulse.elapsed() > LATE)
    }

    /// Whether some feed's loop has stopped running. The log says when the answer changes.
    pub fn is_stuck(&self) -> bool {
        let is_stuck = locked(&self.pulse).is_some_and(|pulse| pulse.elapsed() > STUCK);
        let was_stuck = self.was_stuck.swap(is_stuck, Ordering::Relaxed);
        if is_stuck && !was_stuck {
            tracing::error!("the loop that applies changes is stuck, so the policy grows stale");
        } else if was_stuck && !is_stuck {
            tracing::info!("the loop that applies changes runs again");
        }
        is_stuck
    }

    /// Takes note that etcd has been restored `count` times. Returns whether that is more than we knew of.
    pub fn learn_of_restores(&self, count: u64) -> bool {
        self.restores.send_if_modified(|known| {
            let is_news = count > *known;
            *known = count.max(*known);
            is_news
        })
    }

    /// Takes note that etcd has lost a position that it had after `earlier` restores.
    pub fn note_restore(&self, earlier: u64) {
        if self.learn_of_restores(earlier.saturating_add(1)) {
            tracing::warn!("etcd has been restored to an earlier revision, so listing every kind again");
        }
    }

    /// How many lists, watches and reads of files have failed.
    pub fn errors(&self) -> u64 {
        self.errors.load(Ordering::Relaxed)
    }

    fn count_error(&self) {
        self.errors.fetch_add(1, Ordering::Relaxed);
    }

    /// How many files are not in force as they are written.
    pub fn broken_files(&self) -> usize {
        self.broken_files.load(Ordering::Relaxed)
    }
}

impl Contents {
    /// Whether there has been a moment at which every feed was listed and current. Until then nothing may be rendered.
    pub fn is_ready(&self) -> bool {
        self.is_ready
    }

    /// Whether some feed is cut off, or cannot be read whole. The catalog may then lack a deny rule, so changes may
    /// only narrow the policy.
    pub fn may_lack_objects(&self) -> bool {
        self.outage().is_some() || self.incomplete_since().is_some()
    }

    /// The longest outage of any feed.
    pub fn outage(&self) -> Option<Outage> {
        self.feeds.values().filter_map(|state| state.outage).min_by_key(|outage| outage.since)
    }

    /// If a part of some feed cannot be read, when all of it last could.
    pub fn incomplete_since(&self) -> Option<Instant> {
        self.feeds.values().filter_map(|state| state.incomplete_since).min()
    }

    /// Whether some feed is cut off, and none for another cause than that the API server has asked us to wait.
    pub fn is_throttled(&self) -> bool {
        let mut cut_off = self.feeds.values().filter(|state| state.outage.is_some()).peekable();
        cut_off.peek().is_some() && cut_off.all(|state| state.is_throttled)
    }

    /// How many restores of etcd were known when every feed was last listed.
    pub fn restores(&self) -> u64 {
        self.feeds.values().map(|state| state.restores).min().unwrap_or(0)
    }

    /// The latest position of any feed that has been read since that many restores of etcd.
    pub fn latest_position(&self, restores: u64) -> u64 {
        let current = self.feeds.values().filter(|state| state.restores >= restores);
        current.filter_map(|state| Some(state.mark?.position)).max().unwrap_or(0)
    }

    pub fn marks(&self) -> impl Iterator<Item = (&Feed, Mark)> {
        self.feeds.iter().map(|(feed, state)| (feed, state.mark.unwrap_or_default()))
    }

    fn publish(&mut self) {
        self.is_ready |= !self.may_lack_objects() && self.feeds.values().all(|state| state.mark.is_some());
        let touched = if self.is_ready { std::mem::take(&mut self.unpublished) } else { Touched::default() };
        for subscriber in self.subscribers.iter().filter_map(Weak::upgrade) {
            subscriber.publish(self, &touched);
        }
    }
}
