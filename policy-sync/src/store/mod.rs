//! The store holds the rendered policy and the issuers' keys. It follows a source, and publishes a snapshot after
//! each change. Polls read that snapshot, and never take the store's lock.

mod keys;
mod shards;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Deref;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use keys::KeyStates;
use shards::Shards;
use tokio::sync::{Notify, watch};
use toolgate_policy::ServerId;
use toolgate_policy::auth::KeySetId;
use toolgate_policy::closure::Closure;
use toolgate_policy::format::Feature;
use toolgate_policy::sync::{KeySet, Poll};
use toolgate_policy::unit::UnitId;
use toolgate_resources::catalog::Touched;
use toolgate_resources::render::Renderer;
use toolgate_resources::{KeySource, Options};
use toolgate_service::locked;
use toolgate_service::source::{Contents, Feed, Source, Subscriber};

use crate::delivery::Delivery;
pub use crate::delivery::Unanswerable;
use crate::delivery::cursor::Progress;
use crate::delivery::snapshot::{KeyState, Snapshot};
use crate::metrics::Metrics;

pub struct Store {
    pub source: Arc<Source>,
    /// Whoever needs both locks takes the source's first.
    rendered: Mutex<Rendered>,
    epoch: u64,
    /// Tells whenever the answer to some poll may have changed.
    changed: watch::Sender<()>,
    pub(crate) delivery: Delivery,
    pub(crate) key_sources_changed: Notify,
    pub(crate) metrics: Metrics,
}

#[derive(Default)]
struct Rendered {
    renderer: Renderer,
    shards: Shards,
    keys: KeyStates,
    /// The servers that some filter is too old to read.
    unreadable: BTreeMap<ServerId, Feature>,
    /// The servers and teams whose status may have changed since the status writer last asked. It is `None` until
    /// the writer has asked once, so that nothing piles up where there is no writer.
    outdated_status: Option<BTreeSet<UnitId>>,
}

/// The source's contents and what has been rendered from them. Neither changes while this is held.
pub struct LockedStore<'a> {
    contents: MutexGuard<'a, Contents>,
    rendered: MutexGuard<'a, Rendered>,
}

impl Store {
    pub fn new(options: Options, epoch: u64, feeds: impl IntoIterator<Item = Feed>) -> Arc<Self> {
        let source = Source::new(options, feeds);
        let store = Arc::new(Self {
            source: source.clone(),
            rendered: Mutex::default(),
            epoch,
            changed: watch::Sender::new(()),
            delivery: Delivery::new(source.clone()),
            key_sources_changed: Notify::new(),
            metrics: Metrics::default(),
        });
        source.subscribe(&store);
        store
    }

    /// Sets what all namespaces may take together. Call it before any feed starts.
    pub fn limit_policy(&self, bytes: usize) {
        let mut rendered = locked(&self.rendered);
        rendered.renderer.quota.limit = bytes;
        rendered.shards.edit().max_bytes = Some(bytes);
    }

    pub fn lock(&self) -> LockedStore<'_> {
        let contents = self.source.lock();
        LockedStore { contents, rendered: locked(&self.rendered) }
    }

    pub(crate) fn changes(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }

    /// How many filters are up to date and waiting for a change. Each worker has one, as has Envoy's main thread.
    pub fn waiting_filters(&self) -> i64 {
        self.metrics.waiting.get()
    }

    pub fn is_fetching_first_keys(&self) -> bool {
        locked(&self.rendered).keys.all.values().any(|keys| keys.set.is_none() && keys.trouble.is_none())
    }

    /// Returns once each filter that is connected and has a policy has had the present one, or a later one.
    pub async fn until_filters_have_it(self: Arc<Self>) {
        let Some(wanted) = self.delivery.snapshot().progress.clone() else { return };
        while self.delivery.fleet.has_a_filter_before(&wanted, &self.delivery.snapshot()) {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }

    /// The answer that a poll would get now, or `None` if its filter is up to date. It is neither held nor counted.
    pub fn answer(&self, poll: &Poll) -> Result<Option<Vec<u8>>, Unanswerable> {
        let question = self.delivery.question(poll.clone(), Vec::new());
        let draft = self.delivery.draft(&question)?;
        if draft.is_confirmation {
            return Ok(None);
        }
        let (shared, own) = self.delivery.write(&question, &draft);
        Ok(Some([&*shared.to_bytes(), &own].concat()))
    }

    pub(crate) fn refresh_keys(&self, ids: &[KeySetId]) {
        let snapshot = self.delivery.snapshot();
        for keys in ids.iter().filter_map(|id| snapshot.keys.get(id)) {
            keys.wanted.notify_one();
        }
    }

    pub(crate) fn key_states(&self) -> Arc<BTreeMap<KeySetId, KeyState>> {
        locked(&self.rendered).keys.all.clone()
    }

    /// Records the outcome of a fetch. If `set` is `None`, the last good keys stay in use until they are too old.
    pub(crate) fn record_keys(&self, source: &KeySource, set: Option<KeySet>, trouble: Option<String>) {
        self.metrics.count_fetch(trouble.is_none());
        let LockedStore { contents, rendered } = &mut self.lock();
        rendered.keys.record(source, set, trouble, toolgate_service::now());
        let units = rendered.shards.policy.units.iter();
        let users = units.filter(|(_, unit)| unit.key_sources.iter().any(|(_, used)| used == source));
        let users: BTreeSet<_> = users.map(|(id, _)| id.clone()).collect();
        self.delivery.publish(self.snapshot(contents, rendered), &users);
        rendered.outdate_status(users);
        self.changed.send_replace(());
    }

    /// Finds out which servers are closed on some filter that is too old for them, for their status.
    pub(crate) fn look_for_old_filters(&self) {
        let now = self.delivery.unreadable_servers();
        let mut rendered = locked(&self.rendered);
        let before = std::mem::take(&mut rendered.unreadable);
        let turned = before.keys().chain(now.keys()).filter(|id| before.get(*id) != now.get(*id));
        rendered.outdate_status(turned.cloned().map(UnitId::Server));
        rendered.unreadable = now;
    }

    fn snapshot(&self, contents: &Contents, rendered: &Rendered) -> Snapshot {
        let waiting = rendered.renderer.waiting();
        let progress = || Progress {
            epoch: self.epoch,
            restores: contents.restores(),
            marks: contents.marks().map(|(feed, mark)| (feed.to_string(), mark)).collect(),
            partial: waiting > 0,
        };
        Snapshot {
            policy: rendered.shards.policy.clone(),
            progress: contents.is_ready().then(|| Arc::new(progress())),
            outage: contents.outage(),
            incomplete_since: contents.incomplete_since(),
            keys: rendered.keys.all.clone(),
            objects: contents.catalog.len(),
            waiting_servers: waiting,
        }
    }
}

impl Subscriber for Store {
    /// Renders what has changed, and hands the result to delivery.
    fn publish(&self, contents: &Contents, touched: &Touched) {
        let rendered = &mut *locked(&self.rendered);
        if contents.is_ready() {
            let Rendered { renderer, shards, keys, .. } = rendered;
            let units =
                renderer.update(&contents.catalog, touched.clone(), contents.may_lack_objects(), shards);
            shards.note_key_sources(&contents.catalog, &units);
            self.metrics.renders.inc_by(units.len() as u64);
            if !units.is_empty() && keys.follow(&shards.policy) {
                self.key_sources_changed.notify_one();
            }
            rendered.outdate_status(units);
        }
        let changed = std::mem::take(&mut rendered.shards.changed);
        if self.delivery.publish(self.snapshot(contents, rendered), &changed) {
            self.changed.send_replace(());
        }
    }
}

impl Rendered {
    fn outdate_status(&mut self, units: impl IntoIterator<Item = UnitId>) {
        if let Some(outdated) = &mut self.outdated_status {
            outdated.extend(units);
        }
    }
}

impl Deref for LockedStore<'_> {
    type Target = Contents;

    fn deref(&self) -> &Contents {
        &self.contents
    }
}

impl LockedStore<'_> {
    /// Whether some change that allows more is waiting until every feed has been read whole.
    pub fn is_holding_back(&self) -> bool {
        self.rendered.renderer.waiting() > 0
    }

    /// How many servers are open.
    pub fn servers(&self) -> usize {
        self.rendered.shards.policy.server_count()
    }

    /// The limit on size that has closed a server.
    pub fn passed_limit(&self, id: &ServerId) -> Option<Closure> {
        self.rendered.renderer.quota.closure(id)
    }

    pub(crate) fn is_team_oversized(&self, team: &str) -> bool {
        self.rendered.renderer.is_team_oversized(team)
    }

    pub(crate) fn keys(&self, source: &KeySource) -> Option<&KeyState> {
        self.rendered.keys.all.get(&source.id())
    }

    /// The feature of a server that some filter is too old to read.
    pub(crate) fn unreadable_feature(&self, id: &ServerId) -> Option<Feature> {
        self.rendered.unreadable.get(id).copied()
    }

    pub(crate) fn take_outdated_status(&mut self) -> BTreeSet<UnitId> {
        self.rendered.outdated_status.replace(BTreeSet::new()).unwrap_or_default()
    }
}
