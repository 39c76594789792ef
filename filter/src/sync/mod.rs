//! Keeping a worker's copy of the policy current, by polling policy-sync.

pub mod poller;
pub mod store;
