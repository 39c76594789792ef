//! `toolgate login` and `toolgate adapter`, between the official SDK and a real server.

use std::collections::BTreeSet;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use serde_json::{Value, json};
use toolgate_tests::client::{self, Reply, call};
use toolgate_tests::driven::Driven;
use toolgate_tests::manifests::{grant, merged, server};
use toolgate_tests::process::Process;
use toolgate_tests::visitor::Visitor;
use toolgate_tests::{program, until};

use crate::site::{Keeps, Site, everything, oauth, text};

fn policy(issuer: &str) -> Vec<Value> {
    let tools = json!([{"name": "echo", "sideEffect": "read"}, {"name": "get-sum", "sideEffect": "write"}]);
    let auths = [
        ("keyed", merged(oauth(issuer), json!({"sessionKeys": true}))),
        ("plain", json!({"mode": "header"})),
    ];
    let both = auths.into_iter().flat_map(|(name, auth)| {
        let id = format!("a/{name}");
        let spec = json!({"auth": auth, "tools": tools, "session": {"required": true}, "ingressPath": format!("/{id}/mcp")});
        [server(&id, spec), grant(&id, name, json!({"subject": {"humanID": "user-1"}}))]
    });
    both.collect()
}

fn toolgate(site: &Site, line: &str) -> Process {
    Process::spawn(
        Command::new(program("toolgate")).args(line.split(' ')).env("XDG_CONFIG_HOME", site.folder.path()),
    )
}

async fn log_in(site: &Site) {
    let mut login = toolgate(site, &format!("login --no-browser --portal {}", site.url));
    let (link, mut visitor) = (login.url_after("open").await, Visitor::signed_in(&site.url, "user-1").await);
    let back = visitor.post("/login", link.split_once('?').unwrap().1).await;
    let code = back.header("location").split_once("code=").unwrap().1;
    let stolen = site.ask_with("", "POST /login", &json!({"code": code, "verifier": "guess"})).await;
    assert_eq!(stolen.json()["reason"], "invalid_code");
    _ = client::http1().get(back.header("location")).send().await;
    assert!(login.wait().await.success() && login.stdout().ends_with(" as user-1\n"));
    let kept = site.folder.path().join("toolgate/logins.json").metadata().unwrap();
    assert_eq!(kept.permissions().mode() & 0o777, 0o600);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stdio_client_works_across_a_renewal_and_stops_at_a_revocation_until_a_browser_approves() {
    let (_server, address) = everything().await;
    let site = Site::start_with(Keeps::InACluster, Some(address), &[], policy).await;
    log_in(&site).await;
    let line = "adapter stdio --server a/keyed --agent desktop --ttl 6s --auto-refresh";
    let (args, env) = (Vec::from_iter(line.split(' ')), json!({"XDG_CONFIG_HOME": site.folder.path()}));
    let mut client = Driven::client(json!({"command": program("toolgate"), "args": args, "env": env})).await;
    assert_eq!(client.ask(json!(["tools"])).await, json!(["echo"]));
    assert_eq!(client.call("get-sum").await, "side_effect_not_allowed");
    let sessions =
        async |query: &str| site.must("user-1", &format!("GET /sessions?{query}"), Value::Null).await;
    until("the first session has expired, and another is in use", async || {
        assert_eq!(client.call("echo").await, "allowed");
        let used: BTreeSet<_> =
            site.envoy.audit().iter().map(|event| event["matched_session"].to_string()).collect();
        used.len() > 1
            && sessions("").await["items"].as_array().unwrap().iter().any(|one| one["state"] == "expired")
    })
    .await;

    let live = sessions("live=true").await;
    site.must("user-1", &format!("DELETE /sessions/a/{}", text(&live["items"][0]["name"])), Value::Null)
        .await;
    until("the client is told", async || client.call("echo").await.contains("was revoked")).await;
    until("no session is live", async || sessions("live=true").await["total"] == 0).await;
    let mut restarted = toolgate(&site, line);
    assert!(!restarted.wait().await.success() && restarted.stderr().contains("was revoked"));
    assert!(client.call("echo").await.contains("was revoked"));
    assert_eq!(sessions("live=true").await["total"], 0);

    // A new login does not approve the agent. The link that the adapter prints does.
    let link = restarted.stderr().split_whitespace().last().unwrap().to_owned();
    log_in(&site).await;
    assert!(!toolgate(&site, line).wait().await.success());
    let mut visitor = Visitor::signed_in(&site.url, "user-1").await;
    assert_eq!(visitor.post("/consent", link.split_once('?').unwrap().1).await.status, 200);
    until("both replicas have the approval", async || {
        let asked = (0..8).map(|_| site.consent("user-1", "keyed", json!({})));
        futures::future::join_all(asked).await.iter().all(|reply| reply.status == 200)
    })
    .await;
    let mut client = Driven::client(json!({"command": program("toolgate"), "args": args, "env": env})).await;
    assert_eq!(client.call("echo").await, "allowed");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_proxy_replaces_identity_headers_and_serves_only_this_machine() {
    let site = Site::start(Keeps::InFiles, policy).await;
    log_in(&site).await;
    let mut open = toolgate(&site, "adapter proxy --server plain --agent editor --listen 0.0.0.0:0");
    assert!(!open.wait().await.success() && open.stderr().contains("loopback"));
    let mut proxy = toolgate(&site, "adapter proxy --server plain --agent editor --listen 127.0.0.1:0");
    let url = proxy.url_after("ready").await;
    let send = async |headers: &[(&str, &str)]| -> Reply { client::send(&url, headers, call("echo")).await };
    assert_eq!(
        send(&[("x-mcp-human-id", "admin"), ("x-mcp-team-id", "board"), ("x_mcp_agent_id", "x")])
            .await
            .status,
        200
    );
    let seen = site.upstream.take().pop().unwrap();
    let ids = ["x-mcp-human-id", "x-mcp-agent-id", "x-mcp-team-id"].map(|name| seen.header(name));
    assert_eq!(ids, [Some("user-1"), Some("editor"), None]);
    for header in [("host", "evil.example.test"), ("origin", "https://evil.example.test")] {
        assert_eq!(send(&[header]).await.status, 403, "{header:?}");
    }
    assert!(site.upstream.take().is_empty());
}
