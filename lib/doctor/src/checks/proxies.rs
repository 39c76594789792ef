//! The checks that every kind of proxy gets.

use toolgate_filter::settings::TOKEN_VARIABLE;

use crate::json::{Json, mentions};
use crate::model::objects::Object;
use crate::model::proxy::{Proxy, ProxyKind, targets};
use crate::model::site::Site;
use crate::report::{Findings, Status};

const RESTORE: &str =
    "Upgrade the chart with this proxy in `proxies`, or apply its current file from envoy/.";

pub fn target(site: &Site<'_>, findings: &mut Findings) {
    for proxy in &site.proxies {
        let plugin = proxy.plugin;
        match (proxy.gateway_name, proxy.gateway) {
            (Some(name), None) => findings.fail(
                plugin,
                format!("the Gateway {}/{name} that it names does not exist", plugin.namespace),
                "Create the Gateway, or correct the proxy's name and namespace in the chart's value `proxies`.",
            ),
            (_, Some(gateway)) if proxy.pods.is_empty() => findings.fail(
                gateway,
                "it has no running pod",
                format!("Read its status: kubectl -n {} describe gateway {}", gateway.namespace, gateway.name),
            ),
            _ if proxy.pods.is_empty() => findings.fail(
                plugin,
                format!("no running pod has its labels {}", proxy.pod_labels),
                "Set the proxy's `selector` in the chart's value `proxies` to the labels of its pods.",
            ),
            _ => {}
        }
    }
}

pub fn plugin(site: &Site<'_>, findings: &mut Findings) {
    for (position, proxy) in site.proxies.iter().enumerate() {
        let plugin = proxy.plugin;
        let module = proxy.module;
        match &proxy.settings.parsed {
            Err(cause) => findings.fail(
                plugin,
                format!("the filter refuses its settings: {cause}"),
                "Correct the proxy's `settings`. docs/reference/filter.md lists them.",
            ),
            Ok(settings) => {
                if !settings.refuse_unnamed && settings.governed.namespaces.is_some() && !proxy.is_sidecar() {
                    let message =
                        "refuseUnnamed is off, so a destination that the filter cannot name passes unjudged";
                    let fix = "Turn it on, and list what must pass in unnamedExceptions.";
                    findings.warn(plugin, message, fix);
                }
                if !settings.bind_mcp_sessions {
                    let message = "bindMcpSessions is off, so one caller can use another's MCP session";
                    findings.warn(plugin, message, "Remove it from the proxy's `settings`.");
                }
            }
        }
        let is_a_plain_url =
            module.text("url").starts_with("http://") || module.text("code.http.url").starts_with("http://");
        if is_a_plain_url && module.text("sha256").is_empty() && module.text("code.http.sha256").is_empty() {
            findings.fail(plugin, "it fetches the module over plain HTTP, and checks no checksum", RESTORE);
        }
        if module.is_true("failOpen") || module.text("failStrategy") == "FAIL_OPEN" {
            findings.fail(plugin, "it fails open, so calls pass unjudged while the module is down", RESTORE);
        }
        if mentions(module, &"0".repeat(64)) {
            let fix = "Put in the output of `policy-sync module --sha256`.";
            findings.fail(plugin, "its checksum is still the placeholder, which no module matches", fix);
        }
        if proxy.kind == ProxyKind::IstioGateway && module.text("phase") != "AUTHZ" {
            let message = "its phase is not AUTHZ, the one between Istio's JWT filter and its RBAC filter";
            findings.warn(plugin, message, RESTORE);
        }
        if let Some(section) = targets(plugin).find_map(|target| target.at("sectionName").as_str()) {
            findings.fail(plugin, format!("it covers only the listener {section}"), "Remove sectionName.");
        }
        plugin_status(proxy, findings);
        let is_same_proxy = |other: &&Proxy<'_>| {
            other.plugin != plugin
                && ((other.gateway.is_some() && other.gateway == proxy.gateway)
                    || other.pods.iter().any(|pod| proxy.pods.contains(pod)))
        };
        // Two servers in one pod each have a plugin of their own, for their own port.
        if let Some(other) = site.proxies.iter().take(position).find(is_same_proxy)
            && other.settings.server == proxy.settings.server
        {
            let message = format!("{} attaches toolgate to the same proxy", other.plugin);
            findings.fail(plugin, message, "Delete one of the two, with its patches.");
        }
    }
}

fn plugin_status(proxy: &Proxy<'_>, findings: &mut Findings) {
    let plugin = proxy.plugin;
    let mut conditions = plugin.policy_conditions().chain(plugin.items("status.conditions"));
    match conditions.find(|condition| condition.text("type") == "Accepted") {
        Some(condition) if condition.text("status") == "False" => findings.fail(
            plugin,
            format!("it is not accepted: {}", condition.text("message")),
            "Remove that cause. If it is the module, check the chart's value `module`.",
        ),
        // Istio writes no status unless it is set up to.
        None if !proxy.is_istio() && proxy.gateway.is_some() => findings.fail(
            plugin,
            "Envoy Gateway has written no status for it",
            "Check that Envoy Gateway runs, and that the Gateway has its class.",
        ),
        _ => {}
    }
}

pub fn patches(site: &Site<'_>, findings: &mut Findings) {
    for proxy in &site.proxies {
        let Some(patches) = proxy.patches(site.objects) else {
            let kind = if proxy.is_istio() { "EnvoyFilter" } else { "EnvoyPatchPolicy" };
            findings.fail(proxy.plugin, format!("there is no {kind} of the same name"), RESTORE);
            continue;
        };
        if !applies_to(patches, proxy) {
            findings.fail(patches, format!("it does not select the proxy of {}", proxy.plugin), RESTORE);
        }
        let mut require = |status, name, part| {
            if !mentions(patches.at("spec"), name) {
                findings.add(status, patches, format!("it does not add {part}"), RESTORE);
            }
        };
        if proxy.is_sidecar() {
            require(Status::Failed, "toolgate.refuse-tcp", "the filter that refuses plain TCP");
        } else {
            require(Status::Failed, "toolgate.route-guard", "the route guard");
        }
        if proxy.settings.is_buffered() {
            require(Status::Failed, "envoy.filters.http.buffer", "the buffer filter");
        }
        if proxy.is_istio() {
            require(Status::Failed, "envoy.filters.http.cors", "the CORS filter before toolgate's");
        } else {
            require(Status::Failed, "toolgate.current-route", "the filter before toolgate's");
        }
        require(Status::Warning, "wasm.toolgate.audit", "the audit log");
    }
}

fn applies_to(patches: &Object, proxy: &Proxy<'_>) -> bool {
    if proxy.is_istio() {
        proxy.is_target_of(patches)
    } else {
        targets(patches).any(|target| Some(target.text("name")) == proxy.gateway_name)
    }
}

pub fn policy_sync(site: &Site<'_>, findings: &mut Findings) {
    for proxy in &site.proxies {
        let cluster = proxy.settings.sync_cluster();
        match proxy.settings.sync_host() {
            Some(host) if site.install_at(host).is_none() => findings.fail(
                proxy.plugin,
                format!("it polls {host}, which is no policy-sync of this cluster"),
                "Correct policySync.cluster and policySync.authority, or attach the proxy with the chart.",
            ),
            Some(_) => {}
            None => findings.skip(
                proxy.plugin,
                format!("the cluster `{cluster}` does not say which policy-sync it leads to"),
                "Use --admin to see whether the proxy has a policy.",
            ),
        }
        if proxy.settings.token().is_some() {
            continue;
        }
        if !mentions(proxy.module, TOKEN_VARIABLE) {
            let message =
                format!("it has no policySync.token, and does not ask for the variable {TOKEN_VARIABLE}");
            findings.fail(proxy.plugin, message, RESTORE);
        }
        for pod in proxy.pods.iter().filter(|pod| lacks_token(pod)) {
            let fix = "Give the proxy's container that variable, from the Secret of token.existingSecret.";
            findings.fail(pod, format!("its proxy has no variable {TOKEN_VARIABLE}"), fix);
        }
    }
}

/// The variables that `envFrom` brings are not known, so they may include the token.
fn lacks_token(pod: &Object) -> bool {
    let container = pod.container("istio-proxy").or(pod.container("envoy"));
    container.is_some_and(|one| !mentions(one.at("env"), TOKEN_VARIABLE) && one.items("envFrom").is_empty())
}
