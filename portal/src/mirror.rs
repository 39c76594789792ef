//! The portal's copy of the objects, and of the policy that they render to. No page lists anything from the API
//! server.
//!
//! The policy is loaded by the filter's own code, from the answers that policy-sync would give a filter.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use policy_sync::store::{Answer, Store};
use toolgate_filter::sync::store::Store as Policy;
use toolgate_policy::sync::Hash;
use toolgate_policy::{Millis, Server, ServerId};
use toolgate_resources::catalog::Catalog;
use toolgate_resources::object::Key;
use toolgate_resources::report::server_spec;
use toolgate_resources::types::ServerSpec;

use crate::failure::{Failure, Outcome};

/// How long a write may take to come back. After that, a page may not show it yet.
const LONGEST_WAIT: Duration = Duration::from_secs(5);
const MAX_PAGES: usize = 10_000;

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

    /// Whether the objects have been read once.
    pub fn is_ready(&self) -> bool {
        self.store.lock().is_ready()
    }

    /// Fails while the copy may be out of date, since it decides who may do what.
    pub fn read<T>(&self, read: impl FnOnce(&View<'_>) -> Outcome<T>) -> Outcome<T> {
        tokio::task::block_in_place(|| {
            let (mut policy, now) =
                (self.policy.lock().unwrap_or_else(PoisonError::into_inner), policy_sync::now());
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

    /// Waits until the object is no longer as it was, so that the next page shows a change that was just made.
    pub async fn wait_for_change(&self, key: &Key, before: Option<Hash>) {
        let started = Instant::now();
        while self.digest(key) == before && started.elapsed() < LONGEST_WAIT {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }
}

impl<'a> View<'a> {
    /// `None` also for a server that an error has closed.
    pub fn server(&self, id: &ServerId) -> Option<(&'a Server, &'a ServerSpec)> {
        Some((self.policy.server(id.as_str())?.1, server_spec(self.catalog, id)?))
    }

    /// In order of namespace and name.
    pub fn servers(&self) -> impl Iterator<Item = (&'a ServerId, &'a Server, &'a ServerSpec)> {
        self.catalog.server_ids().filter_map(|id| self.server(id).map(|(server, spec)| (id, server, spec)))
    }
}
