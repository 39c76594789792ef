//! Checks that each MCPServer is governed, and can be reached.

use toolgate_filter::settings::Peer;
use toolgate_resources::types::AuthMode;

use crate::json::Json;
use crate::model::objects::{Kind, Object};
use crate::model::proxy::Proxy;
use crate::model::routes;
use crate::model::server::{Guard, Server};
use crate::model::site::Site;
use crate::report::Findings;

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
            let message = "no proxy that governs it has a running pod, so its policy is not enforced";
            findings.fail(server.object, message, "Mend what the check proxy-target reports.");
        }
        for install in governors.into_iter().filter_map(|proxy| site.install_of(proxy)) {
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
                let message = format!("it lists the Service {name}, whose calls are judged as {owner}");
                findings.fail(server, message, fix);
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
        } else if let Some(waypoint) = site.waypoint_of(server).and_then(|proxy| proxy.gateway_name) {
            let label = "istio.io/use-waypoint";
            let default =
                site.objects.get(Kind::Namespace, "", namespace).and_then(|namespace| namespace.label(label));
            let goes_round = |service: &&&Object| service.label(label).or(default) != Some(waypoint);
            for service in server.services.iter().filter(goes_round) {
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
            let mut leading = routes.iter().filter(|route| route.rules.iter().any(leads_to_it));
            if !leading.any(|route| route.gateways.iter().any(governs)) {
                findings.warn(
                    server.object,
                    "no accepted route leads to it from a gateway that governs it",
                    format!("Add an HTTPRoute to its Service in the namespace {namespace}, or read the status of the one that it has."),
                );
            }
        }
    }
}

pub fn trusted_peers(site: &Site<'_>, findings: &mut Findings) {
    let is_loopback = |peer: &Peer| matches!(peer, Peer::Network(network) if network.network().is_loopback());
    let trusts_nobody = |proxy: &&Proxy<'_>| {
        proxy.settings.parsed.as_ref().is_ok_and(|settings| settings.trusted_peers.iter().all(is_loopback))
    };
    let trusts_headers = |server: &&Server<'_>| server.auth_mode().is_some_and(AuthMode::trusts_headers);
    for server in site.servers.iter().filter(trusts_headers) {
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
