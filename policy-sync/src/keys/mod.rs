//! Keeps each issuer's keys fresh. Every source has a task of its own, so a slow one delays no other.

mod fetch;
mod guard;
pub mod jwks;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::sleep;
use toolgate_policy::auth::KeySetId;
use toolgate_policy::sync::{KeySet, KeyStamp};

pub use fetch::Fetcher;
pub use guard::PlainHttp;

use crate::hub::Hub;
use crate::problem::plain;
use crate::{digest, now};

const REFRESH_EVERY: Duration = Duration::from_secs(300);
const RETRY_EVERY: Duration = Duration::from_secs(15);
/// The least time between two fetches, however many tokens name unknown keys.
const REST: Duration = Duration::from_secs(3);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
pub struct KeySource {
    pub issuer: String,
    pub jwks_uri: Option<String>,
}

impl KeySource {
    pub fn id(&self) -> KeySetId {
        digest(self)
    }
}

/// What is known of one source.
pub struct KeyState {
    pub source: KeySource,
    /// The last good keys.
    pub set: Option<KeySet>,
    /// What went wrong with the last fetch.
    pub trouble: Option<String>,
    /// Asks for a fetch ahead of time.
    pub wanted: Arc<Notify>,
}

/// Runs for ever.
pub async fn keep_fresh(hub: Arc<Hub>, fetcher: Fetcher) {
    let (fetcher, mut tasks, mut running) =
        (Arc::new(fetcher), JoinSet::new(), BTreeMap::<KeySetId, AbortHandle>::new());
    loop {
        let sources = hub.key_sources();
        running.extract_if(.., |id, _| !sources.contains_key(id)).for_each(|(_, task)| task.abort());
        for (id, (source, wanted, is_new)) in sources {
            // A source that went and came back between two looks has lost its keys, and starts over.
            if is_new || !running.contains_key(&id) {
                let task = tasks.spawn(follow(hub.clone(), fetcher.clone(), source, wanted));
                running.insert(id, task).inspect(AbortHandle::abort);
            }
        }
        while tasks.try_join_next().is_some() {}
        hub.key_sources_changed.notified().await;
    }
}

async fn follow(hub: Arc<Hub>, fetcher: Arc<Fetcher>, source: KeySource, wanted: Arc<Notify>) {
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
        hub.record_keys(
            &source,
            keys.map(|keys| KeySet { stamp: KeyStamp { hash: digest(&keys), fetched }, keys }),
            trouble,
        );
        sleep(REST).await;
        tokio::select! {
            () = sleep(pause - REST) => location = None,
            () = wanted.notified() => {}
        }
    }
}
