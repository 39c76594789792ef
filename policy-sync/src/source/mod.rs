//! Where objects come from. Both sources feed the same store, and so the same renderer.

pub mod cluster;
pub mod files;

#[doc(hidden)]
pub use crate::api_server as api;
