//! The checks of Envoy Gateway's own settings.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::json::{Json, mentions};
use crate::model::envoy_proxy::EffectiveProxy;
use crate::model::objects::{Kind, Object};
use crate::model::proxy::{Proxy, ProxyKind};
use crate::model::routes::parent_gateway;
use crate::model::site::Site;
use crate::report::Findings;

/// The stat name from which the filter reads a cluster's backends.
const STAT_NAME: &str =
    "%ROUTE_KIND%/%ROUTE_NAMESPACE%/%ROUTE_NAME%/rule/%ROUTE_RULE_NUMBER%/backends/%BACKEND_REFS%";
const LISTENER: &str = "type.googleapis.com/envoy.config.listener.v3.Listener/";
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

/// What a patch policy's condition says that Envoy does not have, each as `TYPE/NAME`.
fn not_found(condition: &Value) -> impl Iterator<Item = &str> {
    let listed = condition.text("message").strip_prefix("Unable to find xds resources: ");
    listed.into_iter().flat_map(|names| names.split(','))
}

pub fn programmed(site: &Site<'_>, findings: &mut Findings) {
    for (proxy, _) in gateways(site) {
        let Some(patches) = proxy.patches(site.objects) else {
            findings.skip(proxy.plugin, "it has no EnvoyPatchPolicy", "");
            continue;
        };
        let conditions: Vec<_> = patches.policy_conditions().collect();
        let is_programmed = |condition: &&Value| {
            condition.text("type") == "Programmed"
                && condition.number("observedGeneration") >= patches.number("metadata.generation")
        };
        // A listener may be patched under another name, which `listeners` checks.
        let lacks_only_listeners = |condition: &&&Value| {
            condition.text("reason") == "ResourceNotFound"
                && not_found(condition).all(|name| name.starts_with(LISTENER))
        };
        let is_a_failure =
            |condition: &&&Value| condition.text("status") == "False" && !lacks_only_listeners(condition);
        match conditions.iter().find(is_a_failure) {
            Some(condition) if condition.text("reason") == "Disabled" => findings.fail(
                patches,
                "patch policies are disabled in Envoy Gateway",
                "Set config.envoyGateway.extensionApis.enableEnvoyPatchPolicy to true in Envoy Gateway's chart, and \
                 restart its controller.",
            ),
            Some(condition) => findings.fail(
                patches,
                format!("it is not {}: {}", condition.text("type"), condition.text("message")),
                "Upgrade toolgate's chart, which restores the patches.",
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
        let policies = proxy.all_patches(site.objects);
        let patches: Vec<_> = policies.iter().flat_map(|policy| policy.items("spec.jsonPatches")).collect();
        let absent: Vec<_> =
            policies.into_iter().flat_map(Object::policy_conditions).flat_map(not_found).collect();
        let is_patched = |name: &str| {
            patches.iter().any(|patch| patch.text("name") == name && mentions(patch, "toolgate.route-guard"))
                && !absent.iter().any(|absent| absent.strip_prefix(LISTENER) == Some(name))
        };
        let sets = site.objects.all(Kind::ListenerSet).iter();
        let sets =
            sets.filter(|set| parent_gateway(site.objects, set, set.at("spec.parentRef")) == Some(gateway));
        // Listeners that share a port are one listener in Envoy, which is named after one of them or after the port.
        let mut on_port = BTreeMap::<_, Vec<_>>::new();
        for owner in [gateway].into_iter().chain(sets) {
            let prefix = if owner == gateway { String::new() } else { format!("{}/", owner.id()) };
            let listeners = owner.items("spec.listeners").iter();
            for listener in listeners.filter(|one| one.text("protocol").starts_with("HTTP")) {
                let port = listener.number("port").unwrap_or(0);
                on_port.entry(port).or_default().push((owner, format!("{prefix}{}", listener.text("name"))));
            }
        }
        for (port, listeners) in on_port {
            let names = listeners.iter().map(|(_, name)| format!("{}/{name}", gateway.id()));
            let has_patches = names.chain([format!("tcp-{port}")]).any(|name| is_patched(&name));
            if let Some((owner, name)) = listeners.first().filter(|_| !has_patches) {
                let names: Vec<_> = listeners.iter().map(|(_, name)| name.as_str()).collect();
                findings.fail(
                    owner,
                    format!(
                        "the listener {name} on port {port} has none of toolgate's patches, or is not ready"
                    ),
                    format!(
                        "Upgrade toolgate's chart, with `listeners: [{}, tcp-{port}]` among the proxy's own.",
                        names.join(", ")
                    ),
                );
            }
        }
    }
}

pub fn merge_gateways(site: &Site<'_>, findings: &mut Findings) {
    for (_, gateway) in gateways(site) {
        let effective = EffectiveProxy::of(site.objects, gateway);
        if let Some((holder, Value::Bool(true))) = effective.field("mergeGateways") {
            findings.fail(
                holder,
                format!("it sets mergeGateways for {gateway}, and toolgate's patches do not apply to a merged proxy"),
                "Give the Gateway a GatewayClass whose EnvoyProxy has `mergeGateways: false`.",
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
            let name = entry.text("name");
            let side = if entry.has("before") { "before" } else { "after" };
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
