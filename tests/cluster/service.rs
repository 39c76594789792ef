//! policy-sync as a program: its routes, its token, its logs, and how it starts and stops.

use std::process::Command;

use serde_json::{Value, json};
use toolgate_policy::sync::{PATH, SCHEMA};
use toolgate_tests::client::{self, Reply};
use toolgate_tests::manifests::{self, USER, grant, server};
use toolgate_tests::process::Process;
use toolgate_tests::sync::PolicySync;
use toolgate_tests::{program, replace_file, until};

use crate::rig::assert_has;

/// A folder with `policy.yaml` and `token`, and their paths.
fn files(token: &str) -> (tempfile::TempDir, String, String) {
    let folder = tempfile::tempdir().unwrap();
    let [policy, tokens] = ["policy.yaml", "token"].map(|name| folder.path().join(name));
    replace_file(&policy, manifests::text(&[server("a/notes", json!({})), grant("a/notes", "g", json!({}))]));
    replace_file(&tokens, token);
    (folder, policy.display().to_string(), tokens.display().to_string())
}

async fn poll(address: impl std::fmt::Display, headers: &[(&str, &str)]) -> Reply {
    client::send(
        &format!("http://{address}{PATH}"),
        headers,
        json!({"schema": SCHEMA, "level": 1, "inventory": {}}),
    )
    .await
}

#[tokio::test]
async fn the_policy_needs_a_token_that_can_be_rotated_without_a_restart() {
    let (_folder, policy, tokens) = files("old\n");
    let sync = PolicySync::start(["--files", &policy, "--token-file", &tokens]).await;
    let with = async |value| poll(sync.address, &[("authorization", value)]).await;
    assert_has(&with("Bearer old").await.body, USER);
    assert_eq!(poll(sync.address, &[]).await.status, 401);
    for wrong in ["Bearer new", "Bearer ol", "Bearer olden", "Bearer ", "old"] {
        let reply = with(wrong).await;
        assert_eq!((reply.status, &*reply.body), (401, "the policy needs a bearer token\n"), "{wrong}");
    }
    for (content, old, new) in [("old\nnew\n", 200, 200), ("new\n", 401, 200), ("\n", 401, 401)] {
        replace_file(tokens.as_ref(), content);
        until(&format!("the tokens are {content:?}"), async || {
            (with("Bearer old").await.status, with("Bearer new").await.status) == (old, new)
        })
        .await;
    }
    assert_eq!(poll(sync.address, &[]).await.status, 401);
}

#[tokio::test]
async fn a_start_that_would_be_unsafe_or_useless_is_refused_with_the_fix() {
    let (folder, policy, empty) = files("\n");
    // Reading this as a kubeconfig would give another error than the one expected.
    let own = folder.path().join(".kube/config");
    std::fs::create_dir(own.parent().unwrap()).unwrap();
    std::fs::write(&own, "[").unwrap();
    for (arguments, named) in [
        (&["--files", &policy, "--listen", "0.0.0.0:0"][..], "needs --token-file"),
        (&["--files", &policy, "--listen", "[::]:0"], "needs --token-file"),
        (
            &["--files", &policy, "--tls-cert", &empty, "--tls-key", &empty, "--tls-listen", "0.0.0.0:0"],
            "--tls-listen 0.0.0.0:0 needs --token-file",
        ),
        (&["--files", &policy, "--token-file", &empty], "holds no token"),
        (&["--files", &policy, "--write-status"], "cannot be used with"),
        (&["--namespaces", "a/b"], "not the name of a namespace"),
        (&[], "give --kubeconfig FILE or --files PATH"),
    ] {
        let mut command = Command::new(program("policy-sync"));
        command.env_clear().env("HOME", folder.path()).env("KUBECONFIG", &own);
        let mut process = Process::spawn(command.args(arguments));
        assert!(!process.wait().await.success(), "{arguments:?}");
        assert_has(&process.stderr(), named);
    }
}

#[tokio::test]
async fn it_serves_its_routes_logs_json_and_exits_cleanly_on_sigterm() {
    let (_folder, policy, _) = files("");
    let mut sync = PolicySync::start(["--files", &policy, "--health-listen", "127.0.0.1:0"]).await;
    let line: Value = serde_json::from_str(&sync.process.line_with(r#""policy":false"#).await).unwrap();
    let health = line["address"].as_str().unwrap();
    assert_has(&poll(sync.address, &[]).await.body, USER);
    assert_eq!(poll(sync.address, &[("origin", "https://app.example.test")]).await.status, 401);
    assert_eq!(poll(health, &[]).await.status, 404);
    assert_eq!(client::send(&format!("http://{}{PATH}", sync.address), &[], "{").await.status, 400);

    let manual = std::fs::read_to_string(toolgate_tests::repo("docs/reference/policy-sync.md")).unwrap();
    for address in [&sync.address.to_string(), health] {
        let get = async |path| {
            let reply = client::http1().get(format!("http://{address}{path}")).send().await.unwrap();
            reply.error_for_status().unwrap().bytes().await.unwrap()
        };
        assert!(get("/filter.wasm").await == policy_sync::MODULE);
        assert_eq!([get("/healthz").await, get("/readyz").await], ["ok\n"; 2]);
        let metrics = String::from_utf8(get("/metrics").await.to_vec()).unwrap();
        for sample in ["ready 1", "objects 2", "servers 1", r#"polls_total{result="malformed"} 1"#] {
            assert_has(&metrics, &format!("\ntoolgate_sync_{sample}\n"));
        }
        for declared in metrics.lines().filter_map(|line| line.strip_prefix("# TYPE toolgate_sync_")) {
            assert_has(&manual, &format!("| `{}", declared.split(' ').next().unwrap()));
        }
    }

    assert_eq!(sync.process.terminate().await.code(), Some(0));
    let log = sync.process.stderr();
    let lines: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(
        lines.iter().all(|line| ["timestamp", "level", "message"].iter().all(|key| line[key].is_string()))
    );
    assert_eq!(lines.last().unwrap()["message"], "stopping");
}
