//! Checks that each MCPServer is governed, can be reached, and can be reached in no other way.

use serde_json::Value;
use toolgate_filter::settings::Peer;

use crate::doctor::json::{Json, is_empty, selects};
use crate::doctor::model::objects::{Kind, Object};
use crate::doctor::model::proxy::{Proxy, ProxyKind};
use crate::doctor::model::routes;
use crate::doctor::model::server::{Guard, Server};
use crate::doctor::model::site::Site;
use crate::doctor::report::Findings;

pub fn governed(site: &Site<'_>, findings: &mut Findings) {
    for server in &site.servers {
        let namespace = server.object.namespace.as_str();
        if server.guard == Guard::Nothing {
            findings.fail(
                server.object,
                "no proxy governs it, so its policy is not enforced",
                format!(
                    "In the chart's `proxies`, list a sidecar for it, or a gateway whose excludeNamespaces does not cover {namespace}."
                ),
            );
        }
        let governors = site.governors(server);
        if !governors.is_empty() && governors.iter().all(|proxy| proxy.pods.is_empty()) {
            findings.fail(
                server.object,
                "no proxy that governs it has a running pod, so its policy is not enforced",
                "Mend what the check proxy-target reports.",
            );
        }
        for install in site.governors(server).into_iter().filter_map(|proxy| site.install_of(proxy)) {
            if install.namespaces().is_some_and(|watched| !watched.contains(&namespace)) {
                findings.fail(
                    server.object,
                    format!(
                        "{} does not watch its namespace, so no proxy has its policy",
                        install.deployment
                    ),
                    format!("Add {namespace} to the chart's value `namespaces`."),
                );
            }
        }
    }
}

pub fn services(site: &Site<'_>, findings: &mut Findings) {
    for server in site.servers.iter().map(|server| server.object) {
        let others =
            site.objects.within(Kind::McpServer, &server.namespace).iter().filter(|other| *other != server);
        for name in server.texts("spec.services").into_iter().filter(|name| *name != server.name) {
            let fix = format!("Leave {name} to one of the two servers.");
            if let Some(owner) = others.clone().find(|other| other.name == name) {
                findings.fail(
                    server,
                    format!("it lists the Service {name}, whose calls are judged as {owner}"),
                    fix,
                );
            } else if let Some(other) =
                others.clone().find(|other| other.texts("spec.services").contains(&name))
            {
                let message =
                    format!("{other} also lists the Service {name}, so that Service counts for neither");
                findings.fail(server, message, fix);
            }
        }
    }
}

fn waypoint_of<'s, 'a>(site: &'s Site<'a>, server: &Server<'_>) -> Option<&'s Proxy<'a>> {
    site.governors(server).into_iter().find(|proxy| proxy.kind == ProxyKind::IstioWaypoint)
}

pub fn route(site: &Site<'_>, findings: &mut Findings) {
    let routes = routes::all(site.objects);
    for server in site.behind_gateways() {
        let Object { namespace, name, .. } = server.object;
        if server.services.is_empty() {
            let fix = format!("Name its Service {name}, or list the Service in spec.services.");
            if site.lets_undeclared_services_pass(server) {
                findings.fail(server.object, "it has no Service, so calls to its pods are not judged", fix);
            } else {
                findings.warn(server.object, "it has no Service, so no route can lead to it", fix);
            }
        } else if let Some(waypoint) = waypoint_of(site, server).and_then(|proxy| proxy.gateway_name) {
            let label = "istio.io/use-waypoint";
            let default =
                site.objects.get(Kind::Namespace, "", namespace).and_then(|namespace| namespace.label(label));
            for service in
                server.services.iter().filter(|service| service.label(label).or(default) != Some(waypoint))
            {
                findings.fail(
                    service,
                    format!(
                        "it does not use the waypoint {waypoint}, which judges calls to {}",
                        server.object
                    ),
                    format!(
                        "kubectl -n {namespace} label --overwrite service {} {label}={waypoint}",
                        service.name
                    ),
                );
            }
        } else {
            let governs = |gateway: &&Object| {
                site.proxies_serving(gateway).iter().any(|one| one.governs(server.object))
            };
            let leads_to_it = |rule: &routes::Rule<'_>| {
                !rule.is_tcp && rule.backends.iter().any(|one| server.services.contains(one))
            };
            if !routes
                .iter()
                .any(|route| route.rules.iter().any(leads_to_it) && route.gateways.iter().any(governs))
            {
                findings.warn(
                    server.object,
                    "no accepted route leads to it from a gateway that governs it",
                    format!("Add an HTTPRoute to its Service in the namespace {namespace}, or read the status of the one that it has."),
                );
            }
        }
    }
}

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
            findings.skip(
                server.object,
                "no Service selects pods for it, so its isolation cannot be told",
                "",
            );
        }
        for (labels, pod) in workloads {
            if waypoint_of(site, server).is_some() && has_allow_policy(site, namespace, labels) {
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
            let opens = |rule: &Value| {
                admits_everyone(rule) && pod.is_none_or(|pod| covers_mcp_port(rule, server, pod))
            };
            for policy in
                selecting.into_iter().filter(|policy| policy.items("spec.ingress").iter().any(opens))
            {
                findings.warn(
                    policy,
                    format!("it lets every pod call {} without passing the gateway", server.object),
                    "Limit that rule's `from` to the gateway's pods, or its `ports` to those that are not for MCP.",
                );
            }
        }
    }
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
    entries.is_empty()
        || server
            .container_ports(pod)
            .into_iter()
            .any(|number| entries.iter().any(|entry| covers(entry, number)))
}

pub fn trusted_peers(site: &Site<'_>, findings: &mut Findings) {
    let is_loopback = |peer: &Peer| matches!(peer, Peer::Network(network) if network.network().is_loopback());
    let trusts_nobody = |proxy: &&Proxy<'_>| {
        proxy.settings.parsed.as_ref().is_ok_and(|settings| settings.trusted_peers.iter().all(is_loopback))
    };
    for server in site.servers.iter().filter(|server| server.auth_mode() == "header") {
        let mut proxies = site.governors(server);
        // Whatever a gateway trusts, the server's sidecar has the last word.
        if proxies.iter().any(|proxy| proxy.is_sidecar()) {
            proxies.retain(|proxy| proxy.is_sidecar());
        }
        if let Some(proxy) = proxies.first().filter(|_| proxies.iter().all(trusts_nobody)) {
            findings.warn(
                server.object,
                format!("it is in `header` mode, and {} takes identity headers from no other pod", proxy.plugin),
                "List the callers' addresses or SPIFFE IDs in the proxy's settings.trustedPeers, or use `oauth` mode.",
            );
        }
    }
}
