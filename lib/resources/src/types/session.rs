//! `MCPAgentSession`.

use schemars::JsonSchema;
use serde::Deserialize;
use toolgate_policy::Trust;

use super::workload::SecretKey;
use super::{ServerRef, Subject, Time};

/// A person's consent for an agent to act on one server. The object's name is the session ID.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct SessionSpec {
    pub server_ref: ServerRef,
    pub subject: Subject,
    /// The most trust that was consented to. Default: low.
    #[serde(default)]
    pub consented_trust: Trust,
    /// When the session ends.
    pub expires_at: Option<Time>,
    /// Ends the session at once, with its open streams.
    #[serde(default)]
    pub revoked: bool,
    /// The SHA-256 of a session key, as sha256: and 64 hexadecimal digits. Whoever has the key acts as the subject, if the server has auth.sessionKeys.
    pub key_hash: Option<String>,
    /// Kept for other tools.
    pub policy_version: Option<String>,
    /// Accepted, with no effect: toolgate reads no Secrets.
    pub upstream_token_secret_ref: Option<SecretKey>,
}
