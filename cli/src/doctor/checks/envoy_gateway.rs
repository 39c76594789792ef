//! The checks of Envoy Gateway's own settings.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::doctor::json::{Json, mentions};
use crate::doctor::model::envoy_proxy::EffectiveProxy;
use crate::doctor::model::objects::{Kind, Object};
use crate::doctor::model::proxy::{Proxy, ProxyKind};
use crate::doctor::model::routes::parent_gateway;
use crate::doctor::model::site::Site;
use crate::doctor::report::Findings;

/// The stat name from which the filter reads a cluster's backends.
const STAT_NAME: &str =
    "%ROUTE_KIND%/%ROUTE_NAMESPACE%/%ROUTE_NAME%/rule/%ROUTE_RULE_NUMBER%/backends/%BACKEND_REFS%";
const WASM: &str = "envoy.filters.http.wasm";
/// The filters that Envoy Gateway puts after Wasm, by what follows `envoy.filters.http.`.
const LATER_FILTERS: [&str; 12] = [
    "dynamic_modules",
    "geoip",
    "rbac",
    "local_ratelimit",
    "ratelimit",
    "bandwidth_limit",
    "grpc_web",
    "grpc_stats",
    "credential_injector",
    "compressor",
    "dynamic_forward_proxy",
    "router",
];

/// Each proxy whose Gateway exists, with that Gateway.
fn gateways<'s, 'a>(site: &'s Site<'a>) -> impl Iterator<Item = (&'s Proxy<'a>, &'a Object)> {
    site.proxies_of(ProxyKind::EnvoyGateway).filter_map(|proxy| Some((proxy, proxy.gateway?)))
}

fn patch_command(object: &Object, spec: Value) -> String {
    let Object { kind, namespace, name, .. } = object;
    let kind = kind.to_string().to_lowercase();
    format!("kubectl -n {namespace} patch {kind} {name} --type merge -p '{}'", json!({"spec": spec}))
}

pub fn stat_name(site: &Site<'_>, findings: &mut Findings) {
    for (proxy, gateway) in gateways(site) {
        let effective = EffectiveProxy::of(site.objects, gateway);
        if let Some(missing) = &effective.missing {
            let message =
                format!("its EnvoyProxy {missing} does not exist, so Envoy Gateway runs no proxy for it");
            findings.fail(gateway, message, "Create that EnvoyProxy, or remove the parametersRef.");
            continue;
        }
        if effective.field("telemetry.metrics.clusterStatName").is_some_and(|(_, name)| name == STAT_NAME) {
            continue;
        }
        let effect = "so the filter cannot see the backends of routes";
        match effective.most_specific() {
            Some(envoy_proxy) => findings.fail(
                envoy_proxy,
                format!("it is in effect for {gateway} and lacks toolgate's clusterStatName, {effect}"),
                patch_command(envoy_proxy, json!({"telemetry": {"metrics": {"clusterStatName": STAT_NAME}}})),
            ),
            None => {
                let ours = json!({"group": "gateway.envoyproxy.io", "kind": "EnvoyProxy", "name": proxy.plugin.name});
                let fix = patch_command(gateway, json!({"infrastructure": {"parametersRef": ours}}));
                findings.fail(gateway, format!("it refers to no EnvoyProxy, {effect}"), fix);
            }
        }
    }
}

pub fn programmed(site: &Site<'_>, findings: &mut Findings) {
    for (proxy, _) in gateways(site) {
        let Some(patches) = proxy.patches(site.objects) else {
            findings.skip(proxy.plugin, "it has no EnvoyPatchPolicy", "");
            continue;
        };
        let conditions: Vec<_> = patches
            .items("status.ancestors")
            .iter()
            .flat_map(|ancestor| ancestor.items("conditions"))
            .collect();
        let is_programmed = |condition: &&Value| {
            condition.text("type") == "Programmed"
                && condition.number("observedGeneration") >= patches.number("metadata.generation")
        };
        match conditions.iter().find(|condition| condition.text("status") == "False") {
            Some(condition) if condition.text("reason") == "Disabled" => findings.fail(
                patches,
                "patch policies are disabled in Envoy Gateway",
                "Set config.envoyGateway.extensionApis.enableEnvoyPatchPolicy to true in Envoy Gateway's chart, and \
                 restart its controller.",
            ),
            Some(condition) => findings.fail(
                patches,
                format!("it is not {}: {}", condition.text("type"), condition.text("message")),
                "Upgrade toolgate's chart, so that it reads the Gateway's listeners again, or correct the proxy's \
                 `listeners`.",
            ),
            None if conditions.iter().any(is_programmed) => {}
            None => findings.fail(
                patches,
                "Envoy Gateway has not reported its current version as Programmed",
                "Check that Envoy Gateway runs, with extensionApis.enableEnvoyPatchPolicy set to true.",
            ),
        }
    }
}

pub fn listeners(site: &Site<'_>, findings: &mut Findings) {
    for (proxy, gateway) in gateways(site) {
        let patches = proxy.patches(site.objects).map_or(&[][..], |policy| policy.items("spec.jsonPatches"));
        let is_patched = |name: &str| {
            patches.iter().any(|patch| patch.text("name") == name && mentions(patch, "toolgate.route-guard"))
        };
        let sets = site.objects.all(Kind::ListenerSet).iter();
        let sets =
            sets.filter(|set| parent_gateway(site.objects, set, set.at("spec.parentRef")) == Some(gateway));
        // Listeners that share a port are one listener in Envoy, which is named after the first or after the port.
        let mut first_on_port = BTreeMap::new();
        for owner in [gateway].into_iter().chain(sets) {
            let prefix = if owner == gateway { String::new() } else { format!("{}/", owner.id()) };
            for listener in
                owner.items("spec.listeners").iter().filter(|one| one.text("protocol").starts_with("HTTP"))
            {
                let port = listener.number("port").unwrap_or(0);
                first_on_port.entry(port).or_insert((owner, format!("{prefix}{}", listener.text("name"))));
            }
        }
        for (port, (owner, name)) in first_on_port {
            if !is_patched(&format!("{}/{name}", gateway.id())) && !is_patched(&format!("tcp-{port}")) {
                findings.fail(
                    owner,
                    format!("the listener {name} on port {port} has none of toolgate's patches"),
                    format!(
                        "Upgrade toolgate's chart. If the proxy has `listeners`, add {name} there first."
                    ),
                );
            }
        }
    }
}

pub fn merge_gateways(site: &Site<'_>, findings: &mut Findings) {
    for (_, gateway) in gateways(site) {
        if let Some((holder, Value::Bool(true))) =
            EffectiveProxy::of(site.objects, gateway).field("mergeGateways")
        {
            findings.fail(
                holder,
                format!("it sets mergeGateways for {gateway}, and toolgate's patches do not apply to a merged proxy"),
                "Give the Gateway a GatewayClass without that setting.",
            );
        }
    }
}

pub fn order(site: &Site<'_>, findings: &mut Findings) {
    let is_later = |name: &str| {
        name.strip_prefix("envoy.filters.http.").is_some_and(|name| LATER_FILTERS.contains(&name))
    };
    let is_earlier = |name: &str| name != WASM && !is_later(name);
    for (_, gateway) in gateways(site) {
        let effective = EffectiveProxy::of(site.objects, gateway);
        let Some((holder, Value::Array(entries))) = effective.field("filterOrder") else { continue };
        for entry in entries {
            let (name, side) = (entry.text("name"), if entry.has("before") { "before" } else { "after" });
            let other = entry.text(side);
            // ext_proc is the last of the filters that come before Wasm.
            let wasm_moves_ahead = name == WASM
                && is_earlier(other)
                && (side, other) != ("after", "envoy.filters.http.ext_proc");
            let other_moves_behind =
                is_earlier(name) && (is_later(other) || (side, other) == ("after", WASM));
            if wasm_moves_ahead || other_moves_behind {
                findings.fail(
                    holder,
                    format!(
                        "its filterOrder puts {name} {side} {other}, so a call can change after it was judged"
                    ),
                    "Remove that entry of filterOrder.",
                );
            }
        }
    }
}
