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
use tokio::time::{sleep, timeout};
use toolgate_resources::object::Object;
use toolgate_resources::types::Kind;

use crate::api_server::{self, Item};
use crate::status::{StatusCache, Stored};
use crate::store::{Event, Feed, Store};

/// The API server ends each watch after this long, so one that stays silent for longer is dead.
const WATCH_SECONDS: u32 = 25;
const OVERDUE: Duration = Duration::from_secs(WATCH_SECONDS as u64 + 5);
/// The API server accepts a watch from a version that is too old, and only then sends an error. A watch
/// counts as connected once it has lasted this long.
const SETTLE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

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
        pauses: backoff(),
    };
    loop {
        let known = watcher.store.lock().latest_position();
        let outcome = match watcher.version.clone() {
            Some(version) => watcher.watch(&version).await,
            None => watcher.list().await,
        };
        if let Err(error) = outcome {
            watcher.recover(&error, known);
            sleep(watcher.pauses.next().unwrap_or(LONGEST_PAUSE)).await;
        }
    }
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
    pauses: Pauses,
}

impl Watcher {
    async fn list(&mut self) -> kube::Result<()> {
        let (mut objects, mut stored) = (Vec::new(), BTreeMap::new());
        let version = api_server::list(&self.client, self.kind, self.namespace.as_deref(), |item| {
            let written = self.statuses.as_ref().map(|_| Stored::of(self.kind, &item));
            let object = self.read(item);
            stored.extend(written.map(|written| (object.key.clone(), written)));
            objects.push(object);
        });
        let version = version.await?;
        self.advance(version, vec![Event::Replace(objects)]);
        if let Some(statuses) = &self.statuses {
            statuses.replace(self.kind, self.namespace.as_deref(), stored);
        }
        Ok(())
    }

    async fn watch(&mut self, version: &str) -> kube::Result<()> {
        let request = Request::new(self.kind.path(self.namespace.as_deref()))
            .watch(&WatchParams::default().timeout(WATCH_SECONDS), version);
        let mut heard = Instant::now();
        let client = self.client.clone();
        let events =
            timeout(OVERDUE, client.request_events::<Item>(request.map_err(kube::Error::BuildRequest)?))
                .await;
        let mut batches = std::pin::pin!(events.map_err(|_| self.silent_since(heard))??.ready_chunks(256));
        let mut settled = false;
        loop {
            match timeout(if settled { OVERDUE } else { SETTLE }, batches.next()).await {
                Ok(Some(batch)) => self.take(batch)?,
                Ok(None) if settled => return Ok(()),
                Ok(None) => return Err(kube::Error::Service("the watch was closed at once".into())),
                Err(_) if settled => return Err(self.silent_since(heard)),
                Err(_) => {}
            }
            (settled, heard) = (true, Instant::now());
            self.connected();
        }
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

    fn connected(&mut self) {
        self.store.set_contact(&self.feed, None);
        self.pauses = backoff();
        if self.last_error.take().is_some() {
            tracing::info!(feed = %self.feed, "watching again");
        }
    }

    /// Handles a watch that has gone silent. The objects are listed again, because a new watch that is
    /// blocked in the same way would look like one with no changes.
    fn silent_since(&mut self, heard: Instant) -> kube::Error {
        self.version = None;
        self.store.set_contact(&self.feed, Some(heard));
        kube::Error::Service("the watch has gone silent".into())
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
        let absent = code == Some(404) && api_server::is_optional(self.kind) && holds_none;
        if absent {
            // The feed needs a position, or this replica would always seem older than a filter that has seen
            // objects of the kind.
            self.store.apply(&self.feed, known, []);
            self.pauses = Box::new(std::iter::repeat(LONGEST_PAUSE));
        } else {
            self.store.metrics.source_errors.inc();
        }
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
