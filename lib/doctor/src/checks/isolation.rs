//! Checks that the NetworkPolicies let the proxies reach each server's MCP port, and no other pod.

use serde_json::{Value, json};

use crate::json::{Json, is_empty, selects};
use crate::model::objects::{Kind, Object};
use crate::model::server::Server;
use crate::model::service::is_live;
use crate::model::site::Site;
use crate::report::Findings;

const LIMIT_THE_RULE: &str =
    "Limit that rule's `from` to the gateway's pods, or its `ports` to those that are not for MCP.";

pub fn network_policy(site: &Site<'_>, findings: &mut Findings) {
    for server in site.behind_gateways() {
        let namespace = &server.object.namespace;
        let restricts_ingress = |policy: &&Object| {
            !policy.has("spec.policyTypes") || policy.texts("spec.policyTypes").contains(&"Ingress")
        };
        let policies: Vec<_> =
            site.objects.within(Kind::NetworkPolicy, namespace).iter().filter(restricts_ingress).collect();
        // A server with no pods yet will have pods with the labels that its Services select.
        let mut workloads: Vec<_> = server.pods.iter().map(|pod| (pod.labels(), Some(*pod))).collect();
        if workloads.is_empty() {
            let selectors = server.services.iter().map(|service| service.at("spec.selector"));
            workloads.extend(selectors.filter(|labels| !is_empty(labels)).map(|labels| (labels, None)));
        }
        if workloads.is_empty() {
            let message = "no Service selects pods for it, so its isolation cannot be told";
            findings.skip(server.object, message, "");
        }
        for (labels, pod) in workloads {
            if site.waypoint_of(server).is_some() && has_allow_policy(site, namespace, labels) {
                continue;
            }
            let selecting: Vec<_> =
                policies.iter().filter(|one| selects(one.at("spec.podSelector"), labels)).collect();
            if selecting.is_empty() {
                findings.warn(
                    server.object,
                    "no NetworkPolicy selects its pods, so any pod can call it without passing the gateway",
                    format!(
                        "Leave the chart's networkPolicy.servers on, and name its Service in spec.services. Or add \
                         {{namespace: {namespace}, selector: LABELS}} to the gateway's `protect` in `proxies`."
                    ),
                );
            }
            if let Some(pod) = pod.filter(|_| !selecting.is_empty()) {
                who_is_admitted(site, server, pod, &selecting, findings);
            }
            let opens = |rule: &Value| {
                admits_everyone(rule) && pod.is_none_or(|pod| covers_mcp_port(rule, server, pod))
            };
            for policy in selecting.iter().filter(|one| one.items("spec.ingress").iter().any(opens)) {
                let message = format!("it lets every pod call {} without passing the gateway", server.object);
                findings.warn(policy, message, LIMIT_THE_RULE);
            }
        }
    }
}

/// Compares the policies of one of a server's pods with the pods that are running.
fn who_is_admitted(
    site: &Site<'_>,
    server: &Server<'_>,
    pod: &Object,
    policies: &[&&Object],
    findings: &mut Findings,
) {
    let governors = site.governors(server);
    let proxy_pods: Vec<&Object> = governors.iter().flat_map(|proxy| proxy.pods.iter().copied()).collect();
    // Whoever can run a pod beside a proxy is trusted with its servers anyway.
    let is_a_stranger = |other: &&Object| {
        is_live(other)
            && !server.pods.contains(other)
            && proxy_pods.iter().all(|proxy| proxy.namespace != other.namespace)
    };
    let mut admits_a_proxy = false;
    for policy in policies {
        for rule in policy.items("spec.ingress").iter().filter(|rule| covers_mcp_port(rule, server, pod)) {
            let admits =
                |other: &&Object| rule.items("from").iter().any(|peer| is_peer(site, policy, peer, other));
            // The addresses of pods change, so a rule that has only addresses may well be for the proxies.
            let is_by_address = rule.items("from").iter().all(|peer| peer.has("ipBlock"));
            admits_a_proxy |= is_by_address || admits_everyone(rule) || proxy_pods.iter().any(admits);
            let mut strangers = site.objects.all(Kind::Pod).iter().filter(is_a_stranger);
            if let Some(stranger) = strangers.find(admits).filter(|_| !admits_everyone(rule)) {
                findings.warn(
                    policy,
                    format!("it lets {stranger} call {} without passing the gateway", server.object),
                    LIMIT_THE_RULE,
                );
            }
        }
    }
    if !admits_a_proxy && !proxy_pods.is_empty() && site.waypoint_of(server).is_none() {
        findings.fail(
            server.object,
            "its NetworkPolicies admit no gateway to its MCP port, so new connections fail",
            "Admit the gateway's pods in your own NetworkPolicy. toolgate's admit nobody to pods that another selects.",
        );
    }
}

/// Whether a peer of the policy selects a pod.
fn is_peer(site: &Site<'_>, policy: &Object, peer: &Value, pod: &Object) -> bool {
    let is_in_reach = if peer.has("namespaceSelector") {
        let by_name = json!({"kubernetes.io/metadata.name": pod.namespace});
        let namespace = site.objects.get(Kind::Namespace, "", &pod.namespace);
        selects(peer.at("namespaceSelector"), namespace.map_or(&by_name, Object::labels))
    } else {
        pod.namespace == policy.namespace
    };
    !peer.has("ipBlock") && is_in_reach && selects(peer.at("podSelector"), pod.labels())
}

/// In an ambient mesh, an AuthorizationPolicy on the pods does what a NetworkPolicy does elsewhere.
fn has_allow_policy(site: &Site<'_>, namespace: &str, labels: &Value) -> bool {
    site.objects.within(Kind::AuthorizationPolicy, namespace).iter().any(|policy| {
        policy.text_or("spec.action", "ALLOW") == "ALLOW"
            && !policy.has("spec.targetRefs")
            && selects(policy.at("spec.selector"), labels)
            && policy.items("spec.rules").iter().all(|rule| rule.has("from"))
    })
}

fn admits_everyone(rule: &Value) -> bool {
    let is_everyone = |peer: &Value| {
        let selects_all =
            |name| ["matchLabels", "matchExpressions"].iter().all(|part| is_empty(peer.at(name).at(part)));
        (peer.has("namespaceSelector") && selects_all("namespaceSelector") && selects_all("podSelector"))
            || (peer.text("ipBlock.cidr").ends_with("/0") && is_empty(peer.at("ipBlock.except")))
    };
    rule.items("from").is_empty() || rule.items("from").iter().any(is_everyone)
}

fn covers_mcp_port(rule: &Value, server: &Server<'_>, pod: &Object) -> bool {
    let covers = |entry: &Value, number: u64| match entry.at("port") {
        _ if entry.text_or("protocol", "TCP") != "TCP" => false,
        Value::String(name) => {
            let mut ports = pod.containers().flat_map(|container| container.items("ports"));
            ports.any(|port| port.text("name") == name && port.at("containerPort") == number)
        }
        first => first
            .as_u64()
            .is_none_or(|first| (first..=entry.number("endPort").unwrap_or(first)).contains(&number)),
    };
    let entries = rule.items("ports");
    let is_covered = |number| entries.iter().any(|entry| covers(entry, number));
    entries.is_empty() || server.container_ports(pod).into_iter().any(is_covered)
}
