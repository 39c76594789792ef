//! Which server a request is for: by where Envoy will send it, never by a host or path.

use toolgate_policy::namespaces::Coverage;
use toolgate_policy::{Millis, Reason, glob_matches};

use crate::host::{Attribute, FilterState, Host};
use crate::refusal::Refusal;
use crate::route::cluster_name::{self, ClusterName};
use crate::settings::Settings;
use crate::sync::poller;
use crate::sync::store::Store;

/// What the route guard is told where Envoy has no cluster for a request.
const NO_CLUSTER: &str = "(no cluster)";

const UNNAMED: &str = "The proxy cannot tell which Service this route leads to. If it is no MCP server, the \
    proxy's admin can list its cluster in unnamedExceptions.";
const BACKENDS_UNKNOWN: &str = "The proxy cannot see this route's backends. Its admin must set \
    clusterStatName in the EnvoyProxy, and list this listener in toolgate's chart.";
const MIXED_BACKENDS: &str = "The backends of this route's rule belong to different servers or namespaces. \
    Give each server a rule of its own.";
const LISTED_TWICE: &str = "Two MCPServers list this Service in spec.services. Leave it to one of them.";
const NO_POLICY: &str = "The proxy has no current policy from policy-sync, so it cannot tell whether this \
    Service is an MCP server. Try again shortly.";
const BEYOND_THE_TOKEN: &str = "The proxy's token does not read this Service's namespace, so it cannot tell whether \
    the Service is an MCP server. If something else guards that namespace, the proxy's admin can list it in \
    excludeNamespaces.";

#[derive(Debug, PartialEq)]
pub enum Destination {
    /// `NAMESPACE/NAME`, which may or may not be in the policy.
    Server(String),
    /// To be refused, since nothing names a server. It has the cause, where that is not the usual one.
    Unnamed(Option<&'static str>),
    Ungoverned,
    /// It may have a server, or may be an ordinary site. Only what could be MCP is refused.
    InDoubt(Doubt),
    /// Envoy has no cluster for the request. It will answer by itself, unless the cluster is about to arrive.
    NoCluster,
}

/// Why the filter cannot tell whether a destination has a server.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Doubt {
    NoPolicy,
    BeyondTheToken,
    BackendsUnknown,
}

impl Doubt {
    pub fn refusal(self) -> Refusal {
        match self {
            Self::NoPolicy => Refusal::new(Reason::PolicyUnavailable, NO_POLICY),
            Self::BeyondTheToken => Refusal::new(Reason::UnknownServer, BEYOND_THE_TOKEN),
            Self::BackendsUnknown => Refusal::new(Reason::UnknownServer, BACKENDS_UNKNOWN),
        }
    }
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
            Self::Labelled(server) => host.set_state(FilterState::Destination, server),
            Self::Cluster { cluster, .. } => {
                host.set_state(FilterState::Destination, cluster.as_deref().unwrap_or(NO_CLUSTER));
            }
        }
    }

    pub fn destination(&self, settings: &Settings, store: &Store, host: &impl Host) -> Destination {
        let names = Names { settings, store, now: &|| host.now() };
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
                    (None, None) if settings.governed.namespaces.is_some() => Destination::NoCluster,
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
    now: &'a dyn Fn() -> Millis,
}

impl Names<'_> {
    /// `id` is `NAMESPACE/NAME`. A route's metadata can hold anything, and what is no such ID is governed.
    fn coverage(&self, id: &str) -> Coverage {
        id.split_once('/')
            .map_or(Coverage::Everything, |(namespace, _)| self.settings.governed.coverage(namespace))
    }

    fn server(&self, id: &str) -> Destination {
        match self.coverage(id) {
            Coverage::Everything => Destination::Server(id.to_owned()),
            Coverage::Nothing => Destination::Ungoverned,
            Coverage::DeclaredServers if self.store.declares(id) => Destination::Server(id.to_owned()),
            Coverage::DeclaredServers if self.settings.scope.namespaces.is_some() => {
                Destination::InDoubt(Doubt::BeyondTheToken)
            }
            Coverage::DeclaredServers if self.lacks_a_current_policy() => {
                Destination::InDoubt(Doubt::NoPolicy)
            }
            Coverage::DeclaredServers => Destination::Ungoverned,
        }
    }

    /// A server may then have been declared without our hearing of it.
    fn lacks_a_current_policy(&self) -> bool {
        self.store.root().is_none() || poller::is_stale(self.settings, self.store, (self.now)())
    }

    fn service(&self, service: &str) -> Destination {
        match self.store.server_behind(service) {
            Some(server) => self.server(server.as_str()),
            None if self.store.is_listed_twice(service) && self.coverage(service) != Coverage::Nothing => {
                Destination::Unnamed(Some(LISTED_TWICE))
            }
            None => self.server(service),
        }
    }

    fn cluster(&self, cluster: &str, host: &impl Host) -> Destination {
        match ClusterName::parse(cluster) {
            ClusterName::Service { namespace, name } => self.service(&[namespace, "/", name].concat()),
            ClusterName::RouteRule { namespace, name } => {
                let route = [namespace, "/", name].concat();
                let stat_name = host.text(Attribute::Backends);
                match stat_name.as_deref().and_then(|stat_name| cluster_name::backends(cluster, stat_name)) {
                    Some(backends) => self.backends(&backends, &route),
                    None => self.unknown_backends(cluster, &route),
                }
            }
            ClusterName::Other => self.unnamed(cluster, UNNAMED),
        }
    }

    /// Envoy picks one of the backends after the request has been judged, so one policy must fit them all.
    fn backends(&self, backends: &[&str], route: &str) -> Destination {
        let is_beside = |id: &str, other: &str| id.split('/').next() == other.split('/').next();
        let mut governed = None;
        let mut otherwise = Destination::Ungoverned;
        for backend in backends {
            match self.service(backend) {
                Destination::Server(_) => governed = governed.or(Some(*backend)),
                Destination::InDoubt(doubt) => otherwise = Destination::InDoubt(doubt),
                refused @ Destination::Unnamed(_) => return refused,
                Destination::Ungoverned | Destination::NoCluster => {}
            }
        }
        // The MCPServer that shares the route's name stands for the Services beside it that no other claims.
        let of_the_namesake = || {
            let is_declared = self.store.declares(route) && self.coverage(route) != Coverage::Nothing;
            backends.iter().copied().find(|backend| is_declared && is_beside(backend, route))
        };
        let Some(governed) = governed.or_else(of_the_namesake) else { return otherwise };
        if !backends.iter().all(|backend| is_beside(backend, governed)) {
            return Destination::Unnamed(Some(MIXED_BACKENDS));
        }
        let mut servers = backends.iter().filter_map(|backend| self.store.server_behind(backend));
        match servers.next() {
            Some(first) if servers.all(|other| other == first) => self.server(first.as_str()),
            Some(_) => Destination::Unnamed(Some(MIXED_BACKENDS)),
            None if is_beside(route, governed) => self.server(route),
            None => self.server(governed),
        }
    }

    /// A route of any namespace can lead to a server in another.
    fn unknown_backends(&self, cluster: &str, route: &str) -> Destination {
        let by_the_routes_name = self.server(route);
        let knows_of_no_server = || {
            by_the_routes_name == Destination::Ungoverned
                && !self.lacks_a_current_policy()
                && self.store.declared().next().is_none()
        };
        if !self.settings.refuse_unnamed {
            by_the_routes_name
        } else if matches!(by_the_routes_name, Destination::Server(_)) {
            self.unnamed(cluster, BACKENDS_UNKNOWN)
        } else if self.is_an_exception(cluster) || knows_of_no_server() {
            Destination::Ungoverned
        } else {
            Destination::InDoubt(Doubt::BackendsUnknown)
        }
    }

    fn is_an_exception(&self, cluster: &str) -> bool {
        self.settings.unnamed_exceptions.iter().any(|glob| glob_matches(glob, cluster))
    }

    fn unnamed(&self, cluster: &str, cause: &'static str) -> Destination {
        let settings = self.settings;
        if self.is_an_exception(cluster) {
            Destination::Ungoverned
        } else if settings.refuse_unnamed {
            Destination::Unnamed(Some(cause))
        } else if settings.governed.namespaces.is_some() {
            Destination::Ungoverned
        } else {
            Destination::Unnamed(None)
        }
    }
}
