//! The checks of Istio's gateways and sidecars.

use serde_json::Value;
use toolgate_policy::glob_matches;
use toolgate_resources::types::AuthMode;

use crate::json::{Json, is_empty};
use crate::model::objects::{Kind, Object};
use crate::model::proxy::{ISTIO_ROOT, Proxy, ProxyKind};
use crate::model::server::Server;
use crate::model::service::{is_tcp_port, is_tcp_protocol, selects_pod, service_of_host, target_port};
use crate::model::site::Site;
use crate::report::Findings;

pub fn jwt(site: &Site<'_>, findings: &mut Findings) {
    let reads_a_token = |server: &&Server<'_>| server.auth_mode().is_some_and(AuthMode::has_token);
    let servers: Vec<_> = site.servers.iter().filter(reads_a_token).map(|server| server.object).collect();
    // In the phase AUTHN the filter reads the token before Istio can remove it.
    let is_after_istios = |proxy: &&Proxy<'_>| proxy.module.text("phase") != "AUTHN";
    for proxy in site.proxies_of(ProxyKind::IstioGateway).filter(is_after_istios) {
        let policies = site.objects.all(Kind::RequestAuthentication).iter();
        for policy in policies.filter(|policy| proxy.is_target_of(policy)) {
            let rules = policy.items("spec.jwtRules").iter();
            for rule in rules.filter(|rule| !rule.is_true("forwardOriginalToken")) {
                let loses_its_token = |server: &&&Object| {
                    let header = server.text_or("spec.auth.tokenHeader", "authorization");
                    proxy.governs(server) && takes_header(rule, header)
                };
                if let Some(server) = servers.iter().find(loses_its_token) {
                    findings.fail(
                        policy,
                        format!("Istio removes tokens of {} before toolgate reads them for {server}", rule.text("issuer")),
                        "Set forwardOriginalToken: true in that rule. toolgate still keeps the token from the server.",
                    );
                }
            }
        }
    }
}

/// Whether a JWT rule takes its token from this header.
fn takes_header(rule: &Value, header: &str) -> bool {
    if ["fromHeaders", "fromParams", "fromCookies"].iter().all(|place| is_empty(rule.at(place))) {
        return header.eq_ignore_ascii_case("authorization");
    }
    rule.items("fromHeaders").iter().any(|place| place.text("name").eq_ignore_ascii_case(header))
}

fn server_of<'s, 'a>(site: &'s Site<'a>, proxy: &Proxy<'_>) -> Option<&'s Server<'a>> {
    site.servers.iter().find(|server| proxy.governs(server.object))
}

/// Each sidecar's pods, with each port on which the pod serves MCP.
fn served_ports<'s, 'a>(site: &'s Site<'a>) -> Vec<(&'s Proxy<'a>, &'a Object, u64)> {
    let mut all = Vec::new();
    for proxy in site.proxies_of(ProxyKind::IstioSidecar) {
        let Some(server) = server_of(site, proxy) else { continue };
        for pod in &proxy.pods {
            all.extend(server.container_ports(pod).into_iter().map(|port| (proxy, *pod, port)));
        }
    }
    all
}

pub fn sidecar_pods(site: &Site<'_>, findings: &mut Findings) {
    for proxy in site.proxies_of(ProxyKind::IstioSidecar) {
        for pod in proxy.pods.iter().filter(|pod| pod.container("istio-proxy").is_none()) {
            findings.fail(
                pod,
                "it has no Istio sidecar, so no call to it is judged",
                format!(
                    "Run `kubectl label namespace {} istio-injection=enabled`, and restart the pod.",
                    pod.namespace
                ),
            );
        }
        let Some(server) = server_of(site, proxy) else {
            let name = proxy.settings.json.text("server");
            let message = format!("there is no MCPServer {name}, so it refuses every call");
            findings.fail(proxy.plugin, message, "Create the MCPServer, or correct the proxy's name.");
            continue;
        };
        if server.services.is_empty() {
            let fix = "Name the server's Service in its spec.services.";
            findings.warn(server.object, "it has no Service, so its pods and ports cannot be checked", fix);
        }
        let sidecars: Vec<_> = site.governors(server).into_iter().filter(|one| one.is_sidecar()).collect();
        for pod in server.pods.iter().filter(|pod| !sidecars.iter().any(|sidecar| sidecar.pods.contains(pod)))
        {
            findings.fail(
                pod,
                format!(
                    "it serves {}, but lacks the labels {} of {}",
                    server.object, proxy.pod_labels, proxy.plugin
                ),
                "Set the proxy's `selector` to labels that all the server's pods have.",
            );
        }
    }
}

pub fn protocol(site: &Site<'_>, findings: &mut Findings) {
    let effect = "so Istio may pass it through no HTTP filter, and toolgate cannot judge calls to it";
    for (proxy, pod, number) in served_ports(site) {
        let is_its_port = |port: &Value| is_tcp_port(port) && target_port(port, pod) == Some(number);
        for service in site.objects.within(Kind::Service, &pod.namespace) {
            if selects_pod(service, pod) && service.items("spec.ports").iter().any(is_its_port) {
                let message = format!("it declares the server's port {number} as TCP, {effect}");
                let fix = "Set appProtocol: http on that port of the Service, or delete the Service.";
                findings.fail(service, message, fix);
            }
        }
        let Some(resource) = sidecar_resource(site, proxy) else { continue };
        let is_tcp = |entry: &Value| {
            entry.number("port.number") == Some(number) && is_tcp_protocol(entry.text("port.protocol"))
        };
        if resource.items("spec.ingress").iter().any(is_tcp) {
            let message = format!("its ingress declares the server's port {number} as TCP, {effect}");
            findings.fail(resource, message, "Set that port's protocol to HTTP.");
        }
    }
}

pub fn ports(site: &Site<'_>, findings: &mut Findings) {
    for (proxy, pod, number) in served_ports(site) {
        let covers = |entry: &Value| {
            let ports = entry.items("ports");
            entry.text("mode") != "CLIENT"
                && (ports.is_empty() || ports.iter().any(|port| port.at("number") == number))
        };
        let entries = proxy.module.items("match");
        if !entries.is_empty() && !entries.iter().any(covers) {
            findings.fail(
                proxy.plugin,
                format!("its `match` leaves out the server's container port {number}, so the filter is off"),
                "Use `match: [{mode: SERVER}]`. A port there must be the container's, not the Service's.",
            );
        }
        if proxy.module.items("pluginConfig.exemptPorts").iter().any(|port| *port == number) {
            let message = format!("it exempts the server's container port {number}, so the filter is off");
            findings.fail(proxy.plugin, message, format!("Take {number} out of the proxy's `exemptPorts`."));
        }
        let lists = |list: &str| {
            list.split(',').map(str::trim).any(|entry| entry == "*" || entry.parse() == Ok(number))
        };
        let mut check = |name: &str, leaves_out: &dyn Fn(&str) -> bool| {
            if pod.annotation(name).is_some_and(leaves_out) {
                let message =
                    format!("its annotation {name} takes the server's port {number} past the sidecar");
                findings.fail(pod, message, "Change that annotation in the pod's template.");
            }
        };
        check("traffic.sidecar.istio.io/excludeInboundPorts", &lists);
        check("traffic.sidecar.istio.io/includeInboundPorts", &|list| !lists(list));
        check("sidecar.istio.io/interceptionMode", &|mode| mode == "NONE");
    }
}

pub fn egress(site: &Site<'_>, findings: &mut Findings) {
    for proxy in site.proxies_of(ProxyKind::IstioSidecar) {
        let is_istios_cluster = proxy.settings.sync_cluster().starts_with("outbound|");
        let Some(host) = proxy.settings.sync_host().filter(|_| is_istios_cluster) else { continue };
        let Some((home, _)) = service_of_host(host) else { continue };
        let Some(resource) = sidecar_resource(site, proxy) else { continue };
        let admits = |entry: &str| {
            entry.split_once('/').is_some_and(|(namespace, glob)| {
                let namespace = if namespace == "." { &proxy.plugin.namespace } else { namespace };
                (namespace == "*" || namespace == home) && glob_matches(glob, host)
            })
        };
        let reaches = |listener: &Value| {
            listener.number("port.number").is_none_or(|port| port == 9710)
                && listener.texts("hosts").into_iter().any(admits)
        };
        let listeners = resource.items("spec.egress");
        if !listeners.is_empty() && !listeners.iter().any(reaches) {
            findings.fail(
                resource,
                format!(
                    "its egress hides policy-sync from the sidecar of {}, so the policy goes stale",
                    proxy.plugin
                ),
                format!("Add {home}/{host} to its egress hosts, or leave policySync.cluster to the chart."),
            );
        }
    }
}

/// The one Sidecar resource that Istio uses: one that selects the pods, or else the namespace's, or else the mesh's.
fn sidecar_resource<'a>(site: &Site<'a>, proxy: &Proxy<'_>) -> Option<&'a Object> {
    let own = site.objects.within(Kind::Sidecar, &proxy.plugin.namespace);
    let root = site.objects.within(Kind::Sidecar, ISTIO_ROOT);
    let is_default = |resource: &&Object| is_empty(resource.at("spec.workloadSelector.labels"));
    let selecting = own.iter().filter(|resource| !is_default(resource) && proxy.is_target_of(resource));
    let oldest = selecting.min_by_key(|resource| resource.text("metadata.creationTimestamp"));
    oldest.or_else(|| own.iter().chain(root).find(is_default))
}
