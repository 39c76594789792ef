//! Verifies a bearer token, and reads a caller from its claims. It has no store of keys and no clock, so both are given to it.

mod claims;
mod purpose;
mod signature;
pub mod token;

pub use claims::read as read_claims;
