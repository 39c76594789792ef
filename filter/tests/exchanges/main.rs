//! Whole exchanges through a mock of Envoy, with callbacks in orders that are hard to bring about in the real one.

#![cfg(test)]

mod host;
mod limits;
mod proxy;
mod replies;
mod requests;
mod routes;

const READ: &str = r#"{"jsonrpc":"2.0","id":7,"method":"tools/call","params":{"name":"read_note"}}"#;
const DELETE: &str = r#"{"jsonrpc":"2.0","id":7,"method":"tools/call","params":{"name":"delete_note"}}"#;
const JSON: &str = "application/json";
