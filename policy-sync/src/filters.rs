//! The answer to `GET /v1/filters`: which filters a replica has heard from, and which policy each has.

use serde::{Deserialize, Serialize};
use toolgate_policy::sync::Scope;

pub const PATH: &str = "/v1/filters";
/// The header for the token where a proxy, such as the API server's, removes `Authorization`.
pub const TOKEN_HEADER: &str = "x-toolgate-token";

#[derive(Debug, Serialize, Deserialize)]
pub struct FleetReport {
    /// False while the replica is cut off from its source, or has not read all of it yet.
    pub connected: bool,
    /// The latest resource version that the replica has read.
    pub position: u64,
    /// It is equal on replicas that hold the same objects.
    pub digest: String,
    /// False if the replica has had more filters than it can keep track of.
    pub complete: bool,
    /// For a minute after a start, how many filters all replicas together should know of. If they know fewer,
    /// some filter has not come back. It is 0 for a token that is held to namespaces.
    #[serde(default)]
    pub expected_filters: usize,
    /// How many of its files are not in force as they are written.
    #[serde(default)]
    pub broken_files: usize,
    pub filters: Vec<Filter>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Filter {
    pub id: String,
    /// Envoy's node ID.
    pub node: String,
    pub address: String,
    pub scope: Scope,
    pub state: SyncState,
    /// How long ago its last poll ended. It is 0 while one is open.
    pub silent_ms: u64,
    /// How many servers it is too old to read.
    pub unreadable_servers: usize,
    /// Whether it has the change that the request's `server` and `version` name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub has_change: Option<bool>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SyncState {
    /// It has no policy yet, and refuses every request.
    Loading,
    /// It keeps asking, and still has an older policy.
    Lagging,
    /// It had an older policy when it last asked this replica. It may have asked another since.
    Silent,
    /// It hung up in the middle of a poll, as when Envoy stops.
    Disconnected,
    Current,
}

impl SyncState {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Loading => "loading",
            Self::Lagging => "lagging",
            Self::Silent => "silent",
            Self::Disconnected => "disconnected",
            Self::Current => "current",
        }
    }
}
