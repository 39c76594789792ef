//! The filter that runs inside Envoy. Only `adapter` knows Proxy-Wasm, so the rest builds and is tested natively.
//!
//! `exchange` takes each request through these modules, in order:
//!
//! 1. `route` finds the server that the request is for.
//! 2. `identity` finds out who is calling, and `binding` checks that the MCP session, task or stream is that caller's.
//! 3. [`request`] reads the headers and the JSON-RPC body.
//! 4. [`decision`] asks the evaluator, has `limit` count the calls, and writes the audit events. It may answer
//!    with a [`refusal`], which `consent` turns into a link to the portal where that would help.
//! 5. [`reply`] removes from lists the items that the caller may not see.
//!
//! Meanwhile [`sync`] keeps the policy current. The modules that are hidden from these docs serve only the
//! adapter and the fuzz targets.

#[cfg(target_os = "wasi")]
mod adapter;
mod audit_log;
mod binding;
mod consent;
pub mod decision;
#[doc(hidden)]
pub mod exchange;
#[doc(hidden)]
pub mod host;
#[doc(hidden)]
pub mod identity;
mod limit;
pub mod refusal;
pub mod reply;
pub mod request;
mod route;
pub mod settings;
pub mod sync;
mod worker;
