//! `when` conditions over arguments, the caller, the clock and the source address.

use std::net::IpAddr;

use jiff::Timestamp;
use jiff::tz::Offset;
use serde_json::{Value, json};
use toolgate_resources::types::Kind;
use toolgate_tests::client::{self, Reply, call, request};
use toolgate_tests::manifests::{grant, object, server};
use toolgate_tests::stack::Stack;
use toolgate_tests::upstream::whole;

use crate::bearer::*;
use crate::visibility::{attach, role};

const FAILED: &str = "403 condition_failed";

/// Two hours on the clock in Tokyo, which start `shift` hours from now. Tokyo has no summer time.
fn office_hours(shift: i8) -> String {
    let hour = Offset::constant(9).to_datetime(Timestamp::now()).hour() + shift;
    format!(r#"now.getHours("Asia/Tokyo") in [{}, {}]"#, hour % 24, (hour + 1) % 24)
}

fn policy() -> Vec<Value> {
    let rules = [
        ("pay", "arguments.amount <= 100".to_owned()),
        ("read_note", r#"arguments.folder == "public""#.to_owned()),
        ("browse", r#"arguments.folder in ["public", "docs"]"#.to_owned()),
        ("mine", "arguments.owner == caller.humanID && caller.claims.level >= 2".to_owned()),
        ("open", office_hours(0)),
        // These are the hours that a filter would see if it ignored the zone.
        ("closed", office_hours(15)),
        ("inside", r#"cidr("127.0.0.2/31").containsIP(source.ip)"#.to_owned()),
        ("private", r#"cidr("10.0.0.0/8").containsIP(source.ip)"#.to_owned()),
    ];
    let tools: Vec<_> = rules.iter().map(|(name, _)| json!({"name": name, "sideEffect": "read"})).collect();
    let rules = rules.map(|(name, when)| json!({"name": name, "decision": "allow", "when": when}));
    let spec = json!({"auth": oauth(json!({})), "tools": tools});
    let everyone = role("developer", json!({"from": [{"authenticated": true}]}));
    let attached = json!({
        "bindings": [role("developer", json!({"when": r#"tool != "browse""#}))],
        "deny": [{"actions": ["call_tool"], "tools": ["pay"], "when": "arguments.amount > 100"}],
    });
    vec![
        server("a/notes", spec.clone()),
        grant("a/notes", "rules", json!({"toolRules": rules})),
        server("a/roles", spec.clone()),
        object(Kind::Binding, "a/everyone", json!({"bindings": [everyone]})),
        attach("a/roles", attached),
        server("a/ended", spec),
        grant("a/ended", "ended", json!({"expiresAt": "2020-01-01T00:00:00Z"})),
    ]
}

#[tokio::test]
async fn a_condition_permits_only_when_it_is_known_to_hold() {
    let stack = Stack::start(&policy()).await;
    let token = token(json!({"level": 2}));
    arguments_are_judged_as_the_server_will_read_them(&stack, &token).await;
    the_source_is_who_connected(&stack, &token).await;
    for (server, tool, expected) in [
        ("a/notes", "open", "200"),
        ("a/notes", "closed", FAILED),
        ("a/roles", "open", "200"),
        ("a/roles", "browse", FAILED),
        ("a/ended", "open", "403 tool_not_granted"),
    ] {
        assert_eq!(send(&stack, server, &token, call(tool)).await.outcome(), expected, "{tool} at {server}");
    }
    a_list_keeps_what_hangs_on_arguments(&stack, &token).await;
}

#[tokio::test]
async fn a_forwarded_address_is_the_source_only_where_the_admin_trusts_it() {
    for (trusted, expected) in [(false, FAILED), (true, "200")] {
        let stack = Stack::start_with(&policy(), &[], |config| {
            config.set("trustForwardedFor", trusted.into()).manager()["xff_num_trusted_hops"] = 1.into();
        })
        .await;
        let bearer = format!("Bearer {}", token(json!({})));
        let headers = [("authorization", &*bearer), ("x-forwarded-for", "10.0.0.1")];
        assert_eq!(stack.send("a/notes", &headers, call("private")).await.outcome(), expected);
    }
}

async fn arguments_are_judged_as_the_server_will_read_them(stack: &Stack, token: &str) {
    let outcome = async |server: &str, tool: &str, arguments: &str| {
        let params = format!(r#"{{"name":"{tool}","arguments":{arguments}}}"#);
        let body = format!(r#"{{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{params}}}"#);
        let outcome =
            stack.send(server, &[("authorization", &format!("Bearer {token}"))], body).await.outcome();
        assert_eq!(stack.upstream.take().len(), usize::from(outcome == "200"), "{arguments}");
        outcome
    };
    // The limit is a permit's condition on one server, and a forbid's on the other.
    for (arguments, within) in [
        (r#"{"amount":100}"#, true),
        (r#"{"amount":99.5,"memo":{"amount":500}}"#, true),
        (r#"{"\u0061mount":1e2}"#, true),
        (r#"{"amount":101}"#, false),
        (r#"{"amount":100.01}"#, false),
        (r#"{"amount":1e3}"#, false),
        (r#"{"amount":18446744073709551617}"#, false),
        (r#"{"amount":"5"}"#, false),
        (r#"{"amount":null}"#, false),
        (r#"{"amount":[5]}"#, false),
        (r#"{"amount":true}"#, false),
        (r#"{"amount":5,"amount":500}"#, false),
        (r#"{"amount":500,"amount":5}"#, false),
        (r#"{"amount":5,"Amount":500}"#, false),
        ("{}", false),
        ("null", false),
    ] {
        for (server, refusal) in [("a/notes", FAILED), ("a/roles", "403 tool_denied")] {
            let expected = if within { "200" } else { refusal };
            assert_eq!(outcome(server, "pay", arguments).await, expected, "{arguments} at {server}");
        }
    }
    for (tool, arguments, expected) in [
        ("read_note", r#"{"folder":"public"}"#, "200"),
        ("read_note", r#"{"folder":"hr"}"#, FAILED),
        ("read_note", "{}", FAILED),
        ("browse", r#"{"folder":"docs"}"#, "200"),
        ("browse", r#"{"folder":"docs/../hr"}"#, FAILED),
        ("browse", r#"{"folder":["docs"]}"#, FAILED),
        ("mine", r#"{"owner":"user-1@example.test"}"#, "200"),
        ("mine", r#"{"owner":"user-2@example.test"}"#, FAILED),
    ] {
        assert_eq!(outcome("a/notes", tool, arguments).await, expected, "{tool} {arguments}");
    }
    assert_eq!(read_note(stack, "a/notes", token).await.outcome(), FAILED);
}

async fn the_source_is_who_connected(stack: &Stack, token: &str) {
    for (from, claimed, tool, expected) in [
        ("127.0.0.3", "10.0.0.1", "inside", "200"),
        ("127.0.0.4", "127.0.0.3", "inside", FAILED),
        ("127.0.0.1", "10.0.0.1", "private", FAILED),
    ] {
        let http = client::builder().local_address(from.parse::<IpAddr>().unwrap()).build().unwrap();
        let request = client::post(&http, &stack.url("a/notes"), &[("x-forwarded-for", claimed)]);
        assert_eq!(
            Reply::to(request.bearer_auth(token).json(&call(tool))).await.outcome(),
            expected,
            "{from}"
        );
    }
}

async fn a_list_keeps_what_hangs_on_arguments(stack: &Stack, token: &str) {
    let list = |names: &[&str]| {
        let tools: Vec<_> = names.iter().map(|name| json!({"name": name})).collect();
        json!({"jsonrpc": "2.0", "id": 1, "result": {"tools": tools}})
    };
    let all = list(&["pay", "read_note", "browse", "open", "closed", "private"]).to_string();
    stack.upstream.answer(move |_| whole("application/json", all.clone()));
    for (server, names) in [
        ("a/notes", &["pay", "read_note", "browse", "open"][..]),
        ("a/roles", &["pay", "read_note", "open", "closed", "private"]),
    ] {
        assert_eq!(
            send(stack, server, token, request("tools/list", json!({}))).await.json(),
            list(names),
            "{server}"
        );
    }
}
