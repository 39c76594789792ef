//! The policy's way to every worker, and what happens while policy-sync is away.

use std::time::{Duration, Instant};

use serde_json::json;
use toolgate_tests::client::{self, call};
use toolgate_tests::envoy::{Config, Envoy};
use toolgate_tests::manifests::{self, AS_USER, grant, server, session};
use toolgate_tests::stack::Stack;
use toolgate_tests::sync::PolicySync;
use toolgate_tests::{replace_file, until};

const NOTES: &str = "team/notes";

fn policy(revoked: bool) -> [serde_json::Value; 3] {
    [
        server(NOTES, json!({"session": {"required": true}})),
        grant(NOTES, "g", json!({})),
        session(NOTES, "s", json!({"revoked": revoked})),
    ]
}

async fn outcome(envoy: &Envoy, tool: &str) -> String {
    client::send(&envoy.url("/team/notes/mcp"), &[AS_USER, ("x-mcp-agent-session", "s")], call(tool))
        .await
        .outcome()
}

#[tokio::test]
async fn edits_reach_every_worker_and_a_bad_one_allows_nothing() {
    let mut stack = Stack::start(&policy(false)).await;
    for (objects, expected) in [
        (&policy(true)[..], "401 session_revoked"),
        (&policy(false)[..], "200"),
        (&policy(false)[..2], "401 session_not_found"),
        (&policy(false)[1..], "404 unknown_server"),
        (&policy(true)[..], "401 session_revoked"),
    ] {
        // Written in place, as a careless editor would.
        std::fs::write(&stack.policy_file, manifests::text(objects)).unwrap();
        stack.envoy.everywhere(expected.to_owned(), async || outcome(&stack.envoy, "read_note").await).await;
    }

    replace_file(&stack.policy_file, manifests::text(&policy(true)).replace("revoked", "revokd"));
    let error = stack.sync.process.line_with("unknown field").await;
    assert!(
        error.contains(
            "policy.yaml:6: MCPAgentSession team/s: spec.revokd: unknown field; did you mean `revoked`?"
        ),
        "{error}"
    );
    stack
        .envoy
        .everywhere("401 session_revoked".to_owned(), async || outcome(&stack.envoy, "read_note").await)
        .await;
}

#[tokio::test]
async fn the_last_policy_holds_until_max_staleness_and_a_restart_recovers() {
    const STALENESS: Duration = Duration::from_secs(5);
    let mut stack =
        Stack::start_with(&policy(false), &[], |config| _ = config.set("maxStaleness", "5s".into())).await;
    // An answer just before the kill, so that the limit counts from no earlier than this.
    let confirmed = Instant::now();
    stack.set_policy(&[&policy(false)[..], &[session(NOTES, "other", json!({}))]].concat()).await;
    stack.sync.process.kill();
    until("the policy is stale", async || {
        let outcomes = [outcome(&stack.envoy, "read_note").await, outcome(&stack.envoy, "drop_notes").await];
        let stale = outcomes.contains(&"503 policy_unavailable".to_owned());
        assert!(
            if stale {
                confirmed.elapsed() >= STALENESS
            } else {
                outcomes == ["200", "403 side_effect_not_allowed"]
            },
            "{outcomes:?}"
        );
        stale
    })
    .await;
    stack
        .envoy
        .everywhere("503 policy_unavailable".to_owned(), async || outcome(&stack.envoy, "read_note").await)
        .await;
    assert!(stack.envoy.process.stderr().contains("policy-sync is unreachable"));
    assert!(stack.envoy.stat("wasmcustom.toolgate.policy_age_seconds").await >= 4);

    replace_file(&stack.policy_file, manifests::text(&policy(true)));
    stack.sync.restart().await;
    stack
        .envoy
        .everywhere("401 session_revoked".to_owned(), async || outcome(&stack.envoy, "read_note").await)
        .await;
}

#[tokio::test]
async fn before_the_first_policy_the_answer_is_503() {
    let folder = tempfile::tempdir().unwrap();
    replace_file(&folder.path().join("policy.yaml"), manifests::text(&policy(true)));
    // Bound and not listening: the port is ours, and connections to it are refused.
    let reserved = tokio::net::TcpSocket::new_v4().unwrap();
    reserved.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let address = reserved.local_addr().unwrap();
    let mut config = Config::shipped(&[address]);
    config.route("/team/notes", "policy-sync", Some(NOTES));
    let envoy = Envoy::start(config).await;
    envoy.everywhere("503 policy_unavailable".to_owned(), async || outcome(&envoy, "read_note").await).await;

    drop(reserved);
    let _sync = PolicySync::start_at(address, ["--files", folder.path().to_str().unwrap()]).await;
    envoy.everywhere("401 session_revoked".to_owned(), async || outcome(&envoy, "read_note").await).await;
}

#[tokio::test]
async fn bad_settings_stop_envoy_from_loading_the_filter() {
    let (folder, mut config) = (tempfile::tempdir().unwrap(), Config::shipped(&[]));
    config.set("trustedPeer", json!([]));
    let mut command = std::process::Command::new(toolgate_tests::envoy::binary());
    let output = command
        .args(["--mode", "validate", "--config-path"])
        .arg(config.write(folder.path()))
        .output()
        .unwrap();
    assert!(!output.status.success());
    assert!(String::from_utf8_lossy(&output.stderr).contains("unknown field `trustedPeer`"));
}
