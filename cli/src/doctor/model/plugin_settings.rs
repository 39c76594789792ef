//! The filter's settings, as a plugin or an Envoy configuration holds them.

use serde::Deserialize;
use serde_json::Value;
use toolgate_filter::settings::Settings;
use toolgate_policy::sync::Scope;

use crate::doctor::json::Json;

pub struct PluginSettings {
    pub json: Value,
    /// The settings as the filter reads them, or why it would refuse them.
    pub parsed: Result<Settings, String>,
    /// What the settings govern. It is known even if another setting is wrong.
    pub scope: Scope,
}

impl PluginSettings {
    /// `None` if these are the settings of some other plugin.
    pub fn read(json: &Value) -> Option<Self> {
        json.has("policySync").then(|| Self {
            json: json.clone(),
            parsed: Settings::parse(json.to_string().as_bytes(), None),
            scope: Scope::deserialize(json).unwrap_or_default(),
        })
    }

    pub fn token(&self) -> Option<&str> {
        self.json.at("policySync.token").as_str().map(str::trim).filter(|token| !token.is_empty())
    }

    /// The Envoy cluster that leads to policy-sync.
    pub fn sync_cluster(&self) -> &str {
        self.json.text("policySync.cluster")
    }

    /// The DNS name of policy-sync's Service, if the cluster's name or the authority has one.
    pub fn sync_host(&self) -> Option<&str> {
        let in_cluster_name = self.sync_cluster().rsplit(['|', '/']).next().unwrap_or_default();
        [in_cluster_name, self.json.text("policySync.authority")]
            .into_iter()
            .find(|host| host.contains(".svc"))
    }

    pub fn is_buffered(&self) -> bool {
        self.json.is_true("buffered")
    }
}
