//! The Kubernetes objects that were read, by kind.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use serde_json::Value;

use crate::json::{Json, member};

/// Where the API server lists a kind.
pub struct Resource {
    pub kind: Kind,
    pub name: &'static str,
    pub group: &'static str,
    /// The first that the API server has is read.
    pub versions: &'static [&'static str],
    pub plural: &'static str,
}

macro_rules! kinds {
    ($($group:literal $versions:tt { $($kind:ident $name:literal $plural:literal,)+ })+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Kind {
            $($($kind,)+)+
        }

        pub const RESOURCES: &[Resource] = &[$($(
            Resource { kind: Kind::$kind, name: $name, group: $group, versions: &$versions, plural: $plural },
        )+)+];
    };
}

kinds! {
    "" ["v1"] {
        Namespace "Namespace" "namespaces",
        Pod "Pod" "pods",
        Service "Service" "services",
        ServiceAccount "ServiceAccount" "serviceaccounts",
        EnvoyGatewayConfig "ConfigMap" "configmaps",
    }
    "apps" ["v1"] { Deployment "Deployment" "deployments", }
    "discovery.k8s.io" ["v1"] { EndpointSlice "EndpointSlice" "endpointslices", }
    "networking.k8s.io" ["v1"] { NetworkPolicy "NetworkPolicy" "networkpolicies", }
    "apiextensions.k8s.io" ["v1"] { Crd "CustomResourceDefinition" "customresourcedefinitions", }
    "admissionregistration.k8s.io" ["v1"] {
        AdmissionPolicy "ValidatingAdmissionPolicy" "validatingadmissionpolicies",
        AdmissionBinding "ValidatingAdmissionPolicyBinding" "validatingadmissionpolicybindings",
    }
    "mcpruntime.org" ["v1alpha1"] { McpServer "MCPServer" "mcpservers", }
    "gateway.networking.k8s.io" ["v1", "v1beta1", "v1alpha2"] {
        GatewayClass "GatewayClass" "gatewayclasses",
        Gateway "Gateway" "gateways",
        ListenerSet "ListenerSet" "listenersets",
        HttpRoute "HTTPRoute" "httproutes",
        GrpcRoute "GRPCRoute" "grpcroutes",
        TcpRoute "TCPRoute" "tcproutes",
        TlsRoute "TLSRoute" "tlsroutes",
        ReferenceGrant "ReferenceGrant" "referencegrants",
    }
    "extensions.istio.io" ["v1alpha1"] {
        WasmPlugin "WasmPlugin" "wasmplugins",
        TrafficExtension "TrafficExtension" "trafficextensions",
    }
    "networking.istio.io" ["v1", "v1alpha3"] {
        EnvoyFilter "EnvoyFilter" "envoyfilters",
        IstioGateway "Gateway.networking.istio.io" "gateways",
        VirtualService "VirtualService" "virtualservices",
        ServiceEntry "ServiceEntry" "serviceentries",
        WorkloadEntry "WorkloadEntry" "workloadentries",
        Sidecar "Sidecar" "sidecars",
    }
    "security.istio.io" ["v1", "v1beta1"] {
        RequestAuthentication "RequestAuthentication" "requestauthentications",
        AuthorizationPolicy "AuthorizationPolicy" "authorizationpolicies",
    }
    "gateway.envoyproxy.io" ["v1alpha1"] {
        EnvoyProxy "EnvoyProxy" "envoyproxies",
        ExtensionPolicy "EnvoyExtensionPolicy" "envoyextensionpolicies",
        PatchPolicy "EnvoyPatchPolicy" "envoypatchpolicies",
        SecurityPolicy "SecurityPolicy" "securitypolicies",
        BackendTrafficPolicy "BackendTrafficPolicy" "backendtrafficpolicies",
        ClientTrafficPolicy "ClientTrafficPolicy" "clienttrafficpolicies",
        RouteFilter "HTTPRouteFilter" "httproutefilters",
        Backend "Backend" "backends",
    }
}

impl Kind {
    /// The routes of the Gateway API.
    pub const ROUTES: [Self; 4] = [Self::HttpRoute, Self::GrpcRoute, Self::TcpRoute, Self::TlsRoute];
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(RESOURCES.iter().find(|resource| resource.kind == *self).map_or("", |found| found.name))
    }
}

/// It displays as `KIND NAMESPACE/NAME`.
#[derive(Debug)]
pub struct Object {
    pub kind: Kind,
    pub namespace: String,
    pub name: String,
    json: Value,
}

impl Object {
    pub fn new(kind: Kind, json: Value) -> Self {
        let namespace = json.text("metadata.namespace").to_owned();
        let name = json.text("metadata.name").to_owned();
        Self { kind, namespace, name, json }
    }

    pub fn id(&self) -> String {
        format!("{}/{}", self.namespace, self.name)
    }

    pub fn labels(&self) -> &Value {
        self.at("metadata.labels")
    }

    pub fn label(&self, name: &str) -> Option<&str> {
        member(self.labels(), name).as_str()
    }

    pub fn annotation(&self, name: &str) -> Option<&str> {
        member(self.at("metadata.annotations"), name).as_str()
    }

    /// A pod's containers, with those that start first.
    pub fn containers(&self) -> impl Iterator<Item = &Value> {
        self.items("spec.containers").iter().chain(self.items("spec.initContainers"))
    }

    /// The conditions in the status of a Gateway API policy.
    pub fn policy_conditions(&self) -> impl Iterator<Item = &Value> {
        self.items("status.ancestors").iter().flat_map(|ancestor| ancestor.items("conditions"))
    }

    pub fn container(&self, name: &str) -> Option<&Value> {
        self.containers().find(|container| container.text("name") == name)
    }
}

impl PartialEq for Object {
    fn eq(&self, other: &Self) -> bool {
        (self.kind, &self.namespace, &self.name) == (other.kind, &other.namespace, &other.name)
    }
}

impl Json for Object {
    fn at(&self, path: &str) -> &Value {
        self.json.at(path)
    }
}

impl fmt::Display for Object {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let slash = if self.namespace.is_empty() { "" } else { "/" };
        write!(f, "{} {}{slash}{}", self.kind, self.namespace, self.name)
    }
}

/// A kind that could not be read looks empty, but each look at it is recorded. So a check needs no list of the
/// kinds that it uses, and still cannot pass on what it did not see.
#[derive(Default)]
pub struct Objects {
    lists: BTreeMap<Kind, Result<Vec<Object>, String>>,
    missed: RefCell<BTreeSet<String>>,
}

impl Objects {
    /// Takes the objects of a kind, or the reason that they could not be read.
    pub fn insert(&mut self, kind: Kind, mut list: Result<Vec<Object>, String>) {
        if let Ok(list) = &mut list {
            list.sort_by(|a, b| (&a.namespace, &a.name).cmp(&(&b.namespace, &b.name)));
        }
        self.lists.insert(kind, list);
    }

    pub fn all(&self, kind: Kind) -> &[Object] {
        match self.lists.get(&kind) {
            Some(Ok(list)) => list,
            Some(Err(cause)) => {
                self.missed.borrow_mut().insert(cause.clone());
                &[]
            }
            None => &[],
        }
    }

    pub fn within(&self, kind: Kind, namespace: &str) -> &[Object] {
        let all = self.all(kind);
        let start = all.partition_point(|object| *object.namespace < *namespace);
        all.get(start..all.partition_point(|object| *object.namespace <= *namespace)).unwrap_or_default()
    }

    /// The namespace of a cluster-scoped object is empty.
    pub fn get(&self, kind: Kind, namespace: &str, name: &str) -> Option<&Object> {
        let within = self.within(kind, namespace);
        within.get(within.binary_search_by(|object| object.name.as_str().cmp(name)).ok()?)
    }

    /// Why each kind that was asked for since the last call could not be read.
    pub fn take_missed(&self) -> BTreeSet<String> {
        self.missed.take()
    }
}
