//! The made-up server of these tests. The user may call `read_note` and not `drop_notes`.

use std::sync::Mutex;

use bytes::Bytes;
use http_body_util::channel::Sender;
use serde_json::{Value, json};
use toolgate_tests::client::Reply;
use toolgate_tests::manifests::{AS_USER, grant, server};
use toolgate_tests::stack::Stack;
use toolgate_tests::upstream::streamed;

pub const NOTES: &str = "team/notes";
pub const LIST: &str = r#"{"jsonrpc":"2.0","id":7,"method":"tools/list"}"#;
pub const READ: &str = r#"{"jsonrpc":"2.0","id":8,"method":"tools/call","params":{"name":"read_note"}}"#;
pub const DROP: &str = r#"{"jsonrpc":"2.0","id":"d-9","method":"tools/call","params":{"name":"drop_notes"}}"#;
pub const TOOLS: &str =
    r#"{"jsonrpc":"2.0","id":7,"result":{"tools":[{"name":"read_note"},{"name":"drop_notes"}]}}"#;
pub const FILTERED: &str = r#"{"jsonrpc":"2.0","id":7,"result":{"tools":[{"name":"read_note"}]}}"#;
pub const LOG: &str = r#"{"jsonrpc":"2.0","method":"notifications/message","params":{"data":"hello"}}"#;
pub const JSON: &str = "application/json";
pub const SSE: &str = "text/event-stream";

/// A server with this `spec`, and the user's grant on it.
pub fn notes(id: &str, spec: Value) -> Vec<Value> {
    let rules = json!({
        "covers": ["tools", "prompts", "resources"],
        "promptRules": [{"name": "summary", "decision": "allow"}, {"name": "layoffs", "decision": "deny"}],
        "resourceRules": [
            {"uri": "file:///public/*", "decision": "allow"},
            {"uri": "file:///public/drafts/*", "decision": "deny"},
            {"uri": "db://notes/*", "decision": "allow"},
            {"uri": "memo://today", "decision": "allow"},
        ],
    });
    vec![server(id, spec), grant(id, &id.replace('/', "-"), rules)]
}

/// A server that judges only calls. It would judge everything if a grant had rules for prompts or resources.
pub fn judging_only_calls(id: &str) -> Vec<Value> {
    vec![
        server(id, json!({"policy": {"enforceOn": "call_tool"}})),
        grant(id, &id.replace('/', "-"), json!({})),
    ]
}

pub fn event(data: &str) -> String {
    format!("event: message\ndata: {data}\n\n")
}

/// Makes the server answer its next request with an event stream, and returns the server's end of it.
pub fn answer_with_a_stream(stack: &Stack) -> Sender<Bytes> {
    let (sender, response) = streamed(SSE);
    let response = Mutex::new(Some(response));
    stack.upstream.answer(move |_| response.lock().unwrap().take().unwrap());
    sender
}

/// Posts a body, and checks that the server got all of it or, if it was refused, nothing at all.
pub async fn judged(stack: &Stack, server: &str, headers: &[(&str, &str)], body: impl ToString) -> Reply {
    let body = body.to_string();
    stack.upstream.take();
    let reply = stack.send(server, headers, &body).await;
    let reached: Vec<_> =
        stack.upstream.take().into_iter().map(|seen| String::from_utf8(seen.body).unwrap()).collect();
    let expected = Vec::from_iter(reply.header("x-toolgate-reason").is_empty().then_some(body));
    assert_eq!(reached, expected, "{reply:?}");
    reply
}

/// The outcome of the user's request to [`NOTES`].
pub async fn outcome(stack: &Stack, body: impl ToString) -> String {
    judged(stack, NOTES, &[AS_USER], body).await.outcome()
}
