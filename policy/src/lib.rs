//! The rendered policy and its one evaluator. No I/O and no clock: it builds natively and for Wasm.

pub mod auth;
mod caller;
pub mod condition;
mod decide;
mod decision;
mod index;
pub mod json;
mod levels;
mod reason;
pub mod rules;
mod server;
mod sessions;
pub mod sync;
pub mod uri;

pub use caller::{Caller, Membership};
pub use decide::Evaluator;
pub use decision::{Action, Assume, Circumstances, Decision, Fact, Item, ItemKind};
pub use levels::{Effects, SideEffect, Trust, Visibility};
pub use reason::Reason;
pub use server::{InvalidServerId, Server, ServerId};
pub use sessions::{Session, Sessions, Subject};

/// Milliseconds since the Unix epoch.
pub type Millis = i64;

/// Lets the document leave out what is at its default.
fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
