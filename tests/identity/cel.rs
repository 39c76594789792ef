//! Conditions mean what they mean in Kubernetes' CEL, or do not compile.

use serde_json::{Value, json};
use toolgate_tests::client::request;
use toolgate_tests::manifests::{grant, server};
use toolgate_tests::stack::Stack;

use crate::bearer::{oauth, send, token};

const FAILED: &str = "403 condition_failed";
const DENIED: &str = "403 tool_denied";

/// A condition, a value of `arguments.x` for which it holds, and one for which it does not.
fn functions() -> Vec<(&'static str, Value, Value)> {
    vec![
        (r#"arguments.x.split("/")[1] == "srv""#, json!("/srv/a"), json!("/etc/srv")),
        (r#"arguments.x.replace("-", "") == "ab""#, json!("a--b"), json!("a_b")),
        (r#"arguments.x.substring(1, 3) == "é😀""#, json!("aé😀b"), json!("é😀ab")),
        (r#"arguments.x.trim() == "a""#, json!("\u{a0} a\n"), json!("a b")),
        (r#"arguments.x.indexOf("@") == 2"#, json!("éé@"), json!("é@")),
        (r#"arguments.x.join(",") == "a,b""#, json!(["a", "b"]), json!(["b", "a"])),
        ("!arguments.x.?force.orValue(false)", json!({}), json!({"force": true})),
        (
            r#"url(arguments.x).getHostname() == "a.test""#,
            json!("https://a.test:8/"),
            json!("https://a.test@b.test/"),
        ),
        ("ip(arguments.x).isLoopback() && ip(source.ip).family() == 4", json!("::1"), json!("10.0.0.1")),
        ("sets.contains(caller.groups, arguments.x)", json!(["eng"]), json!(["eng", "hr"])),
        ("sets.intersects(caller.groups, arguments.x)", json!(["hr", "eng"]), json!(["hr"])),
        ("sets.equivalent(arguments.x, [1, 2])", json!([2, 1, 2]), json!([1])),
        ("arguments.x.sum() <= 100", json!([60, 39.5]), json!([60, 41])),
        ("arguments.x.min() > 0", json!([3, 1]), json!([3, 0])),
        ("arguments.x.max() < 5", json!([4, 1]), json!([1, 5])),
        (r#"arguments.x.matches("^.{1,255}$")"#, json!("é".repeat(255)), json!("é".repeat(256))),
        (r#"arguments.x.matches("<\\?php")"#, json!("<?php"), json!("php")),
        (r#"string(now) != "" && string(now).startsWith(arguments.x)"#, json!("20"), json!("19")),
        (r#"duration("1h").getHours() == arguments.x"#, json!(1), json!(60)),
        ("arguments.x in caller.groups", json!("eng"), json!("hr")),
    ]
}

/// On `a/allows` each tool is allowed under its condition, and on `a/denies` it is denied under it.
fn policy(conditions: &[&str]) -> Vec<Value> {
    let rules = |decision| {
        let rule = move |(at, when)| json!({"name": format!("t{at}"), "decision": decision, "when": when});
        Value::from_iter(conditions.iter().enumerate().map(rule))
    };
    let tools = Value::from_iter(
        (0..conditions.len()).map(|at| json!({"name": format!("t{at}"), "sideEffect": "read"})),
    );
    let spec = json!({"auth": oauth(json!({})), "tools": tools});
    vec![
        server("a/allows", spec.clone()),
        grant("a/allows", "allows", json!({"toolRules": rules("allow")})),
        server("a/denies", spec),
        grant("a/denies", "denies", json!({"toolRules": rules("deny")})),
        grant("a/denies", "everything", json!({})),
    ]
}

#[tokio::test]
async fn a_condition_works_as_in_kubernetes_or_takes_the_safe_side() {
    let refused = [r#"arguments.x.matches("\\<\\?php")"#, r#"caller.groups.contains("eng")"#];
    let functions = functions();
    let conditions: Vec<_> = functions.iter().map(|(when, ..)| *when).chain(refused).collect();
    let stack = Stack::start(&policy(&conditions)).await;
    let token = token(json!({"groups": ["eng"]}));
    let outcomes = async |at: usize, x: &Value| {
        let call = request("tools/call", json!({"name": format!("t{at}"), "arguments": {"x": x}}));
        let allows = send(&stack, "a/allows", &token, call.clone()).await.outcome();
        [allows, send(&stack, "a/denies", &token, call).await.outcome()]
    };
    // These rules share their grants with the refused conditions, and stay in force.
    for (at, (when, holds, fails)) in functions.iter().enumerate() {
        assert_eq!(outcomes(at, holds).await, ["200", DENIED], "{when} on {holds}");
        assert_eq!(outcomes(at, fails).await, [FAILED, "200"], "{when} on {fails}");
    }
    for (at, when) in conditions.iter().enumerate().skip(functions.len()) {
        assert_eq!(outcomes(at, &json!("<?php")).await, [FAILED, DENIED], "{when}");
    }
}
