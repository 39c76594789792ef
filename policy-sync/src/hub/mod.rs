//! The state that sources write and filters read: the objects, their rendered shards, and issuers' keys.

mod cursor;
mod quota;
mod shelf;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use tokio::sync::{Notify, watch};
use toolgate_policy::auth::KeySetId;
use toolgate_policy::sync::{KeySet, Poll, Row, SCHEMA, Scope, Seal, Update};
use toolgate_policy::{Millis, ServerId};

use crate::catalog::{Catalog, Touched};
use crate::keys::{KeySource, KeyState};
use crate::metrics::Metrics;
use crate::object::{Key, Object};
use crate::render::Options;
use crate::resources::Kind;
use cursor::{Cursor, Mark};
pub use quota::MAX_NAMESPACE_BYTES;
use shelf::Shelf;

const KEY_SETS_PER_ANSWER: usize = 32;

pub struct Hub {
    state: Mutex<State>,
    /// Ticks whenever a poll might now be answered otherwise.
    changed: watch::Sender<()>,
    pub(crate) key_sources_changed: Notify,
    pub(crate) metrics: Metrics,
}

pub struct State {
    pub catalog: Catalog,
    shelf: Shelf,
    epoch: u64,
    feeds: BTreeMap<Feed, FeedState>,
    /// Changes that wait for every feed's first list.
    unpublished: Touched,
    keys: BTreeMap<KeySetId, KeyState>,
    /// Sources that no task has been started for.
    new_keys: BTreeSet<KeySetId>,
    /// Servers whose rules or keys have changed since the status writer last asked.
    restated: Option<BTreeSet<ServerId>>,
}

/// A stream of objects with an order of its own.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Feed {
    Files,
    Watch { kind: Kind, namespace: Option<String> },
}

impl std::fmt::Display for Feed {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Files => f.write_str("files"),
            Self::Watch { kind, namespace } => {
                f.write_str(kind.short_names().first().unwrap_or(&""))?;
                namespace.iter().try_for_each(|namespace| write!(f, "/{namespace}"))
            }
        }
    }
}

#[derive(Default)]
struct FeedState {
    /// Absent before the first list.
    mark: Option<Mark>,
    lost: Option<Instant>,
}

pub enum Event {
    Put(Box<Object>),
    Remove(Key),
    /// All that the feed now has.
    Replace(Vec<Box<Object>>),
}

pub enum Answer {
    /// There has been no first full list.
    NotReady,
    /// The filter has a later policy than we have.
    Behind,
    /// The filter is up to date. The body confirms that, and may wait.
    Current {
        body: Vec<u8>,
        connected: bool,
    },
    News(Vec<u8>),
}

impl Hub {
    pub fn new(options: Options, epoch: u64, feeds: impl IntoIterator<Item = Feed>) -> Arc<Self> {
        let state = State {
            catalog: Catalog::new(options, []),
            shelf: Shelf::default(),
            epoch,
            feeds: feeds.into_iter().map(|feed| (feed, FeedState::default())).collect(),
            unpublished: Touched::default(),
            keys: BTreeMap::new(),
            new_keys: BTreeSet::new(),
            restated: None,
        };
        Arc::new(Self {
            state: Mutex::new(state),
            changed: watch::Sender::new(()),
            key_sources_changed: Notify::new(),
            metrics: Metrics::default(),
        })
    }

    pub fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn changes(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }

    /// How many filters are up to date and waiting for a change. Each worker has one, as has Envoy's main thread.
    pub fn waiting_filters(&self) -> i64 {
        self.metrics.waiting.get()
    }

    pub fn is_fetching_first_keys(&self) -> bool {
        self.lock().keys.values().any(|keys| keys.set.is_none() && keys.trouble.is_none())
    }

    /// Takes a feed's events, which bring it to `position`, as one change.
    pub fn apply(&self, feed: &Feed, position: u64, events: impl IntoIterator<Item = Event>) {
        let mut state = self.lock();
        let was_ready = state.is_ready();
        state.take(feed, position, events);
        if !state.is_ready() {
            return;
        }
        let State { catalog, shelf, unpublished, restated, .. } = &mut *state;
        let (mut rendered, changed) = shelf.publish(catalog, std::mem::take(unpublished));
        let any_rendered = !rendered.is_empty();
        self.metrics.renders.inc_by(rendered.len() as u64);
        restated.iter_mut().for_each(|restated| restated.append(&mut rendered));
        if any_rendered && state.reconcile_keys() {
            self.key_sources_changed.notify_one();
        }
        drop(state);
        if changed || !was_ready {
            self.changed.send_replace(());
        }
    }

    /// `lost` is when the feed was last known to be current, or `None` if it is now.
    pub fn set_contact(&self, feed: &Feed, lost: Option<Instant>) {
        let mut state = self.lock();
        let Some(feed) = state.feeds.get_mut(feed).filter(|feed| feed.lost.is_some() != lost.is_some())
        else {
            return;
        };
        feed.lost = lost;
        self.changed.send_replace(());
    }

    pub fn answer(&self, poll: &Poll) -> Answer {
        self.lock().answer(poll)
    }

    pub fn refresh_keys(&self, ids: &[KeySetId]) {
        let state = self.lock();
        ids.iter().filter_map(|id| state.keys.get(id)).for_each(|keys| keys.wanted.notify_one());
    }

    /// Each source, with the handle that asks for a fetch, and whether this is the first time that it is told.
    pub(crate) fn key_sources(&self) -> BTreeMap<KeySetId, (KeySource, Arc<Notify>, bool)> {
        let mut state = self.lock();
        let new = std::mem::take(&mut state.new_keys);
        state
            .keys
            .iter()
            .map(|(id, keys)| (*id, (keys.source.clone(), keys.wanted.clone(), new.contains(id))))
            .collect()
    }

    /// With no `set`, the last good keys stay.
    pub(crate) fn record_keys(&self, source: &KeySource, set: Option<KeySet>, trouble: Option<String>) {
        self.metrics.count_fetch(trouble.is_none());
        let mut state = self.lock();
        let State { keys, shelf, restated, .. } = &mut *state;
        let Some(keys) = keys.get_mut(&source.id()) else { return };
        if let Some(cause) = trouble.as_ref().filter(|_| keys.trouble != trouble) {
            tracing::warn!(issuer = crate::problem::plain(&source.issuer), "cannot fetch keys: {cause}");
        }
        (keys.set, keys.trouble) = (set.or(keys.set.take()), trouble);
        let everything = Scope::default();
        let users =
            || shelf.key_sources(&everything).filter(|(_, used)| *used == source).map(|(id, _)| id.clone());
        restated.iter_mut().for_each(|restated| restated.extend(users()));
        self.changed.send_replace(());
    }
}

impl State {
    pub fn is_ready(&self) -> bool {
        self.feeds.values().all(|feed| feed.mark.is_some())
    }

    /// For how long some feed has been cut off. `None` while all are current.
    pub fn age(&self) -> Option<Millis> {
        self.feeds
            .values()
            .filter_map(|feed| feed.lost)
            .min()
            .map(|lost| lost.elapsed().as_millis() as Millis)
    }

    /// The latest position of any feed.
    pub fn latest_position(&self) -> u64 {
        self.feeds.values().filter_map(|feed| Some(feed.mark?.0)).max().unwrap_or(0)
    }

    pub fn servers(&self) -> usize {
        self.shelf.len()
    }

    pub fn is_oversized(&self, id: &ServerId) -> bool {
        self.shelf.is_oversized(id)
    }

    pub fn keys(&self, source: &KeySource) -> Option<&KeyState> {
        self.keys.get(&source.id())
    }

    /// How many key sets have been asked for without success, and have no earlier keys to fall back on.
    pub fn missing_key_sets(&self) -> usize {
        let has_none = |keys: &KeyState| keys.set.as_ref().is_none_or(|set| set.keys.is_empty());
        self.keys.values().filter(|keys| keys.trouble.is_some() && has_none(keys)).count()
    }

    pub(crate) fn take_restated(&mut self) -> BTreeSet<ServerId> {
        self.restated.replace(BTreeSet::new()).unwrap_or_default()
    }

    fn take(&mut self, feed: &Feed, position: u64, events: impl IntoIterator<Item = Event>) {
        let Some(FeedState { mark, .. }) = self.feeds.get_mut(feed) else { return };
        let Mark(at, digest) = mark.get_or_insert_default();
        *at = position;
        let (catalog, touched) = (&mut self.catalog, &mut self.unpublished);
        for event in events {
            let (gone, come) = match event {
                Event::Put(object) => (Vec::new(), vec![object]),
                Event::Remove(key) => (vec![key], Vec::new()),
                Event::Replace(objects) => {
                    let (kinds, namespace) = match feed {
                        Feed::Files => (&Kind::ALL[..], None),
                        Feed::Watch { kind, namespace } => (std::slice::from_ref(kind), namespace.as_deref()),
                    };
                    let kept: BTreeSet<_> = objects.iter().map(|object| &object.key).collect();
                    let held =
                        kinds.iter().flat_map(|kind| catalog.all(*kind, namespace)).map(|object| &object.key);
                    (held.filter(|key| !kept.contains(key)).cloned().collect(), objects)
                }
            };
            for key in gone {
                *digest ^= catalog.remove(&key, touched).map_or(0, |object| object.digest);
            }
            for object in come {
                *digest ^= object.digest ^ catalog.get(&object.key).map_or(0, |old| old.digest);
                catalog.put(object, touched);
            }
        }
    }

    /// Makes `keys` hold the sources that servers name. Returns whether that changed it.
    fn reconcile_keys(&mut self) -> bool {
        let everything = Scope::default();
        let named: BTreeMap<_, _> =
            self.shelf.key_sources(&everything).map(|(_, source)| (source.id(), source)).collect();
        let changed = !named.keys().eq(self.keys.keys());
        self.keys.retain(|id, _| named.contains_key(id));
        for (id, source) in named {
            self.keys.entry(id).or_insert_with(|| {
                self.new_keys.insert(id);
                KeyState { source: source.clone(), set: None, trouble: None, wanted: Arc::default() }
            });
        }
        changed
    }

    fn answer(&self, poll: &Poll) -> Answer {
        let marks: Option<_> =
            self.feeds.iter().map(|(feed, state)| Some((feed.to_string(), state.mark?))).collect();
        let Some(marks) = marks else { return Answer::NotReady };
        let Some(cursor) = Cursor { epoch: self.epoch, marks }.succeed(&poll.cursor) else {
            return Answer::Behind;
        };
        let root = self.shelf.root(&poll.scope);
        let difference = self.shelf.difference(&self.catalog, poll, root);
        let mut update =
            Update { schema: SCHEMA, seal: None, servers: BTreeMap::new(), keys: BTreeMap::new() };
        if let Some(difference) = &difference {
            for (id, (len, shards)) in &difference.shards {
                update.servers.insert(
                    id.clone(),
                    Row {
                        len: *len,
                        shards: shards.iter().map(|(at, hash, json)| (*at, *hash, &**json)).collect(),
                    },
                );
            }
            if difference.complete {
                update.seal = Some(Seal { root, cursor, age: self.age().unwrap_or(0) });
                update.keys = self.newer_keys(poll);
            }
        }
        let body = serde_json::to_vec(&update).unwrap_or_default();
        // An inventory may describe shards that are only staged, and those wait for the seal.
        let is_current = update.seal.is_some()
            && update.servers.is_empty()
            && update.keys.is_empty()
            && poll.inventory.is_none();
        if is_current {
            Answer::Current { body, connected: self.age().is_none() }
        } else {
            Answer::News(body)
        }
    }

    fn newer_keys(&self, poll: &Poll) -> BTreeMap<KeySetId, KeySet> {
        let is_newer = |id, set: &KeySet| {
            poll.keys
                .get(id)
                .is_none_or(|theirs| theirs.hash != set.stamp.hash && theirs.fetched < set.stamp.fetched)
        };
        let newer = self.keys.iter().filter_map(|(id, keys)| {
            Some((id, &keys.source, keys.set.as_ref().filter(|set| is_newer(id, set))?))
        });
        let mut in_scope = None::<BTreeSet<_>>;
        let needed = newer.filter(|(_, source, _)| {
            in_scope
                .get_or_insert_with(|| self.shelf.key_sources(&poll.scope).map(|(_, used)| used).collect())
                .contains(source)
        });
        needed.take(KEY_SETS_PER_ANSWER).map(|(id, _, set)| (*id, set.clone())).collect()
    }
}
