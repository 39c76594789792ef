//! The Envoy configuration that a control plane generated, trimmed so that Envoy can run it on loopback.
//!
//! Each listener keeps its network filters as they were, with the routes and extensions that Envoy fetched
//! put in place. A cluster keeps its names and its protocol, and lists the Services behind it.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use toolgate_tests::apiserver::documents;
use toolgate_tests::repo;

use crate::cluster::json::{list, members, text};
use crate::mesh::Mesh;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Saved {
    /// A hash of the set-up in `envoy/` that this was generated from.
    #[serde(default)]
    pub set_up: String,
    pub listeners: Vec<Value>,
    pub clusters: Vec<Value>,
}

/// Calls `change` on every object within `value`, outermost first.
pub fn visit(value: &mut Value, change: &mut impl FnMut(&mut serde_json::Map<String, Value>)) {
    match value {
        Value::Object(object) => {
            change(object);
            object.values_mut().for_each(|inner| visit(inner, change));
        }
        Value::Array(items) => items.iter_mut().for_each(|inner| visit(inner, change)),
        _ => {}
    }
}

/// The resources of one type in a configuration dump, by name.
pub fn resources(dump: &Value, type_name: &str) -> BTreeMap<String, Value> {
    let mut found = BTreeMap::new();
    visit(&mut dump.clone(), &mut |object| {
        object.remove("draining_state");
        if object.get("@type").is_some_and(|own| text(own).ends_with(&format!(".{type_name}"))) {
            let mut resource = Value::from(object.clone());
            resource.as_object_mut().unwrap().remove("@type");
            found
                .insert(text(resource.get("name").unwrap_or(&resource["cluster_name"])).to_owned(), resource);
        }
    });
    found
}

pub fn hash_of_set_up(kind: &str) -> String {
    let objects = documents(&std::fs::read_to_string(repo(&format!("envoy/{kind}.yaml"))).unwrap());
    Sha256::digest(json!(objects).to_string()).iter().take(8).map(|byte| format!("{byte:02x}")).collect()
}

fn path(name: &str) -> PathBuf {
    repo("tests/platforms/saved").join(format!("{name}.json"))
}

impl Saved {
    pub async fn of_gateway(mesh: &Mesh) -> Self {
        let dump = mesh
            .platform
            .admin(&mesh.cluster, &mesh.proxy, "/config_dump?include_eds")
            .await
            .parse()
            .unwrap();
        let mut services = BTreeMap::new();
        for (id, ..) in mesh.servers.services() {
            services.insert(mesh.server_pod(id).await.ip.to_string(), id);
        }
        let (mut saved, listeners) = (Self::default(), resources(&dump, "Listener"));
        for address in mesh.gateway().addresses {
            let on_the_port =
                |listener: &&Value| listener["address"]["socket_address"]["port_value"] == address.port();
            let listener = listeners.values().find(on_the_port).unwrap();
            saved.add(
                &dump,
                listener,
                listener.get("default_filter_chain").unwrap_or(&listener["filter_chains"][0]),
            );
        }
        let assignments = resources(&dump, "ClusterLoadAssignment");
        saved.add_clusters(&dump, |cluster| {
            let endpoints = assignments.get(cluster).map(Value::to_string).unwrap_or_default();
            services
                .iter()
                .filter(|(ip, _)| endpoints.contains(&format!("\"{ip}\"")))
                .map(|(_, id)| *id)
                .collect()
        });
        saved
    }

    /// Adds one filter chain of a listener, as a listener of its own.
    pub fn add(&mut self, dump: &Value, listener: &Value, chain: &Value) {
        let (routes, extensions) =
            (resources(dump, "RouteConfiguration"), resources(dump, "TypedExtensionConfig"));
        let mut filters = chain["filters"].clone();
        visit(&mut filters, &mut |object| {
            if let Some(source) = object.remove("rds") {
                object.insert("route_config".into(), routes[text(&source["route_config_name"])].clone());
            }
            if object.remove("config_discovery").is_some() {
                object
                    .insert("typed_config".into(), extensions[text(&object["name"])]["typed_config"].clone());
            }
            if let Some(vm) = object.get_mut("vm_config") {
                vm["code"] = json!({"local": {"filename": "MODULE"}});
                vm.as_object_mut().unwrap().remove("environment_variables");
                let settings = &mut object["configuration"]["value"];
                let mut parsed: Value = text(settings).parse().unwrap();
                parsed["policySync"]["token"] = "TOKEN".into();
                *settings = parsed.to_string().into();
            }
            if let Some(keys) = object.get_mut("local_jwks") {
                *keys = json!({"inline_string": "JWKS"});
            }
            for noise in ["decorator", "tracing"] {
                object.remove(noise);
            }
        });
        let limit = &listener["per_connection_buffer_limit_bytes"];
        self.listeners.push(
            json!({"per_connection_buffer_limit_bytes": limit, "filter_chains": [{"filters": filters}]}),
        );
    }

    /// Adds the clusters that the listeners name. `behind` gives the Services that a cluster leads to.
    pub fn add_clusters(&mut self, dump: &Value, behind: impl Fn(&str) -> Vec<&'static str>) {
        let used = json!(self.listeners).to_string();
        for (name, cluster) in resources(dump, "Cluster") {
            if used.contains(&format!("\"{name}\"")) {
                let options = &cluster["typed_extension_protocol_options"];
                self.clusters.push(json!({
                    "name": name, "alt_stat_name": cluster["alt_stat_name"],
                    "typed_extension_protocol_options": options, "services": behind(&name),
                }));
            }
        }
    }

    /// Writes `saved/NAME.json` if `make fixtures` is running. `kind` names the set-up in `envoy/`.
    pub fn save_if_asked(mut self, name: &str, kind: &str) {
        if std::env::var_os("TOOLGATE_SAVE_FIXTURES").is_some() {
            self.set_up = hash_of_set_up(kind);
            std::fs::write(path(name), layout(&json!(self), "", "") + "\n").unwrap();
        }
    }

    pub fn load(name: &str) -> Self {
        serde_json::from_str(&std::fs::read_to_string(path(name)).unwrap()).unwrap()
    }
}

/// JSON with one line for each filter, virtual host and cluster, so that a change shows in a diff.
fn layout(value: &Value, key: &str, indent: &str) -> String {
    let (compact, inner) = (value.to_string(), format!("{indent} "));
    let is_a_table = ["http_filters", "virtual_hosts", "clusters", "access_log"].contains(&key);
    let (lines, [open, close]): (Vec<_>, _) = match value {
        _ if compact.len() < 400 => return compact,
        Value::Array(items) if is_a_table => (items.iter().map(Value::to_string).collect(), ['[', ']']),
        Value::Array(_) => (list(value).iter().map(|item| layout(item, "", &inner)).collect(), ['[', ']']),
        Value::Object(_) => (
            members(value)
                .map(|(key, item)| format!("{}: {}", json!(key), layout(item, key, &inner)))
                .collect(),
            ['{', '}'],
        ),
        _ => return compact,
    };
    format!("{open}\n{inner}{}\n{indent}{close}", lines.join(&format!(",\n{inner}")))
}
