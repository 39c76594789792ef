//! The filter that runs inside Envoy. Only `adapter` knows Proxy-Wasm; the rest builds and tests natively.

#[cfg(target_os = "wasi")]
mod adapter;
mod admission;
pub mod audit;
mod cluster_name;
mod destination;
pub mod exchange;
pub mod head;
pub mod host;
pub mod identity;
pub mod judge;
mod metadata;
pub mod poller;
pub mod refusal;
pub mod reply;
pub mod rpc;
pub mod settings;
pub mod store;
mod ungoverned;
pub mod watch;
