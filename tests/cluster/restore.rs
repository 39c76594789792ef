//! After etcd is restored from a backup, filters come to enforce what it holds, with no step by an admin.

use serde_json::json;
use toolgate_resources::types::Kind;
use toolgate_tests::apiserver::ApiServer;
use toolgate_tests::envoy::Config;
use toolgate_tests::manifests::{AS_USER, grant, server};
use toolgate_tests::until;

use crate::rig::{Gateway, HUMAN, for_human, metric_is, watch};

const NOTES: &str = "team-a/notes";

async fn backed_up() -> ApiServer {
    let api = ApiServer::start().await;
    api.apply_all(&[server(NOTES, json!({})), grant(NOTES, "kept", json!({}))]).await;
    api.command("backup").await;
    api
}

/// Writes a grant that the backup lacks, at a revision that is far beyond the backup's.
async fn go_on(api: &ApiServer, gateway: &Gateway) {
    api.command("pass 100").await;
    api.apply(&grant(NOTES, "lost", for_human("lost"))).await;
    gateway.comes_to("200", NOTES, &[(HUMAN, "lost")], "read_note").await;
}

async fn comes_to_the_backup(gateway: &Gateway) {
    gateway.comes_to("403 no_matching_grant", NOTES, &[(HUMAN, "lost")], "read_note").await;
    gateway.comes_to("200", NOTES, &[AS_USER], "read_note").await;
}

#[tokio::test]
async fn filters_take_the_restored_policy_and_no_replica_brings_the_lost_one_back() {
    let api = backed_up().await;
    let mut current = watch(&api, "a", &[]).await;
    let mut cut_off = watch(&api, "b", &[]).await;
    let gateway = Gateway::start(Config::shipped(&[current.address, cut_off.address]), &[NOTES]).await;
    go_on(&api, &gateway).await;
    metric_is(&cut_off, "objects", 3).await;

    api.command("refuse b").await;
    api.command("restore").await;
    comes_to_the_backup(&gateway).await;
    current.process.line_with("etcd has been restored").await;
    gateway.catch_up(&api).await;

    // The only replica that is left has higher revisions than the filters, and they are those that were lost.
    current.process.kill();
    let turned_away = async || cut_off.metric(r#"polls_total{result="behind"}"#).await;
    let before = turned_away().await;
    until("it has been asked alone", async || turned_away().await >= before + 9).await;
    comes_to_the_backup(&gateway).await;
    api.command("accept b").await;
    gateway.catch_up(&api).await;

    // A replica that starts after a restore learns of it only from the filters.
    go_on(&api, &gateway).await;
    cut_off.process.kill();
    api.command("restore").await;
    cut_off.restart().await;
    comes_to_the_backup(&gateway).await;
    gateway.catch_up(&api).await;
}

#[tokio::test]
async fn a_restore_is_followed_even_if_its_revisions_have_passed_ours_by_the_time_we_reconnect() {
    let api = backed_up().await;
    let sync = watch(&api, "a", &[]).await;
    let gateway = Gateway::start(Config::shipped(&[sync.address]), &[NOTES]).await;
    go_on(&api, &gateway).await;

    api.command("refuse a").await;
    api.command("restore").await;
    // The API server keeps the history of a kind from its first use on, and so will accept our old revisions.
    for kind in Kind::ALL {
        api.read(&kind.path(None)).await.unwrap();
    }
    api.command("pass 200").await;
    api.command("accept a").await;
    comes_to_the_backup(&gateway).await;
}
