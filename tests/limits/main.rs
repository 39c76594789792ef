//! Limits on calls, in one Envoy and through the rate-limit service, and pinned tools.

mod digests;
mod fleet;
mod local;
mod policy;
