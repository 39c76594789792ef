//! An API server that cuts watches or asks for patience never makes an old policy pass for a fresh one.

use serde_json::json;
use toolgate_tests::apiserver::ApiServer;
use toolgate_tests::envoy::Config;
use toolgate_tests::manifests::{AS_USER, grant, server};
use toolgate_tests::until;

use crate::rig::{Gateway, HUMAN, for_human, metric_is, reports, watch};

const NOTES: &str = "team-a/notes";

#[tokio::test]
async fn watches_that_are_accepted_and_cut_prove_nothing_and_a_deletion_still_arrives() {
    let api = ApiServer::start().await;
    let doomed = grant(NOTES, "doomed", for_human("doomed"));
    api.apply_all(&[server(NOTES, json!({})), grant(NOTES, "kept", json!({})), doomed.clone()]).await;
    let mut sync = watch(&api, "a", &[]).await;
    let patient = Gateway::start(Config::shipped(&[sync.address]), &[NOTES]).await;
    let mut config = Config::shipped(&[sync.address]);
    config.set("maxStaleness", "4s".into());
    let strict = Gateway::start(config, &[NOTES]).await;
    patient.comes_to("200", NOTES, &[(HUMAN, "doomed")], "read_note").await;
    strict.comes_to("200", NOTES, &[AS_USER], "read_note").await;

    api.command("flap a").await;
    api.delete(&doomed).await;
    strict.comes_to("503 policy_unavailable", NOTES, &[AS_USER], "read_note").await;
    sync.process.line_with("the watch was cut").await;
    patient.comes_to("403 no_matching_grant", NOTES, &[(HUMAN, "doomed")], "read_note").await;
    assert_eq!(sync.metric("source_connected").await, 0);

    api.command("permit a").await;
    strict.comes_to("200", NOTES, &[AS_USER], "read_note").await;
}

/// Waits for `more` answers of 429, and requires that no request was repeated before its `Retry-After`.
async fn is_patient(api: &ApiServer, more: u64) {
    let count = async |name: &str| api.command("stats a").await[name].as_u64().unwrap();
    let before = count("throttled").await;
    until("requests are throttled", async || count("throttled").await >= before + more).await;
    assert_eq!(count("impatient").await, 0);
}

#[tokio::test]
async fn lists_watches_and_writes_of_status_wait_as_long_as_the_api_server_asks() {
    let api = ApiServer::start().await;
    api.command("throttle a").await;
    let mut sync = watch(&api, "a", &["--write-status"]).await;
    // Each of the eight kinds is asked for twice.
    is_patient(&api, 16).await;
    sync.process.line_with("the API server answered 429").await;
    api.command("permit a").await;
    metric_is(&sync, "source_connected", 1).await;

    api.command("throttle a").await;
    api.command("cut a").await;
    is_patient(&api, 16).await;
    assert_eq!(sync.metric("source_connected").await, 0);
    api.command("permit a").await;
    metric_is(&sync, "source_connected", 1).await;

    api.command("throttle a PATCH").await;
    let before = api.command("stats a").await["writes"].as_u64().unwrap();
    let reading = grant(NOTES, "reading", json!({}));
    api.apply(&reading).await;
    api.command("clone mcpruntime.org/mcpaccessgrants/team-a/reading 100").await;
    is_patient(&api, 8).await;
    let writes = api.command("stats a").await["writes"].as_u64().unwrap() - before;
    assert!(writes < 50, "{writes} writes were sent to a server that had asked for a pause");
    api.command("permit a").await;
    reports(&api, &reading, "Accepted False ServerNotFound").await;
}
