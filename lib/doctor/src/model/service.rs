//! Services: their DNS names, their pods and their ports.

use serde_json::Value;

use super::objects::{Kind, Object, Objects};
use crate::json::{Json, has_labels, is_empty};

/// The namespace and name of the Service that a DNS name stands for, from `NAME.NAMESPACE` to the full name.
/// The name of one pod of a headless Service counts too.
pub fn service_of_host(host: &str) -> Option<(String, String)> {
    let host = host.trim_end_matches('.').to_ascii_lowercase();
    match host.split('.').collect::<Vec<_>>().as_slice() {
        [name, namespace] | [name, namespace, "svc", ..] | [_, name, namespace, "svc", ..] => {
            Some(((*namespace).to_owned(), (*name).to_owned()))
        }
        _ => None,
    }
}

/// Those of the pods that have these labels and have not ended.
pub fn live_pods<'a>(pods: &'a [Object], labels: &Value) -> Vec<&'a Object> {
    pods.iter().filter(|pod| is_live(pod) && has_labels(pod.labels(), labels)).collect()
}

/// Whether some MCPServer has the name of this Service, or lists it.
pub fn is_claimed(objects: &Objects, namespace: &str, service: &str) -> bool {
    let mut servers = objects.within(Kind::McpServer, namespace).iter();
    servers.any(|server| server.name == service || server.texts("spec.services").contains(&service))
}

pub fn is_live(pod: &Object) -> bool {
    !matches!(pod.text("status.phase"), "Succeeded" | "Failed")
}

pub fn selects_pod(service: &Object, pod: &Object) -> bool {
    let selector = service.at("spec.selector");
    service.namespace == pod.namespace && !is_empty(selector) && has_labels(pod.labels(), selector)
}

pub fn slices_of<'a>(objects: &'a Objects, service: &Object) -> Vec<&'a Object> {
    let slices = objects.within(Kind::EndpointSlice, &service.namespace).iter();
    slices.filter(|slice| slice.label("kubernetes.io/service-name") == Some(&service.name)).collect()
}

/// The container port that an entry of a Service's `ports` leads to on this pod.
pub fn target_port(port: &Value, pod: &Object) -> Option<u64> {
    match port.at("targetPort") {
        _ if port.text_or("protocol", "TCP") != "TCP" => None,
        Value::String(name) => {
            let mut ports = pod.containers().flat_map(|container| container.items("ports"));
            ports.find(|port| port.text("name") == name)?.number("containerPort")
        }
        number => number.as_u64().or(port.number("port")),
    }
}

/// Whether Istio passes the traffic of a protocol with this name through no HTTP filter.
pub fn is_tcp_protocol(name: &str) -> bool {
    let name = name.split('-').next().unwrap_or_default().to_ascii_lowercase();
    ["tcp", "tls", "https", "mongo", "mysql", "redis", "kubernetes.io/wss"].contains(&name.as_str())
}

/// The same for an entry of a Service's `ports`. Istio goes by `appProtocol`, or else by the port's name.
pub fn is_tcp_port(port: &Value) -> bool {
    is_tcp_protocol(port.text_or("appProtocol", port.text("name")))
}
