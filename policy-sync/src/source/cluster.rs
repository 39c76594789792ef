//! The Kubernetes source: a list and then a watch for each kind, on kube's client.
//!
//! kube's `watcher` keeps two things to itself that delivery depends on: the resource version of a list,
//! which orders replicas, and whether a quiet watch is still connected, which `maxStaleness` counts from.

mod restores;
mod watcher;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use kube::Client;
pub use restores::look_for_restores;
use tokio::time::sleep;
use toolgate_resources::types::Kind;
use watcher::Watcher;

use crate::status::StatusCache;
use crate::store::{Feed, Store};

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
    let Some(mut watcher) = Watcher::new(client, store.clone(), statuses, feed.clone()) else { return };
    // Both run in one task, so the pulse stops if the watcher blocks. Each of the watcher's waits has a timeout.
    let pulse = async {
        loop {
            store.pulse(&feed);
            sleep(BETWEEN_PULSES).await;
        }
    };
    tokio::join!(watcher.run(), pulse);
}
