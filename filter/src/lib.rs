//! The filter that runs inside Envoy. Only `adapter` knows Proxy-Wasm, so the rest builds and is tested natively.
//!
//! A [`stream`] takes Envoy's callbacks to an `exchange`. That takes the request's headers, and then its body,
//! through these modules in order:
//!
//! 1. `route` finds the server, and `read` finds who is calling and which MCP session or stream is named.
//! 2. `judge` gives a verdict by the policy of that moment. It has no access to Envoy.
//! 3. `act` counts the calls against their limits, and makes the header edits or the [`refusal`].
//! 4. `audit` writes the verdict's events.
//!
//! [`reply`] then removes from lists the items that the caller may not see. Meanwhile [`sync`] keeps the policy
//! current.

mod act;
#[cfg(target_os = "wasi")]
mod adapter;
mod audit;
mod binding;
mod consent;
mod exchange;
pub mod headers;
pub mod host;
mod identity;
mod judge;
mod limit;
mod read;
pub mod refusal;
pub mod reply;
mod route;
pub mod settings;
pub mod stream;
pub mod sync;
pub mod worker;
