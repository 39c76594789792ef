//! Finds second names for a governed server, under which its policy does not apply.

use serde_json::Value;
use toolgate_policy::glob_matches;

use crate::json::{Json, has_labels, is_empty};
use crate::model::objects::{Kind, Object};
use crate::model::routes;
use crate::model::server::{Guard, Server};
use crate::model::service::{is_claimed, service_of_host, slices_of};
use crate::model::site::Site;
use crate::report::Findings;

/// A host or an IP address, with ports. No ports stands for any.
struct Address<'a> {
    host: &'a str,
    ports: Vec<u64>,
}

fn numbers<'v>(ports: impl IntoIterator<Item = &'v Value>, field: &str) -> Vec<u64> {
    ports.into_iter().filter_map(|port| port.number(field)).collect()
}

fn slice_addresses(slice: &Object) -> impl Iterator<Item = Address<'_>> {
    let hosts = slice.items("endpoints").iter().flat_map(|endpoint| endpoint.texts("addresses"));
    hosts.map(|host| Address { host, ports: numbers(slice.items("ports"), "port") })
}

/// Where a server can be reached.
fn ips_of<'a>(site: &Site<'a>, server: &Server<'a>) -> Vec<Address<'a>> {
    let mut ips = Vec::new();
    for pod in &server.pods {
        let hosts = pod.items("status.podIPs").iter().map(|entry| entry.text("ip"));
        ips.extend(hosts.map(|host| Address { host, ports: server.container_ports(pod) }));
    }
    for service in &server.services {
        let hosts = service.texts("spec.clusterIPs").into_iter().filter(|host| *host != "None");
        let ports = numbers(Server::mcp_ports(service), "port");
        ips.extend(hosts.map(|host| Address { host, ports: ports.clone() }));
        if server.pods.is_empty() {
            ips.extend(slices_of(site.objects, service).into_iter().flat_map(slice_addresses));
        }
    }
    ips
}

fn leads_to(site: &Site<'_>, address: &Address<'_>, server: &Server<'_>, ips: &[Address<'_>]) -> bool {
    // A pod has the DNS name A-B-C-D.NAMESPACE.pod.DOMAIN.
    let host = match address.host.split_once('.') {
        Some((ip, _)) if address.host.contains(".pod.") => &ip.replace('-', "."),
        _ => address.host,
    };
    let shares_a_port = |own: &Address<'_>| {
        own.ports.is_empty()
            || address.ports.is_empty()
            || own.ports.iter().any(|port| address.ports.contains(port))
    };
    ips.iter().any(|own| own.host == host && shares_a_port(own))
        || service_of_host(host)
            .and_then(|(namespace, name)| site.objects.get(Kind::Service, &namespace, &name))
            .is_some_and(|service| server.is_behind(service))
}

/// Each object that could be an alias, with where it leads and how to remove it.
fn candidates<'a>(site: &Site<'a>) -> Vec<(&'a Object, Vec<Address<'a>>, &'static str)> {
    let objects = site.objects;
    let any_port = |host| vec![Address { host, ports: Vec::new() }];
    let mut all = Vec::new();
    for service in objects.all(Kind::Service).iter().filter(|service| service.has("spec.externalName")) {
        let fix = "Delete it, and use the server's own Service.";
        all.push((service, any_port(service.text("spec.externalName")), fix));
    }
    for slice in objects.all(Kind::EndpointSlice) {
        let fix = "Delete it, or the Endpoints object that it copies, and give its Service a selector.";
        all.push((slice, slice_addresses(slice).collect(), fix));
    }
    for entry in objects.all(Kind::ServiceEntry) {
        let fix = "Delete it, or keep it from the gateway with exportTo: [\".\"].";
        all.push((entry, service_entry_addresses(entry), fix));
    }
    for entry in objects.all(Kind::WorkloadEntry) {
        all.push((entry, vec![workload_address(entry.at("spec"), &[])], "Delete it."));
    }
    for backend in objects.all(Kind::Backend) {
        let address = |endpoint: &'a Value| Address {
            host: endpoint.text_or("ip.address", endpoint.text("fqdn.hostname")),
            ports: endpoint.number("ip.port").into_iter().collect(),
        };
        let addresses = backend.items("spec.endpoints").iter().map(address).collect();
        all.push((backend, addresses, "Delete it, and route to the server's own Service."));
    }
    all
}

/// The address of a WorkloadEntry, or of one of a ServiceEntry's endpoints.
fn workload_address<'a>(workload: &'a Value, default_ports: &[u64]) -> Address<'a> {
    let own = workload.members("ports").filter_map(|(_, port)| port.as_u64());
    Address { host: workload.text("address"), ports: own.chain(default_ports.iter().copied()).collect() }
}

fn service_entry_addresses(entry: &Object) -> Vec<Address<'_>> {
    let ports = entry.items("spec.ports").iter();
    let ports: Vec<_> =
        ports.filter_map(|port| port.number("targetPort").or(port.number("number"))).collect();
    match entry.items("spec.endpoints") {
        [] if entry.text("spec.resolution").contains("DNS") => {
            entry.texts("spec.hosts").into_iter().map(|host| Address { host, ports: ports.clone() }).collect()
        }
        endpoints => endpoints.iter().map(|endpoint| workload_address(endpoint, &ports)).collect(),
    }
}

/// Whether an object leads to a server although it names none of the server's addresses.
fn leads_without_address(object: &Object, server: &Server<'_>) -> bool {
    let labels = object.at("spec.workloadSelector.labels");
    match object.kind {
        Kind::Backend => object.text("spec.type") == "DynamicResolver",
        Kind::ServiceEntry if object.text("spec.resolution") == "DYNAMIC_DNS" => {
            let host = format!("{}.{}.svc.cluster.local", server.object.name, server.object.namespace);
            object.texts("spec.hosts").iter().any(|glob| glob_matches(glob, &host))
        }
        Kind::ServiceEntry if !is_empty(labels) && object.namespace == server.object.namespace => {
            server.pods.iter().any(|pod| has_labels(pod.labels(), labels))
        }
        _ => false,
    }
}

/// Whether a proxy that governs the server could use the object as an ungoverned way to it.
fn is_usable(site: &Site<'_>, object: &Object, server: &Server<'_>) -> bool {
    let mut governors = site.governors(server).into_iter();
    match object.kind {
        Kind::Service => !server.services.contains(&object),
        // A slice of a Service that selects the server's pods only repeats what that Service says.
        Kind::EndpointSlice => {
            let owner = object.label("kubernetes.io/service-name").unwrap_or_default();
            let owner = site.objects.get(Kind::Service, &object.namespace, owner);
            owner.is_some_and(|service| !server.is_behind(service))
        }
        Kind::ServiceEntry => governors.filter(|proxy| proxy.is_istio()).any(|proxy| {
            let places = object.texts("spec.exportTo");
            let home = proxy.plugin.namespace.as_str();
            let reaches =
                |place: &&str| *place == "*" || *place == home || (*place == "." && object.namespace == home);
            places.is_empty() || places.iter().any(reaches)
        }),
        Kind::WorkloadEntry => governors.any(|proxy| proxy.is_istio()),
        _ => governors.any(|proxy| !proxy.is_istio()),
    }
}

pub fn aliases(site: &Site<'_>, findings: &mut Findings) {
    let servers: Vec<_> = site.behind_gateways().map(|server| (server, ips_of(site, server))).collect();
    for (object, addresses, fix) in candidates(site) {
        for (server, ips) in &servers {
            let through = match addresses.iter().find(|address| leads_to(site, address, server, ips)) {
                Some(address) => format!(" at {}", address.host),
                None if leads_without_address(object, server) => String::new(),
                None => continue,
            };
            if is_usable(site, object, server) {
                let message = format!(
                    "it leads to {}{through}, under a name that its policy does not cover",
                    server.object
                );
                findings.fail(object, message, fix);
            }
        }
    }
}

pub fn services(site: &Site<'_>, findings: &mut Findings) {
    services_of_other_servers(site, findings);
    services_of_no_server(site, findings);
}

/// Outside a gateway's `namespaces`, a Service that has no MCPServer passes unjudged, whichever pods it selects.
fn services_of_no_server(site: &Site<'_>, findings: &mut Findings) {
    let routes = routes::all(site.objects);
    for server in site.behind_gateways().filter(|server| site.lets_undeclared_services_pass(server)) {
        let is_on_istio = site.governors(server).iter().any(|proxy| proxy.is_istio());
        for route in &routes {
            // Envoy Gateway's route of the server's name gives it Services, and so does the setting `servers` on Istio.
            let is_given = |service| {
                server.services.contains(service) && (is_on_istio || route.object.id() == server.object.id())
            };
            let mut backends = route.rules.iter().flat_map(|rule| &rule.backends);
            let unjudged = backends.find(|service| {
                server.is_behind(service)
                    && !is_claimed(site.objects, &service.namespace, &service.name)
                    && !is_given(service)
            });
            if let Some(service) = unjudged {
                findings.fail(
                    service,
                    format!(
                        "it selects the pods of {}, and {} leads to it unjudged",
                        server.object, route.object
                    ),
                    format!("Add {} to that server's spec.services.", service.name),
                );
            }
        }
    }
}

fn services_of_other_servers(site: &Site<'_>, findings: &mut Findings) {
    let created =
        |service: &Object| (service.text("metadata.creationTimestamp").to_owned(), service.name.clone());
    for server in site.behind_gateways() {
        let neighbours =
            site.servers.iter().filter(|other| other.object.namespace == server.object.namespace);
        for other in neighbours.filter(|other| other.object != server.object) {
            let others_own = other.services.iter().filter(|one| !server.services.contains(one));
            for service in others_own.filter(|one| server.is_behind(one)) {
                // Where each of two Services selects the other's pods, only the newer is reported.
                let is_newer = |own: &&Object| other.is_behind(own) && created(own) > created(service);
                if other.guard == Guard::Gateway && server.services.iter().any(is_newer) {
                    continue;
                }
                findings.fail(
                    service,
                    format!("it selects the pods of {}, but calls through it are judged as {}", server.object, other.object),
                    "Change its selector, or make it the first server's by listing it in that server's spec.services alone.",
                );
            }
        }
    }
}
