//! What the tests of limits share.

use serde_json::{Value, json};
use toolgate_tests::client::{self, call};
use toolgate_tests::manifests::{grant, server};

/// Everyone may read, and nobody may call `drop_notes`.
pub fn limited(id: &str, limits: Value) -> Vec<Value> {
    let tools = [("read_note", "read"), ("find_note", "read"), ("drop_notes", "destructive")];
    let tools = tools.map(|(name, effect)| json!({"name": name, "sideEffect": effect}));
    vec![
        server(id, json!({"tools": tools, "limits": limits})),
        grant(id, &id[2..], json!({"subject": {"authenticated": true}})),
    ]
}

pub fn a_day(per: &str, calls: u32) -> Value {
    json!([{"per": per, "calls": calls, "every": "24h"}])
}

pub fn batch(tools: &[&str]) -> Value {
    let numbered =
        |(id, tool): (usize, &&str)| toolgate_tests::manifests::merged(call(tool), json!({"id": id}));
    tools.iter().enumerate().map(numbered).collect()
}

/// Sends calls all at once, over all of `urls`, and returns how many were allowed. The rest must be limited.
pub async fn allowed_of(count: usize, urls: &[String], human: &str) -> usize {
    let headers = [("x-mcp-human-id", human)];
    let calls = urls.iter().cycle().take(count).map(|url| client::send(url, &headers, call("read_note")));
    let outcomes: Vec<_> =
        futures::future::join_all(calls).await.iter().map(|reply| reply.outcome()).collect();
    assert!(outcomes.iter().all(|outcome| outcome == "200" || outcome == "429 rate_limited"), "{outcomes:?}");
    outcomes.iter().filter(|outcome| *outcome == "200").count()
}
