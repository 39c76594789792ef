//! The Kubernetes source: a list and then a watch for each kind, on kube's client.
//!
//! kube's `watcher` keeps two things to itself that delivery depends on: the resource version of a list,
//! which orders replicas, and whether a quiet watch is still connected, which `maxStaleness` counts from.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use backon::{BackoffBuilder, ExponentialBuilder};
use futures::StreamExt;
use kube::Client;
use kube::api::{WatchEvent, WatchParams};
use kube::core::Request;
use tokio::time::sleep;
use toolgate_resources::object::Object;
use toolgate_resources::types::Kind;

use crate::api_server::{self, Item};
use crate::status::{StatusCache, Stored};
use crate::store::{Event, Feed, Store};

/// With this variable set, having no permission to read teams is an outage, as it is for any other kind.
const REQUIRE_TEAMS: &str = "TOOLGATE_REQUIRE_TEAMS";
/// The API server ends each watch after this many seconds.
const WATCH_SECONDS: u32 = 25;
/// After a failure, a short watch comes first. Once the API server has ended it, we know that watches get
/// through, and that we have what we missed.
const SHORT_WATCH_SECONDS: u32 = 1;
/// A short watch that brings this many events may have been ended before the last that we missed.
const BACKLOG: usize = 1000;
/// A watch that stays silent for this much longer than it should last is dead.
const OVERDUE: Duration = Duration::from_secs(5);
/// A watch that ends sooner than this has failed.
const SHORTEST_WATCH: Duration = Duration::from_millis(250);
/// A watch has stalled if it stays silent for this long after another replica is known to be further on.
const LONGEST_LAG: Duration = Duration::from_millis(700);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
const BETWEEN_PULSES: Duration = Duration::from_secs(1);

/// The feeds for all namespaces, or for some. With some, the cluster-scoped kinds need `cluster_roles`.
pub fn feeds(namespaces: &[String], cluster_roles: bool) -> Vec<Feed> {
    let places = |kind: Kind| match (namespaces, kind.is_namespaced()) {
        ([], _) => vec![None],
        (_, true) => namespaces.iter().cloned().map(Some).collect(),
        (_, false) => cluster_roles.then_some(None).into_iter().collect(),
    };
    let feeds = Kind::ALL
        .into_iter()
        .flat_map(|kind| places(kind).into_iter().map(move |namespace| Feed::Watch { kind, namespace }));
    feeds.collect::<BTreeSet<_>>().into_iter().collect()
}

/// Follows one feed for ever.
pub async fn follow(client: Client, store: Arc<Store>, statuses: Option<Arc<StatusCache>>, feed: Feed) {
    let Feed::Watch { kind, namespace } = feed.clone() else { return };
    let mut watcher = Watcher {
        client,
        store,
        statuses,
        feed,
        kind,
        namespace,
        version: None,
        last_error: None,
        is_behind: false,
        rechecked: 0,
        pauses: backoff(),
    };
    // Both run in one task, so the pulse stops if the watcher blocks. Each of the watcher's waits has a timeout.
    let store = watcher.store.clone();
    let feed = watcher.feed.clone();
    let pulse = async {
        loop {
            store.pulse(&feed);
            sleep(BETWEEN_PULSES).await;
        }
    };
    tokio::join!(watcher.run(), pulse);
}

/// How long to wait after each failure in a row.
type Pauses = Box<dyn Iterator<Item = Duration> + Send + Sync>;

/// The first retry is immediate. After that the pause doubles, up to a limit.
fn backoff() -> Pauses {
    let doubling = ExponentialBuilder::new()
        .with_min_delay(Duration::from_millis(50))
        .with_max_delay(LONGEST_PAUSE)
        .without_max_times();
    Box::new(std::iter::once(Duration::ZERO).chain(doubling.build()))
}

struct Watcher {
    client: Client,
    store: Arc<Store>,
    statuses: Option<Arc<StatusCache>>,
    feed: Feed,
    kind: Kind,
    namespace: Option<String>,
    /// The resource version to watch from. If it is `None`, the objects must be listed first.
    version: Option<String>,
    /// The last error that was logged, so that a long outage is logged only once.
    last_error: Option<String>,
    /// Whether we may have missed something since a failure.
    is_behind: bool,
    /// The furthest position of another replica for which we have listed again. After a restore of etcd, filters
    /// bring positions that no list will reach.
    rechecked: u64,
    pauses: Pauses,
}

impl Watcher {
    async fn run(&mut self) {
        loop {
            let known = self.store.lock().latest_position();
            let outcome = match self.version.clone() {
                Some(version) => self.watch(&version).await,
                None => self.list().await,
            };
            if let Err(error) = outcome {
                self.recover(&error, known);
                sleep(self.pauses.next().unwrap_or(LONGEST_PAUSE)).await;
            }
        }
    }

    async fn list(&mut self) -> kube::Result<()> {
        let (mut objects, mut stored) = (Vec::new(), BTreeMap::new());
        let version = api_server::list(&self.client, self.kind, self.namespace.as_deref(), |item| {
            let written = self.statuses.as_ref().map(|_| Stored::of(self.kind, &item));
            let object = self.read(item);
            stored.extend(written.map(|written| (object.key.clone(), written)));
            objects.push(object);
        });
        let version = version.await?;
        // The log may have said that the CRD is missing.
        if !self.is_behind {
            self.caught_up();
        }
        self.advance(version, vec![Event::Replace(objects)]);
        if let Some(statuses) = &self.statuses {
            statuses.replace(self.kind, self.namespace.as_deref(), stored);
        }
        Ok(())
    }

    async fn watch(&mut self, version: &str) -> kube::Result<()> {
        let seconds = if self.is_behind { SHORT_WATCH_SECONDS } else { WATCH_SECONDS };
        let request = Request::new(self.kind.path(self.namespace.as_deref()))
            .watch(&WatchParams::default().timeout(seconds), version)
            .map_err(kube::Error::BuildRequest)?;
        let (client, started, mut events) = (self.client.clone(), Instant::now(), 0);
        let longest = Duration::from_secs(seconds.into()) + OVERDUE;
        let stream = self.unless_stalled(longest, client.request_events::<Item>(request)).await??;
        let mut batches = std::pin::pin!(stream.ready_chunks(256));
        while let Some(batch) = self.unless_stalled(longest, batches.next()).await? {
            events += batch.len();
            self.take(batch)?;
        }
        if started.elapsed() < SHORTEST_WATCH {
            return Err(kube::Error::Service("the watch was closed at once".into()));
        }
        if events < BACKLOG {
            self.caught_up();
        }
        Ok(())
    }

    /// Waits for something from a watch. If the watch has stalled, the objects are listed again, because a new
    /// watch may be blocked in the same way.
    async fn unless_stalled<T>(
        &mut self,
        longest: Duration,
        next: impl Future<Output = T>,
    ) -> kube::Result<T> {
        let (heard, feed, ours) = (Instant::now(), self.feed.to_string(), self.store.lock().mark(&self.feed));
        let (mut others, rechecked) = (self.store.delivery.other_replicas.subscribe(), self.rechecked);
        let overtaken = async {
            loop {
                let theirs = others.borrow_and_update().get(&feed).copied();
                if let Some(theirs) = theirs.filter(|theirs| ours.is_behind(*theirs) && theirs.0 > rechecked)
                {
                    sleep(LONGEST_LAG).await;
                    return theirs.0;
                }
                _ = others.changed().await;
            }
        };
        let (since, cause) = tokio::select! {
            biased;
            value = next => return Ok(value),
            () = sleep(longest) => (heard, "the watch has gone silent"),
            position = overtaken => {
                self.rechecked = position;
                (Instant::now(), "the watch has gone silent, while another replica has newer objects")
            }
        };
        self.version = None;
        self.store.set_contact(&self.feed, Some(since));
        Err(kube::Error::Service(cause.into()))
    }

    fn take(&mut self, batch: Vec<kube::Result<WatchEvent<Item>>>) -> kube::Result<()> {
        let (mut events, mut stored, mut version) = (Vec::new(), Vec::new(), None);
        let outcome = batch.into_iter().try_for_each(|event| {
            match event? {
                WatchEvent::Added(item) | WatchEvent::Modified(item) => {
                    version = Some(item.metadata.resource_version.clone());
                    stored.extend(
                        self.statuses
                            .as_ref()
                            .map(|_| (item.key(self.kind), Some(Stored::of(self.kind, &item)))),
                    );
                    events.push(Event::Put(self.read(item)));
                }
                WatchEvent::Deleted(item) => {
                    stored.push((item.key(self.kind), None));
                    events.push(Event::Remove(item.key(self.kind)));
                    version = Some(item.metadata.resource_version);
                }
                WatchEvent::Bookmark(bookmark) => version = Some(bookmark.metadata.resource_version),
                WatchEvent::Error(status) => return Err(kube::Error::Api(status)),
            }
            Ok(())
        });
        version.into_iter().for_each(|version| self.advance(version, std::mem::take(&mut events)));
        self.statuses.iter().for_each(|statuses| statuses.record(std::mem::take(&mut stored)));
        outcome
    }

    fn read(&self, item: Item) -> Box<Object> {
        let object = item.into_object(self.kind);
        if let Some(problem) = object.problems.0.iter().find(|problem| problem.is_error())
            && self.store.lock().catalog.get(&object.key).is_none_or(|old| old.digest != object.digest)
        {
            let effect = if object.is_sound() { "a condition is refused" } else { "it permits nothing" };
            tracing::warn!(object = %object.key, "{effect}: {problem}");
        }
        Box::new(object)
    }

    fn advance(&mut self, version: String, events: Vec<Event>) {
        self.store.apply(&self.feed, version.parse().unwrap_or(0), events);
        self.version = Some(version);
    }

    fn caught_up(&mut self) {
        self.store.set_contact(&self.feed, None);
        (self.is_behind, self.pauses) = (false, backoff());
        if self.last_error.take().is_some() {
            tracing::info!(feed = %self.feed, "watching again");
        }
    }

    /// `known` is a position that the cluster had reached before the request that failed.
    fn recover(&mut self, error: &kube::Error, known: u64) {
        let code = api_server::status_code(error);
        // 410: our version is compacted away. 504: it is ahead of the server's, as after a restore.
        if matches!(code, Some(404 | 410 | 504)) {
            self.version = None;
        }
        // A missing CRD is accepted only if we hold no objects of its kind, because those objects may deny
        // something.
        let holds_none = self.store.lock().catalog.all(self.kind, self.namespace.as_deref()).next().is_none();
        // A role that was written for version 0.1.0 does not cover teams.
        let predates_teams =
            code == Some(403) && self.kind == Kind::Team && std::env::var_os(REQUIRE_TEAMS).is_none();
        let absent =
            (code == Some(404) && api_server::is_optional(self.kind) || predates_teams) && holds_none;
        if absent {
            // The feed needs a position, or this replica would always seem older than a filter that has seen
            // objects of the kind.
            self.store.apply(&self.feed, known, []);
            self.pauses = Box::new(std::iter::repeat(LONGEST_PAUSE));
        } else {
            self.store.metrics.source_errors.inc();
        }
        self.is_behind = !absent;
        self.store.set_contact(&self.feed, (!absent).then(Instant::now));
        let last_error =
            api_server::explain(error, self.kind, self.namespace.as_deref(), "get, list and watch");
        if self.last_error.replace(last_error.clone()).as_ref() != Some(&last_error) {
            match (absent, code) {
                (true, _) => tracing::warn!(feed = %self.feed, "going on without this kind: {last_error}"),
                (_, Some(410)) => tracing::info!(feed = %self.feed, "the watch is too old, so listing again"),
                _ => tracing::error!(feed = %self.feed, "{last_error}"),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn retries_start_at_once_and_slow_down_to_one_in_two_seconds() {
        let millis: Vec<_> = super::backoff().take(10).map(|pause| pause.as_millis()).collect();
        assert_eq!(millis, [0, 50, 100, 200, 400, 800, 1600, 2000, 2000, 2000]);
    }
}
