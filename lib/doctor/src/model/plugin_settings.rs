//! The filter's settings, as a plugin or an Envoy configuration holds them.

use serde::Deserialize;
use serde_json::Value;
use toolgate_filter::settings::Settings;
use toolgate_policy::ServerId;
use toolgate_policy::namespaces::{Coverage, Namespaces};

use crate::json::Json;

pub struct PluginSettings {
    pub json: Value,
    /// The settings as the filter reads them, or why it would refuse them.
    pub parsed: Result<Settings, String>,
    /// What the settings govern. Both are known even if another setting is wrong.
    pub server: Option<ServerId>,
    pub governed: Namespaces,
}

impl PluginSettings {
    /// `None` if these are the settings of some other plugin.
    pub fn read(json: &Value) -> Option<Self> {
        json.has("policySync").then(|| Self {
            json: json.clone(),
            parsed: Settings::parse(json.to_string().as_bytes(), None),
            server: json.text("server").parse().ok(),
            governed: Namespaces::deserialize(json).unwrap_or_default(),
        })
    }

    /// Whether the filter judges calls to a server of this namespace. With a token for some namespaces only, it is
    /// sent no other's servers.
    pub fn judges_servers_in(&self, namespace: &str) -> bool {
        match self.governed.coverage(namespace) {
            Coverage::Everything => true,
            Coverage::DeclaredServers => {
                !self.parsed.as_ref().is_ok_and(|settings| settings.policy_sync.has_a_namespaces_token())
            }
            Coverage::Nothing => false,
        }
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
        let authority = self.json.text("policySync.authority");
        [in_cluster_name, authority].into_iter().find(|host| host.contains(".svc"))
    }

    pub fn is_buffered(&self) -> bool {
        self.json.is_true("buffered")
    }
}
