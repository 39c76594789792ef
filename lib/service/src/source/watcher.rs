//! Follows one kind in one place, and tells the source whether what it has is known to be current.
//!
//! A watch that was accepted proves nothing yet. After a failure the feed is current again only when a watch has
//! run its full length, which shows that changes get through, and the objects have been listed, since etcd may
//! have been restored meanwhile and a watch would never say so.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::StreamExt;
use kube::Client;
use kube::api::WatchEvent;
use tokio::time::{sleep, timeout};
use toolgate_resources::object::{Object, Presence, effect_of_unread};
use toolgate_resources::types::Kind;

use super::notes::Notes;
use super::{Event, Feed, Sighting, Source};
use crate::api_server::{self, Item};

/// The API server ends each watch after this many seconds.
const WATCH_SECONDS: u32 = 25;
/// After a failure a short watch comes first, so that we soon know whether watches get through.
const SHORT_WATCH_SECONDS: u32 = 1;
/// A watch has run its full length if it lasted this share of it. The API server's clock is not ours.
const FULL_LENGTH: f64 = 0.95;
/// A short watch that brings this many events may have been ended before the last that we missed.
const BACKLOG: usize = 1000;
/// A watch that stays silent for this much longer than it should last is dead.
const OVERDUE: Duration = Duration::from_secs(5);
/// A watch has stalled if it stays silent for this long after another replica is known to be further on.
const LONGEST_LAG: Duration = Duration::from_millis(700);
/// While every watch is cut, the objects are listed this often, so that revocations still arrive.
const BETWEEN_LISTS: Duration = Duration::from_secs(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

/// The first retry is immediate. After that the pause doubles, up to a limit.
fn pause_after(earlier: Duration) -> Duration {
    (earlier * 2).clamp(Duration::from_millis(50), LONGEST_PAUSE)
}

pub struct Watcher<N> {
    client: Client,
    source: Arc<Source>,
    notes: Arc<N>,
    feed: Feed,
    kind: Kind,
    namespace: Option<String>,
    /// The resource version to watch from. If it is `None`, the objects must be listed first.
    version: Option<String>,
    /// The last position that the API server gave us. It is 0 while we go on without the kind.
    position: u64,
    /// How many restores of etcd came before that position.
    restores: u64,
    /// When the last list ended.
    listed: Option<Instant>,
    /// When a list, an event, a bookmark or a watch of full length last showed that we were current.
    proven: Instant,
    /// Whether no watch has run its full length since a failure.
    owes_a_watch: bool,
    /// Whether the objects have not been listed since a failure.
    owes_a_list: bool,
    /// The last error that was logged, so that a long outage is logged only once.
    logged_error: Option<String>,
    /// The furthest that another replica had read when we last listed again for that reason.
    rechecked: Sighting,
    /// How long to wait after the next failure.
    pause: Duration,
}

impl<N: Notes> Watcher<N> {
    /// `None` if the feed is not a watch.
    pub fn new(client: Client, source: Arc<Source>, notes: Arc<N>, feed: Feed) -> Option<Self> {
        let Feed::Watch { kind, namespace } = feed.clone() else { return None };
        Some(Self {
            client,
            source,
            notes,
            feed,
            kind,
            namespace,
            version: None,
            position: 0,
            restores: 0,
            listed: None,
            proven: Instant::now(),
            owes_a_watch: false,
            owes_a_list: false,
            logged_error: None,
            rechecked: Sighting::default(),
            pause: Duration::ZERO,
        })
    }

    pub async fn run(&mut self) {
        let mut known_restores = self.source.restores.subscribe();
        loop {
            let restores = *known_restores.borrow_and_update();
            let known = self.source.lock().latest_position(restores);
            let must_list = self.restores < restores || self.owes_a_list && !self.owes_a_watch;
            let outcome = match self.version.clone().filter(|_| !must_list) {
                Some(version) => tokio::select! {
                    outcome = self.watch(&version) => outcome,
                    _ = known_restores.changed() => Ok(()),
                },
                None => self.list(restores).await,
            };
            let Err(error) = outcome else { continue };
            match self.substitute(&error) {
                Some(objects) => self.go_on_without(&error, objects, known, restores),
                None => self.recover(&error),
            }
            sleep(self.pause.max(api_server::retry_after(&error).unwrap_or_default())).await;
            self.pause = pause_after(self.pause);
        }
    }

    /// `restores` are those that were known before the list began.
    async fn list(&mut self, mut restores: u64) -> kube::Result<()> {
        // No change arrives during a list.
        if self.position > 0 {
            self.source.set_contact(&self.feed, Some(self.proven));
        }
        let started = Instant::now();
        let mut objects = Vec::new();
        let mut notes = BTreeMap::new();
        let version = api_server::list(&self.client, self.kind, self.namespace.as_deref(), |item| {
            let note = self.notes.note(self.kind, &item);
            let object = self.read(item);
            if let Some(note) = note {
                notes.insert(object.key.clone(), note);
            }
            objects.push(object);
        });
        let version = version.await?;
        if version.parse().is_ok_and(|position: u64| position < self.position) {
            self.source.note_restore(self.restores);
            restores = restores.max(self.restores + 1);
        }
        self.advance(version, vec![Event::Replace(objects)]);
        self.set_restores(restores);
        self.notes.replace(self.kind, self.namespace.as_deref(), notes);
        self.listed = Some(Instant::now());
        self.proven = started;
        self.owes_a_list = false;
        self.report_if_caught_up();
        Ok(())
    }

    async fn watch(&mut self, version: &str) -> kube::Result<()> {
        let seconds = if self.owes_a_watch { SHORT_WATCH_SECONDS } else { WATCH_SECONDS };
        let length = Duration::from_secs(seconds.into());
        let client = self.client.clone();
        let request = api_server::watch(client, self.kind.path(self.namespace.as_deref()), version, seconds);
        let started = Instant::now();
        let stream = self.unless_stalled(length + OVERDUE, request).await??;
        let mut batches = std::pin::pin!(stream.ready_chunks(256));
        let mut events = 0;
        while let Some(batch) = self.unless_stalled(length + OVERDUE, batches.next()).await? {
            events += batch.len();
            match self.take(batch) {
                Err(kube::Error::ReadEvents(_)) => return Err(self.was_cut()),
                taken => taken?,
            }
            self.proven = Instant::now();
        }
        if started.elapsed() < length.mul_f64(FULL_LENGTH) {
            return Err(self.was_cut());
        }
        if events == 0 && !self.owes_a_watch && self.is_ahead_of_etcd().await {
            self.version = None;
            return Ok(());
        }
        self.proven = Instant::now();
        self.owes_a_watch &= events >= BACKLOG && !self.owes_a_list;
        self.report_if_caught_up();
        Ok(())
    }

    /// The API server accepts a watch from a revision that it has not reached, and sends it not even a bookmark.
    async fn is_ahead_of_etcd(&self) -> bool {
        let revision = api_server::revision(&self.client, self.kind, self.namespace.as_deref());
        matches!(timeout(LONGEST_PAUSE, revision).await, Ok(Ok(revision)) if revision < self.position)
    }

    fn was_cut(&mut self) -> kube::Error {
        if self.owes_a_watch && self.listed.is_none_or(|listed| listed.elapsed() > BETWEEN_LISTS) {
            self.version = None;
        }
        kube::Error::Service("the watch was cut".into())
    }

    /// Waits for something from a watch. If the watch has stalled, the objects are listed again, because a new
    /// watch may be blocked in the same way.
    async fn unless_stalled<T>(
        &mut self,
        longest: Duration,
        next: impl Future<Output = T>,
    ) -> kube::Result<T> {
        let feed = self.feed.to_string();
        let mark = self.source.lock().feeds.get(&self.feed).and_then(|state| state.mark).unwrap_or_default();
        let ours = Sighting { restores: self.restores, mark };
        let rechecked = self.rechecked;
        let mut others = self.source.other_replicas.subscribe();
        let overtaken = async {
            loop {
                let theirs = others.borrow_and_update().get(&feed).copied();
                if let Some(theirs) = theirs.filter(|theirs| ours.lags(*theirs) && theirs.is_past(rechecked))
                {
                    sleep(LONGEST_LAG).await;
                    return theirs;
                }
                _ = others.changed().await;
            }
        };
        let cause = tokio::select! {
            biased;
            value = next => return Ok(value),
            () = sleep(longest) => "the watch has gone silent",
            theirs = overtaken => {
                self.rechecked = theirs;
                "the watch has gone silent, while another replica has newer objects"
            }
        };
        self.version = None;
        Err(kube::Error::Service(cause.into()))
    }

    fn take(&mut self, batch: Vec<kube::Result<WatchEvent<Item>>>) -> kube::Result<()> {
        let mut events = Vec::new();
        let mut notes = Vec::new();
        let mut version = None;
        let mut failure = None;
        for event in batch {
            match event {
                Ok(WatchEvent::Added(item) | WatchEvent::Modified(item)) => {
                    version = Some(item.metadata.resource_version.clone());
                    if let Some(note) = self.notes.note(self.kind, &item) {
                        notes.push((item.key(self.kind), Some(note)));
                    }
                    events.push(Event::Put(self.read(item)));
                }
                Ok(WatchEvent::Deleted(item)) => {
                    notes.push((item.key(self.kind), None));
                    events.push(Event::Remove(item.key(self.kind)));
                    version = Some(item.metadata.resource_version);
                }
                Ok(WatchEvent::Bookmark(bookmark)) => version = Some(bookmark.metadata.resource_version),
                Ok(WatchEvent::Error(status)) => failure = Some(kube::Error::Api(status)),
                Err(error) => failure = Some(error),
            }
            if failure.is_some() {
                break;
            }
        }
        if let Some(version) = version {
            self.advance(version, events);
        }
        self.notes.record(notes);
        failure.map_or(Ok(()), Err)
    }

    fn read(&self, item: Item) -> Arc<Object> {
        let object = item.into_object(self.kind);
        if let Some(problem) = object.problems.0.iter().find(|problem| problem.is_error())
            && self.source.lock().catalog.get(&object.key).is_none_or(|old| old.digest != object.digest)
        {
            let effect = if object.is_sound() { "a condition is refused" } else { "it permits nothing" };
            tracing::warn!(object = %object.key, "{effect}: {problem}");
        }
        Arc::new(object)
    }

    fn advance(&mut self, version: String, events: Vec<Event>) {
        self.position = version.parse().unwrap_or(0);
        self.source.apply(&self.feed, self.position, events);
        self.version = Some(version);
    }

    /// Says that the feed has been listed since that many restores of etcd.
    fn set_restores(&mut self, restores: u64) {
        self.restores = restores;
        self.source.change_feed(&self.feed, |state| state.restores = restores);
    }

    fn report_if_caught_up(&mut self) {
        if self.owes_a_watch || self.owes_a_list {
            return;
        }
        self.source.set_contact(&self.feed, None);
        self.source.change_feed(&self.feed, |state| state.is_throttled = false);
        self.pause = Duration::ZERO;
        if self.logged_error.take().is_some() {
            tracing::info!(feed = %self.feed, "watching again");
        }
    }

    /// What takes the place of the feed's objects, if the error is one that we can go on with.
    fn substitute(&self, error: &kube::Error) -> Option<Vec<Object>> {
        let contents = self.source.lock();
        let mut held = contents.catalog.all(self.kind, self.namespace.as_deref());
        match api_server::status_code(error)? {
            // The objects that we hold may deny something, so they do not go with their CRD.
            404 if api_server::is_optional(self.kind) => {
                held.all(|object| object.presence == Presence::Unread).then(Vec::new)
            }
            // A right that is lost later is an outage, through which we keep what we have read.
            403 if !self.kind.is_namespaced() && self.listed.is_none() => Some(Object::stand_ins(self.kind)),
            _ => None,
        }
    }

    /// `known` and `restores` say how far the cluster had come before the request that failed.
    fn go_on_without(&mut self, error: &kube::Error, objects: Vec<Object>, known: u64, restores: u64) {
        let effect = if objects.is_empty() {
            "going on without this kind".to_owned()
        } else {
            effect_of_unread(self.kind)
        };
        // The feed needs a position, or this replica would always seem older than a filter that has seen
        // objects of the kind.
        self.source.apply(&self.feed, known, [Event::Replace(objects.into_iter().map(Arc::new).collect())]);
        self.set_restores(restores);
        self.source.set_contact(&self.feed, None);
        self.version = None;
        self.position = 0;
        self.proven = Instant::now();
        self.owes_a_watch = false;
        self.pause = LONGEST_PAUSE;
        if let Some(cause) = self.unless_logged(error) {
            tracing::warn!(feed = %self.feed, "{effect}: {cause}");
        }
    }

    fn recover(&mut self, error: &kube::Error) {
        let code = api_server::status_code(error);
        // 410: our version is compacted away. 504: it is ahead of the server's, as after a restore.
        if matches!(code, Some(404 | 410 | 504)) {
            self.version = None;
        }
        self.owes_a_watch = true;
        // A server that is only busy has not been restored, and is not helped by a list.
        self.owes_a_list |= code != Some(429);
        self.source.count_error();
        self.source.change_feed(&self.feed, |state| state.is_throttled = code == Some(429));
        self.source.set_contact(&self.feed, Some(self.proven));
        match (self.unless_logged(error), code) {
            (None, _) => {}
            (_, Some(410)) => tracing::info!(feed = %self.feed, "the watch is too old, so listing again"),
            (Some(cause), _) => tracing::error!(feed = %self.feed, "{cause}"),
        }
    }

    /// The error in words, unless it was also the last one.
    fn unless_logged(&mut self, error: &kube::Error) -> Option<String> {
        let cause = api_server::explain(error, self.kind, self.namespace.as_deref(), "get, list and watch");
        let earlier = self.logged_error.replace(cause.clone());
        (earlier.as_ref() != Some(&cause)).then_some(cause)
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn retries_start_at_once_and_slow_down_to_one_in_two_seconds() {
        let pauses =
            std::iter::successors(Some(super::Duration::ZERO), |pause| Some(super::pause_after(*pause)));
        let millis: Vec<_> = pauses.take(10).map(|pause| pause.as_millis()).collect();
        assert_eq!(millis, [0, 50, 100, 200, 400, 800, 1600, 2000, 2000, 2000]);
    }
}
