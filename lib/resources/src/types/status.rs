//! The status of each kind, as the CRDs declare it.

use schemars::JsonSchema;

use super::Time;

/// What policy-sync made of the object.
#[derive(JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Status {
    /// Ready on a server, Compiled on a policy, and Accepted on the rest.
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Option<Vec<StatusCondition>>,
    /// The generation that the status describes.
    pub observed_generation: Option<i64>,
}

#[derive(JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct StatusCondition {
    /// Which condition this is.
    pub r#type: String,
    /// Whether it holds.
    pub status: ConditionStatus,
    /// Why, as one word for programs.
    pub reason: String,
    /// Why, for people, with any warnings.
    pub message: String,
    /// When the status last changed.
    pub last_transition_time: Time,
    /// The generation that the condition describes.
    pub observed_generation: Option<i64>,
}

#[derive(JsonSchema)]
pub enum ConditionStatus {
    True,
    False,
    Unknown,
}

/// What policy-sync made of the object.
#[derive(JsonSchema)]
pub struct RuntimeStatus {
    #[serde(flatten)]
    pub status: Status,
    /// Kept for MCP Runtime.
    pub phase: Option<String>,
    /// Kept for MCP Runtime.
    pub message: Option<String>,
}

/// What policy-sync made of the server.
#[derive(JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ServerStatus {
    #[serde(flatten)]
    pub status: RuntimeStatus,
    /// Kept for MCP Runtime.
    pub canary_ready: Option<bool>,
    /// Kept for MCP Runtime.
    pub deployment_ready: Option<bool>,
    /// Kept for MCP Runtime.
    pub gateway_ready: Option<bool>,
    /// Kept for MCP Runtime.
    pub ingress_ready: Option<bool>,
    /// Kept for MCP Runtime.
    pub policy_ready: Option<bool>,
    /// Kept for MCP Runtime.
    pub service_ready: Option<bool>,
}

/// What policy-sync made of the binding.
#[derive(JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct BindingStatus {
    #[serde(flatten)]
    pub status: Status,
    /// How many entries spec.bindings has.
    pub role_count: Option<i32>,
}

/// What policy-sync made of the team.
#[derive(JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct TeamStatus {
    #[serde(flatten)]
    pub status: Status,
    /// How many entries spec.members has.
    pub member_count: Option<i32>,
}

/// What policy-sync made of the policy.
#[derive(JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct PolicyStatus {
    #[serde(flatten)]
    pub status: Status,
    /// How many entries spec.bindings has.
    pub binding_count: Option<i32>,
    /// How many entries spec.deny has.
    pub deny_count: Option<i32>,
    /// Kept for ToolHive.
    pub compiled_config_map: Option<String>,
}
