//! The portal's copy of the objects, and of the policy that they render to. No page lists anything from the API
//! server.
//!
//! The policy is loaded by the filter's own code, from the answers that policy-sync would give a filter.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use policy_sync::store::{Answer, Store};
use serde::Deserialize;
use serde_json::Value;
use toolgate_filter::sync::store::Store as Policy;
use toolgate_policy::sync::Hash;
use toolgate_policy::{Millis, Server, ServerId};
use toolgate_resources::catalog::Catalog;
use toolgate_resources::object::{Key, Object, Origin, Spec};
use toolgate_resources::report::server_spec;
use toolgate_resources::types::{Kind, ServerSpec, Time};

use crate::failure::{Failure, Outcome};
use crate::objects::PATIENCE;

const MAX_PAGES: usize = 10_000;
const BETWEEN_LOOKS: Duration = Duration::from_millis(50);

pub struct Mirror {
    store: Arc<Store>,
    policy: Mutex<Policy>,
}

pub struct View<'a> {
    pub catalog: &'a Catalog,
    pub policy: &'a Policy,
    pub now: Millis,
}

impl Mirror {
    pub fn new(store: Arc<Store>) -> Self {
        Self { store, policy: Mutex::default() }
    }

    /// Whether the objects have been read once, and the loop that applies changes is not stuck.
    pub fn is_ready(&self) -> bool {
        self.store.is_running()
    }

    /// Waits a while for watches that the API server has told to come back later.
    pub async fn until_not_throttled(&self) {
        let started = Instant::now();
        while started.elapsed() < PATIENCE && self.store.lock().is_throttled() {
            tokio::time::sleep(BETWEEN_LOOKS).await;
        }
    }

    /// Fails while the copy may be out of date, since it decides who may do what.
    pub fn read<T>(&self, read: impl FnOnce(&View<'_>) -> Outcome<T>) -> Outcome<T> {
        tokio::task::block_in_place(|| {
            let (mut policy, now) =
                (self.policy.lock().unwrap_or_else(PoisonError::into_inner), toolgate_service::now());
            // While this is held nothing changes, so the objects and the policy are of one moment.
            let state = self.store.lock();
            for _ in 0..MAX_PAGES {
                match self.store.answer(&policy.poll(now)) {
                    Answer::News(body) => _ = policy.apply(&body, now).map_err(anyhow::Error::from)?,
                    Answer::Current { connected: true, .. } => {
                        return read(&View { catalog: &state.catalog, policy: &policy, now });
                    }
                    // The source has gone back to an older state, as after a restore of etcd.
                    Answer::Behind => *policy = Policy::default(),
                    Answer::Current { .. } | Answer::NotReady => break,
                }
            }
            Err(Failure::unavailable(
                "The portal cannot reach the API server, so it has changed nothing. Try again shortly.",
            ))
        })
    }

    pub fn digest(&self, key: &Key) -> Option<Hash> {
        self.store.lock().catalog.get(key).map(|object| object.digest)
    }

    pub fn has_any(&self, key: &Key, versions: &[Version]) -> bool {
        let state = self.store.lock();
        let spec =
            state.catalog.get(key).filter(|object| !object.is_terminating()).map(|object| &object.spec);
        versions.iter().any(|version| version.0.as_ref() == spec)
    }

    /// While a part of the policy cannot be read, it may hold a deny. So a change that gives access waits for it.
    pub fn require_nothing_held_back(&self) -> Outcome<()> {
        if !self.store.lock().is_holding_back() {
            return Ok(());
        }
        let message = "A part of the policy cannot be read, and no change gives new access until it can. Tell an admin, who finds the cause in the portal's log.";
        Err(Failure { message: message.to_owned(), ..Failure::not_in_force() })
    }

    /// Returns at once unless filters poll this very store, as they do under `toolgate up`.
    pub async fn until_filters_follow(&self) {
        self.store.until_filters_have_it().await;
    }
}

/// What an object says, as the mirror would hold it. It is empty for an object that does not exist, or is being deleted.
pub struct Version(Option<Spec>);

impl Version {
    pub fn of(key: &Key, stored: Option<&Value>) -> Self {
        Self(stored.map(|object| {
            let created =
                object.pointer("/metadata/creationTimestamp").and_then(|time| Time::deserialize(time).ok());
            let spec = object.get("spec").cloned().unwrap_or_default();
            Object::read(key.clone(), created.map(Time::millis), spec, Origin::Cluster).object.spec
        }))
    }
}

impl<'a> View<'a> {
    /// Fails if the portal may not read teams, since it would then show each one as missing.
    pub fn require_teams(&self) -> Outcome<()> {
        if self.catalog.is_unread(Kind::Team) {
            return Err(Failure::unavailable("The portal has no permission to read teams. Tell an admin."));
        }
        Ok(())
    }

    /// `None` also for a server that an error has closed.
    pub fn server(&self, id: &ServerId) -> Option<(&'a Server, &'a ServerSpec)> {
        Some((self.policy.server(id.as_str())?.1, server_spec(self.catalog, id)?))
    }

    /// In order of namespace and name.
    pub fn servers(&self) -> impl Iterator<Item = (&'a ServerId, &'a Server, &'a ServerSpec)> {
        self.catalog.server_ids().filter_map(|id| self.server(id).map(|(server, spec)| (id, server, spec)))
    }
}
