//! Gateway API routes and Istio's VirtualServices, in one form.

use serde_json::Value;

use super::objects::{Kind, Object, Objects};
use super::service::service_of_host;
use crate::json::{Json, is_empty};

pub struct Route<'a> {
    pub object: &'a Object,
    /// The Gateways, of the Gateway API or of Istio, that serve the route.
    pub gateways: Vec<&'a Object>,
    /// Whether sidecars or waypoints apply it too.
    pub is_for_mesh: bool,
    pub rules: Vec<Rule<'a>>,
}

#[derive(Default)]
pub struct Rule<'a> {
    /// It forwards connections, not requests.
    pub is_tcp: bool,
    /// The Services that it leads to.
    pub backends: Vec<&'a Object>,
    /// The Services that get a copy of each request.
    pub mirrors: Vec<&'a Object>,
    /// The request headers that it sets or adds to.
    pub written_headers: Vec<&'a str>,
}

/// The routes that some proxy may be using. One that no parent accepts is left out.
pub fn all(objects: &Objects) -> Vec<Route<'_>> {
    let of_gateway_api = Kind::ROUTES.into_iter().flat_map(|kind| objects.all(kind));
    let of_istio = objects.all(Kind::VirtualService).iter().map(|route| virtual_service(objects, route));
    let routes = of_gateway_api.map(|route| gateway_api_route(objects, route)).chain(of_istio);
    routes.filter(|route| route.is_for_mesh || !route.gateways.is_empty()).collect()
}

fn gateway_api_route<'a>(objects: &'a Objects, object: &'a Object) -> Route<'a> {
    let is_rejected = |parent: &Value| {
        let fields = ["name", "sectionName", "port"];
        let namespace = |reference: &Value| reference.text_or("namespace", &object.namespace).to_owned();
        object.items("status.parents").iter().any(|status| {
            let reference = status.at("parentRef");
            fields.iter().all(|field| reference.at(field) == parent.at(field))
                && namespace(reference) == namespace(parent)
                && status.items("conditions").iter().any(|condition| {
                    condition.text("type") == "Accepted" && condition.text("status") == "False"
                })
        })
    };
    let parents: Vec<_> =
        object.items("spec.parentRefs").iter().filter(|parent| !is_rejected(parent)).collect();
    let rules = object.items("spec.rules").iter();
    Route {
        object,
        gateways: parents.iter().filter_map(|parent| parent_gateway(objects, object, parent)).collect(),
        is_for_mesh: parents.iter().any(|parent| matches!(parent.text("kind"), "Service" | "ServiceEntry")),
        rules: rules.map(|rule| gateway_api_rule(objects, object, rule)).collect(),
    }
}

pub fn parent_gateway<'a>(objects: &'a Objects, child: &Object, parent: &Value) -> Option<&'a Object> {
    let namespace = parent.text_or("namespace", &child.namespace);
    let name = parent.text("name");
    match parent.text_or("kind", "Gateway") {
        "Gateway" => objects.get(Kind::Gateway, namespace, name),
        "ListenerSet" if child.kind != Kind::ListenerSet => {
            let set = objects.get(Kind::ListenerSet, namespace, name)?;
            parent_gateway(objects, set, set.at("spec.parentRef"))
        }
        _ => None,
    }
}

fn gateway_api_rule<'a>(objects: &'a Objects, route: &'a Object, rule: &'a Value) -> Rule<'a> {
    let backends = rule.items("backendRefs");
    let mut found = Rule {
        is_tcp: matches!(route.kind, Kind::TcpRoute | Kind::TlsRoute),
        backends: backends.iter().filter_map(|backend| backend_service(objects, route, backend)).collect(),
        ..Rule::default()
    };
    for filter in [rule].into_iter().chain(backends).flat_map(|part| part.items("filters")) {
        found.mirrors.extend(backend_service(objects, route, filter.at("requestMirror.backendRef")));
        for list in ["requestHeaderModifier.set", "requestHeaderModifier.add"] {
            found.written_headers.extend(filter.items(list).iter().map(|header| header.text("name")));
        }
        if filter.text("extensionRef.kind") == "HTTPRouteFilter"
            && let Some(extension) =
                objects.get(Kind::RouteFilter, &route.namespace, filter.text("extensionRef.name"))
            && extension.has("spec.credentialInjection")
        {
            found.written_headers.push(extension.text_or("spec.credentialInjection.header", "authorization"));
        }
    }
    found
}

/// The Service that a backend reference of `from` leads to. One in another namespace needs a ReferenceGrant.
pub fn backend_service<'a>(objects: &'a Objects, from: &Object, backend: &Value) -> Option<&'a Object> {
    let namespace = backend.text_or("namespace", &from.namespace);
    let name = backend.text("name");
    let kind = backend.text_or("kind", "Service");
    let is_granted = |grant: &Object| {
        let admits = |source: &Value| {
            source.text("kind") == from.kind.to_string() && source.text("namespace") == from.namespace
        };
        let covers = |target: &Value| target.text("kind") == kind && target.text_or("name", name) == name;
        grant.items("spec.from").iter().any(admits) && grant.items("spec.to").iter().any(covers)
    };
    match kind {
        "Hostname" => host_service(objects, from, name),
        "Service" | "ServiceImport" => objects.get(Kind::Service, namespace, name).filter(|_| {
            namespace == from.namespace
                || objects.within(Kind::ReferenceGrant, namespace).iter().any(is_granted)
        }),
        _ => None,
    }
}

/// The Service that an Istio object means by a host. A name with no dot is in the object's namespace.
fn host_service<'a>(objects: &'a Objects, from: &Object, host: &str) -> Option<&'a Object> {
    if !host.contains('.') {
        return objects.get(Kind::Service, &from.namespace, host);
    }
    let (namespace, name) = service_of_host(host).filter(|_| host.contains(".svc"))?;
    objects.get(Kind::Service, &namespace, &name)
}

fn virtual_service<'a>(objects: &'a Objects, object: &'a Object) -> Route<'a> {
    let all_rules = || ["spec.http", "spec.tcp", "spec.tls"].into_iter().flat_map(|list| object.items(list));
    let mut names = object.texts("spec.gateways");
    if names.is_empty() {
        names.push("mesh");
    }
    names.extend(all_rules().flat_map(|rule| rule.items("match")).flat_map(|entry| entry.texts("gateways")));
    let gateway = |name: &&str| {
        let (namespace, name) = name.split_once('/').unwrap_or((&object.namespace, name));
        match name.split_once("-istio-autogenerated-k8s-gateway") {
            Some((name, _)) => objects.get(Kind::Gateway, namespace, name),
            None => objects.get(Kind::IstioGateway, namespace, name),
        }
    };
    let mut rules: Vec<_> =
        object.items("spec.http").iter().map(|rule| http_rule(objects, object, rule)).collect();
    for rule in object.items("spec.tcp").iter().chain(object.items("spec.tls")) {
        rules.push(Rule { is_tcp: true, backends: destinations(objects, object, rule), ..Rule::default() });
    }
    let gateways = names.iter().filter_map(gateway).collect();
    Route { object, gateways, is_for_mesh: names.contains(&"mesh"), rules }
}

fn destinations<'a>(objects: &'a Objects, route: &Object, rule: &Value) -> Vec<&'a Object> {
    let targets = rule.items("route").iter();
    targets.filter_map(|target| host_service(objects, route, target.text("destination.host"))).collect()
}

fn http_rule<'a>(objects: &'a Objects, route: &'a Object, rule: &'a Value) -> Rule<'a> {
    let mut found = Rule { backends: destinations(objects, route, rule), ..Rule::default() };
    if !is_empty(rule.at("delegate")) {
        let namespace = rule.text_or("delegate.namespace", &route.namespace);
        if let Some(delegate) = objects.get(Kind::VirtualService, namespace, rule.text("delegate.name")) {
            let rules = delegate.items("spec.http").iter();
            found.backends.extend(rules.flat_map(|rule| destinations(objects, delegate, rule)));
        }
    }
    let mirrors =
        rule.items("mirrors").iter().map(|mirror| mirror.at("destination")).chain([rule.at("mirror")]);
    found.mirrors.extend(mirrors.filter_map(|mirror| host_service(objects, route, mirror.text("host"))));
    for part in [rule].into_iter().chain(rule.items("route")) {
        for path in ["headers.request.set", "headers.request.add"] {
            found.written_headers.extend(part.members(path).map(|(name, _)| name.as_str()));
        }
    }
    found
}
