//! A replica that stalls, and an API server that is away.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use serde_json::json;
use toolgate_resources::types::Kind;
use toolgate_tests::apiserver::ApiServer;
use toolgate_tests::balancer::Balancer;
use toolgate_tests::envoy::Config;
use toolgate_tests::fleet::Fleet;
use toolgate_tests::manifests::{AS_USER, grant, object, server, session};
use toolgate_tests::until;

use crate::rig::{Gateway, HUMAN, Rig, SESSION, for_human, metric_is, watch};

const NOTES: &str = "team-a/notes";

async fn serve_notes(api: &ApiServer) {
    api.apply_all(&[server(NOTES, json!({})), grant(NOTES, "g", json!({})), session(NOTES, "s", json!({}))])
        .await;
}

async fn revoke(api: &ApiServer) {
    api.patch(&session(NOTES, "s", json!({})), json!({"spec": {"revoked": true}})).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn filters_whose_connections_all_lead_to_a_stalled_replica_get_a_revocation_from_another() {
    let api = ApiServer::start().await;
    serve_notes(&api).await;
    let (healthy, mut stalled) = (watch(&api, "a", &[]).await, watch(&api, "b", &[]).await);
    let balancer = Balancer::start(&[stalled.address]).await;
    let gateway = Gateway::start(Config::shipped(&[balancer.address]), &[NOTES]).await;
    // More than are sent away at once, so that most can only be reached through their own replica.
    let fleet = Fleet::start(balancer.address, vec![json!({}); 200]);
    until("every worker has the policy", async || fleet.loaded() == 200).await;
    gateway.comes_to("200", NOTES, &[AS_USER, (SESSION, "s")], "read_note").await;

    api.command("freeze b").await;
    balancer.set(&[healthy.address, stalled.address]);
    revoke(&api).await;
    let revoked = Instant::now();
    gateway.comes_to("401 session_revoked", NOTES, &[AS_USER, (SESSION, "s")], "read_note").await;
    until("every worker has the revocation", async || fleet.updated() == 200).await;
    eprintln!("every filter had the revocation after {:.1?}", revoked.elapsed());
    // It has not merely noticed that its watch is overdue, which takes half a minute.
    let first = stalled.process.line_with("the watch has gone silent").await;
    assert!(first.contains("another replica has newer objects"), "{first}");
}

#[tokio::test(flavor = "multi_thread")]
async fn while_the_api_server_is_away_each_filter_polls_about_once_a_second() {
    let api = ApiServer::start().await;
    let sync = watch(&api, "a", &[]).await;
    let fleet = Fleet::start(sync.address, vec![json!({}); 100]);
    until("every worker has the policy", async || fleet.loaded() == 100).await;
    api.command("refuse a").await;
    let polls_at = async |age| {
        until("the outage has lasted", async || sync.metric("source_age_seconds").await >= age).await;
        (fleet.counts.polls.load(SeqCst), Instant::now())
    };
    let ((before, started), (after, ended)) = (polls_at(3).await, polls_at(9).await);
    // A slow machine can only lower the rate.
    let rate = (after - before) as f64 / 100.0 / (ended - started).as_secs_f64();
    assert!(rate > 0.0 && rate <= 1.0, "{rate}");
}

#[tokio::test(flavor = "multi_thread")]
async fn until_every_watch_has_caught_up_changes_narrow_at_once_and_nothing_widens() {
    let rig = Rig::start(ApiServer::start().await, &[], &[NOTES, "team-a/new"]).await;
    let (api, gateway) = (&rig.api, &rig.gateway);
    let edited = |effects| {
        grant(NOTES, "edited", json!({"subject": {"humanID": "edited"}, "allowedSideEffects": effects}))
    };
    serve_notes(api).await;
    rig.apply(&[edited(["read"]), grant(NOTES, "leaving", for_human("leaving"))]).await;

    api.command("refuse a").await;
    let deny =
        json!([{"actions": ["call_tool"], "tools": ["read_note"], "when": "caller.humanID == 'barred'"}]);
    api.apply_all(&[
        object(Kind::Policy, "team-a/deny", json!({"targetRef": {"name": "notes"}, "deny": deny})),
        grant(NOTES, "barred", for_human("barred")),
        grant(NOTES, "new", for_human("new")),
        server("team-a/new", json!({"policy": {"defaultDecision": "allow"}})),
        edited(["destructive"]),
    ])
    .await;
    api.delete(&grant(NOTES, "leaving", json!({}))).await;
    revoke(api).await;
    api.command("forbid a toolhiveauthorizationpolicies").await;
    api.command("accept a").await;

    gateway.comes_to("401 session_revoked", NOTES, &[AS_USER, (SESSION, "s")], "read_note").await;
    gateway.comes_to("403 no_matching_grant", NOTES, &[(HUMAN, "leaving")], "read_note").await;
    metric_is(&rig.sync, "servers_waiting", 2).await;
    let (barred, new, edited) = ([(HUMAN, "barred")], [(HUMAN, "new")], [(HUMAN, "edited")]);
    gateway
        .answers(&[
            (NOTES, &[AS_USER], "read_note", "200"),
            (NOTES, &barred, "read_note", "403 no_matching_grant"),
            (NOTES, &new, "read_note", "403 no_matching_grant"),
            (NOTES, &edited, "read_note", "403 side_effect_not_allowed"),
            (NOTES, &edited, "drop_notes", "403 side_effect_not_allowed"),
            ("team-a/new", &new, "read_note", "404 unknown_server"),
        ])
        .await;

    api.command("permit a").await;
    gateway.comes_to("200", NOTES, &new, "read_note").await;
    gateway
        .answers(&[
            (NOTES, &barred, "read_note", "403 tool_denied"),
            (NOTES, &edited, "drop_notes", "200"),
            ("team-a/new", &new, "read_note", "200"),
        ])
        .await;
}
