//! Where objects come from. Both sources feed the same store, and so the same renderer.

#[cfg(feature = "cluster")]
pub mod cluster;
mod file;
pub mod files;
mod layout;
mod writers;
