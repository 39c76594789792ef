//! Which server a request is for: by where Envoy will send it, never by a host or path.

use toolgate_policy::sync::glob_matches;

use crate::cluster_name::{self, ClusterName};
use crate::host::{Attribute, Host, State};
use crate::settings::Settings;
use crate::store::Store;

/// What the route guard is told where Envoy has no cluster for a request.
const NO_CLUSTER: &str = "(no cluster)";

const UNNAMED: &str = "The proxy cannot tell which Service this route leads to. If it is no MCP server, the \
    proxy's admin can list its cluster in unnamedExceptions.";
const BACKENDS_UNKNOWN: &str = "The proxy cannot see this route's backends. Its admin must set \
    clusterStatName in the EnvoyProxy, and list this listener in toolgate's chart.";
const MIXED_BACKENDS: &str = "The backends of this route's rule belong to different servers or namespaces. \
    Give each server a rule of its own.";

#[derive(Debug, PartialEq)]
pub enum Destination {
    /// `NAMESPACE/NAME`, which may or may not be in the policy.
    Server(String),
    /// To be refused, since nothing names a server. It has the cause, where that is not the usual one.
    Unnamed(Option<&'static str>),
    Ungoverned,
    /// Envoy has no cluster for the request. It will answer by itself, unless the cluster is about to arrive.
    NoCluster,
}

/// The part of Envoy's current route that names the destination. The first of these that applies is taken.
#[derive(Debug, PartialEq)]
pub enum Route {
    /// The `server` setting decides, whatever the route is.
    Fixed,
    /// The route's metadata names this server.
    Labelled(String),
    /// The route's name, where the `servers` setting has it, and the route's cluster.
    Cluster { mapped_route: Option<String>, cluster: Option<String> },
}

impl Route {
    pub fn read(settings: &Settings, host: &impl Host) -> Self {
        if settings.scope.server.is_some() {
            return Self::Fixed;
        }
        if let Some(server) = host.text(Attribute::RouteServer) {
            return Self::Labelled(server);
        }
        let route = if settings.servers.is_empty() { None } else { host.text(Attribute::RouteName) };
        Self::Cluster {
            mapped_route: route.filter(|route| settings.servers.contains_key(route)),
            cluster: host.text(Attribute::ClusterName),
        }
    }

    pub fn lacks_a_cluster(&self) -> bool {
        matches!(self, Self::Cluster { cluster: None, .. })
    }

    /// Tells the route guard, just before Envoy's router, which destination the filter saw.
    pub fn record(&self, host: &impl Host) {
        match self {
            Self::Fixed => {}
            Self::Labelled(server) => host.set_state(State::Destination, server),
            Self::Cluster { cluster, .. } => {
                host.set_state(State::Destination, cluster.as_deref().unwrap_or(NO_CLUSTER));
            }
        }
    }

    pub fn destination(&self, settings: &Settings, store: &Store, host: &impl Host) -> Destination {
        let names = Names { settings, store };
        match self {
            Self::Fixed if is_to_an_exempt_port(settings, host) => Destination::Ungoverned,
            Self::Fixed => names.server(settings.scope.server.as_ref().map_or("", |server| server.as_str())),
            Self::Labelled(server) => names.server(server),
            Self::Cluster { mapped_route, cluster } => {
                match (
                    mapped_route.iter().chain(cluster).find_map(|name| settings.servers.get(name)),
                    cluster,
                ) {
                    (Some(server), _) => names.server(server.as_str()),
                    (None, Some(cluster)) => names.cluster(cluster, host),
                    (None, None) if settings.scope.namespaces.is_some() => Destination::NoCluster,
                    (None, None) => Destination::Unnamed(None),
                }
            }
        }
    }
}

fn is_to_an_exempt_port(settings: &Settings, host: &impl Host) -> bool {
    let is_exempt =
        |port: Vec<u8>| settings.exempt_ports.iter().any(|own| port == u64::from(*own).to_le_bytes());
    !settings.exempt_ports.is_empty() && host.attribute(Attribute::DestinationPort).is_some_and(is_exempt)
}

/// Turns the names in Envoy's configuration into destinations.
struct Names<'a> {
    settings: &'a Settings,
    store: &'a Store,
}

impl Names<'_> {
    fn is_governed(&self, id: &str) -> bool {
        id.split_once('/').is_none_or(|(namespace, _)| self.settings.scope.governs(namespace))
    }

    fn server(&self, id: &str) -> Destination {
        if self.is_governed(id) { Destination::Server(id.to_owned()) } else { Destination::Ungoverned }
    }

    fn service(&self, service: &str) -> Destination {
        self.server(self.store.server_behind(service).map_or(service, |server| server.as_str()))
    }

    fn cluster(&self, cluster: &str, host: &impl Host) -> Destination {
        match ClusterName::parse(cluster) {
            ClusterName::Service { namespace, name } => self.service(&[namespace, "/", name].concat()),
            ClusterName::RouteRule { namespace, name } => {
                let (route, stat_name) = ([namespace, "/", name].concat(), host.text(Attribute::Backends));
                match stat_name.as_deref().and_then(|stat_name| cluster_name::backends(cluster, stat_name)) {
                    Some(backends) => self.backends(&backends, &route),
                    None if self.settings.refuse_unnamed && self.is_governed(&route) => {
                        self.unnamed(cluster, BACKENDS_UNKNOWN)
                    }
                    None => self.server(&route),
                }
            }
            ClusterName::Other => self.unnamed(cluster, UNNAMED),
        }
    }

    /// Envoy picks one of the backends after the request has been judged, so one policy must fit them all.
    fn backends(&self, backends: &[&str], route: &str) -> Destination {
        let Some(governed) = backends.iter().find(|backend| self.is_governed(backend)) else {
            return Destination::Ungoverned;
        };
        let is_beside_it = |id: &str| id.split('/').next() == governed.split('/').next();
        if !backends.iter().all(|backend| is_beside_it(backend)) {
            return Destination::Unnamed(Some(MIXED_BACKENDS));
        }
        let mut servers = backends.iter().filter_map(|backend| self.store.server_behind(backend));
        match servers.next() {
            Some(first) if servers.all(|other| other == first) => self.server(first.as_str()),
            Some(_) => Destination::Unnamed(Some(MIXED_BACKENDS)),
            // No MCPServer claims these Services, so the one that shares the route's name may stand for them.
            None if is_beside_it(route) => self.server(route),
            None => self.server(governed),
        }
    }

    fn unnamed(&self, cluster: &str, cause: &'static str) -> Destination {
        let settings = self.settings;
        if settings.unnamed_exceptions.iter().any(|glob| glob_matches(glob, cluster)) {
            Destination::Ungoverned
        } else if settings.refuse_unnamed {
            Destination::Unnamed(Some(cause))
        } else if settings.scope.namespaces.is_some() {
            Destination::Ungoverned
        } else {
            Destination::Unnamed(None)
        }
    }
}
