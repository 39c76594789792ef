//! Works out which EnvoyProxy settings are in effect for a Gateway of Envoy Gateway.

use serde_json::Value;

use super::objects::{Kind, Object, Objects};
use crate::json::Json;

const DEFAULT_CONTROLLER: &str = "gateway.envoyproxy.io/gatewayclass-controller";

/// The configuration file of the Envoy Gateway that controls a Gateway, with the ConfigMap that holds it.
fn controller_config<'a>(objects: &'a Objects, gateway: &Object) -> Option<(&'a Object, Value)> {
    let class = objects.get(Kind::GatewayClass, "", gateway.text("spec.gatewayClassName"))?;
    objects.all(Kind::EnvoyGatewayConfig).iter().find_map(|map| {
        let text = map.at("data").get("envoy-gateway.yaml")?.as_str()?;
        let config: Value = serde_saphyr::from_str(text).ok()?;
        let is_its_controller = config.text_or("gateway.controllerName", DEFAULT_CONTROLLER)
            == class.text_or("spec.controllerName", DEFAULT_CONTROLLER);
        is_its_controller.then_some((map, config))
    })
}

pub struct EffectiveProxy<'a> {
    /// The EnvoyProxy specs that count, with the most specific first, each with the object that holds it.
    layers: Vec<(&'a Object, Value)>,
    /// The `NAMESPACE/NAME` of an EnvoyProxy that is referred to and does not exist.
    pub missing: Option<String>,
}

impl<'a> EffectiveProxy<'a> {
    /// A Gateway's EnvoyProxy replaces its class's, which replaces the controller's defaults, unless
    /// `mergeType` says to merge them.
    pub fn of(objects: &'a Objects, gateway: &Object) -> Self {
        let mut missing = None;
        let mut find = |reference: &Value| {
            let namespace = reference.text_or("namespace", &gateway.namespace);
            let name = reference.text("name");
            let found = objects.get(Kind::EnvoyProxy, namespace, name);
            if found.is_none() && reference.text("kind") == "EnvoyProxy" {
                missing = Some(format!("{namespace}/{name}"));
            }
            found
        };
        let class = objects.get(Kind::GatewayClass, "", gateway.text("spec.gatewayClassName"));
        let of_class = class.and_then(|class| find(class.at("spec.parametersRef")));
        let own = find(gateway.at("spec.infrastructure.parametersRef"))
            .filter(|_| !of_class.is_some_and(|proxy| proxy.is_true("spec.mergeGateways")));

        let merge_type = |proxy: Option<&'a Object>| proxy?.at("spec.mergeType").as_str();
        let merges = |merge_type: Option<&str>| merge_type.is_some_and(|name| name != "Replace");
        let kept = [own, of_class.filter(|_| own.is_none() || merges(merge_type(own)))];
        let mut layers: Vec<_> =
            kept.into_iter().flatten().map(|proxy| (proxy, proxy.at("spec").clone())).collect();
        let takes_defaults = layers.is_empty() || merges(merge_type(of_class).or(merge_type(own)));
        if takes_defaults && let Some((map, config)) = controller_config(objects, gateway) {
            layers.push((map, config.at("envoyProxy").clone()));
        }
        Self { layers, missing }
    }

    /// A field of the spec, with the object that sets it.
    pub fn field(&self, path: &str) -> Option<(&'a Object, &Value)> {
        self.layers.iter().map(|(object, spec)| (*object, spec.at(path))).find(|(_, value)| !value.is_null())
    }

    /// The EnvoyProxy in which a new setting would take effect.
    pub fn most_specific(&self) -> Option<&'a Object> {
        self.layers.first().map(|(object, _)| *object).filter(|object| object.kind == Kind::EnvoyProxy)
    }
}
