//! Follows the cluster's Services, EndpointSlices and NetworkPolicies, and keeps the few fields that are needed.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::pin::pin;
use std::sync::{Arc, Mutex};

use futures::StreamExt;
use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::api::core::v1::{Service, ServicePort};
use k8s_openapi::api::discovery::v1::{EndpointPort, EndpointSlice};
use k8s_openapi::api::networking::v1::{NetworkPolicy, NetworkPolicySpec};
use kube::runtime::WatchStreamExt;
use kube::runtime::watcher::{Config, Event, watcher};
use kube::{Api, Client, Resource, ResourceExt};
use serde::de::DeserializeOwned;
use tokio::sync::Notify;
use tokio::task::JoinSet;
use toolgate_service::{api_server, locked};

use super::selector::Labels;

/// Objects by their namespace, and then by their name.
pub type Objects<T> = BTreeMap<String, BTreeMap<String, T>>;

#[derive(Default)]
pub struct Cluster {
    pub services: Objects<KnownService>,
    pub slices: Objects<KnownSlice>,
    pub policies: Objects<KnownPolicy>,
    /// How many watches have not been listed yet. `None` if there are no watches.
    unlisted: Option<usize>,
    version: u64,
}

#[derive(PartialEq)]
pub struct KnownService {
    pub uid: String,
    pub selector: Labels,
    pub ports: Vec<ServicePort>,
}

#[derive(PartialEq)]
pub struct KnownSlice {
    pub service: String,
    pub ports: Vec<EndpointPort>,
}

#[derive(PartialEq)]
pub struct KnownPolicy {
    pub labels: Labels,
    pub spec: NetworkPolicySpec,
}

trait Followed:
    Resource<Scope = NamespaceResourceScope, DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + 'static
{
    type Known: PartialEq + Send;

    fn known(self) -> Self::Known;
    fn place(cluster: &mut Cluster) -> &mut Objects<Self::Known>;
}

impl Followed for Service {
    type Known = KnownService;

    fn known(self) -> KnownService {
        let spec = self.spec.unwrap_or_default();
        KnownService {
            uid: self.metadata.uid.unwrap_or_default(),
            selector: spec.selector.unwrap_or_default(),
            ports: spec.ports.unwrap_or_default(),
        }
    }

    fn place(cluster: &mut Cluster) -> &mut Objects<KnownService> {
        &mut cluster.services
    }
}

impl Followed for EndpointSlice {
    type Known = KnownSlice;

    fn known(self) -> KnownSlice {
        let service = self.labels().get("kubernetes.io/service-name").cloned().unwrap_or_default();
        KnownSlice { service, ports: self.ports.unwrap_or_default() }
    }

    fn place(cluster: &mut Cluster) -> &mut Objects<KnownSlice> {
        &mut cluster.slices
    }
}

impl Followed for NetworkPolicy {
    type Known = KnownPolicy;

    fn known(self) -> KnownPolicy {
        KnownPolicy { labels: self.metadata.labels.unwrap_or_default(), spec: self.spec.unwrap_or_default() }
    }

    fn place(cluster: &mut Cluster) -> &mut Objects<KnownPolicy> {
        &mut cluster.policies
    }
}

#[derive(Default)]
pub struct Watched {
    cluster: Mutex<Cluster>,
    changed: Notify,
}

impl Watched {
    /// An empty `namespaces` stands for all.
    pub fn start(self: &Arc<Self>, client: &Client, namespaces: &[String], tasks: &mut JoinSet<()>) {
        let places = api_server::places(namespaces);
        locked(&self.cluster).unlisted = Some(3 * places.len());
        for place in places {
            let place = place.map(str::to_owned);
            tasks.spawn(self.clone().follow::<Service>(client.clone(), place.clone()));
            tasks.spawn(self.clone().follow::<EndpointSlice>(client.clone(), place.clone()));
            tasks.spawn(self.clone().follow::<NetworkPolicy>(client.clone(), place));
        }
    }

    /// It grows with every change.
    pub fn version(&self) -> u64 {
        locked(&self.cluster).version
    }

    pub async fn changed(&self) {
        self.changed.notified().await;
    }

    /// `None` until everything has been listed.
    pub fn read<T>(&self, look: impl FnOnce(&Cluster) -> T) -> Option<T> {
        let cluster = locked(&self.cluster);
        (cluster.unlisted == Some(0)).then(|| look(&cluster))
    }

    /// `change` says whether it changed anything.
    fn update(&self, change: impl FnOnce(&mut Cluster) -> bool) {
        let mut cluster = locked(&self.cluster);
        if change(&mut cluster) {
            cluster.version += 1;
            self.changed.notify_one();
        }
    }

    async fn follow<K: Followed>(self: Arc<Self>, client: Client, namespace: Option<String>) {
        let api = match &namespace {
            Some(namespace) => Api::<K>::namespaced(client, namespace),
            None => Api::all(client),
        };
        let mut events = pin!(watcher(api, Config::default().page_size(100)).default_backoff());
        let mut listed = Objects::new();
        let mut is_first_list = true;
        let mut is_failing = false;
        while let Some(event) = events.next().await {
            match event {
                Ok(Event::Init) => listed.clear(),
                Ok(Event::InitApply(object)) => _ = put(&mut listed, object),
                Ok(Event::InitDone) => {
                    is_failing = false;
                    self.update(|cluster| {
                        let objects = K::place(cluster);
                        objects.retain(|own, _| namespace.as_ref().is_some_and(|listed| listed != own));
                        objects.append(&mut listed);
                        if std::mem::take(&mut is_first_list) {
                            cluster.unlisted = cluster.unlisted.map(|count| count - 1);
                        }
                        true
                    });
                }
                Ok(Event::Apply(object)) => self.update(|cluster| put(K::place(cluster), object)),
                Ok(Event::Delete(object)) => self.update(|cluster| remove(K::place(cluster), &object)),
                Err(error) if !is_failing => {
                    is_failing = true;
                    tracing::error!(
                        "cannot watch {}, so servers' NetworkPolicies may be out of date: {error}",
                        K::plural(&())
                    );
                }
                Err(_) => {}
            }
        }
    }
}

/// Says whether anything that is kept has changed.
fn put<K: Followed>(objects: &mut Objects<K::Known>, object: K) -> bool {
    let in_its_namespace = objects.entry(object.namespace().unwrap_or_default()).or_default();
    let name = object.name_any();
    let known = object.known();
    let has_changed = in_its_namespace.get(&name) != Some(&known);
    in_its_namespace.insert(name, known);
    has_changed
}

fn remove<K: Followed>(objects: &mut Objects<K::Known>, object: &K) -> bool {
    let namespace = object.namespace().unwrap_or_default();
    let Some(in_its_namespace) = objects.get_mut(&namespace) else { return false };
    in_its_namespace.remove(&object.name_any());
    if in_its_namespace.is_empty() {
        objects.remove(&namespace);
    }
    true
}
