//! Keeping a worker's copy of the policy current, by polling policy-sync.

pub mod cluster_choice;
pub(crate) mod key_ring;
pub mod poller;
mod staged;
pub mod store;
