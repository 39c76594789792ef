//! Checks the filters on each of Envoy's listeners and routes that leads to a governed server.

use serde_json::Value;

use super::Envoy;
use super::dump::{Chain, Dump, Plugin};
use crate::json::{Json, member, mentions};
use crate::report::Findings;

const GUARD: &str = "toolgate.route-guard";
const BUFFER: &str = "envoy.filters.http.buffer";
const RESTORE: &str =
    "Fix what the proxy-* and eg-* checks report, and look for another patch that changes this listener.";

/// One way from a filter chain to a governed server.
struct Way<'d> {
    chain: &'d Chain,
    route: &'d Value,
    cluster: &'d str,
    server: String,
    /// Where a filter can be turned on or off, with the most specific place first.
    levels: [&'d Value; 4],
}

/// A sidecar's outbound listeners carry the pod's own calls, which are judged where they arrive.
fn chains(dump: &Dump) -> impl Iterator<Item = &Chain> {
    dump.chains.iter().filter(|chain| chain.is_inbound || !dump.is_sidecar())
}

/// The clusters of a route's action or of a TCP proxy, each with the entry that names it.
fn clusters(action: &Value) -> impl Iterator<Item = (&Value, &str)> {
    let weighted = action.items("weighted_clusters.clusters").iter().map(|entry| (entry, entry.text("name")));
    weighted.chain(action.at("cluster").as_str().map(|name| (action, name)))
}

fn ways<'d>(envoy: &'d Envoy<'_>) -> Vec<Way<'d>> {
    let dump = envoy.dump();
    let mut all = Vec::new();
    for chain in chains(dump) {
        let config = dump.routes_of(chain);
        let fixed = chain.plugin.as_ref().and_then(|plugin| plugin.settings.server.as_ref());
        for host in config.items("virtual_hosts") {
            for route in host.items("routes") {
                for (entry, cluster) in clusters(route.at("route")) {
                    let server =
                        fixed.map(ToString::to_string).or_else(|| envoy.server_of_route(route, cluster));
                    if let Some(server) = server {
                        all.push(Way { chain, route, cluster, server, levels: [entry, route, host, config] });
                    }
                }
            }
        }
    }
    all
}

impl Way<'_> {
    fn is_off(&self, filter: &Value) -> bool {
        let mut overrides =
            self.levels.iter().map(|level| member(level.at("typed_per_filter_config"), filter.text("name")));
        // An RBACPerRoute replaces the guard's rules.
        let turns_off =
            |config: &Value| config.is_true("disabled") || config.text("@type").ends_with("RBACPerRoute");
        overrides.find(|config| !config.is_null()).map_or(filter.is_true("disabled"), turns_off)
    }

    fn route_name(&self) -> &str {
        self.route.text_or("name", self.cluster)
    }
}

fn place(envoy: &Envoy<'_>, listener: &str) -> String {
    format!("{}, listener {listener}", envoy.name)
}

pub fn filter(envoy: &Envoy<'_>, findings: &mut Findings) {
    let ways = ways(envoy);
    if ways.is_empty() && envoy.dump().plugins().next().is_none() {
        let fix = "Check that this is the admin address of a proxy in `proxies`, and read the proxy's log.";
        findings.fail(&envoy.name, "no listener has toolgate's filter", fix);
    }
    for (listener, details) in &envoy.dump().rejected {
        let message = format!("Envoy refused its last update, and runs an older one or none: {details}");
        findings.fail(place(envoy, listener), message, "Remove the cause that Envoy gives.");
    }
    for listener in &envoy.dump().warming {
        findings.warn(
            place(envoy, listener),
            "its last update is still waiting for a module or for routes, so Envoy runs an older one or none",
            "If this lasts, read the proxy's log, and restart the proxy's pod.",
        );
    }
    for way in &ways {
        let place = place(envoy, &way.chain.listener);
        let server = &way.server;
        let Some(plugin) = &way.chain.plugin else {
            if way.chain.http_filters.iter().any(|filter| mentions(filter, "wasm-default-deny")) {
                let fix = "Check the chart's value `module`, and read the log of the proxy's container.";
                let message = "Istio could not fetch the module, and refuses every request in its place";
                findings.fail(place, message, fix);
            } else {
                findings.fail(place, format!("it leads to {server} without toolgate's filter"), RESTORE);
            }
            continue;
        };
        if way.chain.http_filters.get(plugin.position).is_some_and(|filter| way.is_off(filter)) {
            let message =
                format!("the filter is disabled on the route {}, which leads to {server}", way.route_name());
            findings.fail(&place, message, RESTORE);
        }
        if plugin.fails_open {
            findings.fail(&place, "the filter fails open", "Make the plugin fail closed.");
        }
        let is_route_rule = way.cluster.starts_with("httproute/") || way.cluster.starts_with("grpcroute/");
        if is_route_rule && envoy.backends_in_stat_name(way.cluster).is_none() {
            let message = format!("the stat name of the cluster {} does not give its backends", way.cluster);
            findings.fail(&place, message, "Set clusterStatName, as the check eg-stat-name says.");
        }
    }
}

pub fn neighbours(envoy: &Envoy<'_>, findings: &mut Findings) {
    for way in ways(envoy) {
        let place = place(envoy, &way.chain.listener);
        let Some(plugin) = &way.chain.plugin else {
            findings.skip(place, "it does not have the filter", "");
            continue;
        };
        for fault in faults(&way, plugin) {
            findings.fail(&place, fault, RESTORE);
        }
    }
}

fn faults(way: &Way<'_>, plugin: &Plugin) -> Vec<String> {
    let (before, after) = way.chain.http_filters.split_at_checked(plugin.position).unwrap_or_default();
    let before: Vec<_> = before.iter().filter(|filter| !way.is_off(filter)).collect();
    let after: Vec<_> = after.iter().filter(|filter| !way.is_off(filter)).collect();
    let has = |filters: &[&Value], name: &str| filters.iter().any(|filter| filter.text("name") == name);
    let mut faults = Vec::new();
    if plugin.settings.is_buffered() && !has(&after, BUFFER) {
        faults.push("`buffered` is set, but no buffer filter follows toolgate's".to_owned());
    }
    // With the `server` setting the route does not matter.
    if plugin.settings.server.is_some() {
        return faults;
    }
    let previous = before.iter().map(|filter| filter.text("name")).rfind(|name| *name != "toolgate.backends");
    if !matches!(previous, Some("envoy.filters.http.cors" | "toolgate.current-route")) {
        faults.push(
            "the filter that makes Envoy work out the route does not come just before toolgate's".to_owned(),
        );
    }
    if way.cluster.contains("route/") && !has(&before, "toolgate.backends") {
        faults.push("the filter toolgate.backends does not come before toolgate's".to_owned());
    }
    let is_disabled_guard = |filter: &Value| filter.text("name") == GUARD && way.is_off(filter);
    match after.as_slice() {
        [earlier @ .., guard, _router] if guard.text("name") == GUARD => {
            // A gateway's guard reads what these two record.
            for name in ["toolgate.late-cluster", "toolgate.final-backends"] {
                if mentions(guard, "toolgate.backends") && !has(earlier, name) {
                    faults.push(format!("the filter {name} does not come before the route guard"));
                }
            }
        }
        [.., last, _router] if has(&after, GUARD) => {
            faults.push(format!("the filter {} comes after the route guard", last.text("name")));
        }
        _ if way.chain.http_filters.iter().any(is_disabled_guard) => {
            faults.push(format!("the route guard is disabled on the route {}", way.route_name()));
        }
        _ => faults.push("the route guard does not follow toolgate's filter".to_owned()),
    }
    faults
}

pub fn tcp(envoy: &Envoy<'_>, findings: &mut Findings) {
    for chain in chains(envoy.dump()) {
        let filters = &chain.network_filters;
        let refuser = filters.iter().find(|filter| filter.text("name") == "toolgate.refuse-tcp");
        let configs = filters.iter().map(|filter| filter.at("typed_config"));
        for (_, cluster) in configs.filter(|one| one.text("@type").ends_with("TcpProxy")).flat_map(clusters) {
            let is_refused = refuser.is_some_and(|refuser| !exempts(refuser, cluster));
            if let Some(server) = envoy.server_of_cluster(cluster).filter(|_| !is_refused) {
                findings.fail(
                    place(envoy, &chain.listener),
                    format!(
                        "it forwards connections to {server} past every HTTP filter, by the cluster {cluster}"
                    ),
                    "Remove the TCP or TLS route, or declare the Service's port with appProtocol: http.",
                );
            }
        }
    }
}

/// Whether a sidecar's filter that refuses plain TCP lets through the port of this cluster.
fn exempts(refuser: &Value, cluster: &str) -> bool {
    let mut permissions = refuser.items("typed_config.rules.policies.exempt-ports.permissions").iter();
    permissions.any(|one| cluster.starts_with(&format!("inbound|{}|", one.at("destination_port"))))
}
