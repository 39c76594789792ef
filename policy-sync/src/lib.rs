//! Turns toolgate's resources, from Kubernetes or from files, into policy, and delivers it to the filter.

mod access;
pub mod catalog;
pub mod crd_upgrade;
pub mod crds;
pub mod hub;
pub mod keys;
pub mod manifest;
mod metrics;
pub mod module_server;
pub mod object;
pub mod problem;
pub mod render;
pub mod report;
pub mod resources;
mod salvage;
mod schema;
pub mod serve;
pub mod source;
pub mod status;

use sha2::{Digest, Sha256};
use toolgate_policy::Millis;
use toolgate_policy::sync::Hash;

/// The filter that this build goes with.
pub static MODULE: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/filter.wasm"));

pub fn module_sha256() -> String {
    Sha256::digest(MODULE).iter().map(|byte| format!("{byte:02x}")).collect()
}

pub fn now() -> Millis {
    jiff::Timestamp::now().as_millisecond()
}

/// Chooses the TLS provider for this process. Call it before making any HTTPS client.
#[allow(deprecated, reason = "ring is kube's provider, and builds without a C++ toolchain or CMake")]
pub fn init_tls() {
    _ = rustls::crypto::ring::default_provider().install_default();
}

/// Resolves on SIGTERM, SIGINT or SIGHUP. The handlers are in place when this returns.
pub fn termination() -> std::io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let [terminate, interrupt, hangup] =
        [SignalKind::terminate(), SignalKind::interrupt(), SignalKind::hangup()].map(signal);
    let (mut terminate, mut interrupt, mut hangup) = (terminate?, interrupt?, hangup?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
            _ = hangup.recv() => {}
        }
    })
}

/// The first 64 bits of the SHA-256 of a value's JSON. Tenants choose the content, so it must resist collisions.
fn digest(value: &impl serde::Serialize) -> Hash {
    let sum = Sha256::digest(serde_json::to_vec(value).unwrap_or_default());
    sum.first_chunk().copied().map_or(0, Hash::from_le_bytes)
}
