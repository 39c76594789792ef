//! The count that one Envoy's workers share.

use std::process::Command;

use serde_json::{Value, json};
use toolgate_policy::Sha256;
use toolgate_tests::client::{call, request};
use toolgate_tests::manifests::{AS_USER, grant, server, session};
use toolgate_tests::process::Process;
use toolgate_tests::stack::Stack;
use toolgate_tests::{repo, tool, until};

use crate::policy::{a_day, allowed_of, batch, limited};

#[tokio::test(flavor = "multi_thread")]
async fn a_limit_holds_exactly_across_workers_and_no_flood_resets_it() {
    let stack = Stack::start(&limited("a/notes", a_day("human", 100))).await;
    let urls = [stack.url("a/notes")];
    assert_eq!(allowed_of(300, &urls, "user-1").await, 100);
    assert_eq!(stack.upstream.take().len(), 100);
    let by_worker = stack.envoy.admin(r"/stats?filter=worker_\d+\.downstream_cx_total").await;
    assert!(by_worker.lines().count() == 2 && !by_worker.contains(": 0\n"), "{by_worker}");

    let refused = stack.send("a/notes", &[("x-mcp-human-id", "user-1")], call("read_note")).await;
    assert!((86_000..=86_400).contains(&refused.header("retry-after").parse().unwrap()), "{refused:?}");
    assert_eq!(
        [&refused.json()["id"], &refused.json()["error"]["data"]["reason"]],
        [&json!(1), &json!("rate_limited")]
    );
    stack
        .envoy
        .audited(json!({"reason": "rate_limited", "decision": "deny", "tool_name": "read_note"}))
        .await;
    for n in 0..1000 {
        assert_eq!(allowed_of(1, &urls, &format!("made-up-{n}")).await, 1);
    }
    assert_eq!(allowed_of(5, &urls, "user-1").await, 0);
    stack.set_policy(&limited("a/notes", a_day("human", 103))).await;
    assert_eq!(allowed_of(10, &urls, "user-1").await, 3, "a new limit keeps the count");
}

#[tokio::test(flavor = "multi_thread")]
async fn only_allowed_calls_count_and_each_holder_has_a_count_of_their_own() {
    let some = json!([{"per": "human", "calls": 3, "every": "24h", "tools": ["read_*"]}]);
    let kinds = ["agent", "team", "session"].map(|per| limited(&format!("a/{per}"), a_day(per, 1)));
    let sessions = ["x", "y"].map(|name| session("a/session", name, json!({"subject": {"agentID": "same"}})));
    let brief = limited("a/brief", json!([{"per": "human", "calls": 1, "every": "1s"}]));
    let stack =
        Stack::start(&[limited("a/notes", some), brief, kinds.concat(), sessions.into()].concat()).await;
    let steps = [
        (call("drop_notes"), "403 side_effect_not_allowed"),
        (batch(&["read_note", "drop_notes"]), "403 side_effect_not_allowed"),
        (request("ping", json!({})), "200"),
        (batch(&["read_note"; 4]), "429 rate_limited"),
        (batch(&["read_note", "find_note", "read_note"]), "200"),
        (batch(&["read_note"; 2]), "429 rate_limited"),
        (call("read_note"), "200"),
        (call("read_note"), "429 rate_limited"),
        (call("find_note"), "200"),
    ];
    for (at, (body, expected)) in steps.into_iter().enumerate() {
        assert_eq!(stack.send("a/notes", &[AS_USER], body).await.outcome(), expected, "step {at}");
    }
    for (per, header) in
        [("agent", "x-mcp-agent-id"), ("team", "x-mcp-team-id"), ("session", "x-mcp-agent-session")]
    {
        for (human, holder, expected) in [("user-1", "x", 200), ("user-2", "x", 429), ("user-1", "y", 200)] {
            let mut headers = vec![("x-mcp-human-id", human), (header, holder)];
            headers.extend((per != "agent").then_some(("x-mcp-agent-id", "same")));
            assert_eq!(
                stack.send(&format!("a/{per}"), &headers, call("read_note")).await.status,
                expected,
                "{per}"
            );
        }
    }
    for expected in [429, 200] {
        let status = async || stack.send("a/brief", &[AS_USER], call("read_note")).await.status;
        until(&format!("a short limit gives {expected}"), async || status().await == expected).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_official_clients_go_on_after_a_429() {
    let mut everything =
        Process::spawn(Command::new(tool("bin/node")).arg(repo("tests/peers/everything-server.mjs")));
    let address =
        everything.url_after("listening").await.parse::<url::Url>().unwrap().socket_addrs(|| None).unwrap()
            [0];
    let tools = ["echo", "get-sum"].map(|name| json!({"name": name, "sideEffect": "read"}));
    let limits = json!([{"per": "human", "calls": 1, "every": "24h", "tools": ["get-sum"]}]);
    let objects =
        [server("a/notes", json!({"tools": tools, "limits": limits})), grant("a/notes", "user", json!({}))];
    let stack = Stack::start_with(&objects, &[], |config| _ = config.cluster("upstream", address)).await;
    assert_eq!(stack.send("a/notes", &[AS_USER], call("get-sum")).await.header("x-toolgate-reason"), "");

    for (runner, script) in
        [("bin/node", "client.mjs"), ("bin/node", "client-v1.mjs"), ("venv/bin/python", "client.py")]
    {
        let mut command = tokio::process::Command::new(tool(runner));
        command.arg(repo("tests/peers").join(script)).args([&stack.url("a/notes"), "--server=everything"]);
        let output = command.arg(format!("--header={}: {}", AS_USER.0, AS_USER.1)).output().await.unwrap();
        let seen: Value = serde_json::from_slice(&output.stdout).unwrap();
        assert_eq!(seen["refusal"]["error"]["reason"], "rate_limited", "{script}: {seen}");
        assert_eq!(seen["after_refusal"]["is_error"], false, "{script}: {seen}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn typing_an_agents_name_neither_avoids_a_limit_nor_uses_up_that_agents() {
    let mut objects = limited("a/notes", a_day("agent", 1));
    objects[0]["spec"]["auth"] = json!({"sessionKeys": true});
    for agent in ["deploy-bot", "another-name"] {
        let subject = json!({"humanID": AS_USER.1, "agentID": agent});
        let spec = json!({"subject": subject, "keyHash": Sha256::of(format!("tgk_{agent}")), "expiresAt": "2099-01-01T00:00:00Z"});
        objects.push(session("a/notes", &format!("portal-{agent}"), spec));
    }
    let stack = Stack::start(&objects).await;
    for (header, expected) in [
        (("authorization", "Bearer tgk_deploy-bot"), "200"),
        (("authorization", "Bearer tgk_another-name"), "429 rate_limited"),
        (("x-mcp-agent-id", "deploy-bot"), "200"),
    ] {
        assert_eq!(stack.send("a/notes", &[header], call("read_note")).await.outcome(), expected);
        assert_eq!(stack.upstream.take().len(), usize::from(expected == "200"));
    }
}
