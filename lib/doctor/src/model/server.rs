//! An MCPServer, with the Services and pods behind it.

use serde::Deserialize;
use serde_json::Value;
use toolgate_policy::auth::IdentityHeaders;
use toolgate_resources::cluster::mcp_ports;
use toolgate_resources::types::AuthMode;

use super::objects::{Kind, Object, Objects};
use super::proxy::{ISTIO_ROOT, Proxy};
use super::service::{is_claimed, is_live, selects_pod, service_of_host, target_port};
use crate::json::Json;

/// What stands between callers and a server.
#[derive(Clone, Copy, PartialEq)]
pub enum Guard {
    /// A proxy in the server's own pod, which judges a call however it got there.
    Sidecar,
    /// A gateway or a waypoint, which a call can go round.
    Gateway,
    Nothing,
}

pub struct Server<'a> {
    pub object: &'a Object,
    pub services: Vec<&'a Object>,
    pub pods: Vec<&'a Object>,
    pub guard: Guard,
}

impl<'a> Server<'a> {
    pub fn new(objects: &'a Objects, proxies: &[Proxy<'_>], object: &'a Object) -> Self {
        let namespace = &object.namespace;
        let mut names = object.texts("spec.services");
        names.retain(|name| objects.get(Kind::McpServer, namespace, name).is_none());
        names.insert(0, &object.name);
        names.extend(backends_of_namesake_route(objects, proxies, object));
        let mut services: Vec<_> =
            names.iter().filter_map(|name| objects.get(Kind::Service, namespace, name)).collect();
        for proxy in proxies {
            services.extend(mapped_services(objects, proxy, object));
        }
        services.sort_by_key(|service| (&service.namespace, &service.name));
        services.dedup();

        let is_behind =
            |pod: &&Object| is_live(pod) && services.iter().any(|service| selects_pod(service, pod));
        let pods: Vec<_> = objects.within(Kind::Pod, namespace).iter().filter(is_behind).collect();
        // With plain Envoy in the server's pod, policy-sync runs beside it.
        let has_own_envoy = !pods.is_empty() && pods.iter().all(|pod| pod.container("policy-sync").is_some());
        let governors = || proxies.iter().filter(|proxy| proxy.governs(object));
        // A plugin in another team's namespace can name this server, but it runs in none of its pods.
        let is_in_its_pods = |proxy: &Proxy<'_>| {
            proxy.is_sidecar() && [namespace, ISTIO_ROOT].contains(&&*proxy.plugin.namespace)
        };
        let guard = match governors().find(|proxy| !proxy.is_sidecar()) {
            _ if has_own_envoy || governors().any(is_in_its_pods) => Guard::Sidecar,
            Some(_) => Guard::Gateway,
            None => Guard::Nothing,
        };
        Self { object, services, pods, guard }
    }

    /// `None` for a mode that this build does not know.
    pub fn auth_mode(&self) -> Option<AuthMode> {
        match self.object.text("spec.auth.mode") {
            "" => Some(AuthMode::default()),
            _ => AuthMode::deserialize(self.object.at("spec.auth.mode")).ok(),
        }
    }

    /// The entries of a Service's `ports` that are taken to be for MCP.
    pub fn mcp_ports(service: &Object) -> Vec<&Value> {
        mcp_ports(service.items("spec.ports"), |port| port.text("name"))
    }

    /// The ports on which one of the server's pods serves MCP.
    pub fn container_ports(&self, pod: &Object) -> Vec<u64> {
        let services = self.services.iter().filter(|service| selects_pod(service, pod));
        let entries = services.flat_map(|service| Self::mcp_ports(service));
        let ports: Vec<_> = entries.filter_map(|port| target_port(port, pod)).collect();
        match self.object.number("spec.port") {
            Some(declared) if ports.contains(&declared) => vec![declared],
            _ => ports,
        }
    }

    /// Whether a Service is one of the server's, or leads to the same port of the same pods.
    pub fn is_behind(&self, service: &Object) -> bool {
        self.services.contains(&service)
            || self.pods.iter().filter(|pod| selects_pod(service, pod)).any(|pod| {
                let mut ports = service.items("spec.ports").iter().filter_map(|port| target_port(port, pod));
                ports.any(|port| self.container_ports(pod).contains(&port))
            })
    }

    /// The headers in which the server receives the caller's identity.
    pub fn identity_headers(&self) -> Vec<&str> {
        let renamed = [
            "spec.auth.humanIDHeader",
            "spec.auth.agentIDHeader",
            "spec.auth.teamIDHeader",
            "spec.auth.sessionIDHeader",
            "spec.auth.groupsHeader",
            "spec.auth.rolesHeader",
            "spec.session.headerName",
            "spec.session.upstreamTokenHeader",
        ];
        let renamed = renamed.into_iter().map(|path| self.object.text(path)).filter(|name| !name.is_empty());
        renamed.chain(IdentityHeaders::USUAL).collect()
    }
}

/// On Envoy Gateway, a server also stands for the Services that its route of the same name leads to, if no
/// other server claims them.
fn backends_of_namesake_route<'a>(
    objects: &'a Objects,
    proxies: &[Proxy<'_>],
    server: &Object,
) -> Vec<&'a str> {
    let namespace = &server.namespace;
    let route = objects.get(Kind::HttpRoute, namespace, &server.name);
    let route = route.filter(|_| proxies.iter().any(|proxy| !proxy.is_istio() && proxy.governs(server)));
    let rules = route.into_iter().flat_map(|route| route.items("spec.rules"));
    rules
        .flat_map(|rule| rule.items("backendRefs"))
        .filter(|backend| backend.text_or("kind", "Service") == "Service")
        .filter(|backend| backend.text_or("namespace", namespace) == namespace)
        .map(|backend| backend.text("name"))
        .filter(|name| !is_claimed(objects, namespace, name))
        .collect()
}

/// The Services whose Istio clusters a proxy's `servers` setting gives to the server.
fn mapped_services<'a>(objects: &'a Objects, proxy: &Proxy<'_>, server: &Object) -> Vec<&'a Object> {
    let entries = proxy.settings.json.members("servers");
    entries
        .filter(|(_, mapped)| **mapped == server.id())
        .filter_map(|(cluster, _)| service_of_host(cluster.rsplit_once('|')?.1))
        .filter_map(|(namespace, name)| objects.get(Kind::Service, &namespace, &name))
        .collect()
}
