//! A proxy that has toolgate's plugin, whether the chart attached it or somebody applied it by hand.

use serde_json::{Value, json};
use toolgate_policy::namespaces::Coverage;

use super::objects::{Kind, Object, Objects};
use super::plugin_settings::PluginSettings;
use super::service::live_pods;
use crate::json::{Json, has_labels, is_empty};

/// Istio applies what is in its root namespace to the whole mesh.
pub const ISTIO_ROOT: &str = "istio-system";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ProxyKind {
    IstioGateway,
    IstioSidecar,
    IstioWaypoint,
    EnvoyGateway,
}

pub struct Proxy<'a> {
    pub kind: ProxyKind,
    /// The WasmPlugin or EnvoyExtensionPolicy.
    pub plugin: &'a Object,
    /// The part of the plugin that describes toolgate's module.
    pub module: &'a Value,
    pub settings: PluginSettings,
    /// The Gateway that the plugin names, if it does not select pods by their labels.
    pub gateway_name: Option<&'a str>,
    pub gateway: Option<&'a Object>,
    pub pod_labels: Value,
    pub pods: Vec<&'a Object>,
}

/// The targets of a policy, in either of the two forms that the Gateway API has.
pub fn targets(policy: &Object) -> impl Iterator<Item = &Value> {
    let single = policy.at("spec.targetRef");
    policy.items("spec.targetRefs").iter().chain([single]).filter(|target| !target.is_null())
}

fn gateway_names(policy: &Object) -> Vec<&str> {
    let gateways = targets(policy).filter(|target| target.text("kind") == "Gateway");
    gateways.map(|target| target.text("name")).collect()
}

impl<'a> Proxy<'a> {
    /// A plugin that names several Gateways gives one proxy for each.
    pub fn all(objects: &'a Objects) -> Vec<Self> {
        let mut all = Vec::new();
        for plugin in objects.all(Kind::WasmPlugin) {
            let names = gateway_names(plugin);
            if names.is_empty() {
                all.extend(Self::of_istio(objects, plugin, None));
            }
            all.extend(names.into_iter().filter_map(|name| Self::of_istio(objects, plugin, Some(name))));
        }
        for plugin in objects.all(Kind::ExtensionPolicy) {
            let names = gateway_names(plugin).into_iter();
            all.extend(names.filter_map(|name| Self::of_envoy_gateway(objects, plugin, name)));
        }
        all
    }

    fn of_istio(objects: &'a Objects, plugin: &'a Object, gateway_name: Option<&'a str>) -> Option<Self> {
        let settings = PluginSettings::read(plugin.at("spec.pluginConfig"))?;
        let gateway = gateway_name.and_then(|name| objects.get(Kind::Gateway, &plugin.namespace, name));
        let is_waypoint = plugin.label("toolgate/proxy-kind") == Some("istio-waypoint")
            || settings.json.text("peerIdentity") == "istio"
            || gateway.is_some_and(|gateway| gateway.text("spec.gatewayClassName").contains("waypoint"));
        let kind = match gateway_name {
            _ if is_waypoint => ProxyKind::IstioWaypoint,
            None if settings.json.has("server") => ProxyKind::IstioSidecar,
            _ => ProxyKind::IstioGateway,
        };
        let pod_labels = match gateway_name {
            Some(name) => labels_of_gateway(name),
            None => plugin.at("spec.selector.matchLabels").clone(),
        };
        let candidates = if gateway_name.is_none() && plugin.namespace == ISTIO_ROOT {
            objects.all(Kind::Pod)
        } else {
            objects.within(Kind::Pod, &plugin.namespace)
        };
        let pods = live_pods(candidates, &pod_labels);
        let module = plugin.at("spec");
        Some(Self { kind, plugin, module, settings, gateway_name, gateway, pod_labels, pods })
    }

    fn of_envoy_gateway(objects: &'a Objects, plugin: &'a Object, name: &'a str) -> Option<Self> {
        let mut modules = plugin.items("spec.wasm").iter();
        let (module, settings) =
            modules.find_map(|one| Some((one, PluginSettings::read(one.at("config"))?)))?;
        // After an upgrade from an older module, the chart's patches replace the plugin's settings.
        let patches = objects.get(Kind::PatchPolicy, &plugin.namespace, &plugin.name);
        let mut operations = patches.into_iter().flat_map(|policy| policy.items("spec.jsonPatches"));
        let settings = operations
            .find(|patch| patch.text("operation.path") == "typed_config/config/configuration/value")
            .and_then(|patch| PluginSettings::read(&patch.text("operation.value").parse().ok()?))
            .unwrap_or(settings);
        let pod_labels = json!({
            "gateway.envoyproxy.io/owning-gateway-name": name,
            "gateway.envoyproxy.io/owning-gateway-namespace": plugin.namespace,
        });
        Some(Self {
            kind: ProxyKind::EnvoyGateway,
            plugin,
            module,
            settings,
            gateway_name: Some(name),
            gateway: objects.get(Kind::Gateway, &plugin.namespace, name),
            pods: live_pods(objects.all(Kind::Pod), &pod_labels),
            pod_labels,
        })
    }

    pub fn is_istio(&self) -> bool {
        self.kind != ProxyKind::EnvoyGateway
    }

    pub fn is_sidecar(&self) -> bool {
        self.kind == ProxyKind::IstioSidecar
    }

    pub fn governs(&self, server: &Object) -> bool {
        let settings = &self.settings;
        match &settings.server {
            Some(only) => only.as_str() == server.id(),
            // Calls to other namespaces come to a waypoint only if an admin has arranged that, and listed them.
            None if self.kind == ProxyKind::IstioWaypoint => match settings.governed.namespaces {
                Some(_) => settings.governed.coverage(&server.namespace) == Coverage::Everything,
                None => {
                    server.namespace == self.plugin.namespace && settings.judges_servers_in(&server.namespace)
                }
            },
            None => settings.judges_servers_in(&server.namespace),
        }
    }

    /// The EnvoyFilter or EnvoyPatchPolicy that goes with the plugin, and has its name.
    pub fn patches(&self, objects: &'a Objects) -> Option<&'a Object> {
        let kind = if self.is_istio() { Kind::EnvoyFilter } else { Kind::PatchPolicy };
        objects.get(kind, &self.plugin.namespace, &self.plugin.name)
    }

    /// Those patches, and the EnvoyPatchPolicy that repeats them for the other names that a listener may have.
    pub fn all_patches(&self, objects: &'a Objects) -> Vec<&'a Object> {
        let mut all = Vec::from_iter(self.patches(objects));
        if !self.is_istio() {
            let name = format!("{}-other-names", self.plugin.name);
            all.extend(objects.get(Kind::PatchPolicy, &self.plugin.namespace, &name));
        }
        all
    }

    /// Whether the proxy's pods have these labels.
    pub fn has_labels(&self, labels: &Value) -> bool {
        has_labels(&self.pod_labels, labels) || self.pods.iter().any(|pod| has_labels(pod.labels(), labels))
    }

    /// Whether Istio applies a policy, a plugin or an EnvoyFilter to this proxy.
    pub fn is_target_of(&self, policy: &Object) -> bool {
        let is_beside = policy.namespace == self.plugin.namespace;
        if !self.is_istio() || !(is_beside || policy.namespace == ISTIO_ROOT) {
            return false;
        }
        if targets(policy).next().is_some() {
            let class = self.gateway.map(|gateway| gateway.text("spec.gatewayClassName"));
            return targets(policy).any(|target| match target.text("kind") {
                "Gateway" => is_beside && self.has_labels(&labels_of_gateway(target.text("name"))),
                "GatewayClass" => class == Some(target.text("name")),
                _ => is_beside && self.kind == ProxyKind::IstioWaypoint,
            });
        }
        let selectors = [policy.at("spec.selector.matchLabels"), policy.at("spec.workloadSelector.labels")];
        selectors.into_iter().find(|labels| !is_empty(labels)).is_none_or(|labels| self.has_labels(labels))
    }
}

/// The labels that Istio gives to the pods of a Gateway.
pub fn labels_of_gateway(name: &str) -> Value {
    json!({"gateway.networking.k8s.io/gateway-name": name})
}
