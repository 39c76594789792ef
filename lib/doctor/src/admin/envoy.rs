//! What a check of one Envoy looks at.

use super::dump::Dump;
use super::snapshot::Snapshot;
use crate::model::proxy::Proxy;
use crate::model::site::Site;

pub struct Envoy<'s, 'a> {
    /// The admin address.
    pub name: String,
    pub snapshot: Snapshot,
    /// The SHA-256 of policy-sync's module, or why it is not known.
    pub served_module: Result<String, String>,
    /// It is empty if no cluster was read.
    pub site: &'s Site<'a>,
}

impl<'s, 'a> Envoy<'s, 'a> {
    pub fn dump(&self) -> &Dump {
        &self.snapshot.dump
    }

    /// The proxy of the cluster that this Envoy is a pod of, if Istio runs it.
    pub fn istio_proxy(&self) -> Option<&'s Proxy<'a>> {
        let (namespace, name) = self.dump().istio_pod()?;
        let mut proxies = self.site.proxies.iter();
        proxies.find(|proxy| proxy.pods.iter().any(|pod| pod.namespace == namespace && pod.name == name))
    }
}
