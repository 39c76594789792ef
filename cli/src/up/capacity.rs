//! How many requests and streams Envoy takes at once. Each needs two open files, and Envoy aborts if it cannot open
//! a socket to a server.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::{Value, json};

const MAX_REQUESTS: u64 = 16_384;
/// For Envoy's own files, and its connections to policy-sync and to issuers.
const SPARE_FILES: u64 = 128;

#[derive(Clone, Copy)]
pub struct Capacity {
    /// For each upstream.
    pub requests: u64,
    /// From all clients.
    connections: u64,
}

impl Capacity {
    /// Raises this process's limit on open files as far as it may go. Envoy inherits it.
    pub fn of_this_process() -> Self {
        let limit = getrlimit(Resource::Nofile);
        // macOS has no hard limit, and yet refuses a high soft one.
        for files in [limit.maximum.unwrap_or(1 << 20), 10_240] {
            let is_higher = limit.current.is_some_and(|current| current < files);
            if is_higher && setrlimit(Resource::Nofile, Rlimit { current: Some(files), ..limit }).is_ok() {
                break;
            }
        }
        let files = getrlimit(Resource::Nofile).current.unwrap_or(u32::MAX.into());
        let connections = (files.saturating_sub(SPARE_FILES) / 2).max(8);
        // Some connections are left over, so that a request past the limit can still be told so.
        Self { requests: MAX_REQUESTS.min(connections - connections / 8), connections }
    }

    /// Envoy counts a request only once it has a connection, and makes it wait for one. So the limit on connections
    /// must be the higher one, or a request past the limit would hang.
    pub fn circuit_breakers(self) -> Value {
        json!({"thresholds": [{
            "max_requests": self.requests,
            "max_pending_requests": self.requests,
            "max_connections": 2 * self.requests,
        }]})
    }

    pub fn overload_manager(self) -> Value {
        json!({"resource_monitors": [{
            "name": "envoy.resource_monitors.global_downstream_max_connections",
            "typed_config": {
                "@type": "type.googleapis.com/envoy.extensions.resource_monitors.downstream_connections.v3.DownstreamConnectionsConfig",
                "max_active_downstream_connections": self.connections,
            },
        }]})
    }
}
