//! The Kubernetes source: a list and then a watch for each kind, on kube's client.
//!
//! kube's `watcher` keeps two things to itself that we depend on: the resource version of a list, which orders
//! replicas, and whether a quiet watch is still connected, which `maxStaleness` counts from.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use kube::Client;
use kube::config::{KubeConfigOptions, Kubeconfig};
use tokio::time::sleep;
use toolgate_resources::types::Kind;

use super::notes::Notes;
use super::watcher::Watcher;
use super::{Feed, Source};

const BETWEEN_PULSES: Duration = Duration::from_secs(1);

/// `flags` are what to suggest when there is neither a kubeconfig nor a pod's service account.
pub async fn config(kubeconfig: Option<&Path>, flags: &str) -> anyhow::Result<kube::Config> {
    let Some(path) = kubeconfig else {
        return kube::Config::incluster().with_context(|| format!("not running in a pod: give {flags}"));
    };
    let kubeconfig = Kubeconfig::read_from(path).context("--kubeconfig")?;
    let options = KubeConfigOptions::default();
    kube::Config::from_custom_kubeconfig(kubeconfig, &options).await.context("--kubeconfig")
}

/// A client for [`follow`]. It makes no retries of its own, since they would hide an outage.
pub fn client(mut config: kube::Config) -> kube::Result<Client> {
    config.default_retry = false;
    Client::try_from(config)
}

/// The feeds for all namespaces, or for some. With some, the cluster-scoped kinds need `cluster_roles`.
pub fn feeds(namespaces: &[String], cluster_roles: bool) -> Vec<Feed> {
    let mut feeds = BTreeSet::new();
    for kind in Kind::ALL {
        if namespaces.is_empty() || cluster_roles && !kind.is_namespaced() {
            feeds.insert(Feed::Watch { kind, namespace: None });
        } else if kind.is_namespaced() {
            feeds.extend(namespaces.iter().map(|name| Feed::Watch { kind, namespace: Some(name.clone()) }));
        }
    }
    feeds.into_iter().collect()
}

/// Follows one feed for ever.
pub async fn follow(client: Client, source: Arc<Source>, notes: Arc<impl Notes>, feed: Feed) {
    let Some(mut watcher) = Watcher::new(client, source.clone(), notes, feed.clone()) else { return };
    // Both run in one task, so the pulse stops if the watcher blocks. Each of the watcher's waits has a timeout.
    let pulse = async {
        loop {
            source.pulse(&feed);
            sleep(BETWEEN_PULSES).await;
        }
    };
    tokio::join!(watcher.run(), pulse);
}
