//! Where objects come from. Both sources feed the same hub, and so the same renderer.

pub mod api;
pub mod cluster;
pub mod files;
