//! The fields with which MCP Runtime deploys a server. toolgate deploys nothing: it keeps and ignores them.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use schemars::{JsonSchema, Schema};
use serde::Deserialize;
use serde_json::Value;

/// The names of these fields in an `MCPServer`'s spec.
pub(crate) fn workload_fields() -> impl Iterator<Item = &'static str> {
    static SCHEMA: LazyLock<Schema> = LazyLock::new(|| schemars::schema_for!(Workload));
    SCHEMA.get("properties").and_then(Value::as_object).into_iter().flatten().map(|(name, _)| name.as_str())
}

macro_rules! ignored {
    ($($name:ident { $($(#[$attribute:meta])* $field:ident: $type:ty),+ })+) => {$(
        #[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
        #[serde(default, rename_all = "camelCase")]
        pub struct $name {
            $(#[doc = "Kept for MCP Runtime. toolgate ignores it."] $(#[$attribute])* $field: Option<$type>),+
        }
    )+};
}

ignored! {
    Workload {
        analytics: Box<Analytics>,
        env_vars: Vec<Variable>,
        gateway: Box<Gateway>,
        image: String,
        image_pull_secrets: Vec<String>,
        image_tag: String,
        ingress_annotations: BTreeMap<String, String>,
        ingress_class: String,
        port: i32,
        registry_override: String,
        replicas: i32,
        resources: Box<Resources>,
        rollout: Box<Rollout>,
        secret_env_vars: Vec<SecretVariable>,
        service_port: i32,
        tasks: Vec<Task>,
        use_provisioned_registry: bool
    }
    Analytics {
        api_key_secret_ref: SecretKey,
        disabled: bool,
        event_type: String,
        #[serde(rename = "ingestURL")] ingest_url: String,
        source: String
    }
    Gateway {
        enabled: bool,
        image: String,
        port: i32,
        resources: Resources,
        strip_prefix: String,
        #[serde(rename = "upstreamURL")] upstream_url: String
    }
    Resources { limits: Quantities, requests: Quantities }
    Quantities { cpu: String, memory: String }
    Rollout { canary_replicas: i32, max_surge: String, max_unavailable: String, strategy: String }
    Variable { name: String, value: String }
    SecretVariable { name: String, secret_key_ref: SecretKey }
    SecretKey { name: String, key: String }
    Task { name: String, description: String, labels: BTreeMap<String, String> }
}
