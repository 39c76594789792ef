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

/// Declares the kinds from one table, so that none can be missing from [`Kind::ALL`].
macro_rules! kinds {
    ($($variant:ident = $name:literal, $plural:literal, $short_names:expr;)+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub enum Kind {
            $($variant),+
        }

        impl Kind {
            pub const ALL: [Self; [$($name),+].len()] = [$(Self::$variant),+];

            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name),+ }
            }

            pub fn plural(self) -> &'static str {
                match self { $(Self::$variant => $plural),+ }
            }

            pub fn short_names(self) -> &'static [&'static str] {
                match self { $(Self::$variant => &$short_names),+ }
            }
        }
    };
}

kinds! {
    Server = "MCPServer", "mcpservers", ["mcpsrv"];
    Grant = "MCPAccessGrant", "mcpaccessgrants", ["mcpgrant"];
    Session = "MCPAgentSession", "mcpagentsessions", ["mcpsession"];
    Role = "ClusterPlatformRole", "clusterplatformroles", ["cpr"];
    ClusterBinding = "ClusterPlatformRoleBinding", "clusterplatformrolebindings", ["cprb"];
    Binding = "PlatformRoleBinding", "platformrolebindings", ["prb"];
    Policy = "ToolhiveAuthorizationPolicy", "toolhiveauthorizationpolicies", ["tap", "authzpolicy"];
    Team = "MCPTeam", "mcpteams", ["mcpt"];
}

/// The API version of every kind.
pub const VERSION: &str = "v1alpha1";

impl Kind {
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
        match self {
            Self::Server | Self::Grant | Self::Session | Self::Binding | Self::Policy => true,
            Self::Role | Self::ClusterBinding | Self::Team => false,
        }
    }

    /// Whether an object of this kind is looked up by its name, and so has no effect under another.
    pub(crate) fn is_found_by_name(self) -> bool {
        match self {
            Self::Server | Self::Session | Self::Role | Self::Team => true,
            Self::Grant | Self::ClusterBinding | Self::Binding | Self::Policy => false,
        }
    }

    /// Whether MCP Runtime deploys a workload from this kind, and so may add fields to it that decide nothing.
    pub(crate) fn has_a_workload(self) -> bool {
        match self {
            Self::Server => true,
            Self::Grant | Self::Session | Self::Policy => false,
            Self::Role | Self::ClusterBinding | Self::Binding | Self::Team => false,
        }
    }

    /// The type of the condition that policy-sync writes.
    pub fn condition_type(self) -> &'static str {
        match self {
            Self::Server => "Ready",
            Self::Policy => "Compiled",
            Self::Grant | Self::Session | Self::Role | Self::Team => "Accepted",
            Self::ClusterBinding | Self::Binding => "Accepted",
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

pub(crate) const MCP_RUNTIME_GROUP: &str = "mcpruntime.org";
pub(crate) const TOOLHIVE_GROUP: &str = "toolhive.enterprise.stacklok.com";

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
pub fn non_empty(text: &Option<String>) -> Option<&str> {
    text.as_deref().filter(|text| !text.is_empty())
}
