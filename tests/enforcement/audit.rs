//! Refusals, audit events, counters and observe mode.

use serde_json::json;
use toolgate_tests::client::{call, request};
use toolgate_tests::manifests::{AS_USER, USER, grant, server, session};
use toolgate_tests::stack::Stack;

#[tokio::test]
async fn decisions_are_told_to_the_client_the_audit_log_and_the_counters() {
    let tools = json!([{"name": "delete_invoice", "sideEffect": "destructive", "requiredTrust": "high", "riskLevel": "high"}, {"name": "list", "sideEffect": "read"}]);
    let rules =
        json!([{"name": "delete_invoice", "decision": "allow"}, {"name": "list", "decision": "allow"}]);
    let objects = [
        server(
            "shop/pay.v2",
            json!({"teamID": "finance", "tools": tools, "session": {"required": true}, "policy": {"policyVersion": "v7"}}),
        ),
        grant(
            "shop/pay.v2",
            "billing",
            json!({"maxTrust": "high", "allowedSideEffects": ["read", "write"], "toolRules": rules}),
        ),
        session("shop/pay.v2", "s1", json!({"consentedTrust": "high"})),
        server("shop/watched", json!({"policy": {"mode": "observe"}})),
    ];
    let stack = Stack::start_with(&objects, &[], |config| {
        let format = &mut config.manager()["access_log"][0]["typed_config"]["log_format"]["text_format_source"]
            ["inline_string"];
        *format = format!("{}{{\"detail\":\"%RESPONSE_CODE_DETAILS%\"}}\n", format.as_str().unwrap()).into();
    });
    let stack = stack.await;
    let caller =
        [AS_USER, ("x-mcp-agent-id", "bot"), ("x-mcp-team-id", "finance"), ("x-mcp-agent-session", "s1")];

    // An allow rule and high trust on both sides do not make up for a side effect that is not allowed.
    let deletion =
        request("tools/call", json!({"name": "delete_invoice", "arguments": {"secret": "hunter2"}}));
    let reply = stack.send("shop/pay.v2", &caller, deletion).await;
    assert_eq!(
        (&*reply.outcome(), reply.header("content-type")),
        ("403 side_effect_not_allowed", "application/json")
    );
    let message = "side_effect_not_allowed: Your access does not allow this side effect. Ask the server's team to widen it.";
    assert_eq!(
        reply.json(),
        json!({"jsonrpc": "2.0", "id": 1, "error": {"code": 403, "message": message, "data": {"reason": "side_effect_not_allowed"}}})
    );
    let event = stack.envoy.audited(json!({"tool_name": "delete_invoice"})).await;
    assert!(
        event["time"]
            .as_str()
            .unwrap()
            .parse::<jiff::Timestamp>()
            .unwrap()
            .duration_until(jiff::Timestamp::now())
            .as_secs()
            .abs()
            < 600
    );
    assert_eq!(event["request_id"].as_str().unwrap().len(), 36);
    let expected = json!({
        "time": event["time"], "request_id": event["request_id"], "server": "pay.v2", "namespace": "shop", "team_id": "finance",
        "human_id": USER, "agent_id": "bot", "subject_team_id": "finance", "session_id": "s1", "teams": ["finance"], "groups": [], "roles": [],
        "scopes": [], "rpc_method": "tools/call", "tool_name": "delete_invoice", "decision": "deny", "reason": "side_effect_not_allowed",
        "enforced": true, "matched_grant": "billing", "matched_session": "s1", "required_side_effect": "destructive", "risk_level": "high",
        "required_trust": "high", "admin_trust": "", "consented_trust": "high", "effective_trust": "", "policy_version": "v7",
    });
    assert_eq!(event, expected);
    stack.envoy.audited(json!({"detail": "side_effect_not_allowed"})).await;

    assert_eq!(stack.send("shop/pay.v2", &caller, call("list")).await.outcome(), "200");
    stack.envoy.audited(json!({"decision": "allow", "reason": "allowed", "admin_trust": "high", "effective_trust": "high", "required_trust": "low"})).await;

    // Users' text stays text, is cut, and never becomes a label.
    let hostile = format!("a\"}}\n{{\"decision\":\"allow\u{1b}[2J\u{202e}\u{1f600}{}", "é".repeat(600));
    assert_eq!(stack.send("shop/pay.v2", &caller, call(&hostile)).await.outcome(), "403 tool_not_granted");
    let event = stack.envoy.audited(json!({"truncated": true, "decision": "deny"})).await;
    assert_eq!(event["tool_name"], hostile[..hostile.floor_char_boundary(512)]);
    assert!(stack.envoy.process.stdout().bytes().all(|byte| matches!(byte, b' '..=b'~' | b'\n')));
    assert!(!stack.envoy.process.stdout().contains("hunter2"));

    // Observe mode forwards whatever it would refuse.
    stack.upstream.take();
    for (headers, body, reason) in [
        (&caller[..], call("drop_notes").to_string(), "no_matching_grant"),
        (&[], call("drop_notes").to_string(), "missing_identity"),
        (&caller[..], "not JSON".to_owned(), "rpc_inspection_failed"),
    ] {
        assert_eq!(stack.send("shop/watched", headers, &body).await.outcome(), "200");
        assert_eq!(stack.upstream.take()[0].body, body.as_bytes());
        stack
            .envoy
            .audited(json!({"server": "watched", "decision": "deny", "reason": reason, "enforced": false}))
            .await;
    }

    assert_eq!(stack.send("no/route", &caller, call("list")).await.outcome(), "404 unknown_server");
    let stats = async || stack.envoy.admin("/stats/prometheus?filter=toolgate").await;
    for labels in [
        r#"{server="shop/pay.v2",decision="deny",reason="side_effect_not_allowed"} 1"#,
        r#"{server="shop/pay.v2",decision="allow",reason="allowed"} 1"#,
        r#"{server="none",decision="deny",reason="unknown_server"} 1"#,
    ] {
        // Each worker reports its counts on its next tick.
        let line = format!("toolgate_decisions{labels}\n");
        toolgate_tests::until(&line, async || stats().await.contains(&line)).await;
    }
    let stats = stats().await;
    assert!(stats.contains("toolgate_policy_age_seconds"), "{stats}");
}
