//! Reads Envoy's configuration dump.

use std::collections::BTreeMap;

use serde_json::Value;

use crate::json::Json;
use crate::model::plugin_settings::PluginSettings;

/// toolgate's Wasm filter in one filter chain.
pub struct Plugin {
    /// Its place among the chain's HTTP filters.
    pub position: usize,
    /// Envoy names the VM's stats after it.
    pub stat_name: String,
    pub settings: PluginSettings,
    pub code: Value,
    pub fails_open: bool,
}

/// One filter chain of a listener.
pub struct Chain {
    pub listener: String,
    pub is_inbound: bool,
    pub network_filters: Vec<Value>,
    /// Each has its `typed_config`, even if Envoy received that apart from the listener.
    pub http_filters: Vec<Value>,
    /// The route configuration, or the name under which Envoy receives it.
    routes: Value,
    pub plugin: Option<Plugin>,
}

#[derive(Default)]
pub struct Dump {
    pub node_id: String,
    pub chains: Vec<Chain>,
    /// The listeners whose last update Envoy refused, each with the reason.
    pub rejected: Vec<(String, String)>,
    /// The listeners whose last update is not in use yet, because it waits for a module or for routes.
    pub warming: Vec<String>,
    /// Each cluster's stat name, by the cluster's name.
    pub clusters: BTreeMap<String, String>,
    route_configs: BTreeMap<String, Value>,
}

impl Dump {
    pub fn read(json: &Value) -> Result<Self, String> {
        let sections = json.items("configs");
        if sections.is_empty() {
            return Err("/config_dump is not Envoy's: it has no `configs`".to_owned());
        }
        let entries = |lists: &'static [&str], path: &'static str| {
            let lists = sections.iter().flat_map(move |section| lists.iter().map(|list| section.items(list)));
            lists.flatten().map(move |entry| entry.at(path)).filter(|entry| !entry.is_null())
        };
        let mut dump = Self::default();
        dump.node_id.extend(sections.iter().map(|section| section.text("bootstrap.node.id")));
        let clusters = &["static_clusters", "dynamic_active_clusters", "dynamic_warming_clusters"];
        for cluster in entries(clusters, "cluster") {
            let name = cluster.text("name");
            dump.clusters.insert(name.to_owned(), cluster.text_or("alt_stat_name", name).to_owned());
        }
        for config in entries(&["dynamic_route_configs"], "route_config") {
            dump.route_configs.insert(config.text("name").to_owned(), config.clone());
        }
        for error in entries(&["dynamic_listeners"], "error_state") {
            let listener = error.text("failed_configuration.name");
            dump.rejected.push((listener.to_owned(), error.text("details").to_owned()));
        }
        let warming = entries(&["dynamic_listeners"], "warming_state.listener");
        dump.warming.extend(warming.map(|listener| listener.text("name").to_owned()));
        let discovered =
            entries(&["ecds_filters"], "ecds_filter").map(|filter| (filter.text("name"), filter)).collect();
        let listeners = entries(&["static_listeners"], "listener")
            .chain(entries(&["dynamic_listeners"], "active_state.listener"));
        for listener in listeners {
            let default = Some(listener.at("default_filter_chain")).filter(|chain| !chain.is_null());
            let chains = listener.items("filter_chains").iter().chain(default);
            dump.chains.extend(chains.map(|chain| Chain::read(listener, chain, &discovered)));
        }
        Ok(dump)
    }

    pub fn plugins(&self) -> impl Iterator<Item = &Plugin> {
        self.chains.iter().filter_map(|chain| chain.plugin.as_ref())
    }

    pub fn routes_of<'a>(&'a self, chain: &'a Chain) -> &'a Value {
        chain.routes.as_str().and_then(|name| self.route_configs.get(name)).unwrap_or(&chain.routes)
    }

    pub fn is_sidecar(&self) -> bool {
        self.node_id.starts_with("sidecar~")
    }

    /// The namespace and name of an Istio proxy's pod. Its node ID is `TYPE~IP~POD.NAMESPACE~DOMAIN`.
    pub fn istio_pod(&self) -> Option<(&str, &str)> {
        let (name, namespace) = self.node_id.split('~').nth(2)?.rsplit_once('.')?;
        Some((namespace, name))
    }
}

impl Chain {
    fn read(listener: &Value, chain: &Value, discovered: &BTreeMap<&str, &Value>) -> Self {
        let network_filters = chain.items("filters");
        let mut configs = network_filters.iter().map(|filter| filter.at("typed_config"));
        let manager = configs.find(|config| config.has("http_filters")).unwrap_or(&Value::Null);
        let resolved = |filter: &Value| {
            let mut filter = filter.clone();
            if let Some(found) =
                discovered.get(filter.text("name")).filter(|_| filter.has("config_discovery"))
                && let Some(fields) = filter.as_object_mut()
            {
                fields.insert("typed_config".to_owned(), found.at("typed_config").clone());
            }
            filter
        };
        let http_filters: Vec<_> = manager.items("http_filters").iter().map(resolved).collect();
        let plugin = http_filters.iter().enumerate().find_map(|(at, filter)| Plugin::read(at, filter));
        let others = network_filters.iter().filter(|one| !one.has("typed_config.http_filters"));
        let routes = if manager.has("rds") { "rds.route_config_name" } else { "route_config" };
        Self {
            listener: listener.text("name").to_owned(),
            is_inbound: listener.text("traffic_direction") == "INBOUND",
            network_filters: others.cloned().collect(),
            http_filters,
            routes: manager.at(routes).clone(),
            plugin,
        }
    }
}

impl Plugin {
    fn read(position: usize, filter: &Value) -> Option<Self> {
        let config = filter.at("typed_config.config");
        Some(Self {
            position,
            stat_name: config.text("name").to_owned(),
            settings: PluginSettings::read(&serde_json::from_str(config.text("configuration.value")).ok()?)?,
            code: config.at("vm_config.code").clone(),
            fails_open: config.is_true("fail_open") || config.text("failure_policy") == "FAIL_OPEN",
        })
    }

    /// The SHA-256 that the control plane checked the module against. Istio names the module's file after it.
    pub fn checksum(&self) -> Option<&str> {
        let file =
            self.code.text("local.filename").rsplit('/').next().and_then(|file| file.strip_suffix(".wasm"));
        let is_checksum = |text: &&str| text.len() == 64 && text.bytes().all(|byte| byte.is_ascii_hexdigit());
        self.code.at("remote.sha256").as_str().or(file).filter(is_checksum)
    }
}
