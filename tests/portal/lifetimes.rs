//! A server's limits on the age of a session.

use std::process::Command;

use serde_json::{Value, json};
use toolgate_tests::client::{self, call};
use toolgate_tests::manifests::{merged, session};
use toolgate_tests::process::Process;
use toolgate_tests::{program, replace_file, until};

use crate::local::{Credential, Local, guarded, press_revoke};

fn limited(limits: Value) -> Vec<Value> {
    guarded("notes", "user-1", json!({"session": merged(json!({"required": true}), limits)}))
}

fn toolgate(local: &Local, line: &str) -> Process {
    let mut command = Command::new(program("toolgate"));
    Process::spawn(command.args(line.split(' ')).env("XDG_CONFIG_HOME", local.folder.path()))
}

#[tokio::test(flavor = "multi_thread")]
async fn revoke_also_ends_a_session_that_a_lower_limit_has_only_suspended() {
    let local = Local::start(&limited(json!({}))).await;
    let user = Credential::named("user-1");
    let first = local.issue(&user, "notes", "desktop", json!({})).await;
    local.edit("main", &limited(json!({"maxLifetime": "2s"}))).await;
    until("the limit ends it", async || local.read_with(&first).await == "401 session_expired").await;
    let second = local.issue(&user, "notes", "desktop", json!({})).await;
    assert_eq!(press_revoke(&mut local.visitor("user-1").await, &second).await, "revoked");
    local.edit("main", &limited(json!({}))).await;
    assert_eq!([local.read_with(&first).await, local.read_with(&second).await], ["401 session_revoked"; 2]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_session_of_unknown_age_needs_an_end_of_its_own() {
    let subject = json!({"subject": {"humanID": "user-1"}});
    let sessions = vec![
        session("a/notes", "endless", subject.clone()),
        session("a/notes", "dated", merged(subject, json!({"expiresAt": "2099-01-01T00:00:00Z"}))),
    ];
    let local = Local::start(&[]).await;
    let over = "401 session_expired";
    for (limits, expected) in
        [(json!({}), "200"), (json!({"maxLifetime": "1h"}), over), (json!({"idleTimeout": "1h"}), over)]
    {
        local.edit("main", &[limited(limits), sessions.clone()].concat()).await;
        for (name, expected) in [("endless", expected), ("dated", "200")] {
            let caller = Credential::named("user-1").with("x-mcp-agent-session", name);
            assert_eq!(local.call(&caller, "notes", "read_note").await, expected, "{name}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_later_limit_ends_the_session_that_the_command_printed() {
    let local = Local::start(&limited(json!({}))).await;
    let policy = local.folder.path().join("policy");
    let mut create =
        toolgate(&local, &format!("session create -f {} --human user-1 --ttl 8h", policy.display()));
    assert!(create.wait().await.success(), "{}", create.stderr());
    replace_file(&policy.join("session.yaml"), create.stdout());
    let name = toolgate_tests::visitor::between(&create.stdout(), "x-mcp-agent-session: ", "\n").to_owned();
    let caller = Credential::named("user-1").with("x-mcp-agent-session", &name);
    until("it works", async || local.call(&caller, "notes", "read_note").await == "200").await;
    local.edit("main", &limited(json!({"idleTimeout": "1s"}))).await;
    until("it ends", async || local.call(&caller, "notes", "read_note").await == "401 session_expired").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn only_a_session_that_is_renewed_outlasts_the_idle_timeout() {
    let local = Local::start(&limited(json!({"idleTimeout": "5s", "maxLifetime": "8h"}))).await;
    assert!(toolgate(&local, &format!("login --portal {} --human user-1", local.url)).wait().await.success());
    let mut adapter =
        toolgate(&local, "adapter proxy --server notes --agent busy --listen 127.0.0.1:0 --auto-refresh");
    let url = adapter.url_after("ready").await;
    for agent in ["first", "second"] {
        let idle =
            local.issue(&Credential::named("user-1"), "notes", agent, json!({"requestedTTL": "8h"})).await;
        until("the session that is not renewed ends", async || {
            assert_eq!(client::send(&url, &[], call("read_note")).await.outcome(), "200");
            local.read_with(&idle).await == "401 session_expired"
        })
        .await;
    }
}
