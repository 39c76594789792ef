//! Settings of a server that sound restricting, and items that are hidden.

use serde_json::json;
use toolgate_resources::types::Kind;
use toolgate_tests::client::{call, request};
use toolgate_tests::manifests::{AS_USER, USER, grant, object, server};
use toolgate_tests::stack::Stack;

use crate::bearer::{AUDIENCE, ISSUER};
use crate::run::{run, saved};
use crate::{expect, get_prompt, policy, read};

#[tokio::test]
async fn what_a_server_is_told_to_restrict_is_restricted() {
    let only_calls = json!({"enforceOn": "call_tool"});
    let tools = json!([
        {"name": "read_note", "sideEffect": "read"},
        {"name": "diary", "sideEffect": "read", "visibility": "private", "owner": "user-2@example.test"},
        {"name": "payroll", "sideEffect": "read", "visibility": "team"},
    ]);
    let diary = json!([{"name": "diary", "uri": "doc://diary", "visibility": "private", "owner": "user-2@example.test"}]);
    let one_tool =
        json!({"subject": {"agentID": "coder"}, "toolRules": [{"name": "read_note", "decision": "allow"}]});
    let objects = [
        server("no-mode/notes", json!({"auth": {"issuerURL": ISSUER, "audience": AUDIENCE}})),
        grant("no-mode/notes", "a", json!({})),
        server("calls/plain", json!({"policy": only_calls})),
        server("calls/denied", json!({"policy": only_calls})),
        grant("calls/denied", "a", json!({})),
        policy(
            "calls/denied",
            json!({"deny": [{"actions": ["read_resource"], "resources": ["doc://hr/*"]}]}),
        ),
        server("calls/private", json!({"policy": only_calls, "mcpResources": diary})),
        server("none/notes", json!({"prompts": []})),
        grant("none/notes", "a", json!({})),
        server("hidden/notes", json!({"teamID": "finance", "tools": tools})),
        grant("hidden/notes", "all", json!({"subject": {"humanID": USER, "authenticated": true}})),
        grant("hidden/notes", "one", one_tool),
        server("asks/notes", json!({"teamID": "finance"})),
        grant(
            "asks/notes",
            "a",
            json!({"subject": {"authenticated": true}, "when": "arguments.caller_id == 'me'"}),
        ),
        object(Kind::Team, "unrelated", json!({"members": [{"humanID": USER, "role": "owner"}]})),
    ];
    let stack = Stack::start(&objects).await;

    an_issuer_with_no_mode_closes_the_server(&stack).await;
    judging_only_calls_lifts_no_restriction(&stack).await;
    expect(&stack, "none/notes", &[AS_USER], get_prompt("hello"), "403 prompt_denied").await;
    a_hidden_tool_looks_like_a_missing_one(&stack).await;
    an_argument_that_is_named_like_the_caller_brings_in_no_team(&stack).await;
}

async fn an_issuer_with_no_mode_closes_the_server(stack: &Stack) {
    expect(stack, "no-mode/notes", &[AS_USER], call("read_note"), "404 unknown_server").await;
    let file = saved(std::fs::read(&stack.policy_file).unwrap());
    let check = run(&format!("check {file}")).exits(1);
    assert!(
        check.stdout.contains("spec.auth.issuerURL: is read only in oauth mode; set auth.mode: oauth"),
        "{check}"
    );
}

async fn judging_only_calls_lifts_no_restriction(stack: &Stack) {
    expect(stack, "calls/plain", &[], read("doc://hr/pay"), "200").await;
    expect(stack, "calls/denied", &[], read("doc://hr/pay"), "401 missing_identity").await;
    expect(stack, "calls/denied", &[AS_USER], read("doc://hr/pay"), "403 resource_denied").await;
    expect(stack, "calls/denied", &[AS_USER], read("doc://menu"), "200").await;
    expect(stack, "calls/private", &[], read("doc://diary"), "401 missing_identity").await;
}

async fn a_hidden_tool_looks_like_a_missing_one(stack: &Stack) {
    let coder = [("x-mcp-agent-id", "coder"), ("x-mcp-team-id", "finance")];
    let stranger = [("x-mcp-agent-id", "stranger")];
    let cases = [
        ([AS_USER].as_slice(), "diary", "403 tool_side_effect_unknown"),
        (&[AS_USER], "payroll", "403 tool_side_effect_unknown"),
        (&coder, "diary", "403 tool_not_granted"),
        (&stranger, "diary", "403 no_matching_grant"),
    ];
    for (caller, tool, outcome) in cases {
        let hidden = expect(stack, "hidden/notes", caller, call(tool), outcome).await;
        let missing = expect(stack, "hidden/notes", caller, call("no_such_tool"), outcome).await;
        assert_eq!(hidden.body, missing.body);
    }
    stack.envoy.audited(json!({"tool_name": "diary", "agent_id": "stranger", "reason": "not_visible"})).await;
}

async fn an_argument_that_is_named_like_the_caller_brings_in_no_team(stack: &Stack) {
    let message = request("tools/call", json!({"name": "read_note", "arguments": {"caller_id": "me"}}));
    assert_eq!(stack.send("asks/notes", &[AS_USER], message).await.outcome(), "200");
    assert_eq!(stack.upstream.take()[0].header("x-mcp-team-id"), None);
}
