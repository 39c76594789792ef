//! What one tenant's objects and tokens can do to another.

use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use toolgate_tests::apiserver::ApiServer;
use toolgate_tests::client::{self, call};
use toolgate_tests::manifests::{AS_USER, grant, server};
use toolgate_tests::stack::Stack;
use toolgate_tests::sync::PolicySync;

use crate::rig::{Rig, assert_has, reports};
use crate::who_has_what::toolgate;

async fn poll(sync: &PolicySync, token: &str, poll: Value) -> (u16, String) {
    let request = client::http1().post(format!("http://{}/v1/policy", sync.address)).bearer_auth(token);
    let response = request.json(&poll).send().await.unwrap();
    (response.status().as_u16(), response.text().await.unwrap())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_token_that_is_held_to_namespaces_learns_nothing_of_the_others() {
    let tokens = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(tokens.path(), "root\n").unwrap();
    let digest: String = Sha256::digest("a,b:root").iter().map(|byte| format!("{byte:02x}")).collect();
    let token = format!("ns.a,b.{digest}");
    let ids = ["a/notes", "b/notes", "c/notes"];
    let objects = ids.map(|id| [server(id, json!({})), grant(id, "g", json!({}))]).concat();
    let stack = Stack::start_with(&objects, &["--token-file", tokens.path().to_str().unwrap()], |config| {
        config
            .set("namespaces", json!(["a", "b"]))
            .set("policySync", json!({"cluster": "policy-sync", "token": token}));
    })
    .await;
    for id in &ids[..2] {
        assert_eq!(stack.send(id, &[AS_USER], call("read_note")).await.outcome(), "200");
    }
    // The filter cannot know what is declared there, so it lets no call through.
    let beyond = stack.send("c/notes", &[AS_USER], call("read_note")).await;
    assert!(
        beyond.outcome() == "404 unknown_server" && beyond.body.contains("excludeNamespaces"),
        "{beyond:?}"
    );

    for scope in [
        json!({}),
        json!({"server": "c/notes"}),
        json!({"namespaces": ["a", "c"]}),
        json!({"namespaces": ["*"]}),
        json!({"server": "c/notes", "namespaces": ["a"]}),
    ] {
        assert_eq!(
            poll(&stack.sync, &token, json!({"schema": 1, "level": 1, "scope": scope, "inventory": {}}))
                .await
                .0,
            401,
            "{scope}"
        );
    }
    let prying = json!({"schema": 1, "level": 1, "scope": {"namespaces": ["a"]}, "inventory": {"c/notes": [1], "c/missing": [1]}});
    let answer: Value = poll(&stack.sync, &token, prying).await.1.parse().unwrap();
    assert_eq!(answer["servers"]["c/notes"], json!({"len": 0, "shards": []}));
    assert_eq!(answer["servers"]["c/notes"], answer["servers"]["c/missing"]);
    let from_another =
        json!({"schema": 1, "level": 1, "scope": {"server": "a/notes"}, "from": ["c/notes", 0]});
    assert!(!poll(&stack.sync, &token, from_another).await.1.contains("c/notes"));

    assert_eq!(
        poll(
            &stack.sync,
            "root",
            json!({"schema": 1, "level": 1, "id": 7, "node": "shared", "inventory": {}})
        )
        .await
        .0,
        200
    );
    let foreign = json!({"schema": 1, "level": 1, "id": 8, "node": "foreign", "scope": {"namespaces": ["c"]}, "inventory": {}});
    assert_eq!(poll(&stack.sync, "root", foreign).await.0, 200);
    let list = async |token: &str, query: &str| {
        let url = format!("http://{}/v1/filters{query}", stack.sync.address);
        client::http1().get(url).bearer_auth(token).send().await.unwrap()
    };
    for (token, expected) in [("root", [true, true]), (&token, [true, false])] {
        let listed = list(token, "").await.text().await.unwrap();
        assert_eq!(["shared", "foreign"].map(|node| listed.contains(node)), expected, "{listed}");
    }
    assert_eq!(list(&token, "?server=c/notes").await.status(), 401);
    assert_eq!(list("wrong", "").await.status(), 401);
}

#[tokio::test(flavor = "multi_thread")]
async fn when_large_namespaces_together_pass_the_limit_only_they_lose_servers() {
    let large: Vec<_> = (0..5).map(|n| format!("large-{n}/big")).collect();
    let rig = Rig::start(
        ApiServer::start().await,
        &["--max-policy-mib", "1"],
        &["small/notes", "large-0/little", &large[0]],
    )
    .await;
    let open = |id: &str, bytes| {
        server(id, json!({"policy": {"defaultDecision": "allow", "policyVersion": "v".repeat(bytes)}}))
    };
    let big: Vec<_> = large.iter().map(|id| open(id, 250_000)).collect();
    rig.apply(&[&big[..], &[open("small/notes", 1), open("large-0/little", 1)]].concat()).await;
    let ask = async |id| rig.gateway.call(id, &[AS_USER], "read_note").await;
    assert_eq!(
        [ask("small/notes").await, ask("large-0/little").await, ask(&large[0]).await],
        ["200", "200", "404 unknown_server"]
    );
    assert_has(&reports(&rig.api, &big[0], "Ready False TooLarge").await, "--max-policy-mib");
    assert_has(
        &rig.gateway.send(&large[0], &[AS_USER], call("read_note")).await.json().to_string(),
        "--max-policy-mib",
    );
    let cluster = format!("--kubeconfig {} --server {}", rig.api.kubeconfig("admin"), large[0]);
    for command in ["check", "explain --human h --tool read_note"] {
        let (code, printed) = toolgate(&format!("{command} {cluster}")).await;
        assert_eq!(code, 1, "{printed}");
        assert_has(&printed, "--max-policy-mib");
    }

    rig.api.delete(&big[4]).await;
    rig.gateway.comes_to("200", &large[0], &[AS_USER], "read_note").await;
    reports(&rig.api, &big[0], "Ready True Ready").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_refusal_and_both_commands_name_the_limit_that_a_servers_rules_pass() {
    // Each of these rules is rendered with its grant's version.
    let rules = vec![json!({"name": "drop_notes", "decision": "deny", "when": "true"}); 260];
    let large = grant("a/notes", "g", json!({"policyVersion": "v".repeat(100_000), "toolRules": rules}));
    let stack = Stack::start(&[server("a/notes", json!({})), large]).await;
    let reply = stack.send("a/notes", &[AS_USER], call("read_note")).await;
    assert_eq!(reply.outcome(), "404 unknown_server");
    assert_has(&reply.json().to_string(), "closed: its rules pass the limit of 24 MiB");
    for command in ["check", "explain --human h --tool read_note"] {
        let (code, printed) = toolgate(&format!("{command} -f {}", stack.policy_file.display())).await;
        assert_eq!(code, 1, "{printed}");
        assert_has(&printed, "closed: its rules pass the limit of 24 MiB");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_server_that_an_old_filter_cannot_read_is_left_out_for_it_and_its_status_says_why() {
    let rig = Rig::start(ApiServer::start().await, &[], &["a/plain", "b/new"]).await;
    let new = server("b/new", json!({"auth": {"omitsEmpty": ["groups"]}}));
    rig.apply(&[server("a/plain", json!({})), new.clone(), grant("b/new", "g", json!({}))]).await;
    reports(&rig.api, &new, "Ready True Ready").await;

    // What a filter of version 0.2.0 sends.
    let first: Value =
        poll(&rig.sync, "", json!({"schema": 1, "level": 1, "inventory": {}})).await.1.parse().unwrap();
    assert!(first["servers"].get("a/plain").is_some() && first["servers"].get("b/new").is_none());
    poll(
        &rig.sync,
        "",
        json!({"schema": 1, "level": 1, "id": 1, "root": first["seal"]["root"], "cursor": first["seal"]["cursor"]}),
    )
    .await;
    assert_has(&reports(&rig.api, &new, "Ready False FilterTooOld").await, "spec.auth.omitsEmpty");
    rig.gateway.answers(&[("b/new", &[AS_USER], "read_note", "200")]).await;

    rig.api.apply(&server("b/new", json!({}))).await;
    reports(&rig.api, &new, "Ready True Ready").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_filter_that_is_too_old_to_serve_is_told_so_and_listed_as_lagging() {
    let policy = tempfile::NamedTempFile::with_suffix(".yaml").unwrap();
    std::fs::write(policy.path(), server("a/notes", json!({})).to_string()).unwrap();
    let sync = PolicySync::start(["--files", policy.path().to_str().unwrap()]).await;
    for _ in 0..2 {
        let (status, text) = poll(&sync, "", json!({"schema": 1, "root": 1})).await;
        assert_eq!(status, 400);
        assert_has(&text, "older than version 0.2.0");
    }
    let listed = client::http1().get(format!("http://{}/v1/filters", sync.address)).send().await.unwrap();
    let listed: Value = listed.json().await.unwrap();
    assert_eq!(listed["filters"][0]["state"], "lagging", "{listed}");
}
