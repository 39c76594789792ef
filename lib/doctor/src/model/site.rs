//! Everything that the checks share: the objects, and the installs, proxies and servers found among them.

use toolgate_policy::namespaces::Coverage;

use super::install::Install;
use super::objects::{Kind, Object, Objects};
use super::proxy::{Proxy, ProxyKind, labels_of_gateway};
use super::server::{Guard, Server};
use super::service::service_of_host;
use crate::json::Json;

pub struct Site<'a> {
    pub objects: &'a Objects,
    pub installs: Vec<Install<'a>>,
    pub proxies: Vec<Proxy<'a>>,
    pub servers: Vec<Server<'a>>,
}

impl<'a> Site<'a> {
    /// Fails if a kind that nearly every check depends on could not be read.
    pub fn new(objects: &'a Objects) -> anyhow::Result<Self> {
        let installs = Install::all(objects);
        let proxies = Proxy::all(objects);
        let servers =
            objects.all(Kind::McpServer).iter().map(|one| Server::new(objects, &proxies, one)).collect();
        let missed: Vec<_> = objects.take_missed().into_iter().collect();
        anyhow::ensure!(missed.is_empty(), "{}", missed.join("\n"));
        Ok(Self { objects, installs, proxies, servers })
    }

    pub fn proxies_of(&self, kind: ProxyKind) -> impl Iterator<Item = &Proxy<'a>> {
        self.proxies.iter().filter(move |proxy| proxy.kind == kind)
    }

    pub fn governors(&self, server: &Server<'_>) -> Vec<&Proxy<'a>> {
        self.proxies.iter().filter(|proxy| proxy.governs(server.object)).collect()
    }

    pub fn waypoint_of(&self, server: &Server<'_>) -> Option<&Proxy<'a>> {
        self.proxies_of(ProxyKind::IstioWaypoint).find(|proxy| proxy.governs(server.object))
    }

    /// Whether some gateway of the server leaves alone the Services beside it that have no MCPServer.
    pub fn lets_undeclared_services_pass(&self, server: &Server<'_>) -> bool {
        let coverage = |proxy: &&Proxy<'_>| proxy.settings.governed.coverage(&server.object.namespace);
        let governors = self.governors(server);
        governors.iter().any(|proxy| !proxy.is_sidecar() && coverage(proxy) == Coverage::DeclaredServers)
    }

    /// The servers that only a gateway or a waypoint guards. Only those can be reached round the filter.
    pub fn behind_gateways(&self) -> impl Iterator<Item = &Server<'a>> {
        self.servers.iter().filter(|server| server.guard == Guard::Gateway)
    }

    /// Those of them that a Service leads to.
    pub fn reached_through(&self, service: &Object) -> impl Iterator<Item = &Server<'a>> {
        self.behind_gateways().filter(move |server| server.is_behind(service))
    }

    /// The install whose policy-sync a proxy polls.
    pub fn install_of(&self, proxy: &Proxy<'_>) -> Option<&Install<'a>> {
        self.install_at(proxy.settings.sync_host()?)
    }

    /// The install whose policy-sync has this DNS name.
    pub fn install_at(&self, host: &str) -> Option<&Install<'a>> {
        let (namespace, name) = service_of_host(host)?;
        self.installs.iter().find(|one| one.deployment.namespace == namespace && one.deployment.name == name)
    }

    /// The proxies with the filter that serve a Gateway, of the Gateway API or of Istio.
    pub fn proxies_serving(&self, gateway: &Object) -> Vec<&Proxy<'a>> {
        let serves = |proxy: &&Proxy<'_>| match gateway.kind {
            _ if proxy.is_sidecar() => false,
            Kind::IstioGateway => proxy.is_istio() && proxy.has_labels(gateway.at("spec.selector")),
            _ if proxy.gateway_name.is_some() => proxy.gateway == Some(gateway),
            _ => {
                let label = labels_of_gateway(&gateway.name);
                proxy.plugin.namespace == gateway.namespace && proxy.has_labels(&label)
            }
        };
        self.proxies.iter().filter(serves).collect()
    }
}
