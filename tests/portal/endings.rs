//! A session that is reported as ended has ended, whatever else is going on.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use serde_json::{Value, json};
use toolgate_policy::Sha256;
use toolgate_tests::manifests::{merged, session};
use toolgate_tests::tokens::{Signer, jwks};
use toolgate_tests::until;

use crate::local::{Credential, Local, api_key, delete, guarded, press_revoke};
use crate::site::{Keeps, Site, oauth, outcome, text};

const REVOKED: &str = "401 session_revoked";

/// A session with a key whose name says nothing of its approver, and what the portal answered when it made it.
pub fn with_a_short_name(series: u64, number: u64, agent: &str) -> (Value, Value) {
    let name = format!("portal-{series:016x}-{number:016x}");
    let key = format!("tgk_{name}");
    let spec = json!({
        "subject": {"humanID": "user-1", "agentID": agent, "authenticated": true},
        "keyHash": Sha256::of(&key), "expiresAt": "2099-01-01T00:00:00Z",
    });
    (session("a/notes", &name, spec), json!({"name": name, "key": key, "serverName": "notes", "headers": {}}))
}

#[tokio::test(flavor = "multi_thread")]
async fn no_renewal_that_crosses_the_delete_works() {
    let local = Local::start(&guarded("notes", "user-1", json!({}))).await;
    let user = Credential::named("user-1");
    let attempt = async |number: u64| {
        let agent = format!("agent-{number}");
        let first = local.issue(&user, "notes", &agent, json!({})).await;
        let renew = || local.consent(&user, "notes", &agent, json!({"renews": first["name"]}));
        let revoke = delete(&first);
        let (before, _, after) = tokio::join!(renew(), local.must(&user, &revoke, Value::Null), renew());
        for reply in [before, after] {
            if reply.status == 200 {
                assert_eq!(local.read_with(&reply.json()).await, REVOKED);
            } else {
                assert_eq!(outcome(&reply), "403 session_revoked");
            }
        }
        assert_eq!(local.read_with(&first).await, REVOKED);
    };
    futures::future::join_all((0..30).map(attempt)).await;
    assert_eq!(local.must(&user, "GET /sessions?live=true", Value::Null).await["total"], 0);
    assert!(local.upstream.take().is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn no_renewal_on_another_replica_outlives_the_delete() {
    let site = Site::start(Keeps::InACluster, |_| guarded("notes", "user-1", json!({}))).await;
    for number in 0..10 {
        let wanted = json!({"agentID": format!("agent-{number}"), "key": true});
        let first = site.consent("user-1", "notes", wanted.clone()).await.json();
        let listed = format!("GET /sessions?q={}", text(&first["name"]));
        until("both replicas have it", async || {
            let asked = (0..4).map(|_| site.must("user-1", &listed, Value::Null));
            futures::future::join_all(asked).await.iter().all(|page| page["total"] == 1)
        })
        .await;
        let renew =
            |_| site.consent("user-1", "notes", merged(wanted.clone(), json!({"renews": first["name"]})));
        let revoke = delete(&first);
        let (renewals, _) = tokio::join!(
            futures::future::join_all((0..3).map(renew)),
            site.must("user-1", &revoke, Value::Null)
        );
        let issued = renewals.iter().filter(|reply| reply.status == 200).map(|reply| reply.json());
        for one in issued.chain([first.clone()]) {
            site.calls(&format!("Bearer {}", text(&one["key"])), "a/notes", "read_note", REVOKED).await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_series_of_sixty_ends_with_one_write_and_stays_ended_without_the_marked_session() {
    let (stored, issued): (Vec<_>, Vec<_>) = (0..61).map(|number| with_a_short_name(1, number, "x")).unzip();
    let (other, of_other) = with_a_short_name(2, 0, "x");
    let policy = guarded("notes", "user-1", json!({}));
    let local = Local::start_with(&policy, &[stored, vec![other]].concat(), &[]).await;
    assert_eq!(local.read_with(&issued[60]).await, "200");

    local.must(&Credential::named("user-1"), &delete(&issued[7]), Value::Null).await;
    for one in issued.iter().rev() {
        assert_eq!(local.read_with(one).await, REVOKED);
    }
    assert_eq!(local.changes().iter().filter(|change| change["who"] == "user-1").count(), 1);
    assert_eq!(local.read_with(&of_other).await, "200");

    until("each session is marked", async || local.changes().len() == 61).await;
    std::fs::remove_file(local.path_of(text(&issued[7]["name"]))).unwrap();
    local.edit("main", &policy).await;
    assert_eq!(local.read_with(&issued[60]).await, REVOKED);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_revocation_is_in_force_when_it_is_answered_while_a_team_is_edited_without_pause() {
    let local = Local::start(&guarded("notes", "user-1", json!({}))).await;
    let user = Credential::named("user-1");
    let editor = Credential::named("user-2");
    let team = local.must(&editor, "POST /teams", json!({"name": "Busy"})).await;
    let route = format!("PATCH /teams/{}", text(&team["id"]));
    let is_done = AtomicBool::new(false);
    let edit = async |lane: u64| {
        let mut ticks = tokio::time::interval(Duration::from_millis(400));
        ticks.reset_after(Duration::from_millis(50 * lane));
        for number in (0..).take_while(|_| !is_done.load(Ordering::Relaxed)) {
            ticks.tick().await;
            let reply = local.ask(&editor, &route, json!({"description": format!("{lane} {number}")})).await;
            assert!(matches!(&*outcome(&reply), "200" | "409 conflict"), "{reply:?}");
        }
    };
    let revoke = async {
        until("the edits are under way", async || local.changes().len() > 20).await;
        for agent in ["first", "second", "third"] {
            let issued = local.issue(&user, "notes", agent, json!({})).await;
            assert_eq!(local.read_with(&issued).await, "200");
            local.must(&user, &delete(&issued), Value::Null).await;
            assert_eq!(local.read_with(&issued).await, REVOKED);
        }
        is_done.store(true, Ordering::Relaxed);
    };
    tokio::join!(futures::future::join_all((0..8).map(edit)), revoke);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_that_does_not_come_back_is_not_reported_as_done() {
    let site = Site::start(Keeps::InACluster, |_| guarded("notes", "user-1", json!({}))).await;
    let mut access = guarded("notes", "user-2", json!({})).remove(1);
    access["metadata"] = json!({
        "namespace": "a", "name": "portal-held",
        "labels": {"app.kubernetes.io/managed-by": "toolgate-portal"},
    });
    site.api().apply(&access).await;
    until("both replicas have the grant", async || {
        let asked = (0..8).map(|_| site.must("admin", "GET /servers/a/notes/grants", Value::Null));
        futures::future::join_all(asked).await.iter().all(|page| page["total"] == 2)
    })
    .await;
    site.api().command("freeze a").await;
    let reply = site.ask("admin", "DELETE /servers/a/notes/grants/portal-held", Value::Null).await;
    assert_eq!(outcome(&reply), "503 not_in_force");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_api_key_takes_its_sessions_with_it_and_no_others() {
    let (stored, of_unknown_origin) = with_a_short_name(1, 0, "old");
    let policy = [guarded("notes", "user-1", json!({})), guarded("wiki", "user-1", json!({}))].concat();
    let local = Local::start_with(&policy, &[stored], &[]).await;
    let mut visitor = local.visitor("user-1").await;
    let (key, revoke) = api_key(&mut visitor).await;
    let (other_key, _) = api_key(&mut visitor).await;
    let user = Credential::named("user-1");

    let first = local.issue(&key, "notes", "script", json!({})).await;
    let taken_over = local.issue(&user, "notes", "editor", json!({})).await;
    let mut ended = vec![
        local.issue(&key, "notes", "script", json!({"renews": first["name"]})).await,
        local.issue(&key, "notes", "editor", json!({"renews": taken_over["name"]})).await,
        local.issue(&key, "wiki", "script", json!({"key": false})).await,
        first,
        of_unknown_origin,
    ];
    let kept = [
        local.issue(&other_key, "notes", "script", json!({})).await,
        local.issue(&user, "wiki", "script", json!({"key": false})).await,
    ];
    for one in &ended {
        assert_eq!(local.read_with(one).await, "200");
    }
    let in_flight =
        futures::future::join_all((0..8).map(|_| local.consent(&key, "notes", "late", json!({}))));
    let admin = Credential::named("admin");
    let (late, _) = tokio::join!(in_flight, local.must(&admin, &revoke, Value::Null));
    ended.extend(late.iter().filter(|reply| reply.status == 200).map(|reply| reply.json()));
    for one in &ended {
        assert_eq!(local.read_with(one).await, REVOKED, "{one}");
    }
    for one in &kept {
        assert_eq!(local.read_with(one).await, "200", "{one}");
    }
    // Replacing a key says nothing against the agents that used it.
    assert_eq!(local.read_with(&local.issue(&other_key, "notes", "editor", json!({})).await).await, "200");
    assert_eq!(outcome(&local.ask(&user, &revoke, Value::Null).await), "404 not_found");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_sessions_of_an_api_key_that_is_deleted_by_hand_are_ended_too() {
    let local =
        Local::start_with(&guarded("notes", "user-1", json!({})), &[], &["--keep-ended-sessions=1s"]).await;
    let (key, _) = api_key(&mut local.visitor("user-1").await).await;
    let issued = local.issue(&key, "notes", "script", json!({})).await;
    assert_eq!(local.read_with(&issued).await, "200");
    toolgate_tests::replace_file(&local.folder.path().join("state/api-keys.secret"), "data: {}\n");
    until("the session ends", async || local.read_with(&issued).await.starts_with("401")).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_is_listed_and_can_be_revoked_wherever_its_server_has_gone() {
    let usual = guarded("notes", "user-1", json!({}));
    let keys = json!({"sessionKeys": true, "jwks": jwks(&[&Signer::new("ES256", "k")])});
    let moved =
        guarded("notes", "user-1", json!({"auth": merged(oauth("https://other.example.test"), keys)}));
    let (stored, old): (Vec<_>, Vec<_>) =
        (0..2).map(|n| with_a_short_name(n, 0, &format!("old-{n}"))).unzip();
    let local = Local::start_with(&usual, &stored, &[]).await;
    let mut visitor = local.visitor("user-1").await;
    let mut stranger = local.visitor("user-2").await;
    for (number, policy) in [moved, Vec::new()].iter().enumerate() {
        let agent = format!("new-{number}");
        let new = local.issue(&Credential::named("user-1"), "notes", &agent, json!({})).await;
        local.edit("main", policy).await;
        assert_eq!(local.read_with(&new).await == "200", !policy.is_empty());
        for issued in [&new, &old[number]] {
            let name = text(&issued["name"]);
            assert!(visitor.get("/agents").await.body.contains(name));
            assert!(!stranger.get("/agents").await.body.contains(name));
            assert_eq!(stranger.post("/agents/revoke", &format!("session=a/{name}")).await.status, 404);
            assert_eq!(press_revoke(&mut visitor, issued).await, "revoked");
        }
        local.edit("main", &usual).await;
        assert_eq!([local.read_with(&new).await, local.read_with(&old[number]).await], [REVOKED; 2]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn repeating_the_revocation_of_an_api_key_ends_the_sessions_that_it_left_in_a_cluster() {
    let id = Sha256::of("tga_already-removed").hex();
    let approver = format!("k{}", &id[..8]);
    let (mut left, issued) = with_a_short_name(1, 0, "script");
    left["metadata"]["name"] = format!("{}-any-{approver}", text(&issued["name"])).into();
    left["metadata"]["labels"] =
        json!({"app.kubernetes.io/managed-by": "toolgate-portal", "toolgate/approved-by": approver});
    let site = Site::start(Keeps::InACluster, |_| guarded("notes", "user-1", json!({}))).await;
    site.api().apply(&left).await;
    let bearer = format!("Bearer {}", text(&issued["key"]));
    site.calls(&bearer, "a/notes", "read_note", "200").await;
    let revoke = format!("DELETE /api-keys/{id}");
    assert_eq!(outcome(&site.ask("user-2", &revoke, Value::Null).await), "404 not_found");
    site.must("user-1", &revoke, Value::Null).await;
    site.calls(&bearer, "a/notes", "read_note", REVOKED).await;
}
