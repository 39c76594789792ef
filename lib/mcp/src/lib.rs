//! MCP's messages: [`rpc`] reads a request's body, and [`judge`] puts each message's question to the evaluator.

pub mod completion;
pub mod fault;
pub mod judge;
mod members;
pub mod rpc;
pub mod tasks;
