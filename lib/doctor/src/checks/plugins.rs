//! Finds other code and patches in a proxy that has the filter, and objects that can read policy-sync's token.

use serde_json::Value;
use toolgate_filter::settings::TOKEN_VARIABLE;

use crate::json::{Json, mentions, selects};
use crate::model::objects::{Kind, Object};
use crate::model::proxy::{Proxy, targets};
use crate::model::routes::{self, Route, parent_gateway};
use crate::model::site::Site;
use crate::report::Findings;

/// The kinds that put code or patches into a proxy.
const EXTENSIONS: [Kind; 6] = [
    Kind::WasmPlugin,
    Kind::TrafficExtension,
    Kind::EnvoyFilter,
    Kind::ExtensionPolicy,
    Kind::PatchPolicy,
    Kind::SecurityPolicy,
];
const REVIEW: &str = "Delete it, unless an admin put it there and knows what it does.";

fn is_ours(site: &Site<'_>, object: &Object) -> bool {
    let mut proxies = site.proxies.iter();
    proxies.any(|proxy| proxy.plugin == object || proxy.all_patches(site.objects).contains(&object))
}

/// Whether a policy of Envoy Gateway is for the proxy's Gateway, or for one of that Gateway's routes.
fn is_attached(site: &Site<'_>, routes: &[Route<'_>], policy: &Object, proxy: &Proxy<'_>) -> bool {
    let Some(gateway) = proxy.gateway.filter(|_| !proxy.is_istio()) else { return false };
    let is_target = |object: &Object| {
        let has_kind = |target: &Value| target.text("kind") == object.kind.to_string();
        let is_beside = object.namespace == policy.namespace;
        let is_selected = |selector: &Value| {
            has_kind(selector)
                && selects(selector, object.labels())
                && (is_beside || selector.has("namespaces"))
        };
        (is_beside && targets(policy).any(|target| has_kind(target) && target.text("name") == object.name))
            || policy.items("spec.targetSelectors").iter().any(is_selected)
    };
    is_target(gateway)
        || targets(policy).any(|target| parent_gateway(site.objects, policy, target) == Some(gateway))
        || routes.iter().any(|route| route.gateways.contains(&gateway) && is_target(route.object))
}

/// Whether an EnvoyFilter or an EnvoyPatchPolicy takes out or replaces one of toolgate's filters.
fn removes_ours(patches: &Object, proxy: &Proxy<'_>) -> bool {
    let plugin = proxy.plugin;
    let names = ["toolgate".to_owned(), plugin.id(), format!("{}.{}", plugin.namespace, plugin.name)];
    let mut all = patches.items("spec.configPatches").iter().chain(patches.items("spec.jsonPatches"));
    all.any(|patch| {
        let operation = patch.text_or("patch.operation", patch.text("operation.op")).to_ascii_lowercase();
        let subject = [patch.at("match"), patch.at("operation.jsonPath")];
        ["remove", "replace", "move"].contains(&operation.as_str())
            && names.iter().any(|name| subject.iter().any(|part| mentions(part, name)))
    })
}

/// Whether an Istio plugin or EnvoyFilter is only for a sidecar's own outgoing calls.
fn is_outbound_only(object: &Object) -> bool {
    let mut sides: Vec<_> =
        object.items("spec.configPatches").iter().map(|patch| patch.text("match.context")).collect();
    sides.extend(object.items("spec.match").iter().map(|entry| entry.text("mode")));
    !sides.is_empty() && sides.iter().all(|side| ["SIDECAR_OUTBOUND", "CLIENT"].contains(side))
}

/// Whether a SecurityPolicy can change a request's headers and then its route, before the filter sees it.
fn recomputes_route(policy: &Object) -> bool {
    let mut parts = policy.items("spec.jwt.providers").iter().chain([policy.at("spec.extAuth")]);
    parts.any(|part| part.is_true("recomputeRoute"))
}

pub fn others(site: &Site<'_>, findings: &mut Findings) {
    let routes = routes::all(site.objects);
    for object in EXTENSIONS.into_iter().flat_map(|kind| site.objects.all(kind)) {
        let modules = ["spec.wasm", "spec.lua", "spec.dynamicModule", "spec.extProc"]
            .map(|path| object.items(path).len());
        let own_modules = usize::from(is_ours(site, object));
        let runs_in = |proxy: &&Proxy<'_>| match object.kind {
            Kind::ExtensionPolicy => {
                modules.iter().sum::<usize>() > own_modules && is_attached(site, &routes, object, proxy)
            }
            // The Gateway's own namespace is the admin's.
            Kind::SecurityPolicy => {
                recomputes_route(object)
                    && object.namespace != proxy.plugin.namespace
                    && is_attached(site, &routes, object, proxy)
            }
            _ if own_modules > 0 => false,
            Kind::PatchPolicy => is_attached(site, &routes, object, proxy),
            _ => proxy.is_target_of(object) && !(proxy.is_sidecar() && is_outbound_only(object)),
        };
        let proxies: Vec<_> = site.proxies.iter().filter(runs_in).collect();
        if let Some(proxy) = proxies.iter().find(|proxy| removes_ours(object, proxy)) {
            let message = format!("it removes or replaces a filter of {}", proxy.plugin);
            findings.fail(object, message, "Delete it.");
        } else if let Some(proxy) = proxies.first() {
            let message = format!(
                "it acts in the proxy of {}, where it could turn the filter off or change a call around it",
                proxy.plugin
            );
            findings.warn(object, message, REVIEW);
        }
    }
}

pub fn token(site: &Site<'_>, findings: &mut Findings) {
    let kinds = [
        Kind::VirtualService,
        Kind::HttpRoute,
        Kind::GrpcRoute,
        Kind::BackendTrafficPolicy,
        Kind::ClientTrafficPolicy,
        Kind::RouteFilter,
        Kind::EnvoyProxy,
    ];
    for object in kinds.into_iter().chain(EXTENSIONS).flat_map(|kind| site.objects.all(kind)) {
        let is_toolgates = |part: &Value| site.proxies.iter().any(|proxy| std::ptr::eq(proxy.module, part));
        let parts: Vec<_> = match object.kind {
            // `provider` is where the variable is defined. A log format could read it.
            Kind::EnvoyProxy => vec![object.at("spec.telemetry")],
            Kind::ExtensionPolicy if is_ours(site, object) => {
                object.items("spec.wasm").iter().chain(object.items("spec.lua")).collect()
            }
            _ => vec![object.at("spec")],
        };
        if parts.into_iter().any(|part| !is_toolgates(part) && mentions(part, TOKEN_VARIABLE)) {
            findings.fail(
                object,
                format!("it names {TOKEN_VARIABLE}, with which its author can read every team's policy"),
                "Delete it. If any proxy has that variable, replace the token.",
            );
        }
    }
}
