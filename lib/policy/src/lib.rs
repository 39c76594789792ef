//! The rendered policy and its one evaluator. No I/O and no clock: it builds natively and for Wasm.

mod action;
pub mod audit;
pub mod auth;
pub mod binding;
mod caller;
pub mod closure;
pub mod cluster_bindings;
pub mod condition;
mod decide;
mod decision;
mod enforcement;
pub mod format;
mod glob;
mod index;
mod issuers;
pub mod json;
mod levels;
pub mod namespaces;
mod permit;
mod reason;
pub mod rules;
mod server;
mod session;
pub mod session_key;
mod sessions;
mod sha256;
pub mod sync;
pub mod teams;
pub mod tool_digest;
pub mod trace;
pub mod unit;
pub mod uri;
mod weighed;

use std::hash::{BuildHasher, Hash};

pub use action::{Action, Assume, Circumstances, Fact, Item, ItemKind};
pub use caller::{Caller, Claim, Membership};
pub use decide::Evaluator;
pub use decision::{Cause, Decision};
pub use enforcement::Matter;
pub use glob::glob_matches;
pub use levels::{Effects, Per, SideEffect, Trust, Visibility};
pub use reason::Reason;
pub use server::{InvalidServerId, Server, ServerId};
pub use session::{Session, Subject};
pub use sessions::Sessions;
pub use sha256::Sha256;

/// Milliseconds since the Unix epoch.
pub type Millis = i64;

/// The same in every run of one build. It does not resist chosen collisions.
fn quick_hash(value: impl Hash) -> u64 {
    foldhash::quality::FixedState::default().hash_one(value)
}

/// Lets the document leave out what is at its default.
fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
