//! The resources that teams write, and everything that turns them into policy without a network or a clock.
//!
//! Data moves through the modules in this order:
//!
//! 1. [`manifest`] reads YAML files, and remembers the line of every field.
//! 2. [`object`] checks one resource against its schema and parses it into the [`types`].
//! 3. [`catalog`] holds all the objects, indexed by the server that each one affects.
//! 4. [`render`] turns the objects of one server into the rules that the evaluator reads. Its `Renderer` follows
//!    a catalog as it changes.
//!
//! [`report`] lists the errors and warnings of an object, and [`crds`] generates the CustomResourceDefinitions.
//! [`yaml`] builds and prints new manifests.

mod auth;
pub mod catalog;
pub mod cluster;
pub mod condition;
pub mod crds;
mod digest;
pub mod duration;
pub mod jwks;
pub mod manifest;
mod names;
pub mod object;
mod options;
pub mod problem;
pub mod render;
pub mod report;
mod schema;
pub mod series;
pub mod text;
pub mod types;
mod validate;
pub mod yaml;

pub use auth::KeySource;
pub use digest::digest;
pub use names::is_dns_name;
pub use options::Options;
