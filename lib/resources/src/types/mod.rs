//! The resources that teams write. Their doc comments are the descriptions in the CRDs.

mod grant;
mod roles;
mod server;
mod session;
mod status;
mod team;
mod workload;

use std::borrow::Cow;
use std::sync::Arc;

pub use grant::*;
pub use roles::*;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize};
pub use server::*;
pub use session::*;
pub use status::*;
pub use team::*;
use toolgate_policy::condition::Condition;
pub(crate) use workload::workload_fields;

use crate::condition::{self, CompileError};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    Server,
    Grant,
    Session,
    Role,
    ClusterBinding,
    Binding,
    Policy,
    Team,
}

/// The API version of every kind.
pub const VERSION: &str = "v1alpha1";

impl Kind {
    pub const ALL: [Self; 8] = [
        Self::Server,
        Self::Grant,
        Self::Session,
        Self::Role,
        Self::ClusterBinding,
        Self::Binding,
        Self::Policy,
        Self::Team,
    ];

    pub fn name(self) -> &'static str {
        self.names().0
    }

    pub fn plural(self) -> &'static str {
        self.names().1
    }

    pub fn short_names(self) -> &'static [&'static str] {
        self.names().2
    }

    fn names(self) -> (&'static str, &'static str, &'static [&'static str]) {
        match self {
            Self::Server => ("MCPServer", "mcpservers", &["mcpsrv"]),
            Self::Grant => ("MCPAccessGrant", "mcpaccessgrants", &["mcpgrant"]),
            Self::Session => ("MCPAgentSession", "mcpagentsessions", &["mcpsession"]),
            Self::Role => ("ClusterPlatformRole", "clusterplatformroles", &["cpr"]),
            Self::ClusterBinding => ("ClusterPlatformRoleBinding", "clusterplatformrolebindings", &["cprb"]),
            Self::Binding => ("PlatformRoleBinding", "platformrolebindings", &["prb"]),
            Self::Team => ("MCPTeam", "mcpteams", &["mcpt"]),
            Self::Policy => {
                ("ToolhiveAuthorizationPolicy", "toolhiveauthorizationpolicies", &["tap", "authzpolicy"])
            }
        }
    }

    pub fn group(self) -> &'static str {
        match self {
            Self::Server | Self::Grant | Self::Session | Self::Team => MCP_RUNTIME_GROUP,
            Self::Role | Self::ClusterBinding | Self::Binding => "platform.enterprise.stacklok.com",
            Self::Policy => TOOLHIVE_GROUP,
        }
    }

    pub fn api_version(self) -> String {
        format!("{}/{VERSION}", self.group())
    }

    pub fn is_namespaced(self) -> bool {
        !matches!(self, Self::Role | Self::ClusterBinding | Self::Team)
    }

    /// The type of the condition that policy-sync writes.
    pub fn condition_type(self) -> &'static str {
        match self {
            Self::Server => "Ready",
            Self::Policy => "Compiled",
            _ => "Accepted",
        }
    }

    /// The API path of the kind's objects in one namespace, or in all.
    pub fn path(self, namespace: Option<&str>) -> String {
        let within =
            namespace.filter(|_| self.is_namespaced()).map(|namespace| format!("/namespaces/{namespace}"));
        format!("/apis/{}{}/{}", self.api_version(), within.unwrap_or_default(), self.plural())
    }
}

impl std::fmt::Display for Kind {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(self.name())
    }
}

pub const MCP_RUNTIME_GROUP: &str = "mcpruntime.org";
pub const TOOLHIVE_GROUP: &str = "toolhive.enterprise.stacklok.com";

/// An RFC 3339 timestamp.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
#[serde(try_from = "String")]
pub struct Time(pub jiff::Timestamp);

impl TryFrom<String> for Time {
    type Error = jiff::Error;

    /// The last days of 9999, which many write for "never", are past jiff's range.
    fn try_from(text: String) -> Result<Self, jiff::Error> {
        let a_year_earlier = || {
            text.strip_prefix("9999").and_then(|rest| format!("9998{rest}").parse::<jiff::Timestamp>().ok())
        };
        text.parse().or_else(|error| a_year_earlier().map(|_| jiff::Timestamp::MAX).ok_or(error)).map(Self)
    }
}

impl Time {
    /// Rounded down to a second, which is how the API server keeps times.
    pub fn at(millis: toolgate_policy::Millis) -> Self {
        Self(jiff::Timestamp::from_second(millis.div_euclid(1000)).unwrap_or(jiff::Timestamp::MAX))
    }

    pub fn millis(self) -> toolgate_policy::Millis {
        self.0.as_millisecond()
    }
}

impl JsonSchema for Time {
    fn schema_name() -> Cow<'static, str> {
        "Time".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": "string", "format": "date-time"})
    }
}

/// A CEL condition, compiled as it is read. One that does not compile never evaluates.
#[derive(Clone, Debug, PartialEq)]
pub struct When {
    pub condition: Arc<Condition>,
    pub error: Option<CompileError>,
}

impl<'de> Deserialize<'de> for When {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let source = String::deserialize(deserializer)?;
        Ok(match condition::compile_in_detail(&source) {
            Ok(condition) => Self { condition: Arc::new(condition), error: None },
            Err(error) => Self { condition: condition::broken(), error: Some(error) },
        })
    }
}

impl JsonSchema for When {
    fn schema_name() -> Cow<'static, str> {
        "When".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": "string", "minLength": 1, "maxLength": condition::MAX_SOURCE})
    }
}

/// Text that may be left empty to leave it unset, as Go clients do.
pub fn set(text: &Option<String>) -> Option<&str> {
    text.as_deref().filter(|text| !text.is_empty())
}
