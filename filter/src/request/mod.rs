//! Reading a request: its headers, and its body as JSON-RPC.

pub mod completion;
pub mod headers;
pub mod mcp_headers;
pub(crate) mod members;
pub mod rpc;
pub mod tasks;
