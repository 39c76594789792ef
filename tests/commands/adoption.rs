//! The adoption path, against a real MCP server through real Envoy.

use std::process::Command;

use serde_json::{Value, json};
use toolgate_tests::apiserver::documents;
use toolgate_tests::client::{request, send};
use toolgate_tests::manifests::{USER, text};
use toolgate_tests::process::Process;
use toolgate_tests::{replace_file, repo, tool, until};

use crate::run::{feed, run, up};

const OTHER: &str = "user-2@example.test";

/// One request in a session of its own. Returns the outcome, with the body.
async fn attempt(url: &str, human: &str, message: &Value) -> (String, String) {
    let mut headers = vec![("x-mcp-human-id", human), ("x-mcp-team-id", "finance")];
    let hello = json!({"protocolVersion": "2025-11-25", "capabilities": {}, "clientInfo": {"name": "test", "version": "1"}});
    let opened = send(url, &headers, request("initialize", hello)).await;
    if opened.status != 200 {
        return (opened.outcome(), opened.body);
    }
    headers.push(("mcp-session-id", opened.header("mcp-session-id")));
    send(url, &headers, json!({"jsonrpc": "2.0", "method": "notifications/initialized"})).await;
    let reply = send(url, &headers, message).await;
    (reply.outcome(), reply.body)
}

#[tokio::test(flavor = "multi_thread")]
async fn discover_observe_suggest_check_enforce_and_replay() {
    let mut python = Command::new(tool("venv/bin/python"));
    let mut payments = Process::spawn(python.arg(repo("examples/payments/server.py")).args(["--port", "0"]));
    let upstream = payments.url_after("listening").await;
    let folder = tempfile::tempdir().unwrap();
    let [server, grants, audit] =
        ["server.yaml", "grants.yaml", "audit.log"].map(|name| folder.path().join(name));
    let (policy, log) = (folder.path().display(), || std::fs::read_to_string(&audit).unwrap());

    let discovered =
        run(&format!("discover {upstream} -n payments --team finance --observe")).exits(0).stdout;
    insta::assert_snapshot!("discover", discovered);
    replace_file(&server, &discovered);

    let (mut gateway, base) =
        up(&format!("--policy {policy} --upstream {upstream} --audit {}", audit.display())).await;
    let url = format!("{base}/payments/mcp");
    let call = |name, arguments| request("tools/call", json!({"name": name, "arguments": arguments}));
    let create = call("create_invoice", json!({"customer": "customer-3", "amount": 10}));
    let usual = [
        (USER, call("list_invoices", json!({})), "customer-1"),
        (USER, request("resources/read", json!({"uri": "payments://ledger"})), "customer-2"),
        (OTHER, create.clone(), "customer-3"),
        (
            OTHER,
            request("prompts/get", json!({"name": "payment_reminder", "arguments": {"customer": "c"}})),
            "polite",
        ),
    ];
    let make_the_usual_calls = async || {
        for (human, message, words) in &usual {
            let (outcome, body) = attempt(&url, human, message).await;
            assert!(outcome == "200" && body.contains(words), "{message}: {outcome} {body}");
        }
    };
    make_the_usual_calls().await;
    until("the calls are audited", async || log().matches('\n').count() == 3 * usual.len()).await;

    let suggested = feed("suggest -", log()).exits(0).stdout;
    replace_file(&grants, &suggested);
    let enforcing = discovered.replace("mode: observe", "mode: allow-list");
    feed(&format!("check --strict - {}", grants.display()), &enforcing).exits(0);
    feed(&format!("replay {} -f - -f {} --fail-on breaks", audit.display(), grants.display()), &enforcing)
        .exits(0);

    replace_file(&server, enforcing);
    let mut refusals = 0;
    until("every worker enforces", async || {
        let stranger = send(&url, &[("x-mcp-agent-id", "stranger")], request("ping", json!({}))).await;
        refusals = if stranger.status == 403 { refusals + 1 } else { 0 };
        refusals == 30
    })
    .await;
    make_the_usual_calls().await;
    assert_eq!(attempt(&url, USER, &create).await.0, "403 tool_not_granted");
    assert_eq!(attempt(&url, USER, &usual[3].1).await.0, "403 prompt_not_granted");
    gateway.terminate().await;

    let enforced: String =
        log().split_inclusive('\n').filter(|line| line.contains(r#""enforced":true"#)).collect();
    feed(&format!("replay - -f {policy} --fail-on undecided"), &enforced).exits(0);
    let mut kept = documents(&suggested);
    kept.retain(|grant| grant["spec"]["subject"]["humanID"] != OTHER);
    replace_file(&grants, text(&kept));
    let report = feed(&format!("replay - -f {policy} -o json"), &enforced).exits(1).json();
    let broken: Vec<_> = report["breaks"]
        .as_array()
        .unwrap()
        .iter()
        .map(|group| json!([group["calls"], group["caller"], group["action"]]))
        .collect();
    let expected = [
        (2, "initialize"),
        (2, "notifications/initialized"),
        (1, "prompts/get payment_reminder"),
        (1, "tools/call create_invoice"),
    ];
    assert_eq!(
        broken,
        expected.map(|(calls, action)| json!([calls, format!("human={OTHER} team=finance"), action]))
    );
    assert_eq!([&report["counts"]["changed"], &report["counts"]["undecided"]], [6, 0]);
}
