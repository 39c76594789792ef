//! The store, which sources write to. It holds the objects, their rendered shards and the issuers' keys, and
//! publishes a snapshot after each change. Polls read that snapshot, and never take the store's lock.

mod bindings;
mod feed;
mod keys;
mod shards;
mod teams;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use feed::FeedState;
pub use feed::{Event, Feed};
pub use keys::KeyState;
use keys::KeyStates;
use shards::ShardStore;
pub use teams::MAX_TEAM_BYTES;
use tokio::sync::{Notify, watch};
use toolgate_policy::auth::KeySetId;
use toolgate_policy::closure::Closure;
use toolgate_policy::format::Feature;
use toolgate_policy::sync::{KeySet, Poll};
use toolgate_policy::{Millis, ServerId};
use toolgate_resources::catalog::{Catalog, Touched};
use toolgate_resources::object::Object;
pub use toolgate_resources::render::quota::MAX_POLICY_BYTES;
use toolgate_resources::types::Kind;
use toolgate_resources::{KeySource, Options};
use toolgate_service::locked;

use crate::delivery::cursor::{Mark, Progress};
use crate::delivery::snapshot::{Outage, Snapshot};
use crate::delivery::{Delivery, Unanswerable};
use crate::metrics::Metrics;

pub struct Store {
    state: Mutex<State>,
    /// Tells whenever the answer to some poll may have changed.
    changed: watch::Sender<()>,
    pub(crate) delivery: Delivery,
    pub(crate) key_sources_changed: Notify,
    pub(crate) metrics: Metrics,
}

pub struct State {
    pub catalog: Catalog,
    shards: ShardStore,
    epoch: u64,
    feeds: BTreeMap<Feed, FeedState>,
    /// Whether there has been a moment at which every feed was listed and current. Until then nothing is rendered.
    ready: bool,
    /// Changes that have not been rendered yet.
    unpublished: Touched,
    keys: KeyStates,
    /// The servers that some filter is too old to read.
    unreadable: BTreeMap<ServerId, Feature>,
    /// Servers whose status may have changed since the status writer last asked.
    outdated_status: Option<BTreeSet<ServerId>>,
}

pub enum Answer {
    /// There has been no first full list.
    NotReady,
    /// The filter has a later policy than we have.
    Behind,
    /// The filter is up to date. `body` confirms that, and is sent if nothing changes while the poll is held.
    Current {
        body: Vec<u8>,
        connected: bool,
    },
    News(Vec<u8>),
}

impl Store {
    pub fn new(options: Options, epoch: u64, feeds: impl IntoIterator<Item = Feed>) -> Arc<Self> {
        let state = State {
            catalog: Catalog::new(options, []),
            shards: ShardStore::default(),
            epoch,
            feeds: feeds.into_iter().map(|feed| (feed, FeedState::default())).collect(),
            ready: false,
            unpublished: Touched::default(),
            keys: KeyStates::default(),
            unreadable: BTreeMap::new(),
            outdated_status: None,
        };
        Arc::new(Self {
            state: Mutex::new(state),
            changed: watch::Sender::new(()),
            delivery: Delivery::default(),
            key_sources_changed: Notify::new(),
            metrics: Metrics::default(),
        })
    }

    /// Replaces [`MAX_POLICY_BYTES`]. Call it before any source starts.
    pub fn limit_policy(&self, bytes: usize) {
        self.lock().shards.limit(bytes);
    }

    /// For a cluster-wide kind that no feed reads. Call it before any source starts.
    pub fn leave_unread(&self, kind: Kind) {
        let State { catalog, unpublished, .. } = &mut *self.lock();
        for object in Object::stand_ins(kind) {
            catalog.put(Box::new(object), unpublished);
        }
    }

    /// Whether every feed has been read, and changes are still being applied. It never waits for the store.
    pub fn is_running(&self) -> bool {
        self.delivery.snapshot().progress.is_some() && !self.delivery.is_stuck()
    }

    pub fn lock(&self) -> MutexGuard<'_, State> {
        locked(&self.state)
    }

    pub fn changes(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }

    /// How many filters are up to date and waiting for a change. Each worker has one, as has Envoy's main thread.
    pub fn waiting_filters(&self) -> i64 {
        self.metrics.waiting.get()
    }

    pub fn is_fetching_first_keys(&self) -> bool {
        self.lock().keys.all.values().any(|keys| keys.set.is_none() && keys.trouble.is_none())
    }

    /// Takes a feed's events, which bring it to `position`, as one change.
    pub fn apply(&self, feed: &Feed, position: u64, events: impl IntoIterator<Item = Event>) {
        let state = &mut *self.lock();
        let Some(FeedState { mark, .. }) = state.feeds.get_mut(feed) else { return };
        let Mark(at, digest) = mark.get_or_insert_default();
        *at = position;
        for event in events {
            *digest ^= feed.take(event, &mut state.catalog, &mut state.unpublished);
        }
        self.publish(state, false);
    }

    /// `lost` is when the feed was last known to be current, or `None` if it is now. While a feed is not current,
    /// it may be missing a deny rule, so the changes of other feeds can only narrow the policy.
    pub fn set_contact(&self, feed: &Feed, lost: Option<Instant>) {
        let mut state = self.lock();
        if let Some(feed) = state.feeds.get_mut(feed).filter(|feed| feed.outage.is_some() != lost.is_some()) {
            feed.outage = lost.map(|since| Outage { since, noticed: Instant::now() });
            self.publish(&mut state, true);
        }
    }

    pub(crate) fn set_throttled(&self, feed: &Feed, is_throttled: bool) {
        if let Some(feed) = self.lock().feeds.get_mut(feed) {
            feed.is_throttled = is_throttled;
        }
    }

    /// Takes note that etcd has lost a position that it had after `earlier` restores.
    pub(crate) fn note_restore(&self, earlier: u64) {
        if self.delivery.learn_of_restores(earlier.saturating_add(1)) {
            tracing::warn!("etcd has been restored to an earlier revision, so listing every kind again");
        }
    }

    /// Says that the feed has been listed since that many restores. Once all have, filters take our policy
    /// in place of any from before.
    pub(crate) fn set_restores(&self, feed: &Feed, restores: u64) {
        let mut state = self.lock();
        if let Some(feed) = state.feeds.get_mut(feed).filter(|feed| feed.restores != restores) {
            feed.restores = restores;
            self.publish(&mut state, true);
        }
    }

    /// `since` is when all of the feed could last be read, or `None` if it can now. The part that cannot be read
    /// may hold a deny rule, so meanwhile changes can only narrow the policy, and the policy grows stale.
    pub(crate) fn set_incomplete(&self, feed: &Feed, since: Option<Instant>) {
        let mut state = self.lock();
        let Some(feed) = state.feeds.get_mut(feed) else { return };
        if feed.incomplete_since.is_some() != since.is_some() {
            feed.incomplete_since = since;
            self.publish(&mut state, false);
        }
    }

    /// The loop that applies a feed's changes calls this at least once a second. If it stops doing so, the policy
    /// grows stale, although other threads go on answering polls.
    pub(crate) fn pulse(&self, feed: &Feed) {
        let mut state = self.lock();
        if let Some(feed) = state.feeds.get_mut(feed) {
            feed.pulse = Some(Instant::now());
        }
        self.delivery.set_pulse(state.feeds.values().filter_map(|feed| feed.pulse).min());
    }

    /// Returns once each filter that is connected and has a policy has had the present one, or a later one.
    pub async fn until_filters_have_it(&self) {
        let Some(wanted) = self.delivery.snapshot().progress.clone() else { return };
        while self.delivery.fleet.has_a_filter_before(&wanted, &self.delivery.snapshot()) {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }

    /// The answer that a poll would get now. It is neither held nor counted.
    pub fn answer(&self, poll: &Poll) -> Answer {
        let question = self.delivery.question(poll.clone(), Vec::new());
        let draft = match self.delivery.draft(&question) {
            Ok(draft) => draft,
            Err(Unanswerable::NotReady) => return Answer::NotReady,
            Err(Unanswerable::Behind) => return Answer::Behind,
        };
        let (shared, own) = self.delivery.write(&question, &draft);
        let body = [&*shared.to_bytes(), &own].concat();
        if draft.is_confirmation {
            Answer::Current { body, connected: self.delivery.is_connected() }
        } else {
            Answer::News(body)
        }
    }

    pub fn refresh_keys(&self, ids: &[KeySetId]) {
        let snapshot = self.delivery.snapshot();
        ids.iter().filter_map(|id| snapshot.keys.get(id)).for_each(|keys| keys.wanted.notify_one());
    }

    /// Each key source, with the handle that asks for an early fetch, and whether it is new since the last
    /// call.
    pub(crate) fn key_sources(&self) -> BTreeMap<KeySetId, (KeySource, Arc<Notify>, bool)> {
        self.lock().keys.take_sources()
    }

    /// Records the outcome of a fetch. If `set` is `None`, the last good keys stay in use until they are too old.
    pub(crate) fn record_keys(&self, source: &KeySource, set: Option<KeySet>, trouble: Option<String>) {
        self.metrics.count_fetch(trouble.is_none());
        let state = &mut *self.lock();
        state.keys.record(source, set, trouble, toolgate_service::now());
        let servers = state.shards.policy.servers.iter();
        let users = servers.filter(|(_, server)| server.key_sources.iter().any(|(_, used)| used == source));
        let users: BTreeSet<_> = users.map(|(id, _)| id.clone()).collect();
        self.delivery.publish(state.snapshot(), Some(&users));
        state.outdated_status.iter_mut().for_each(|outdated| outdated.extend(users.clone()));
        self.changed.send_replace(());
    }

    /// Finds out which servers are closed on some filter that is too old for them, for their status.
    pub(crate) fn look_for_old_filters(&self) {
        let now = self.delivery.unreadable_servers();
        let State { unreadable, outdated_status, .. } = &mut *self.lock();
        let turned = unreadable.keys().chain(now.keys()).filter(|id| unreadable.get(*id) != now.get(*id));
        outdated_status.iter_mut().for_each(|outdated| outdated.extend(turned.clone().cloned()));
        *unreadable = now;
    }

    /// Renders what has changed, and hands the result to delivery.
    fn publish(&self, state: &mut State, wake_all: bool) {
        let is_current =
            state.feeds.values().all(|feed| feed.outage.is_none() && feed.incomplete_since.is_none());
        let becomes_ready =
            !state.ready && is_current && state.feeds.values().all(|feed| feed.mark.is_some());
        state.ready |= becomes_ready;
        let mut changed = BTreeSet::new();
        if state.ready {
            let touched = std::mem::take(&mut state.unpublished);
            let mut published = state.shards.publish(&state.catalog, touched, !is_current);
            self.metrics.renders.inc_by(published.rendered.len() as u64);
            if !published.rendered.is_empty() && state.keys.follow(&state.shards.policy) {
                self.key_sources_changed.notify_one();
            }
            state.outdated_status.iter_mut().for_each(|outdated| outdated.append(&mut published.rendered));
            changed = published.changed;
        }
        let wake_all = wake_all || becomes_ready;
        self.delivery.publish(state.snapshot(), (!wake_all).then_some(&changed));
        if wake_all || !changed.is_empty() {
            self.changed.send_replace(());
        }
    }
}

impl State {
    pub fn is_ready(&self) -> bool {
        self.ready
    }

    /// For how long some feed has been cut off. `None` while all are current.
    pub fn age(&self) -> Option<Millis> {
        self.outage().map(Outage::age)
    }

    /// Whether some feed is cut off, and none for another cause than that the API server has asked us to wait.
    pub fn is_throttled(&self) -> bool {
        let mut cut_off = self.feeds.values().filter(|feed| feed.outage.is_some()).peekable();
        cut_off.peek().is_some() && cut_off.all(|feed| feed.is_throttled)
    }

    /// Whether some change that allows more is waiting until every feed has been read whole.
    pub fn is_holding_back(&self) -> bool {
        !self.shards.waiting.is_empty()
    }

    /// The latest position of any feed that has been read since that many restores of etcd.
    pub fn latest_position(&self, restores: u64) -> u64 {
        let current = self.feeds.values().filter(|feed| feed.restores >= restores);
        current.filter_map(|feed| Some(feed.mark?.0)).max().unwrap_or(0)
    }

    pub fn servers(&self) -> usize {
        self.shards.policy.server_count()
    }

    /// The limit on size that has closed a server.
    pub fn passed_limit(&self, id: &ServerId) -> Option<Closure> {
        self.shards.quota.closure(id)
    }

    /// Whether a team's members are left out of the policy, because all teams together are too large.
    pub fn is_team_oversized(&self, team: &str) -> bool {
        self.shards.teams.is_over(team)
    }

    pub fn keys(&self, source: &KeySource) -> Option<&KeyState> {
        self.keys.all.get(&source.id())
    }

    /// The feature of a server that some filter is too old to read.
    pub(crate) fn unreadable_feature(&self, id: &ServerId) -> Option<Feature> {
        self.unreadable.get(id).copied()
    }

    pub(crate) fn take_outdated_status(&mut self) -> BTreeSet<ServerId> {
        self.outdated_status.replace(BTreeSet::new()).unwrap_or_default()
    }

    pub(crate) fn mark(&self, feed: &Feed) -> Mark {
        self.feeds.get(feed).and_then(|feed| feed.mark).unwrap_or_default()
    }

    fn outage(&self) -> Option<Outage> {
        self.feeds.values().filter_map(|feed| feed.outage).min_by_key(|outage| outage.since)
    }

    fn snapshot(&self) -> Snapshot {
        let progress = || Progress {
            epoch: self.epoch,
            restores: self.feeds.values().map(|feed| feed.restores).min().unwrap_or(0),
            marks: self.feeds.keys().map(|feed| (feed.to_string(), self.mark(feed))).collect(),
            partial: !self.shards.waiting.is_empty(),
        };
        Snapshot {
            policy: self.shards.policy.clone(),
            progress: self.ready.then(|| Arc::new(progress())),
            outage: self.outage(),
            incomplete_since: self.feeds.values().filter_map(|feed| feed.incomplete_since).min(),
            keys: self.keys.published.clone(),
            objects: self.catalog.len(),
            missing_key_sets: self.keys.missing,
            waiting_servers: self.shards.waiting.len(),
        }
    }
}
