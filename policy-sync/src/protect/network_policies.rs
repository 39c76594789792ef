//! Works out the two NetworkPolicies of each server's Service. One admits the proxies to the MCP ports. The other
//! keeps the remaining ports open to everyone, since any policy closes all the ports that no policy opens.
//!
//! Policies add up, so ours could open what somebody else's has closed. They therefore open nothing on pods that
//! another policy selects.

use std::collections::{BTreeMap, BTreeSet};

use k8s_openapi::api::core::v1::ServicePort;
use k8s_openapi::api::networking::v1::{
    IPBlock, NetworkPolicy, NetworkPolicyIngressRule, NetworkPolicyPeer, NetworkPolicyPort, NetworkPolicySpec,
};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{
    LabelSelector, LabelSelectorRequirement, ObjectMeta, OwnerReference,
};
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;
use toolgate_resources::cluster::mcp_ports;

use super::proxies::Pods;
use super::selector::{Labels, Selects, can_overlap, selects};
use super::watch::{Cluster, KnownPolicy, KnownService};
use super::{Declared, Protection};

const MANAGED_BY: (&str, &str) = ("app.kubernetes.io/managed-by", "toolgate-policy-sync");
const INSTANCE: &str = "app.kubernetes.io/instance";
/// In Istio's ambient mode, calls to any port of a pod arrive through this one.
const TUNNEL_PORT: i32 = 15008;
/// The addresses from which Istio's ambient mode has the kubelet's probes come.
const AMBIENT_PROBES: [&str; 2] = ["169.254.7.127/32", "fd16:9254:7127:1337:ffff:ffff:ffff:ffff/128"];
const HIGHEST_PORT: i32 = 65535;

#[derive(Debug)]
pub enum PolicyChange {
    Create(Box<NetworkPolicy>),
    Replace(Box<NetworkPolicy>),
    Delete { namespace: String, name: String },
}

/// What must be written, in order, so that the cluster has the policies that it should.
pub fn changes(protection: &Protection, declared: &Declared, cluster: &Cluster) -> Vec<PolicyChange> {
    let is_ours = |policy: &KnownPolicy| {
        is_toolgates(policy) && policy.labels.get(INSTANCE) == Some(&protection.release)
    };
    let mut wanted = BTreeSet::new();
    let mut changes = Vec::new();
    for (namespace, names) in declared {
        for policy in Namespace::new(protection, namespace, names, cluster).policies() {
            let name = policy.metadata.name.clone().unwrap_or_default();
            let known = cluster.policies.get(namespace).and_then(|all| all.get(&name));
            match known.filter(|known| is_ours(known)) {
                Some(known) if Some(&known.spec) == policy.spec.as_ref() => {}
                Some(_) => changes.push(PolicyChange::Replace(policy.into())),
                None => changes.push(PolicyChange::Create(policy.into())),
            }
            wanted.insert((namespace, name));
        }
    }
    for (namespace, policies) in &cluster.policies {
        // Backwards, so that the policy which admits the proxies is the last of a Service's to go.
        for (name, policy) in policies.iter().rev() {
            if is_ours(policy) && !wanted.contains(&(namespace, name.clone())) {
                changes.push(PolicyChange::Delete { namespace: namespace.clone(), name: name.clone() });
            }
        }
    }
    changes
}

fn is_toolgates(policy: &KnownPolicy) -> bool {
    policy.labels.get(MANAGED_BY.0).is_some_and(|manager| manager == MANAGED_BY.1)
}

/// One namespace that has servers.
struct Namespace<'a> {
    name: &'a str,
    release: &'a str,
    proxies: Vec<&'a Pods>,
    servers: Vec<ServerPods<'a>>,
    /// The selectors of other people's policies that restrict ingress.
    isolated: Vec<LabelSelector>,
}

/// A server's Service, and the ports of its pods that serve MCP.
struct ServerPods<'a> {
    name: &'a str,
    service: &'a KnownService,
    ports: Vec<IntOrString>,
    /// `None` while a port has only a name, as before the first pod starts.
    numbers: Option<Vec<i32>>,
}

impl<'a> Namespace<'a> {
    fn new(
        protection: &'a Protection,
        name: &'a str,
        declared: &'a BTreeSet<String>,
        cluster: &'a Cluster,
    ) -> Self {
        let has_a_gateway =
            protection.proxies.iter().any(|proxy| proxy.is_a_gateway() && proxy.stands_before(name));
        let mut servers = Vec::new();
        for (service_name, service) in cluster.services.get(name).into_iter().flatten() {
            if has_a_gateway && declared.contains(service_name) && !service.selector.is_empty() {
                servers.push(ServerPods::new(name, service_name, service, cluster));
            }
        }
        let restricts_ingress = |policy: &&KnownPolicy| {
            !is_toolgates(policy) && policy.spec.policy_types.iter().flatten().any(|kind| kind == "Ingress")
        };
        let policies = cluster.policies.get(name).into_iter().flat_map(BTreeMap::values);
        Self {
            name,
            release: &protection.release,
            proxies: protection.proxies.iter().filter_map(|proxy| proxy.pods_before(name)).collect(),
            servers,
            isolated: policies
                .filter(restricts_ingress)
                .map(|policy| policy.spec.pod_selector.clone().unwrap_or_default())
                .collect(),
        }
    }

    fn policies(&self) -> Vec<NetworkPolicy> {
        let mut policies = Vec::new();
        for server in &self.servers {
            let Some(unisolated) = self.unisolated(server) else {
                // This admits nobody, and keeps the pods closed for the moment after the other policy is deleted.
                policies.push(self.policy(server, "mcp", Vec::new(), None));
                continue;
            };
            policies.push(self.policy(server, "mcp", Vec::new(), Some(self.rule_for_proxies(server))));
            if let Some(rule) = self.rule_for_other_ports(server) {
                policies.push(self.policy(server, "other", unisolated, Some(rule)));
            }
        }
        policies
    }

    /// The requirements that pick the server's pods which no other policy selects. `None` if there are no such pods.
    fn unisolated(&self, server: &ServerPods<'_>) -> Option<Vec<LabelSelectorRequirement>> {
        let mut requirements = Vec::new();
        for selector in &self.isolated {
            match selects(selector, &server.service.selector) {
                Selects::All => return None,
                Selects::Some { except } if !requirements.contains(&except) => requirements.push(except),
                Selects::Some { .. } | Selects::None => {}
            }
        }
        Some(requirements)
    }

    fn rule_for_proxies(&self, server: &ServerPods<'_>) -> NetworkPolicyIngressRule {
        let proxy = |pods: &&Pods| NetworkPolicyPeer {
            namespace_selector: Some(by_labels(
                [("kubernetes.io/metadata.name".to_owned(), pods.pod_namespace.clone())].into(),
            )),
            pod_selector: Some(by_labels(pods.selector.clone())),
            ip_block: None,
        };
        let probes = |cidr: &str| NetworkPolicyPeer {
            ip_block: Some(IPBlock { cidr: cidr.to_owned(), except: None }),
            ..NetworkPolicyPeer::default()
        };
        let ports = server.ports.iter().cloned().chain([IntOrString::Int(TUNNEL_PORT)]);
        NetworkPolicyIngressRule {
            from: Some(self.proxies.iter().map(proxy).chain(AMBIENT_PROBES.map(probes)).collect()),
            ports: Some(ports.map(|port| entry("TCP", Some(port), None)).collect()),
        }
    }

    /// `None` while it is not known which ports must stay closed.
    fn rule_for_other_ports(&self, server: &ServerPods<'_>) -> Option<NetworkPolicyIngressRule> {
        // One pod can serve several servers, each on a port of its own.
        let mut closed = BTreeSet::from([TUNNEL_PORT, HIGHEST_PORT + 1]);
        for other in &self.servers {
            if can_overlap(&server.service.selector, &other.service.selector) {
                closed.extend(other.numbers.as_ref()?);
            }
        }
        let mut ports = vec![entry("UDP", None, None), entry("SCTP", None, None)];
        let mut first = 1;
        for port in closed {
            if first < port {
                ports.push(entry("TCP", Some(IntOrString::Int(first)), Some(port - 1)));
            }
            first = port + 1;
        }
        Some(NetworkPolicyIngressRule { from: None, ports: Some(ports) })
    }

    fn policy(
        &self,
        server: &ServerPods<'_>,
        suffix: &str,
        requirements: Vec<LabelSelectorRequirement>,
        rule: Option<NetworkPolicyIngressRule>,
    ) -> NetworkPolicy {
        let labels = [MANAGED_BY, (INSTANCE, self.release), ("app.kubernetes.io/part-of", "toolgate")];
        let owner = OwnerReference {
            api_version: "v1".to_owned(),
            kind: "Service".to_owned(),
            name: server.name.to_owned(),
            uid: server.service.uid.clone(),
            ..OwnerReference::default()
        };
        NetworkPolicy {
            metadata: ObjectMeta {
                name: Some(format!("{}.{}.{suffix}", self.release, server.name)),
                namespace: Some(self.name.to_owned()),
                labels: Some(labels.map(|(key, value)| (key.to_owned(), value.to_owned())).into()),
                owner_references: Some(vec![owner]),
                ..ObjectMeta::default()
            },
            spec: Some(NetworkPolicySpec {
                pod_selector: Some(LabelSelector {
                    match_labels: Some(server.service.selector.clone()),
                    match_expressions: Some(requirements).filter(|all| !all.is_empty()),
                }),
                policy_types: Some(vec!["Ingress".to_owned()]),
                ingress: rule.map(|rule| vec![rule]),
                egress: None,
            }),
        }
    }
}

impl<'a> ServerPods<'a> {
    fn new(namespace: &str, name: &'a str, service: &'a KnownService, cluster: &Cluster) -> Self {
        let mut ports = Vec::new();
        let mut numbers = Some(Vec::new());
        for port in mcp_ports(&service.ports, |port| port.name.as_deref().unwrap_or_default()) {
            let target = port.target_port.clone().unwrap_or(IntOrString::Int(port.port));
            let own = match &target {
                IntOrString::Int(number) => vec![*number],
                IntOrString::String(_) => numbers_in_slices(namespace, name, port, cluster),
            };
            numbers = numbers.filter(|_| !own.is_empty()).map(|known| [known, own].concat());
            ports.push(target);
        }
        // A headless Service may list no port, and then any could serve MCP.
        numbers.take_if(|known| known.is_empty());
        Self { name, service, ports, numbers }
    }
}

/// The numbers that a Service's pods give to a port that it targets by name.
fn numbers_in_slices(namespace: &str, service: &str, port: &ServicePort, cluster: &Cluster) -> Vec<i32> {
    let name = port.name.as_deref().unwrap_or_default();
    let slices = cluster.slices.get(namespace).into_iter().flat_map(BTreeMap::values);
    slices
        .filter(|slice| slice.service == service)
        .flat_map(|slice| &slice.ports)
        .filter(|known| known.name.as_deref().unwrap_or_default() == name)
        .filter_map(|known| known.port)
        .collect()
}

fn by_labels(labels: Labels) -> LabelSelector {
    LabelSelector { match_labels: Some(labels), match_expressions: None }
}

fn entry(protocol: &str, port: Option<IntOrString>, end_port: Option<i32>) -> NetworkPolicyPort {
    NetworkPolicyPort { protocol: Some(protocol.to_owned()), port, end_port }
}

#[cfg(test)]
mod tests;
