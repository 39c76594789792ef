//! What a check of one Envoy looks at.

use super::destinations::Destinations;
use super::dump::Dump;
use super::snapshot::Snapshot;
use crate::doctor::model::proxy::Proxy;
use crate::doctor::model::site::Site;

pub struct View<'s, 'a> {
    /// The admin address.
    pub name: &'s str,
    pub snapshot: &'s Snapshot,
    /// The SHA-256 of policy-sync's module, or why it is not known.
    pub served_module: &'s Result<String, String>,
    /// It is empty if no cluster was read.
    pub site: &'s Site<'a>,
}

impl<'s, 'a> View<'s, 'a> {
    pub fn dump(&self) -> &'s Dump {
        &self.snapshot.dump
    }

    pub fn destinations(&self) -> Destinations<'s, 'a> {
        Destinations { site: self.site, dump: self.dump() }
    }

    /// The proxy of the cluster that this Envoy is a pod of, if Istio runs it.
    pub fn istio_proxy(&self) -> Option<&'s Proxy<'a>> {
        let (namespace, name) = self.dump().istio_pod()?;
        let mut proxies = self.site.proxies.iter();
        proxies.find(|proxy| proxy.pods.iter().any(|pod| pod.namespace == namespace && pod.name == name))
    }
}
