//! A deny covers all that its author meant, in requests and in the contents of replies.

use serde_json::{Value, json};
use toolgate_resources::types::Kind;
use toolgate_tests::client::{call, request};
use toolgate_tests::manifests::{AS_USER, grant, object, server};
use toolgate_tests::stack::Stack;
use toolgate_tests::upstream::whole;

use crate::notes::{JSON, SSE, event, judged};

const DENIED: &str = "team/denied";
const LENT: &str = "team/lent";

#[tokio::test]
async fn a_deny_means_what_its_author_meant() {
    let everything = json!({"allowedSideEffects": ["read", "destructive"]});
    let private = json!([{"name": "pay", "uri": "db://pay/{id}", "visibility": "private", "owner": "someone-else"}, {"name": "ledger", "uri": "db://ledger"}, {"name": "tax_2026", "uri": "db://tax"}]);
    let prompts = json!([{"name": "hr_*", "visibility": "private", "owner": "someone-else"}]);
    let denies = json!({
        "toolRules": [{"name": "drop_*", "decision": "deny"}],
        "resourceRules": (["db://hr/{id}", "file:///hr/*", "postgres://db/*", "file:///C:/hr/*", "https://hr.test/*"].map(|uri| json!({"uri": uri, "decision": "deny"}))),
    });
    let for_all = json!({"targetRef": {"name": "denied"}, "deny": [{"actions": ["get_prompt", "read_resource"], "prompts": ["*lay*s"], "resources": ["ledger"]}]});
    let one_tool = json!({"covers": ["tools"], "toolRules": [{"name": "read_note", "decision": "allow"}]});
    let narrow = json!({
        "toolRules": [{"name": "read_*", "decision": "allow"}],
        "resourceRules": (["db://notes/{id}", "memo://a b"].map(|uri| json!({"uri": uri, "decision": "allow"}))),
    });
    let objects = [
        server(DENIED, json!({"mcpResources": private, "prompts": prompts})),
        grant(DENIED, "by-name", json!({"resourceRules": [{"name": "tax_*", "decision": "deny"}]})),
        grant(DENIED, "everything", everything),
        grant(DENIED, "denies", denies),
        object(Kind::Policy, "team/for-all", for_all),
        server(LENT, json!({})),
        grant(LENT, "one-tool", one_tool),
        server("team/narrow", json!({})),
        grant("team/narrow", "narrow", narrow),
    ];
    let stack = Stack::start(&objects).await;
    cases!(&stack =>
        patterns_widen_a_deny_and_never_an_allow,
        contents_that_the_caller_may_not_read_are_cut,
        an_echoed_uri_is_the_one_that_was_allowed,
        a_resource_larger_than_the_limit_is_still_delivered,
    );
}

fn read(uri: &str) -> Value {
    request("resources/read", json!({"uri": uri}))
}

fn prompt(name: &str) -> Value {
    request("prompts/get", json!({"name": name}))
}

async fn patterns_widen_a_deny_and_never_an_allow(stack: &Stack) {
    for (server, body, outcome) in [
        (DENIED, call("drop_notes"), "403 tool_denied"),
        (DENIED, call("read_note"), "200"),
        (DENIED, prompt("plan-layoffs"), "403 prompt_denied"),
        (DENIED, prompt("layout"), "200"),
        (DENIED, read("db://hr/7"), "403 resource_denied"),
        (DENIED, read("db://pay/7"), "403 not_visible"),
        (DENIED, read("db://it/7"), "200"),
        (DENIED, read("file:///hr"), "403 resource_denied"),
        (DENIED, read("file:///hrs"), "200"),
        (DENIED, read("file://127.0.0.1/hr/pay"), "403 resource_denied"),
        (DENIED, read("postgres://x@db/t"), "403 resource_denied"),
        (DENIED, read("postgres://db@other/t"), "200"),
        (DENIED, prompt("hr_review"), "403 not_visible"),
        (DENIED, read("db://ledger"), "403 resource_denied"),
        (DENIED, read("db://tax"), "403 resource_denied"),
        (DENIED, read("/hr/pay"), "403 resource_denied"),
        (DENIED, read("file:///hr;x/pay"), "403 resource_denied"),
        (DENIED, read("file:///c:/hr/a"), "403 resource_denied"),
        (DENIED, read("file://C:/hr/a"), "403 resource_denied"),
        (DENIED, read("http://hr.test/a"), "403 resource_denied"),
        (DENIED, read("postgresql://db/t"), "403 resource_denied"),
        (DENIED, read("db:hr/7"), "403 resource_denied"),
        ("team/narrow", call("read_note"), "403 tool_not_granted"),
        ("team/narrow", read("db://notes/7"), "403 resource_not_granted"),
        ("team/narrow", prompt("any"), "403 prompt_not_granted"),
        (LENT, call("read_note"), "200"),
        (LENT, prompt("any"), "403 prompt_not_granted"),
        (LENT, read("db://it/7"), "403 resource_not_granted"),
    ] {
        assert_eq!(judged(stack, server, &[AS_USER], &body).await.outcome(), outcome, "{server} {body}");
    }
}

fn reply(scope: &str, contents: &[(&str, &str)]) -> String {
    let all: Vec<_> =
        contents.iter().map(|(uri, text)| format!(r#"{{"uri":"{uri}","text":"{text}"}}"#)).collect();
    format!(
        r#"{{"jsonrpc":"2.0","id":1,"result":{{"contents":[{}],"cacheScope":"{scope}"}}}}"#,
        all.join(",")
    )
}

/// Requires that a read of `uri` that the server answers with `sent` delivers `kept`, as JSON and as an event.
async fn assert_delivered(
    stack: &Stack,
    server: &str,
    uri: &str,
    sent: &[(&str, &str)],
    kept: &[(&str, &str)],
) {
    let (sent, kept) = (reply("public", sent), reply("private", kept));
    for (label, sent, kept) in [(SSE, event(&sent), event(&kept)), (JSON, sent, kept)] {
        let sent = bytes::Bytes::from(sent);
        stack.upstream.answer(move |_| whole(label, sent.clone()));
        let headers = [AS_USER, ("mcp-method", "resources/read"), ("accept-encoding", "gzip")];
        let got = stack.send(server, &headers, read(uri)).await;
        assert!(got.body == kept, "{label}: {:.300}", got.body);
        assert_eq!(stack.upstream.take().pop().unwrap().header("accept-encoding"), Some("identity"));
    }
}

async fn contents_that_the_caller_may_not_read_are_cut(stack: &Stack) {
    let (open, pay) = (("file:///it/plan", "plan"), ("file:///hr/pay", "pay"));
    assert_delivered(stack, DENIED, "file:///", &[pay, open, ("db://pay/7", "7")], &[open]).await;
    assert_delivered(stack, DENIED, "file:///", &[pay], &[]).await;
    assert_delivered(stack, DENIED, open.0, &[open], &[open]).await;
}

async fn an_echoed_uri_is_the_one_that_was_allowed(stack: &Stack) {
    let echoed = [("memo://a%20b/", "1"), ("memo://a b#part", "2")];
    assert_delivered(
        stack,
        "team/narrow",
        "memo://a b",
        &[echoed[0], ("memo://a b/c", "3"), echoed[1]],
        &echoed,
    )
    .await;
}

async fn a_resource_larger_than_the_limit_is_still_delivered(stack: &Stack) {
    let large = "a".repeat(17 << 20);
    let (open, pay) = (("file:///it/image", &*large), ("file:///hr/pay", "pay"));
    assert_delivered(stack, DENIED, "file:///", &[pay, open, pay], &[open]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn arguments_with_too_many_values_for_a_condition_are_refused_with_that_cause() {
    let objects =
        [server("a/notes", json!({})), grant("a/notes", "g", json!({"when": "arguments.amount < 5"}))];
    let stack = Stack::start(&objects).await;
    let keys = |count: usize| (0..count).map(|n| (format!("key-{n}"), json!(0))).collect::<Value>();
    for (rest, fits) in [
        (json!(vec![0; 150_000]), true),
        (keys(30_000), true),
        (json!(vec![0; 300_000]), false),
        (keys(100_000), false),
    ] {
        let params = json!({"name": "read_note", "arguments": {"amount": 1, "rest": rest}});
        let reply = stack.send("a/notes", &[AS_USER], request("tools/call", params)).await;
        assert_eq!(
            (reply.status, reply.body.contains("budget")),
            if fits { (200, false) } else { (403, true) }
        );
    }
}
