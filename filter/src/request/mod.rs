//! Reading a request's headers.

pub mod headers;
pub mod mcp_headers;
