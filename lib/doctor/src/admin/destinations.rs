//! Tells which of Envoy's routes and clusters lead to a governed server.

use serde_json::Value;
use toolgate_policy::namespaces::Coverage;

use super::Envoy;
use crate::json::{Json, member};
use crate::model::objects::Kind;
use crate::model::routes::backend_service;
use crate::model::server::Guard;
use crate::model::service::service_of_host;

impl Envoy<'_> {
    /// The governed server, as `NAMESPACE/NAME`, that a route leads to through one of its clusters.
    pub fn server_of_route(&self, route: &Value, cluster: &str) -> Option<String> {
        let labelled = route.at("metadata.filter_metadata.toolgate.server").as_str();
        match labelled.or_else(|| self.mapped(route.text("name"))) {
            Some(server) => self.is_in_scope(server.split('/').next()?).then(|| server.to_owned()),
            None => self.server_of_cluster(cluster),
        }
    }

    pub fn server_of_cluster(&self, cluster: &str) -> Option<String> {
        if let Some(server) = self.mapped(cluster) {
            return Some(server.to_owned());
        }
        if let Some(port) = cluster.strip_prefix("inbound|") {
            return self.on_own_port(port.split('|').next()?.parse().ok()?);
        }
        self.services(cluster).into_iter().find_map(|(namespace, name)| self.behind(&namespace, &name))
    }

    /// The server that the `servers` setting gives a route's or a cluster's name to.
    fn mapped(&self, name: &str) -> Option<&str> {
        self.dump().plugins().find_map(|plugin| member(plugin.settings.json.at("servers"), name).as_str())
    }

    /// With the filter gone from every listener, nothing says that a namespace is out of scope.
    fn is_in_scope(&self, namespace: &str) -> bool {
        self.dump().plugins().next().is_none_or(|plugin| plugin.settings.judges_servers_in(namespace))
    }

    /// The server on a port of a sidecar's own pod.
    fn on_own_port(&self, port: u64) -> Option<String> {
        let pod = self.dump().istio_pod();
        let pod = pod.and_then(|(namespace, name)| self.site.objects.get(Kind::Pod, namespace, name));
        let Some(pod) = pod else {
            return self
                .dump()
                .plugins()
                .find_map(|plugin| Some(plugin.settings.server.as_ref()?.to_string()));
        };
        let mut servers = self.site.servers.iter().filter(|server| server.guard == Guard::Sidecar);
        servers.find(|server| server.container_ports(pod).contains(&port)).map(|server| server.object.id())
    }

    fn behind(&self, namespace: &str, name: &str) -> Option<String> {
        match self.site.objects.get(Kind::Service, namespace, name) {
            Some(service) => self.site.reached_through(service).next().map(|server| server.object.id()),
            // Without the cluster's objects, the filter's own settings decide.
            None => {
                let mut coverages =
                    self.dump().plugins().map(|plugin| plugin.settings.governed.coverage(namespace));
                let governs = coverages.any(|coverage| coverage == Coverage::Everything);
                (governs && self.site.servers.is_empty()).then(|| format!("{namespace}/{name}"))
            }
        }
    }

    /// The Services of a cluster, each as its namespace and name.
    fn services(&self, cluster: &str) -> Vec<(String, String)> {
        let pair = |namespace: &str, name: &str| (namespace.to_owned(), name.to_owned());
        match cluster.split('/').collect::<Vec<_>>().as_slice() {
            ["service" | "serviceimport", namespace, name, ..] => vec![pair(namespace, name)],
            [kind, namespace, name, "rule", rule, ..] if let Some(kind) = route_kind(kind) => {
                if let Some(backends) = self.backends_in_stat_name(cluster) {
                    let ids = backends.split('|').filter_map(|id| id.split_once('/'));
                    return ids.map(|(namespace, name)| pair(namespace, name)).collect();
                }
                self.backends_of_rule(kind, namespace, name, rule)
                    .unwrap_or_else(|| vec![pair(namespace, name)])
            }
            _ => {
                let host = cluster.rsplit('|').next().and_then(|last| last.rsplit("_.").next());
                host.filter(|host| host.contains(".svc.")).and_then(service_of_host).into_iter().collect()
            }
        }
    }

    /// What follows `KIND/NAMESPACE/ROUTE/rule/N/backends/` in a cluster's stat name.
    pub fn backends_in_stat_name(&self, cluster: &str) -> Option<&str> {
        self.dump().clusters.get(cluster)?.splitn(6, '/').nth(5)?.strip_prefix("backends/")
    }

    fn backends_of_rule(
        &self,
        kind: Kind,
        namespace: &str,
        name: &str,
        rule: &str,
    ) -> Option<Vec<(String, String)>> {
        let route = self.site.objects.get(kind, namespace, name)?;
        // The rules of a TCP or TLS route share one cluster, with the number -1.
        let wanted = rule.parse::<usize>().ok();
        let rules = route.items("spec.rules").iter().enumerate();
        let rules = rules.filter(|(at, _)| wanted.is_none_or(|wanted| wanted == *at));
        let backends = rules.flat_map(|(_, rule)| rule.items("backendRefs"));
        let services = backends.filter_map(|backend| backend_service(self.site.objects, route, backend));
        Some(services.map(|service| (service.namespace.clone(), service.name.clone())).collect())
    }
}

/// Envoy Gateway writes a route's kind in lower case.
fn route_kind(name: &str) -> Option<Kind> {
    Kind::ROUTES.into_iter().find(|kind| kind.to_string().to_lowercase() == name)
}
