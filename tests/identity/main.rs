//! Who is calling, and what follows from that: tokens, keys, certificates, visibility and conditions.
//!
//! Starting Envoy is costly, so most tests run several named checks on one.

mod access_tokens;
mod bearer;
mod cache;
mod cel;
mod certificates;
mod challenges;
mod claims;
mod conditions;
mod discovery;
mod headers;
mod issuer;
mod old_keys;
mod providers;
mod rerouting;
mod rotation;
mod status;
mod verification;
mod visibility;
