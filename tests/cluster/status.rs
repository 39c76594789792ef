//! What policy-sync writes into status, and when it does not write.

use std::process::Command;

use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};
use toolgate_resources::types::Kind;
use toolgate_tests::apiserver::ApiServer;
use toolgate_tests::manifests::{grant, object, server, session};
use toolgate_tests::sync::PolicySync;
use toolgate_tests::tokens::{Signer, jwks};
use toolgate_tests::tool;
use toolgate_tests::upstream::Upstream;

use crate::rig::{assert_has, condition, metric_is, reports, role_ref, watch};

const NOTES: &str = "team-a/notes";
const PAST: &str = "2020-01-01T00:00:00Z";

#[tokio::test]
async fn status_gives_each_objects_reason_generation_and_counts() {
    let api = ApiServer::start().await;
    let _sync = watch(&api, "a", &["--write-status", "--allow-http-issuers"]).await;
    let keyless = Upstream::start().await;
    let oauth = json!({"mode": "oauth", "issuerURL": keyless.url(""), "resourceURL": keyless.url("/mcp")});
    let holders = |role| json!({"roleRef": role_ref(role), "from": [{"groups": ["g"]}]});
    let bindings =
        object(Kind::Binding, "team-a/b", json!({"bindings": [holders("reader"), holders("viewer")]}));
    let deny = json!({"actions": ["call_tool"], "tools": ["drop_notes"]});
    let spec = json!({"targetRef": {"name": "notes"}, "bindings": [holders("reader")], "deny": [deny, deny]});
    let policy = object(Kind::Policy, "team-a/p", spec);
    let bad_deny =
        json!({"targetRef": {"name": "notes"}, "deny": [{"actions": ["call_tool"], "when": "nope"}]});
    let cases = [
        (server(NOTES, json!({})), "Ready True Ready", ""),
        (server("team-a/idle", json!({"session": {"store": "redis"}})), "Ready True Ready", "session.store"),
        (server("team-a/mtls", json!({"auth": {"mode": "mtls"}})), "Ready False Invalid", "trustDomain"),
        (server("team-a/keyless", json!({"auth": oauth})), "Ready False KeysUnavailable", "no keys"),
        (grant(NOTES, "sound", json!({})), "Accepted True Accepted", ""),
        (grant("team-a/nots", "lost", json!({})), "Accepted False ServerNotFound", "did you mean `notes`"),
        (grant(NOTES, "off", json!({"disabled": true})), "Accepted False Disabled", ""),
        (grant(NOTES, "over", json!({"expiresAt": PAST})), "Accepted False Expired", ""),
        (
            grant(NOTES, "when", json!({"when": "true &&\n  argument.amount < 5"})),
            "Accepted False InvalidCondition",
            "spec.when: line 2, column 3",
        ),
        (session(NOTES, "live", json!({})), "Accepted True Accepted", ""),
        (session(NOTES, "revoked", json!({"revoked": true})), "Accepted False Revoked", ""),
        (session(NOTES, "over", json!({"expiresAt": PAST})), "Accepted False Expired", ""),
        (session("team-a/late", "early", json!({})), "Accepted False ServerNotFound", "`late`"),
        (bindings.clone(), "Accepted True Accepted", ""),
        (policy.clone(), "Compiled True Compiled", ""),
        (
            object(Kind::Policy, "team-a/when", bad_deny),
            "Compiled False InvalidCondition",
            "spec.deny[0].when: line 1, column 1",
        ),
    ];
    for (object, expected, message) in &cases {
        api.apply(object).await;
        assert_has(&reports(&api, object, expected).await, message);
        assert_eq!(api.get(object).await["status"]["observedGeneration"], 1, "{object}");
    }
    assert_eq!(api.get(&bindings).await["status"]["roleCount"], 2);
    let counts = async || {
        let status = api.get(&policy).await["status"].take();
        json!([status["bindingCount"], status["denyCount"], status["observedGeneration"]])
    };
    assert_eq!(counts().await, json!([1, 2, 1]));

    // An edit moves the generation and the counts, but not the time of the last transition.
    let before = condition(&api, &policy).await;
    api.patch(&policy, json!({"spec": {"deny": null}})).await;
    assert_eq!(condition(&api, &policy).await["lastTransitionTime"], before["lastTransitionTime"]);
    assert_eq!(counts().await, json!([1, 0, 2]));

    // Another object's change, and time alone, change a status too.
    api.apply(&server("team-a/late", json!({}))).await;
    reports(&api, &session("team-a/late", "early", json!({})), "Accepted True Accepted").await;
    let brief = session(
        NOTES,
        "brief",
        json!({"expiresAt": (Timestamp::now() + SignedDuration::from_secs(2)).to_string()}),
    );
    api.apply(&brief).await;
    reports(&api, &brief, "Accepted False Expired").await;

    for (arguments, row) in [
        (["tap", "p"], "NAME SERVER BINDINGS DENIES COMPILED REASON AGE p notes 1 0 True Compiled"),
        (["mcpgrant", "off"], "ACCEPTED REASON AGE off notes user-1@example.test False Disabled"),
    ] {
        let cache = tempfile::tempdir().unwrap();
        let mut kubectl = Command::new(tool("bin/kubectl"));
        kubectl.args(["--kubeconfig", &api.kubeconfig("admin"), "--cache-dir"]).arg(cache.path());
        let output = kubectl.args(["-n", "team-a", "get"]).args(arguments).output().unwrap();
        let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert_has(&printed.split_whitespace().collect::<Vec<_>>().join(" "), row);
    }
}

async fn writes(api: &ApiServer, front: &str) -> u64 {
    api.command(&format!("stats {front}")).await["writes"].as_u64().unwrap()
}

/// Has `count` new objects given a status one after another, so that a writer has had that many rounds.
async fn rounds(api: &ApiServer, name: &str, count: u64) {
    for round in 0..count {
        let marker = session(NOTES, &format!("{name}-{round}"), json!({}));
        api.apply(&marker).await;
        condition(api, &marker).await;
    }
}

#[tokio::test]
async fn status_is_written_only_with_the_flag_and_only_on_change() {
    let api = ApiServer::start().await;
    let objects = [server(NOTES, json!({})), grant(NOTES, "g", json!({})), session(NOTES, "s", json!({}))];
    api.apply_all(&objects).await;
    let reader = watch(&api, "b", &[]).await;
    metric_is(&reader, "ready", 1).await;
    let mut writer = watch(&api, "a", &["--write-status"]).await;
    for object in &objects {
        condition(&api, object).await;
    }
    rounds(&api, "first", 2).await;
    assert_eq!(writes(&api, "a").await, 5);

    api.patch(&objects[1], json!({"metadata": {"labels": {"seen": "yes"}}})).await;
    writer.restart().await;
    rounds(&api, "second", 2).await;
    assert_eq!(writes(&api, "a").await, 7);

    // An object made anew while the watch was down has lost its status, and gets it again at once.
    api.command("refuse a").await;
    api.delete(&objects[2]).await;
    api.apply(&objects[2]).await;
    api.command("compact").await;
    api.command("accept a").await;
    metric_is(&writer, "source_connected", 1).await;
    rounds(&api, "third", 2).await;
    assert_eq!(api.get(&objects[2]).await["status"]["observedGeneration"], 1);

    api.command("forbid a /status").await;
    let late = grant(NOTES, "late", json!({}));
    api.apply(&late).await;
    assert_has(&writer.process.line_with("cannot write status").await, "patch on its status");
    api.command("permit a").await;
    reports(&api, &late, "Accepted True Accepted").await;

    metric_is(&reader, "objects", 10).await;
    assert_eq!(writes(&api, "b").await, 0);
}

#[tokio::test]
async fn two_writers_do_not_fight_even_where_they_disagree() {
    let api = ApiServer::start().await;
    let writers = [
        watch(&api, "a", &["--write-status"]).await,
        watch(&api, "b", &["--write-status", "--allowed-issuers", "https://other.example.test"]).await,
    ];
    // With its keys inline, nothing is fetched from this issuer.
    let auth = json!({
        "mode": "oauth",
        "issuerURL": "https://idp.example.test",
        "resourceURL": "https://mcp.example.test/mcp",
        "jwks": jwks(&[&Signer::new("EdDSA", "k")]),
    });
    let agreed = [server(NOTES, json!({})), grant(NOTES, "g", json!({}))];
    let disputed = server("team-a/disputed", json!({"auth": auth}));
    for object in agreed.iter().chain([&disputed]) {
        api.apply(object).await;
        condition(&api, object).await;
    }
    let versions = async || {
        let stored = futures::future::join_all(agreed.iter().map(|object| api.get(object))).await;
        stored.into_iter().map(|object| object["metadata"]["resourceVersion"].clone()).collect::<Vec<Value>>()
    };
    let (before, started) = (versions().await, std::time::Instant::now());
    rounds(&api, "round", 20).await;
    assert_eq!(versions().await, before);

    let accepted = async |sync: &PolicySync| sync.metric(r#"status_writes_total{result="ok"}"#).await;
    let total = || async { accepted(&writers[0]).await + accepted(&writers[1]).await };
    // One write for each of 23 objects, and the other writer's opinion of the disputed one.
    toolgate_tests::until("each has had its say", async || total().await >= 24).await;
    let insisting = started.elapsed().as_secs() / 30;
    assert!(total().await <= 24 + insisting, "{} writes", total().await);
}
