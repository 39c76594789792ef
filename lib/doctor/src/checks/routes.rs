//! Finds routes that take a call to a governed server unjudged, or that change it after it was judged.

use serde_json::Value;

use crate::json::{Json, member};
use crate::model::objects::{Kind, Object};
use crate::model::routes::{self, Route, Rule, backend_service};
use crate::model::server::{Guard, Server};
use crate::model::service::live_pods;
use crate::model::site::Site;
use crate::report::Findings;

/// Calls `visit` for each rule of each route, and each server behind a gateway that the rule leads to.
fn each_reached(site: &Site<'_>, mut visit: impl FnMut(&Route<'_>, &Rule<'_>, &Server<'_>)) {
    for route in routes::all(site.objects) {
        for rule in &route.rules {
            for server in rule.backends.iter().flat_map(|backend| site.reached_through(backend)) {
                visit(&route, rule, server);
            }
        }
    }
}

pub fn mirrors(site: &Site<'_>, findings: &mut Findings) {
    for route in routes::all(site.objects) {
        for rule in &route.rules {
            for server in rule.mirrors.iter().flat_map(|mirror| site.reached_through(mirror)) {
                // A copy of a call that was judged for the same server, as for a canary, does no harm.
                if rule.backends.is_empty()
                    || !rule.backends.iter().all(|backend| server.services.contains(backend))
                {
                    let message =
                        format!("it mirrors requests to {}, whose policy does not judge them", server.object);
                    findings.fail(route.object, message, "Remove the mirror.");
                }
            }
        }
    }
}

pub fn tcp(site: &Site<'_>, findings: &mut Findings) {
    each_reached(site, |route, rule, server| {
        if rule.is_tcp {
            let message = format!("it forwards connections to {}, past every HTTP filter", server.object);
            findings.fail(route.object, message, "Replace it with an HTTP route.");
        }
    });
}

pub fn gateways(site: &Site<'_>, findings: &mut Findings) {
    each_reached(site, |route, rule, server| {
        // Istio can send a gateway's calls on through the server's waypoint.
        let uses_waypoint = |backend: &&Object| {
            let namespace = site.objects.get(Kind::Namespace, "", &backend.namespace);
            let label = "istio.io/ingress-use-waypoint";
            backend.label(label).or(namespace.and_then(|namespace| namespace.label(label))) == Some("true")
        };
        let has_waypoint = site.waypoint_of(server).is_some();
        if rule.is_tcp || (has_waypoint && rule.backends.iter().all(uses_waypoint)) {
            return;
        }
        for gateway in &route.gateways {
            if let Some(unfiltered) = part_without_filter(site, gateway, server) {
                findings.fail(
                    route.object,
                    format!("it leads to {} through {unfiltered}, where toolgate does not govern it", server.object),
                    "Take the route off that gateway, or list the gateway in `proxies` with `namespaces` that cover the server.",
                );
            }
        }
    });
}

/// The Gateway if no filter on it governs the server. For one of Istio's, a pod that it selects and that has none.
fn part_without_filter(site: &Site<'_>, gateway: &Object, server: &Server<'_>) -> Option<String> {
    let mut proxies = site.proxies_serving(gateway);
    proxies.retain(|proxy| proxy.governs(server.object));
    if gateway.kind == Kind::Gateway {
        return proxies.is_empty().then(|| gateway.to_string());
    }
    let mut pods = live_pods(site.objects.all(Kind::Pod), gateway.at("spec.selector"));
    pods.retain(|pod| {
        pod.container("istio-proxy").is_some() && !proxies.iter().any(|one| one.pods.contains(pod))
    });
    pods.first().map(|pod| format!("{gateway} on {pod}"))
}

pub fn foreign(site: &Site<'_>, findings: &mut Findings) {
    each_reached(site, |route, rule, server| {
        let namespace = &route.object.namespace;
        // Routes beside the gateway are its admin's.
        let is_admins = site.governors(server).iter().any(|proxy| proxy.plugin.namespace == *namespace);
        // As in the admission policies, a VirtualService may lead anywhere if it changes no header.
        let can_change_calls = route.object.kind != Kind::VirtualService || !rule.written_headers.is_empty();
        if !rule.is_tcp
            && !route.gateways.is_empty()
            && *namespace != server.object.namespace
            && !is_admins
            && can_change_calls
        {
            findings.warn(
                route.object,
                format!(
                    "it leads to {} from another namespace, and can change a call after it was judged",
                    server.object
                ),
                format!("Move the route to the namespace {}.", server.object.namespace),
            );
        }
    });
}

pub fn identity_headers(site: &Site<'_>, findings: &mut Findings) {
    let is_same =
        |written: &str, name: &str| written.replace('_', "-").eq_ignore_ascii_case(&name.replace('_', "-"));
    for route in routes::all(site.objects) {
        // Such a route changes only the calls of its own namespace's pods, before any filter sees them.
        let is_for_own_pods = route.gateways.is_empty() && route.object.texts("spec.exportTo") == ["."];
        for rule in route.rules.iter().filter(|rule| !rule.written_headers.is_empty()) {
            let is_reached = |server: &&Server<'_>| {
                server.guard != Guard::Nothing
                    && !(is_for_own_pods
                        && (server.guard == Guard::Sidecar
                            || server.object.namespace != route.object.namespace))
                    && rule.backends.iter().any(|backend| server.is_behind(backend))
            };
            for server in site.servers.iter().filter(is_reached) {
                let names = server.identity_headers();
                let written = rule.written_headers.iter();
                for header in written.filter(|header| names.iter().any(|name| is_same(header, name))) {
                    findings.fail(
                        route.object,
                        format!(
                            "it writes the header {header}, which {} takes for a verified identity",
                            server.object
                        ),
                        "Remove that header from the route.",
                    );
                }
            }
        }
    }
}

pub fn ext_auth(site: &Site<'_>, findings: &mut Findings) {
    for policy in site.objects.all(Kind::SecurityPolicy) {
        let http = policy.at("spec.extAuth.http");
        let backends = http.items("backendRefs").iter().chain([http.at("backendRef")]);
        for service in backends.filter_map(|backend| backend_service(site.objects, policy, backend)) {
            let reached = site.reached_through(service);
            for server in reached.filter(|server| server.object.namespace != policy.namespace) {
                findings.fail(
                    policy,
                    format!("its extAuth sends a copy of each request to {}, unjudged", server.object),
                    "Point extAuth at an authorization service, and delete the ReferenceGrant that allows this.",
                );
            }
        }
    }
}

pub fn passthrough(site: &Site<'_>, findings: &mut Findings) {
    let Some(server) = site.behind_gateways().next() else { return };
    let passes = |listener: &Value| {
        let protocol = member(listener.at("tls.options"), "gateway.istio.io/listener-protocol");
        listener.text("tls.mode") == "AUTO_PASSTHROUGH" || protocol == "auto-passthrough"
    };
    let of_istio = site.objects.all(Kind::IstioGateway).iter().filter(|gateway| {
        gateway.items("spec.servers").iter().any(passes)
            && !live_pods(site.objects.all(Kind::Pod), gateway.at("spec.selector")).is_empty()
    });
    let gateways = site.objects.all(Kind::Gateway).iter();
    let of_gateway_api = gateways.filter(|gateway| gateway.items("spec.listeners").iter().any(passes));
    for gateway in of_istio.chain(of_gateway_api) {
        findings.fail(
            gateway,
            format!(
                "AUTO_PASSTHROUGH lets a client reach Services past every HTTP filter, such as that of {}",
                server.object
            ),
            "Remove that listener, or govern the servers with sidecars.",
        );
    }
}
