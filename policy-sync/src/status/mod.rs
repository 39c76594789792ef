//! Writes each object's status by server-side apply, and only where it differs from what is stored.
//!
//! Several replicas may write at once without undoing each other. They share a field manager and compute the
//! same status. Each write names the resource version that it is based on, so a stale write fails. A replica
//! that finds its status overwritten waits before it writes again, because the other writer may have newer
//! information.

mod desired;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};
use std::time::{Duration, Instant};

use futures::StreamExt;
use jiff::Timestamp;
use kube::Client;
use kube::api::{Patch, PatchParams};
use kube::core::Request;
use serde_json::{Value, json};
use toolgate_policy::Millis;
use toolgate_policy::sync::Hash;
use toolgate_policy::unit::UnitId;
use toolgate_resources::digest;
use toolgate_resources::object::Key;
use toolgate_resources::types::Kind;
use toolgate_service::api_server::{self, Item};
use toolgate_service::source::notes::Notes;
use toolgate_service::{locked, now};

use crate::store::{LockedStore, Store};

const MANAGER: &str = "toolgate-policy-sync";
const ROUND_EVERY: Duration = Duration::from_millis(100);
const LOOK_FOR_OLD_FILTERS_EVERY: Duration = Duration::from_secs(1);
/// The most objects that are checked each time the store is locked.
const ROUND_SIZE: usize = 128;
const WRITES_AT_ONCE: usize = 4;
const AFTER_AN_ERROR: Duration = Duration::from_secs(1);
const RETRY_AFTER: Millis = 2000;
const REWRITE_AFTER: Millis = 60_000;

/// What the API server holds of an object's status.
pub struct Stored {
    /// A hash of the object's UID, which tells it apart from an earlier object of the same name.
    identity: Hash,
    version: Box<str>,
    generation: i64,
    /// A hash of our condition, without its timestamp.
    digest: Hash,
    /// Whether our condition is true, and since when.
    since: Option<(bool, Timestamp)>,
}

impl Stored {
    fn of(kind: Kind, item: &Item) -> Self {
        let mut conditions = item.status.get("conditions").and_then(Value::as_array).into_iter().flatten();
        let ours = conditions.find(|condition| condition["type"] == kind.condition_type());
        let ours = ours.unwrap_or(&Value::Null);
        let time = ours["lastTransitionTime"].as_str().and_then(|time| time.parse().ok());
        Self {
            identity: digest(&item.metadata.uid),
            version: item.metadata.resource_version.as_str().into(),
            generation: item.metadata.generation,
            digest: condition_digest(ours),
            since: time.map(|time| (ours["status"] == "True", time)),
        }
    }
}

fn condition_digest(condition: &Value) -> Hash {
    digest(&["status", "reason", "message", "observedGeneration"].map(|field| &condition[field]))
}

/// The status that the API server holds for every object, and when each must next be checked.
#[derive(Default)]
pub struct StatusCache(Mutex<Schedule>);

#[derive(Default)]
struct Schedule {
    entries: BTreeMap<Key, Entry>,
    due: BTreeSet<(Millis, Key)>,
    /// Kinds whose CRD is another project's. There we write only conditions, and never by force.
    foreign: BTreeSet<Kind>,
    /// Kinds for which a failure has been logged.
    failure_logged: BTreeSet<Kind>,
}

struct Entry {
    stored: Stored,
    due: Option<Millis>,
    /// The hash of the last status that was stored as we wanted it, and the time when it was first found
    /// overwritten.
    agreed: Option<(Hash, Option<Millis>)>,
}

struct Write {
    key: Key,
    digest: Hash,
    patch: Value,
    force: bool,
}

impl StatusCache {
    fn lock(&self) -> MutexGuard<'_, Schedule> {
        locked(&self.0)
    }
}

impl Notes for StatusCache {
    type Note = Stored;

    fn note(&self, kind: Kind, item: &Item) -> Option<Stored> {
        Some(Stored::of(kind, item))
    }

    fn replace(&self, kind: Kind, namespace: Option<&str>, listed: BTreeMap<Key, Stored>) {
        let is_gone = |key: &&Key| {
            key.kind == kind
                && namespace.is_none_or(|namespace| *key.namespace == *namespace)
                && !listed.contains_key(*key)
        };
        let mut objects: Vec<_> =
            self.lock().entries.keys().filter(is_gone).map(|key| (key.clone(), None)).collect();
        objects.extend(listed.into_iter().map(|(key, stored)| (key, Some(stored))));
        self.record(objects);
    }

    fn record(&self, objects: Vec<(Key, Option<Stored>)>) {
        let mut schedule = self.lock();
        for (key, stored) in objects {
            let before = schedule.forget(&key);
            if let Some(stored) = stored {
                let same = before.filter(|entry| entry.stored.identity == stored.identity);
                let agreed = same.and_then(|entry| entry.agreed);
                schedule.entries.insert(key.clone(), Entry { stored, due: None, agreed });
                schedule.schedule(&key, 0);
            }
        }
    }
}

impl Schedule {
    fn forget(&mut self, key: &Key) -> Option<Entry> {
        let (key, entry) = self.entries.remove_entry(key)?;
        if let Some(due) = entry.due {
            self.due.remove(&(due, key));
        }
        Some(entry)
    }

    /// Schedules a check of the object's status, unless an earlier one is already scheduled.
    fn schedule(&mut self, key: &Key, at: Millis) {
        let Some(entry) = self.entries.get_mut(key).filter(|entry| entry.due.is_none_or(|due| at < due))
        else {
            return;
        };
        if let Some(earlier) = entry.due.replace(at) {
            self.due.remove(&(earlier, key.clone()));
        }
        self.due.insert((at, key.clone()));
    }

    /// Schedules a check of every object whose status may depend on these units, or on a role that has
    /// changed.
    fn schedule_around(
        &mut self,
        state: &LockedStore<'_>,
        units: BTreeSet<UnitId>,
        digests: &mut BTreeMap<Key, Hash>,
    ) {
        let catalog = &state.catalog;
        for unit in units {
            let id = match unit {
                UnitId::Server(id) => id,
                UnitId::Team(team) => {
                    self.schedule(&Key::new(Kind::Team, "", &team), 0);
                    continue;
                }
                UnitId::Bindings(_) | UnitId::Unknown(_) => continue,
            };
            let key = Key::of_server(&id);
            let current = catalog.get(&key).map(|server| server.digest);
            let before = match current {
                Some(digest) => digests.insert(key.clone(), digest),
                None => digests.remove(&key),
            };
            self.schedule(&key, 0);
            // The status of a grant or a session depends only on its server. That of a policy also depends on
            // roles and bindings.
            for object in
                catalog.attached(&id).filter(|object| before != current || object.key.kind == Kind::Policy)
            {
                self.schedule(&object.key, 0);
            }
            if before != current
                && let Some(sessions) = catalog.sessions(&id)
            {
                for session in sessions.iter() {
                    self.schedule(&Key::new(Kind::Session, id.namespace(), session.name()), 0);
                }
            }
        }
        let roles = catalog.all(Kind::Role, None).fold(1, |sum, role| sum ^ role.digest);
        if digests.insert(Key::new(Kind::Role, "", ""), roles) != Some(roles) {
            for binding in catalog.all(Kind::ClusterBinding, None).chain(catalog.all(Kind::Binding, None)) {
                self.schedule(&binding.key, 0);
            }
        }
    }

    fn take_due(&mut self, now: Millis) -> Option<Key> {
        self.due.first().filter(|(at, _)| *at <= now)?;
        let (_, key) = self.due.pop_first()?;
        self.entries.get_mut(&key)?.due = None;
        Some(key)
    }

    /// The write that an object needs now, if any.
    fn write_for(&mut self, state: &LockedStore<'_>, key: Key, now: Millis) -> Option<Write> {
        let Some(object) = state.catalog.get(&key) else { return self.forget(&key).and(None) };
        let desired = desired::of(state, object, now)?;
        if let Some(at) = desired.changes_at {
            self.schedule(&key, at);
        }
        let Entry { stored, agreed, .. } = self.entries.get_mut(&key)?;
        let since = stored.since.filter(|(held, _)| *held == desired.holds).map(|(_, since)| since);
        let condition = json!({
            "type": key.kind.condition_type(),
            "status": if desired.holds { "True" } else { "False" },
            "reason": desired.reason,
            "message": desired.message,
            "observedGeneration": stored.generation,
            "lastTransitionTime": since.or(Timestamp::from_second(now / 1000).ok()),
        });
        let digest = condition_digest(&condition);
        if digest == stored.digest {
            *agreed = Some((digest, None));
            return None;
        }
        if let Some((_, overwritten)) = agreed.as_mut().filter(|(agreed, _)| *agreed == digest) {
            let rewrite_at = *overwritten.get_or_insert(now) + REWRITE_AFTER;
            if now < rewrite_at {
                self.schedule(&key, rewrite_at);
                return None;
            }
        }
        let force = !self.foreign.contains(&key.kind);
        let mut status = desired.counts;
        status.insert("conditions".to_owned(), json!([condition]));
        if force {
            status.insert("observedGeneration".to_owned(), json!(stored.generation));
        }
        let metadata = json!({"name": key.name, "resourceVersion": stored.version});
        let patch = json!({"apiVersion": key.kind.api_version(), "kind": key.kind.name(), "metadata": metadata, "status": status});
        Some(Write { key, digest, patch, force })
    }

    /// Takes note of how a write went, and returns its label for the metric.
    fn record_outcome(&mut self, write: &Write, outcome: Result<(), kube::Error>) -> &'static str {
        let key = &write.key;
        let Err(error) = outcome else {
            self.failure_logged.remove(&key.kind);
            if let Some(entry) = self.entries.get_mut(key) {
                entry.agreed = Some((write.digest, None));
            }
            return "ok";
        };
        match api_server::status_code(&error) {
            // The object has changed or gone, and the watch will say how; or another controller owns its conditions.
            Some(404 | 409) => return "conflict",
            _ if write.force && error.to_string().contains("field not declared in schema") => {
                if self.foreign.insert(key.kind) {
                    tracing::info!(
                        "the CRD of {} is not toolgate's: writing only conditions, and only where no other controller does",
                        key.kind
                    );
                }
                self.schedule(key, 0);
                return "conflict";
            }
            _ if self.failure_logged.insert(key.kind) => {
                tracing::error!(
                    "cannot write status: {}",
                    api_server::explain(&error, key.kind, Some(&key.namespace), "patch on its status")
                );
            }
            _ => {}
        }
        self.schedule(key, now() + RETRY_AFTER);
        "error"
    }
}

/// Runs for ever.
pub async fn write(client: Client, store: Arc<Store>, statuses: Arc<StatusCache>) {
    let mut digests = BTreeMap::new();
    let mut looked = Instant::now();
    loop {
        if looked.elapsed() > LOOK_FOR_OLD_FILTERS_EVERY {
            store.look_for_old_filters();
            looked = Instant::now();
        }
        let (writes, more) = round(&store, &statuses, &mut digests);
        let asked_to_wait = OnceLock::new();
        let send = async |write: Write| {
            if asked_to_wait.get().is_some() {
                statuses.lock().schedule(&write.key, 0);
                return "postponed";
            }
            let outcome = apply(&client, &write).await;
            if let Some(wait) = outcome.as_ref().err().and_then(api_server::retry_after) {
                _ = asked_to_wait.set(wait);
            }
            let result = statuses.lock().record_outcome(&write, outcome);
            store.metrics.count_status_write(result);
            result
        };
        let results: Vec<_> =
            futures::stream::iter(writes).map(send).buffer_unordered(WRITES_AT_ONCE).collect().await;
        match (results.contains(&"error"), more) {
            (true, _) => tokio::time::sleep(*asked_to_wait.get().unwrap_or(&AFTER_AN_ERROR)).await,
            (_, true) => tokio::task::yield_now().await,
            _ => tokio::time::sleep(ROUND_EVERY).await,
        }
    }
}

/// The next writes, and whether more may be due. A replica that is cut off knows too little to write.
fn round(store: &Store, statuses: &StatusCache, digests: &mut BTreeMap<Key, Hash>) -> (Vec<Write>, bool) {
    let mut state = store.lock();
    let mut schedule = statuses.lock();
    let now = now();
    if !state.is_ready() || state.outage().is_some() {
        return (Vec::new(), false);
    }
    let mut units = state.take_outdated_status();
    if digests.is_empty() {
        units.extend(state.catalog.server_ids().cloned().map(UnitId::Server));
    }
    schedule.schedule_around(&state, units, digests);
    let keys: Vec<_> = std::iter::from_fn(|| schedule.take_due(now)).take(ROUND_SIZE).collect();
    let more = keys.len() == ROUND_SIZE;
    (keys.into_iter().filter_map(|key| schedule.write_for(&state, key, now)).collect(), more)
}

async fn apply(client: &Client, write: &Write) -> kube::Result<()> {
    let parameters = PatchParams { force: write.force, ..PatchParams::apply(MANAGER) };
    let request = Request::new(write.key.kind.path(Some(&write.key.namespace)));
    let request =
        request.patch_subresource("status", &write.key.name, &parameters, &Patch::Apply(&write.patch));
    let answer =
        api_server::ask::<serde::de::IgnoredAny>(client, request.map_err(kube::Error::BuildRequest)?);
    api_server::within_time(answer).await.map(drop)
}
