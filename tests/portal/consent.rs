//! Consent by link, from an unmodified client and a real browser.

use std::process::Command;

use serde_json::{Value, json};
use toolgate_tests::client::{self, call};
use toolgate_tests::driven::Driven;
use toolgate_tests::manifests::{grant, server};
use toolgate_tests::process::Process;
use toolgate_tests::upstream::{Upstream, whole};
use toolgate_tests::{envoy, program, repo, tool, until};

use crate::browser::Browser;
use crate::site::{Keeps, Site, everything, oauth, text};

const HOSTILE: &str = r#"<img src=x><b>"bold"</b>"#;

fn policy(issuer: &str) -> Vec<Value> {
    let tools = json!([
        {"name": "echo", "sideEffect": "read", "description": "Repeats a message."},
        {"name": "get-sum", "sideEffect": "destructive", "requiredTrust": "high", "description": HOSTILE},
        {"name": "get-env", "sideEffect": "write"},
    ]);
    let access = json!({"subject": {"humanID": "user-1"}, "allowedSideEffects": ["read", "destructive"], "maxTrust": "high"});
    vec![
        server("a/notes", json!({"auth": oauth(issuer), "session": {"consent": "portal"}, "tools": tools})),
        grant("a/notes", "user-1", access),
    ]
}

fn link_in(answer: &Value) -> &str {
    text(&answer["error"]["message"]).rsplit(' ').next().unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_person_approves_an_unmodified_client_by_its_link_and_then_revokes_it() {
    let (_server, address) = everything().await;
    let (site, mut browser) =
        (Site::start_with(Keeps::InACluster, Some(address), &[], policy).await, Browser::start());
    let token = site.agent_of("user-1").await;
    site.calls(&token, "a/notes", "echo", "403 consent_required").await;
    let mut client =
        Driven::client(json!({"url": site.server_url("a/notes"), "headers": {"authorization": token}})).await;
    assert_eq!(client.ask(json!(["tools"])).await, json!(["echo", "get-sum"]));
    assert_eq!(client.call("get-env").await, "side_effect_not_allowed", "consent would not help here");

    let refused = client.ask(json!(["call", "echo", {"message": "hello"}])).await;
    assert_eq!(refused["error"]["code"], -32042, "{refused}");
    assert_eq!(link_in(&refused), format!("{}/consent?server=a/notes&agent=desktop&trust=low", site.url));
    browser
        .open("user-1", link_in(&refused))
        .await
        .says(&["Let desktop use notes?", "Read data", "echo", "1 hour"])
        .lacks("get-sum");
    assert_eq!(client.call("echo").await, "consent_required", "opening the link grants nothing");
    site.sync
        .deliver(async || _ = browser.press("user-1", "Approve", json!({})).await.says(&["Approved"]))
        .await;
    assert_eq!(client.call("echo").await, "allowed");

    let needs_more = client.ask(json!(["call", "get-sum", {"a": 1, "b": 2}])).await;
    browser.open("user-1", link_in(&needs_more)).await.says(&[
        "Delete or overwrite data",
        "get-sum",
        HOSTILE,
    ]);
    let hostile_agent = format!("{}/consent?server=a/notes&agent={HOSTILE}", site.url);
    browser.open("user-1", &hostile_agent).await.says(&[&format!("Let {HOSTILE} use notes?")]);
    browser.open("user-2", link_in(&refused)).await.says(&["no_matching_grant"]).lacks("echo");

    until("the client has opened its stream", async || client.ask(json!(["streams"])).await["opened"] == 1)
        .await;
    browser.open("user-1", &format!("{}/agents", site.url)).await.says(&["desktop on a/notes", "Trust: low"]);
    assert_eq!(client.ask(json!(["streams"])).await["ended"], 0);
    site.sync
        .deliver(async || _ = browser.press("user-1", "Revoke", json!({})).await.says(&["Revoked"]))
        .await;
    assert_eq!(client.call("echo").await, "consent_required");
    until("the open stream ends", async || client.ask(json!(["streams"])).await["ended"] != 0).await;

    let other_site = Upstream::start().await;
    let frame = format!(r#"<iframe src="{}"></iframe>"#, link_in(&refused));
    other_site.answer(move |_| whole("text/html", frame.clone()));
    let framing = browser.open("user-1", &other_site.url("/")).await.0;
    assert!(!text(&framing["frames"][0]).contains("Approve"), "{framing}");

    browser
        .open("user-1", &format!("{}/login?port=1&challenge=0", site.url))
        .await
        .says(&["Sign in the toolgate command?"]);
    browser.press("user-1", "Sign out", json!({})).await.says(&["You are signed out"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn under_up_a_client_that_retries_at_once_neither_loops_nor_hangs() {
    let mut server = Process::spawn(
        Command::new(tool("venv/bin/python")).arg(repo("examples/payments/server.py")).arg("--port=0"),
    );
    let (upstream, state) = (server.url_after("listening").await, tempfile::tempdir().unwrap());
    let mut command = Command::new(program("toolgate"));
    command
        .args(["up", "--listen=127.0.0.1:0", "--portal=127.0.0.1:0", "--upstream", &upstream, "--state"])
        .arg(state.path());
    let mut up = Process::spawn(
        command.arg("--policy").arg(repo("examples/portal")).env("TOOLGATE_ENVOY", envoy::binary()),
    );
    let (url, portal) =
        (format!("{}/payments/mcp", up.url_after("ready").await), up.url_after("portal").await);
    let headers = json!({"x-mcp-human-id": "user-1@example.test", "x-mcp-agent-id": "billing-agent"});

    let mut eager =
        Driven::client(json!({"url": url, "headers": headers, "protocol": "auto", "opensLinks": true})).await;
    assert_eq!(eager.call("delete_invoice").await, "consent_required");
    let link = format!("{portal}/consent?server=payments/payments&agent=billing-agent&trust=high");
    assert_eq!(eager.ask(json!(["links"])).await, json!([link]), "it is asked once");
    let mut plain = Driven::client(json!({"url": url, "headers": headers, "protocol": "auto"})).await;
    assert_eq!(link_in(&plain.ask(json!(["call", "delete_invoice", {}])).await), link);

    let mut browser = Browser::start();
    browser.open("me", &link).await.says(&["Who are you?"]);
    browser
        .press("me", "Sign in", json!({"Your ID": "user-1@example.test", "Your team": "finance"}))
        .await
        .says(&["Add or change data", "delete_invoice"]);
    browser
        .press("me", "Approve", json!({"For how long": "15 minutes"}))
        .await
        .says(&["That ends in 15 minutes"]);
    until("the next try works", async || eager.call("list_invoices").await == "allowed").await;
    browser.press("me", "See all your agents", json!({})).await.says(&["billing-agent"]);
    browser.press("me", "Make a key", json!({"Name": "script"})).await.says(&["tga_"]);
    assert!(std::fs::read_to_string(state.path().join("changes.log")).unwrap().contains("session.create"));

    let rebound =
        client::send(&format!("{portal}/api/v1/teams"), &[("host", "evil.example.test")], call("")).await;
    assert_eq!(rebound.json()["reason"], "foreign_host");
}
