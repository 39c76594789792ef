//! Closes the ways round a gateway to each server that it judges.
//!
//! It keeps the NetworkPolicies that admit only the proxies to a server's MCP port, and the list of Services that
//! the admission policies guard. It works beside delivery, so a failure here never holds up the policy.

mod network_policies;
mod proxies;
mod selector;
mod watch;
mod write;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use kube::Client;
use proxies::Proxy;
use serde::Deserialize;
use toolgate_policy::ServerId;
use toolgate_resources::object::Spec;
use toolgate_resources::types::Kind;
use watch::Watched;
use write::Writer;

use crate::store::Store;

/// Changes that come within this time are written together.
const GATHER_FOR: Duration = Duration::from_millis(250);
const RETRY_AFTER: Duration = Duration::from_secs(5);
/// The list of Services is written again this often, in case somebody has changed it.
const REWRITE_EVERY: Duration = Duration::from_secs(60);

/// The value of `--protect`, which the chart writes.
#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Protection {
    /// The Helm release. It begins each NetworkPolicy's name.
    release: String,
    network_policies: bool,
    /// The ServiceAccount, as `NAMESPACE/NAME`, whose annotations the admission policies read.
    service_list: Option<ServerId>,
    proxies: Vec<Proxy>,
}

impl std::str::FromStr for Protection {
    type Err = serde_json::Error;

    fn from_str(json: &str) -> Result<Self, Self::Err> {
        serde_json::from_str(json)
    }
}

/// For each namespace, the names of the Services that have an MCPServer.
type Declared = BTreeMap<String, BTreeSet<String>>;

/// Runs until the process ends. An empty `namespaces` stands for all.
pub async fn keep(client: Client, store: Arc<Store>, namespaces: Vec<String>, protection: Protection) {
    let watched = Arc::new(Watched::default());
    let mut watches = tokio::task::JoinSet::new();
    if protection.network_policies {
        watched.start(&client, &namespaces, &mut watches);
    }
    let mut writer = Writer::new(client);
    let mut changes = store.changes();
    let mut rewrites = tokio::time::interval(REWRITE_EVERY);
    // What the list of Services and the NetworkPolicies were last written for.
    let mut written: Option<Declared> = None;
    let mut cluster_version = 0;
    loop {
        // Before the first full list, a server that is missing may only be unread.
        if let Some(declared) = declared(&store, &protection.proxies) {
            let has_other_servers = written.as_ref() != Some(&declared);
            if has_other_servers && let Some(account) = &protection.service_list {
                writer.list_services(account, &declared).await;
            }
            if has_other_servers || cluster_version != watched.version() {
                cluster_version = watched.version();
                let needed =
                    watched.read(|cluster| network_policies::changes(&protection, &declared, cluster));
                for change in needed.unwrap_or_default() {
                    writer.change(change).await;
                }
            }
            if !writer.end_round() {
                written = None;
                tokio::time::sleep(RETRY_AFTER).await;
                continue;
            }
            written = Some(declared);
        }
        tokio::select! {
            _ = changes.changed() => {}
            () = watched.changed() => {}
            _ = rewrites.tick() => written = None,
            // The caller treats the end of this task as a fault.
            Some(_) = watches.join_next() => return,
        }
        tokio::time::sleep(GATHER_FOR).await;
    }
}

/// The Services of the servers that a gateway or a waypoint judges. `None` until the store is ready.
fn declared(store: &Store, proxies: &[Proxy]) -> Option<Declared> {
    let state = store.lock();
    if !state.is_ready() {
        return None;
    }
    let mut declared = Declared::new();
    for object in state.catalog.all(Kind::Server, None) {
        let (Some(id), Spec::Server(spec)) = (&object.server, &object.spec) else { continue };
        // A sidecar judges whatever reaches its server, so nothing needs to be kept from it.
        let has_a_sidecar = proxies.iter().any(|proxy| proxy.is_the_sidecar_of(id));
        if !has_a_sidecar && proxies.iter().any(|proxy| proxy.stands_before(id.namespace())) {
            let services = declared.entry(id.namespace().to_owned()).or_default();
            services.insert(id.name().to_owned());
            services.extend(spec.services.iter().cloned());
        }
    }
    Some(declared)
}
