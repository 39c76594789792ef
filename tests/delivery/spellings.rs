//! Other spellings of a path or a URI do not get past the rule that is about it.

use serde_json::{Value, json};
use toolgate_tests::client::request;
use toolgate_tests::manifests::{AS_USER, grant, server};
use toolgate_tests::stack::Stack;

const NOTES: &str = "team-a/notes";

async fn reaches_the_server(stack: &Stack, method: &str, params: Value) -> bool {
    let outcome = stack.send(NOTES, &[AS_USER], request(method, params)).await.outcome();
    let has_arrived = !stack.upstream.take().is_empty();
    assert!(outcome.starts_with(if has_arrived { "200" } else { "403" }), "{outcome}");
    has_arrived
}

#[tokio::test]
async fn a_path_that_climbs_out_of_its_folder_is_refused() {
    let rules = json!([
        {"name": "read_note", "decision": "allow", "when": "arguments.path.startsWith('/public/')"},
        {"name": "read_note", "decision": "deny", "when": "arguments.path.startsWith('/public/drafts/')"},
    ]);
    let stack =
        Stack::start(&[server(NOTES, json!({})), grant(NOTES, "g", json!({"toolRules": rules}))]).await;
    for (path, expected) in [
        ("/public/a..b.txt", true),
        ("/public/../hr/pay", false),
        ("/public/%2e%2e/hr/pay", false),
        ("/public/%252e%252e%252fhr/pay", false),
        ("/public/..\\hr\\pay", false),
        ("/public/..;/hr/pay", false),
        ("/public/./Drafts/a", false),
    ] {
        let params = json!({"name": "read_note", "arguments": {"path": path}});
        assert_eq!(reaches_the_server(&stack, "tools/call", params).await, expected, "{path}");
    }
}

#[tokio::test]
async fn a_deny_and_a_visibility_hold_in_any_case_and_unicode_form() {
    let rules = json!([
        {"uri": "file:///*", "decision": "allow"},
        {"uri": "file:///hr/*", "decision": "deny"},
        {"uri": "file:///caf\u{e9}", "decision": "deny"},
    ]);
    let private = json!([{"name": "cv", "uri": "file:///r\u{e9}sum\u{e9}", "visibility": "private", "owner": "another"}]);
    let objects =
        [server(NOTES, json!({"mcpResources": private})), grant(NOTES, "g", json!({"resourceRules": rules}))];
    let stack = Stack::start(&objects).await;
    for (uri, expected) in [
        ("file:///cafe", true),
        ("file:///It/Caf\u{e9}", true),
        ("file:///HR/pay", false),
        ("file:///cafe\u{301}", false),
        ("file:///CAFE%CC%81", false),
        ("file:///R\u{c9}sume\u{301}", false),
    ] {
        assert_eq!(
            reaches_the_server(&stack, "resources/read", json!({"uri": uri})).await,
            expected,
            "{uri}"
        );
    }
}
