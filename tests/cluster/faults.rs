//! Faults between the API server and the filter bring no wrong allow, and lose no change.

use std::cell::RefCell;

use serde_json::json;
use toolgate_tests::apiserver::ApiServer;
use toolgate_tests::client::{self, Reply};
use toolgate_tests::envoy::Config;
use toolgate_tests::manifests::{AS_USER, grant, server, session};
use toolgate_tests::sync::PolicySync;
use toolgate_tests::until;

use crate::rig::{Gateway, HUMAN, Headers, Rig, SESSION, for_human, metric_is, watch};

const NOTES: &str = "team-a/notes";
const TOO_OLD: &str = "the watch is too old";

/// Runs `steps` while calling without a break: the steady caller is always allowed, and what `closed`
/// names, as a session and as a person, never is.
async fn under_traffic(gateway: &Gateway, closed: &RefCell<Vec<String>>, steps: impl Future<Output = ()>) {
    let url = gateway.envoy.url(&format!("/{NOTES}/mcp"));
    let call = async |client: &reqwest::Client, headers: Headers<'_>| {
        Reply::to(client::post(client, &url, headers).body(client::call("read_note").to_string()))
            .await
            .outcome()
    };
    // Connections to every worker, kept open: `comes_to` tells workers apart by counting new ones.
    let mut clients = Vec::new();
    let connect = async || {
        clients.push(client::builder().http2_prior_knowledge().pool_max_idle_per_host(1).build().unwrap());
        call(clients.last().unwrap(), &[AS_USER]).await
    };
    gateway.envoy.everywhere("200".to_owned(), connect).await;
    let traffic = async {
        for client in clients.iter().cycle() {
            assert_eq!(call(client, &[AS_USER]).await, "200");
            let names = closed.borrow().clone();
            for name in &names {
                assert_eq!(call(client, &[AS_USER, (SESSION, name)]).await, "401 session_revoked");
                assert_eq!(call(client, &[(HUMAN, name)]).await, "403 no_matching_grant");
            }
        }
    };
    tokio::select! {
        () = steps => {}
        () = traffic => {}
    }
}

/// Gives `name` a session and a grant, and waits until both work.
async fn open(api: &ApiServer, gateway: &Gateway, name: &str) {
    let capped = json!({"consentedTrust": "low"});
    api.apply_all(&[session(NOTES, name, capped), grant(NOTES, name, for_human(name))]).await;
    gateway.comes_to("200", NOTES, &[(HUMAN, name)], "read_note").await;
    // An unknown session is ignored here, so its cap on trust is what shows that it has come.
    gateway.comes_to("403 trust_too_low", NOTES, &[AS_USER, (SESSION, name)], "read_secret").await;
}

/// A patch, a deletion and a creation.
async fn close(api: &ApiServer, name: &str) {
    api.patch(&session(NOTES, name, json!({})), json!({"spec": {"revoked": true}})).await;
    api.delete(&grant(NOTES, name, json!({}))).await;
    api.apply(&grant(NOTES, &format!("after-{name}"), for_human(&format!("after-{name}")))).await;
}

async fn comes_to_be_closed(gateway: &Gateway, name: &str, closed: &RefCell<Vec<String>>) {
    gateway.comes_to("401 session_revoked", NOTES, &[AS_USER, (SESSION, name)], "read_note").await;
    gateway.comes_to("403 no_matching_grant", NOTES, &[(HUMAN, name)], "read_note").await;
    gateway.comes_to("200", NOTES, &[(HUMAN, &format!("after-{name}"))], "read_note").await;
    closed.borrow_mut().push(name.to_owned());
}

async fn serve_notes(api: &ApiServer, gateway: &Gateway) {
    let tools = json!([
        {"name": "read_note", "sideEffect": "read"},
        {"name": "read_secret", "sideEffect": "read", "requiredTrust": "high"},
    ]);
    let steady = grant(NOTES, "steady", json!({"maxTrust": "high"}));
    api.apply_all(&[server(NOTES, json!({"tools": tools})), steady]).await;
    gateway.comes_to("200", NOTES, &[AS_USER], "read_secret").await;
}

#[tokio::test]
async fn changes_made_during_a_fault_arrive_and_nothing_closed_opens_again() {
    let Rig { api, gateway, mut sync } = Rig::start(ApiServer::start().await, &[], &[NOTES]).await;
    serve_notes(&api, &gateway).await;
    let closed = RefCell::default();
    under_traffic(&gateway, &closed, async {
        for (name, before, after) in [
            ("cut-watch", &["freeze a"][..], &["cut a", "thaw a"][..]),
            ("after-restart", &["restart"], &[]),
            ("before-restart", &["refuse a"], &["restart", "accept a"]),
            ("gone", &["refuse a"], &["compact", "accept a"]),
        ] {
            open(&api, &gateway, name).await;
            let relists = sync.process.stderr().matches(TOO_OLD).count();
            for command in before {
                api.command(command).await;
            }
            close(&api, name).await;
            for command in after {
                api.command(command).await;
            }
            comes_to_be_closed(&gateway, name, &closed).await;
            if after.contains(&"compact") {
                assert!(sync.process.stderr().matches(TOO_OLD).count() > relists, "there was no 410");
            }
            metric_is(&sync, "source_connected", 1).await;
        }

        open(&api, &gateway, "sync-restart").await;
        sync.process.kill();
        close(&api, "sync-restart").await;
        // It comes back able to list all but the sessions. That part of the policy must not be served.
        api.command("forbid a mcpagentsessions").await;
        sync.restart().await;
        until("filters are turned away", async || polls(&sync, "not_ready").await >= 6).await;
        api.command("permit a").await;
        comes_to_be_closed(&gateway, "sync-restart", &closed).await;
    })
    .await;
}

async fn polls(sync: &PolicySync, result: &str) -> u64 {
    sync.metric(&format!(r#"polls_total{{result="{result}"}}"#)).await
}

#[tokio::test]
async fn a_lagging_replica_behind_round_robin_never_brings_a_revoked_session_back() {
    let api = ApiServer::start().await;
    let (mut current, lagging) = (watch(&api, "a", &[]).await, watch(&api, "b", &[]).await);
    let gateway = Gateway::start(Config::shipped(&[current.address, lagging.address]), &[NOTES]).await;
    serve_notes(&api, &gateway).await;
    open(&api, &gateway, "lag").await;
    metric_is(&lagging, "objects", 4).await;
    let closed = RefCell::default();
    under_traffic(&gateway, &closed, async {
        // Its watches stay open and silent, so it does not know that it lags.
        api.command("freeze b").await;
        let before = polls(&lagging, "behind").await;
        close(&api, "lag").await;
        comes_to_be_closed(&gateway, "lag", &closed).await;
        until("the lagging replica has been asked, and has said that it is behind", async || {
            gateway.catch_up(&api).await;
            polls(&lagging, "behind").await >= before + 6
        })
        .await;

        // Now it is cut off too, and is the only one left to ask.
        api.command("refuse b").await;
        gateway.catch_up(&api).await;
        current.process.kill();
        let before = polls(&lagging, "behind").await;
        until("it has been asked alone", async || polls(&lagging, "behind").await >= before + 9).await;

        api.command("thaw b").await;
        api.command("accept b").await;
        gateway.catch_up(&api).await;
    })
    .await;
}

/// A proxy that holds replies back opens each new watch and delivers nothing, which looks like a quiet one.
#[tokio::test]
async fn a_watch_that_goes_silent_is_replaced_by_a_list() {
    let api = ApiServer::start().await;
    let doomed = grant(NOTES, "doomed", json!({}));
    api.apply(&doomed).await;
    let mut sync = watch(&api, "a", &[]).await;
    metric_is(&sync, "objects", 1).await;
    api.command("freeze a").await;
    api.delete(&doomed).await;
    sync.process.line_with("the watch has gone silent").await;
    metric_is(&sync, "objects", 0).await;
}
