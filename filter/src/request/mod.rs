//! Reading a request: its headers, and its body as JSON-RPC.

pub mod headers;
pub mod mcp_headers;
pub mod rpc;
