//! Which rule judges each method, and what a refusal looks like.

use serde_json::{Value, json};
use toolgate_resources::types::Kind;
use toolgate_tests::client::{self, Reply, request};
use toolgate_tests::manifests::{AS_USER, grant, object, server, session};
use toolgate_tests::stack::Stack;

use crate::notes::{DROP, LIST, NOTES, READ, judged, judging_only_calls, notes, outcome};

const STRANGER: (&str, &str) = ("x-mcp-human-id", "user-2@example.test");

#[tokio::test]
async fn each_method_is_judged_by_its_rule() {
    let hidden = json!({"visibility": "private", "owner": "user-3@example.test"});
    let with_public_prompt =
        json!({"visibility": "private", "prompts": [{"name": "summary", "visibility": "public"}]});
    let denial = json!({"targetRef": {"name": "open"}, "deny": [
        {"actions": ["get_prompt"], "prompts": ["layoffs"]},
        {"actions": ["read_resource"], "resources": ["file:///hr/*"]},
    ]});
    let objects = [
        notes(NOTES, json!({})),
        notes(
            "team/custom",
            json!({"policy": {"allowedMethods": ["acme/export", "call_tool", "Tools/Call"]}}),
        ),
        judging_only_calls("team/calls"),
        notes("team/soft", json!({"policy": {"denyAs": "jsonrpc"}})),
        notes("team/hidden", hidden),
        notes("team/partly", with_public_prompt),
        notes("team/consent", json!({"session": {"required": true}})),
        vec![
            session("team/consent", "live", json!({})),
            session("team/consent", "revoked", json!({"revoked": true})),
            server("team/open", json!({"policy": {"defaultDecision": "allow"}})),
            object(Kind::Policy, "team/open", denial),
            server("team/lapsed", json!({})),
            grant("team/lapsed", "disabled", json!({"disabled": true})),
            grant("team/lapsed", "expired", json!({"expiresAt": "2001-01-01T00:00:00Z"})),
            server("team/writes", json!({})),
            grant("team/writes", "writes", json!({"allowedSideEffects": ["write"]})),
        ],
    ];
    let stack = Stack::start(&objects.concat()).await;
    cases!(&stack =>
        a_prompt_and_its_completions_follow_the_prompt_rules,
        every_way_to_name_a_resource_follows_the_resource_rules,
        prompts_and_resources_also_meet_visibility_side_effects_and_deny_lists,
        a_listen_is_refused_if_any_of_its_uris_is,
        what_uses_no_item_needs_only_the_right_to_connect,
        an_unknown_method_is_refused_unless_the_server_allows_it,
        a_call_is_judged_under_either_name_and_without_an_id,
        one_refusal_refuses_a_whole_batch,
        routing_headers_must_agree_with_the_body_and_allow_nothing,
        enforce_on_call_tool_judges_calls_alone,
        a_refusal_is_a_json_rpc_error_for_the_request,
        deny_as_jsonrpc_softens_only_a_403_that_has_an_id,
    );
}

fn completion(reference: Value) -> Value {
    request("completion/complete", json!({"ref": reference, "argument": {"name": "id", "value": ""}}))
}

fn listen(uris: &[&str]) -> Value {
    request("subscriptions/listen", json!({"notifications": {"resourceSubscriptions": uris}}))
}

fn get_prompt(name: &str) -> Value {
    request("prompts/get", json!({"name": name}))
}

fn read_resource(uri: &str) -> Value {
    request("resources/read", json!({"uri": uri}))
}

async fn a_prompt_and_its_completions_follow_the_prompt_rules(stack: &Stack) {
    for (name, expected) in [
        ("summary", "200"),
        ("layoffs", "403 prompt_denied"),
        ("Summary", "403 prompt_not_granted"),
        ("read_note", "403 prompt_not_granted"),
    ] {
        for body in [get_prompt(name), completion(json!({"type": "ref/prompt", "name": name}))] {
            assert_eq!(outcome(stack, &body).await, expected, "{body}");
        }
    }
}

async fn every_way_to_name_a_resource_follows_the_resource_rules(stack: &Stack) {
    for (uri, expected) in [
        ("file:///public/a/b..c", "200"),
        ("memo://today", "200"),
        ("db://notes/{id}", "200"),
        ("memo://today/more", "403 resource_not_granted"),
        ("file:///publicity", "403 resource_not_granted"),
        ("db://{table}/{id}", "403 resource_not_granted"),
        ("file:///public/drafts/a", "403 resource_denied"),
        ("file:///public/%64rafts/a", "403 resource_denied"),
        ("file:///public//drafts/a", "403 resource_denied"),
        ("file:///public/../hr/pay", "403 resource_denied"),
        ("file:///public/%2e%2E/hr/pay", "403 resource_denied"),
        ("db://notes/../hr", "403 resource_not_granted"),
        ("db://notes/.%2e/hr", "403 resource_not_granted"),
    ] {
        for body in [
            read_resource(uri),
            request("resources/subscribe", json!({"uri": uri})),
            listen(&[uri]),
            completion(json!({"type": "ref/resource", "uri": uri})),
        ] {
            assert_eq!(outcome(stack, &body).await, expected, "{body}");
        }
    }
}

async fn prompts_and_resources_also_meet_visibility_side_effects_and_deny_lists(stack: &Stack) {
    for (server, body, expected) in [
        ("team/partly", get_prompt("summary"), "200"),
        ("team/partly", read_resource("memo://today"), "403 not_visible"),
        ("team/hidden", get_prompt("summary"), "403 not_visible"),
        ("team/writes", get_prompt("summary"), "403 side_effect_not_allowed"),
        ("team/writes", read_resource("memo://today"), "403 side_effect_not_allowed"),
        ("team/open", get_prompt("summary"), "200"),
        ("team/open", get_prompt("layoffs"), "403 prompt_denied"),
        ("team/open", read_resource("file:///public/a"), "200"),
        ("team/open", read_resource("file:///hr/pay"), "403 resource_denied"),
        ("team/open", read_resource("file:///public/../hr/pay"), "403 resource_denied"),
    ] {
        assert_eq!(judged(stack, server, &[AS_USER], &body).await.outcome(), expected, "{server} {body}");
    }
}

async fn a_listen_is_refused_if_any_of_its_uris_is(stack: &Stack) {
    assert_eq!(outcome(stack, listen(&["memo://today", "db://notes/1"])).await, "200");
    assert_eq!(outcome(stack, listen(&["memo://today", "db://hr/1"])).await, "403 resource_not_granted");
    let snake_case = json!({"notifications": {"resource_subscriptions": ["db://hr/1"]}});
    assert_eq!(outcome(stack, request("subscriptions/listen", snake_case)).await, "403 resource_not_granted");
}

async fn what_uses_no_item_needs_only_the_right_to_connect(stack: &Stack) {
    let methods = "initialize server/discover ping logging/setLevel resources/unsubscribe tasks/get tasks/list \
                   tools/list prompts/list resources/list resources/templates/list skills/list";
    let mut bodies: Vec<_> = methods.split(' ').map(|method| request(method, json!({}))).collect();
    bodies.extend([
        request("subscriptions/listen", json!({"notifications": {"toolsListChanged": true}})),
        json!({"jsonrpc": "2.0", "method": "notifications/initialized"}),
        json!({"jsonrpc": "2.0", "id": "srv-4", "result": {}}),
        json!({"jsonrpc": "2.0", "id": 5, "error": {"code": -1, "message": "declined"}}),
    ]);
    let in_session = |name| vec![AS_USER, ("x-mcp-agent-session", name)];
    for (server, headers, expected) in [
        (NOTES, vec![AS_USER], "200"),
        (NOTES, vec![], "401 missing_identity"),
        (NOTES, vec![STRANGER], "403 no_matching_grant"),
        ("team/open", vec![STRANGER], "200"),
        ("team/lapsed", vec![AS_USER], "403 no_matching_grant"),
        ("team/hidden", vec![AS_USER], "403 not_visible"),
        ("team/partly", vec![AS_USER], "200"),
        ("team/consent", vec![AS_USER], "401 missing_session"),
        ("team/consent", in_session("revoked"), "401 session_revoked"),
        ("team/consent", in_session("live"), "200"),
    ] {
        for body in &bodies {
            assert_eq!(judged(stack, server, &headers, body).await.outcome(), expected, "{server} {body}");
        }
        for method in [http::Method::GET, http::Method::DELETE] {
            let bare = client::http1().request(method.clone(), stack.url(server));
            let named = headers.iter().fold(bare, |request, (name, value)| request.header(*name, *value));
            assert_eq!(Reply::to(named).await.outcome(), expected, "{server} {method}");
            assert_eq!(stack.upstream.take().len(), usize::from(expected == "200"));
        }
    }
}

async fn an_unknown_method_is_refused_unless_the_server_allows_it(stack: &Stack) {
    for (server, caller, method, expected) in [
        (NOTES, AS_USER, "acme/export", "403 method_not_allowed"),
        (NOTES, AS_USER, "Tools/List", "403 method_not_allowed"),
        (NOTES, AS_USER, "", "403 method_not_allowed"),
        ("team/open", AS_USER, "acme/export", "403 method_not_allowed"),
        ("team/custom", AS_USER, "acme/export", "200"),
        ("team/custom", AS_USER, "acme/import", "403 method_not_allowed"),
        ("team/custom", STRANGER, "acme/export", "403 no_matching_grant"),
        ("team/custom", AS_USER, "call_tool", "403 side_effect_not_allowed"),
        ("team/custom", AS_USER, "Tools/Call", "403 method_not_allowed"),
    ] {
        let reply = judged(stack, server, &[caller], request(method, json!({"name": "drop_notes"}))).await;
        assert_eq!(reply.outcome(), expected, "{server} {method}");
    }
}

async fn a_call_is_judged_under_either_name_and_without_an_id(stack: &Stack) {
    for (tool, expected) in [("read_note", "200"), ("drop_notes", "403 side_effect_not_allowed")] {
        assert_eq!(outcome(stack, request("call_tool", json!({"name": tool}))).await, expected);
        let without_id = json!({"jsonrpc": "2.0", "method": "tools/call", "params": {"name": tool}});
        assert_eq!(outcome(stack, without_id).await, expected);
    }
}

async fn one_refusal_refuses_a_whole_batch(stack: &Stack) {
    assert_eq!(outcome(stack, format!("[{READ},{LIST}]")).await, "200");
    for (body, ids) in
        [(format!("[{READ},{DROP}]"), json!([8, "d-9"])), (format!("[{DROP},{READ}]"), json!(["d-9", 8]))]
    {
        let reply = judged(stack, NOTES, &[AS_USER], body).await;
        assert_eq!(reply.outcome(), "403 side_effect_not_allowed");
        assert_eq!(
            Value::from_iter(reply.json().as_array().unwrap().iter().map(|error| error["id"].clone())),
            ids
        );
    }
    let fell = json!({"tool_name": "read_note", "decision": "deny", "refused_with_batch": true});
    let request_id = &stack.envoy.audited(fell).await["request_id"];
    stack
        .envoy
        .audited(json!({"request_id": request_id, "tool_name": "drop_notes", "decision": "deny"}))
        .await;
}

async fn routing_headers_must_agree_with_the_body_and_allow_nothing(stack: &Stack) {
    const MISMATCH: Option<i64> = Some(-32020);
    let (method, name) = (|value| ("mcp-method", value), |value| ("mcp-name", value));
    let (prompt, resource) = (get_prompt("summary").to_string(), read_resource("db://notes/é").to_string());
    let (task, batch) =
        (request("tasks/get", json!({"taskId": "t-1"})).to_string(), format!("[{READ},{LIST}]"));
    for (mut headers, body, code) in [
        (vec![method("tools/call"), name("read_note")], READ, None),
        (vec![name("=?base64?cmVhZF9ub3Rl?=")], READ, None),
        (vec![name("=?base64?ZGI6Ly9ub3Rlcy/DqQ==?=")], &resource, None),
        // The header agrees, and the task is not the caller's.
        (vec![name("t-1")], &task, Some(-32602)),
        (vec![method("tools/call"), name("drop_notes")], DROP, Some(403)),
        (vec![method("tools/call"), name("read_note")], DROP, MISMATCH),
        (vec![method("ping")], DROP, MISMATCH),
        (vec![method("Tools/Call")], READ, MISMATCH),
        (vec![method("tools/call")], LIST, MISMATCH),
        (vec![method("tools/call")], &batch, MISMATCH),
        (vec![name("drop_notes")], READ, MISMATCH),
        (vec![name("layoffs")], &prompt, MISMATCH),
        (vec![name("db://hr/1")], &resource, MISMATCH),
        (vec![name("t-2")], &task, MISMATCH),
        (vec![name("=?base64?cmVhZF9ub3R?=")], READ, MISMATCH),
        (vec![name("read_note"), name("drop_notes")], READ, MISMATCH),
        (vec![method("tools/call"), method("tools/call")], READ, MISMATCH),
    ] {
        headers.push(AS_USER);
        let reply = judged(stack, NOTES, &headers, body).await;
        let json = reply.json();
        assert_eq!(json.get(0).unwrap_or(&json)["error"]["code"].as_i64(), code, "{headers:?} {body}");
        assert_eq!(reply.status == 400, code == MISMATCH, "{headers:?} {body}");
    }
}

async fn enforce_on_call_tool_judges_calls_alone(stack: &Stack) {
    let calling = |method| request(method, json!({"name": "drop_notes"})).to_string();
    for (headers, body, expected) in [
        (vec![AS_USER], READ.to_owned(), "200"),
        (vec![AS_USER], get_prompt("layoffs").to_string(), "200"),
        (vec![STRANGER], calling("acme/export"), "200"),
        (vec![], LIST.to_owned(), "200"),
        (vec![], READ.to_owned(), "401 missing_identity"),
        (vec![AS_USER], calling("tools/call"), "403 side_effect_not_allowed"),
        (vec![AS_USER], calling("call_tool"), "403 side_effect_not_allowed"),
        (vec![AS_USER], format!("[{LIST},{DROP}]"), "403 side_effect_not_allowed"),
        (vec![AS_USER], calling("TOOLS/CALL "), "403 method_not_allowed"),
        (vec![AS_USER], calling("tools/call\0"), "400 rpc_inspection_failed"),
        (vec![], format!("{LIST}{DROP}"), "400 rpc_inspection_failed"),
    ] {
        assert_eq!(judged(stack, "team/calls", &headers, &body).await.outcome(), expected, "{body}");
    }
}

async fn a_refusal_is_a_json_rpc_error_for_the_request(stack: &Stack) {
    for id in [r#""d-9""#, "0", "-1.50", "123456789012345678901234567890", r#""\"\u00e9\n""#] {
        let reply = judged(stack, NOTES, &[AS_USER], DROP.replace(r#""d-9""#, id)).await;
        assert_eq!((reply.status, reply.header("content-type")), (403, "application/json"));
        assert!(reply.body.starts_with(&format!(r#"{{"jsonrpc":"2.0","id":{id},"error":"#)), "{reply:?}");
        let error = &reply.json()["error"];
        assert_eq!(
            (&error["code"], &error["data"]),
            (&json!(403), &json!({"reason": "side_effect_not_allowed"}))
        );
        assert!(error["message"].as_str().unwrap().starts_with("side_effect_not_allowed: Your access"));
    }
    assert_eq!(judged(stack, NOTES, &[], DROP).await.json()["id"], "d-9");
}

async fn deny_as_jsonrpc_softens_only_a_403_that_has_an_id(stack: &Stack) {
    for (headers, body, expected, code) in [
        (vec![AS_USER], DROP.to_owned(), "200 side_effect_not_allowed", 403),
        (vec![AS_USER], request("acme/export", json!({})).to_string(), "200 method_not_allowed", 403),
        (vec![AS_USER], DROP.replace(r#""id":"d-9","#, ""), "403 side_effect_not_allowed", 403),
        (vec![AS_USER], DROP.replace(r#""d-9""#, "null"), "403 side_effect_not_allowed", 403),
        (vec![], DROP.to_owned(), "401 missing_identity", 401),
        (vec![AS_USER], format!("{DROP}x"), "400 rpc_inspection_failed", -32700),
    ] {
        let reply = judged(stack, "team/soft", &headers, &body).await;
        assert_eq!((&*reply.outcome(), &reply.json()["error"]["code"]), (expected, &json!(code)), "{body}");
    }
}
