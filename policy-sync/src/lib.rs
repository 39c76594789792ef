//! Watches toolgate's resources, in Kubernetes or in files, and delivers the rendered policy to the filter.
//!
//! Data goes one way. A [`source`] puts objects into the [`store`], which has `toolgate_resources` render the
//! servers that they affect. `delivery` works out what each filter lacks, and [`serve`] sends it. Three tasks work beside that path: [`keys`] fetches
//! the issuers' signing keys, [`status`] writes each object's status back to the cluster, and [`protect`] keeps the servers'
//! NetworkPolicies.

#![cfg_attr(not(feature = "cluster"), allow(dead_code, reason = "only a cluster has objects with a status"))]

mod access;
#[cfg(feature = "cluster")]
pub mod api_server;
mod binding_keys;
#[cfg(feature = "cluster")]
#[doc(hidden)]
pub mod crd_upgrade;
mod delivery;
pub mod disk;
pub mod filters;
pub mod keys;
pub mod log;
mod metrics;
#[doc(hidden)]
pub mod module_server;
#[cfg(feature = "cluster")]
pub mod protect;
pub mod serve;
pub mod source;
#[cfg(feature = "cluster")]
pub mod status;
pub mod store;
#[cfg(feature = "cluster")]
pub mod uninstall;

use std::sync::{Mutex, MutexGuard, PoisonError};

use sha2::{Digest, Sha256};
use toolgate_policy::Millis;

pub use access::token_for_listing;

/// The filter that this build goes with.
pub static MODULE: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/filter.wasm"));

pub fn module_sha256() -> String {
    Sha256::digest(MODULE).iter().map(|byte| format!("{byte:02x}")).collect()
}

pub fn now() -> Millis {
    jiff::Timestamp::now().as_millisecond()
}

/// Takes a lock even if a thread has panicked while holding it.
fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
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
