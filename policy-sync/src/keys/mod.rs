//! Keeps each issuer's keys fresh. Every source has a task of its own, so a slow one delays no other.

mod fetch;
mod guard;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

pub use fetch::Fetcher;
pub use guard::PlainHttp;
use tokio::sync::Notify;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::sleep;
use toolgate_policy::auth::KeySetId;
use toolgate_policy::sync::{KeySet, KeyStamp};
use toolgate_resources::problem::plain;
use toolgate_resources::{KeySource, digest, jwks};
use toolgate_service::now;

use crate::store::Store;

const REFRESH_EVERY: Duration = Duration::from_secs(300);
const RETRY_EVERY: Duration = Duration::from_secs(15);
/// The least time between two fetches, however many tokens name unknown keys.
const REST: Duration = Duration::from_secs(3);

/// Runs for ever.
pub async fn keep_fresh(store: Arc<Store>, fetcher: Fetcher) {
    let fetcher = Arc::new(fetcher);
    let mut tasks = JoinSet::new();
    let mut running = BTreeMap::<KeySetId, (AbortHandle, Arc<Notify>)>::new();
    loop {
        let states = store.key_states();
        // A source that was removed and added again since the last pass has lost its keys, and has a new `wanted`.
        // So its task is restarted.
        let is_current = |id: &KeySetId, wanted: &Arc<Notify>| {
            states.get(id).is_some_and(|keys| Arc::ptr_eq(&keys.wanted, wanted))
        };
        for (_, (task, _)) in running.extract_if(.., |id, (_, wanted)| !is_current(id, wanted)) {
            task.abort();
        }
        for (id, keys) in states.iter() {
            running.entry(*id).or_insert_with(|| {
                let task = follow(store.clone(), fetcher.clone(), keys.source.clone(), keys.wanted.clone());
                (tasks.spawn(task), keys.wanted.clone())
            });
        }
        while tasks.try_join_next().is_some() {}
        store.key_sources_changed.notified().await;
    }
}

async fn follow(store: Arc<Store>, fetcher: Arc<Fetcher>, source: KeySource, wanted: Arc<Notify>) {
    let mut location = None;
    loop {
        // Stamped before the request, so that a slow answer never passes for a later one.
        let fetched = now();
        let outcome = async {
            let url = match location.take() {
                Some(url) => url,
                None => fetcher.locate(&source).await?,
            };
            let keys = fetcher.keys(&url).await?;
            location = Some(url);
            Ok(keys)
        };
        let (keys, trouble) = match outcome.await {
            Ok(keys) if keys.is_empty() => {
                (Some(keys), Some(format!("the key set: {}", jwks::NO_USABLE_KEY)))
            }
            Ok(keys) => (Some(keys), None),
            Err(error @ fetch::Error::Refused(..)) => (Some(Vec::new()), Some(plain(&error.to_string()))),
            Err(error) => (None, Some(plain(&error.to_string()))),
        };
        let pause = if trouble.is_some() { RETRY_EVERY } else { REFRESH_EVERY };
        let set = keys.map(|keys| KeySet { stamp: KeyStamp { hash: digest(&keys), fetched }, keys });
        store.record_keys(&source, set, trouble);
        sleep(REST).await;
        tokio::select! {
            () = sleep(pause - REST) => location = None,
            () = wanted.notified() => {}
        }
    }
}
