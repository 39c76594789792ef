//! Watches toolgate's resources, in Kubernetes or in files, and delivers the rendered policy to the filter.
//!
//! Data goes one way. A source of `toolgate_service` tells the [`store`] of each change, and the store has
//! `toolgate_resources` render the servers that it affects. `delivery` works out what each filter lacks, and [`serve`]
//! sends it. Three tasks work beside that path: [`keys`] fetches the issuers' signing keys, [`status`] writes each
//! object's status back to the cluster, and [`protect`] keeps the servers' NetworkPolicies.

#![cfg_attr(not(feature = "cluster"), allow(dead_code, reason = "only a cluster has objects with a status"))]

mod access;
mod binding_keys;
#[cfg(feature = "cluster")]
pub mod crd_upgrade;
mod delivery;
pub mod filters;
pub mod keys;
mod metrics;
pub mod module_server;
#[cfg(feature = "cluster")]
pub mod protect;
#[cfg(feature = "cluster")]
pub mod restores;
mod secret_file;
pub mod serve;
#[cfg(feature = "cluster")]
pub mod status;
pub mod store;
#[cfg(feature = "cluster")]
pub mod uninstall;

pub use access::token_for_listing;
use toolgate_policy::Sha256;

/// The filter that this build goes with.
pub static MODULE: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/filter.wasm"));

pub fn module_sha256() -> String {
    Sha256::of(MODULE).hex()
}
