//! A sound cluster for the quick tests: the rendered chart, with what the control planes would add to it.

use std::io::Write;
use std::process::{Command, Stdio};

use serde_json::{Value, json};
use toolgate_resources::crds;
use toolgate_resources::types::Kind as PolicyKind;

use super::fault::{self, Fault};
use crate::checks;
use crate::json::Json;
use crate::model::objects::{Kind, Object, Objects, RESOURCES};
use crate::model::site::Site;

pub const REPOSITORY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");
const WORKLOADS: [&str; 6] = [
    "mcp-finance/payments",
    "mcp-finance/payments-canary",
    "mcp-hr/records",
    "mcp-hr/notes",
    "web/site",
    "web/blog",
];

pub fn read(path: &str) -> String {
    let text = std::fs::read_to_string(format!("{REPOSITORY}/{path}")).unwrap();
    text.replace("PAYMENTS_IP", "10.0.0.0").replace("BLOG_IP", "10.0.0.5")
}

pub fn documents(yaml: &str) -> Vec<Value> {
    let all: Vec<Value> = serde_saphyr::from_multiple(yaml).unwrap();
    all.into_iter().filter(|document| !document.is_null()).collect()
}

fn object(api_version: &str, kind: &str, id: &str, labels: Value) -> Value {
    let (namespace, name) = id.split_once('/').unwrap_or(("", id));
    let metadata = json!({"namespace": namespace, "name": name, "labels": labels});
    json!({"apiVersion": api_version, "kind": kind, "metadata": metadata, "spec": {}})
}

fn pod(id: &str, labels: Value, container: &str) -> Value {
    let mut pod = object("v1", "Pod", id, labels);
    pod["spec"]["containers"] = json!([{"name": container}]);
    pod
}

fn rendered(proxies: &Value) -> Vec<Value> {
    let mut helm = Command::new(format!("{REPOSITORY}/.tools/bin/helm"))
        .args(["template", "toolgate", &format!("{REPOSITORY}/chart"), "-n", "toolgate-system", "-f", "-"])
        .env("KUBECONFIG", "/dev/null")
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .expect("Helm is missing: run `make test`");
    let values = json!({
        "proxies": proxies, "token": {"value": "0123456789abcdef"}, "tls": {"secretName": "tls", "ca": "-----BEGIN CERTIFICATE-----"},
        "image": {"moduleSha256": "a".repeat(64)},
    });
    helm.stdin.take().unwrap().write_all(values.to_string().as_bytes()).unwrap();
    let output = helm.wait_with_output().unwrap();
    assert!(output.status.success());
    documents(&String::from_utf8(output.stdout).unwrap())
}

#[derive(Clone)]
pub struct Cluster(pub Vec<Value>);

impl Cluster {
    /// The chart with these proxies, a ready policy-sync, and the servers and routes of `sound.yaml`.
    pub fn with(proxies: Value) -> Self {
        let mut cluster = Self(rendered(&proxies));
        cluster.0.retain(|object| object["kind"] != "CustomResourceDefinition");
        cluster.0.extend(PolicyKind::ALL.map(crds::definition));
        cluster.0.extend(documents(&read("tests/platforms/doctor/sound.yaml")));
        cluster.0.extend(documents(&read("tests/platforms/manifests/gateway.yaml")));
        cluster.get("Deployment toolgate-system/toolgate-policy-sync")["status"] =
            json!({"readyReplicas": 2});
        let owner = json!({"kubernetes.io/service-name": "toolgate-policy-sync"});
        let mut slice = object("discovery.k8s.io/v1", "EndpointSlice", "toolgate-system/policy-sync", owner);
        slice["endpoints"] = json!([{"addresses": ["10.0.1.1"]}]);
        cluster.0.push(slice);
        for (number, id) in WORKLOADS.into_iter().enumerate() {
            cluster.add_workload(id, number, "server");
        }
        cluster
    }

    fn add_workload(&mut self, id: &str, number: usize, container: &str) {
        let labels = json!({"app": id.split_once('/').unwrap().1});
        let mut pod = pod(id, labels.clone(), container);
        let mut service = object("v1", "Service", id, json!({}));
        pod["status"] = json!({"podIPs": [{"ip": format!("10.0.0.{number}")}]});
        service["spec"] = json!({"selector": labels, "ports": [{"name": "http", "port": 8080}]});
        self.0.extend([pod, service]);
    }

    fn gateway(kind: &str) -> Value {
        let protect =
            ["mcp-finance", "mcp-hr"].map(|namespace| json!({"namespace": namespace, "selector": {}}));
        let settings = json!({"trustedPeers": ["10.1.0.0/16"], "excludeNamespaces": ["tools"]});
        json!({"kind": kind, "name": "mcp", "namespace": "gateways", "settings": settings, "protect": protect})
    }

    pub fn istio() -> Self {
        let sidecar = json!({
            "kind": "istio-sidecar", "name": "ledger", "namespace": "tools", "exemptPorts": [9090],
            "selector": {"app": "ledger"},
            "settings": {"trustedPeers": ["10.1.0.0/16"]},
        });
        let mut cluster = Self::with(json!([Self::gateway("istio-gateway"), sidecar]));
        cluster.add_istio_pod("gateways", "mcp");
        cluster.add_workload("tools/ledger", 9, "istio-proxy");
        cluster.0.push(object("mcpruntime.org/v1alpha1", "MCPServer", "tools/ledger", json!({})));
        cluster
    }

    pub fn add_istio_pod(&mut self, namespace: &str, gateway: &str) {
        let labels = json!({"gateway.networking.k8s.io/gateway-name": gateway});
        self.0.push(pod(&format!("{namespace}/{gateway}-istio"), labels, "istio-proxy"));
    }

    pub fn envoy_gateway() -> Self {
        let mut proxy = Self::gateway("envoy-gateway");
        proxy["listeners"] = json!(["http", "second"]);
        let mut cluster = Self::with(json!([proxy]));
        let labels = json!({
            "gateway.envoyproxy.io/owning-gateway-name": "mcp",
            "gateway.envoyproxy.io/owning-gateway-namespace": "gateways",
        });
        cluster.0.push(pod("envoy-gateway-system/envoy", labels, "envoy"));
        cluster.0.push(object("gateway.networking.k8s.io/v1", "GatewayClass", "envoy-gateway", json!({})));
        let gateway = &mut cluster.get("Gateway gateways/mcp")["spec"];
        gateway["gatewayClassName"] = "envoy-gateway".into();
        gateway["infrastructure"] = json!({"parametersRef": {"kind": "EnvoyProxy", "name": "toolgate-mcp"}});
        for (kind, condition) in [("EnvoyExtensionPolicy", "Accepted"), ("EnvoyPatchPolicy", "Programmed")] {
            cluster.get(&format!("{kind} gateways/toolgate-mcp"))["status"] =
                json!({"ancestors": [{"conditions": [{"type": condition, "status": "True"}]}]});
        }
        cluster
    }

    fn position(&self, name: &str) -> usize {
        let is_named = |json: &Value| {
            kind_of(json).is_some_and(|kind| Object::new(kind, json.clone()).to_string() == name)
        };
        self.0.iter().position(is_named).unwrap_or_else(|| panic!("there is no {name}"))
    }

    /// An object by `KIND [NAMESPACE/]NAME`.
    pub fn get(&mut self, name: &str) -> &mut Value {
        let position = self.position(name);
        &mut self.0[position]
    }

    pub fn with_fault(&self, fault: &Fault) -> Self {
        let mut cluster = self.clone();
        cluster.0.extend(fault.add.iter().cloned());
        for (name, values) in &fault.set {
            fault::set(cluster.get(name), values);
        }
        for name in &fault.remove {
            cluster.0.remove(cluster.position(name));
        }
        cluster
    }

    pub fn objects(&self) -> Objects {
        let mut objects = Objects::default();
        for kind in RESOURCES.iter().map(|resource| resource.kind) {
            // The API server is asked only for policy-sync's Deployments.
            let is_read = |json: &&Value| {
                kind_of(json) == Some(kind)
                    && (kind != Kind::Deployment
                        || json["metadata"]["labels"]["app.kubernetes.io/name"] == "policy-sync")
            };
            let list = self.0.iter().filter(is_read).map(|json| Object::new(kind, json.clone()));
            objects.insert(kind, Ok(list.collect()));
        }
        objects
    }

    /// The checks, as doctor's JSON has them.
    pub fn checks(&self) -> Value {
        json!(checks::run(&Site::new(&self.objects()).unwrap()))
    }

    /// The checks that have any finding.
    pub fn unsound(&self) -> Vec<Value> {
        self.checks().as_array().unwrap().iter().filter(|check| check["status"] != "ok").cloned().collect()
    }
}

fn kind_of(json: &Value) -> Option<Kind> {
    let group = json.text("apiVersion").split_once('/').map_or("", |(group, _)| group);
    let mut resources = RESOURCES.iter().filter(|resource| resource.group == group);
    resources
        .find(|resource| resource.name.split('.').next() == Some(json.text("kind")))
        .map(|found| found.kind)
}
