//! The portal on an API server that throttles, is restored, holds deleted objects, or hides a kind.

use serde_json::{Value, json};
use toolgate_tests::manifests::{grant, held, server, session};
use toolgate_tests::until;

use crate::site::{Keeps, Site, editable, oauth, outcome, team, text};

const REFUSED: &str = "403 consent_required";

fn access(human: &str) -> Value {
    editable(grant("a/notes", human, json!({"subject": {"humanID": human}})))
}

async fn site() -> Site {
    let notes =
        |issuer: &str| server("a/notes", json!({"auth": oauth(issuer), "session": {"consent": "portal"}}));
    Site::start(Keeps::InACluster, |issuer| vec![notes(issuer), access("user-1")]).await
}

async fn throttled(site: &Site) -> u64 {
    site.api().command("stats a").await["throttled"].as_u64().unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_revocation_waits_for_an_api_server_that_asks_for_patience() {
    let site = site().await;
    let token = site.agent_of("user-1").await;
    // Its read is throttled, then its write, and then the watches too.
    for faults in [&["throttle a GET"][..], &["throttle a PUT"], &["throttle a", "cut a"]] {
        let agent = json!({"agentID": faults[0].replace(' ', "-")});
        let issued = site.consent("user-1", "notes", agent).await.json();
        site.settles("user-1", "GET /sessions", "200").await;
        let before = throttled(&site).await;
        for fault in faults {
            site.api().command(fault).await;
        }
        // Two replicas watch eight kinds each.
        let of_watches = if faults.contains(&"cut a") { 16 } else { 0 };
        until("the watches are throttled", async || throttled(&site).await >= before + of_watches).await;
        let before = throttled(&site).await;
        let relent = async {
            until("it has tried again", async || throttled(&site).await >= before + of_watches + 2).await;
            site.api().command("permit a").await;
        };
        let revoke = format!("DELETE /sessions/a/{}", text(&issued["name"]));
        tokio::join!(site.must("user-1", &revoke, Value::Null), relent);
        let stored = site.api().get(&session("a/notes", text(&issued["name"]), json!({}))).await;
        assert_eq!(stored["spec"]["revoked"], true);
    }
    site.calls(&token, "a/notes", "read_note", REFUSED).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn what_a_restore_of_etcd_has_lost_is_gone_from_the_portal() {
    let site = site().await;
    site.api().command("backup").await;
    site.api().command("pass 100").await;
    site.api().apply(&team("lost", &["user-1"], json!({}))).await;
    site.settles("user-1", "GET /teams/lost", "200").await;

    site.api().command("restore").await;
    site.settles("user-1", "GET /teams/lost", "404 not_found").await;
    assert_eq!(site.consent("user-1", "notes", json!({})).await.status, 200);
    site.calls(&site.agent_of("user-1").await, "a/notes", "read_note", "200").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn what_a_finalizer_holds_gives_nothing_and_a_revocation_outlasts_it() {
    let site = site().await;
    let api = site.api();
    api.apply_all(&[held(access("user-2")), held(team("docs", &["user-2"], json!({"namespaces": ["a"]})))])
        .await;
    site.settles("user-2", "GET /servers/a/notes/grants", "200").await;
    site.must("admin", "DELETE /teams/docs", Value::Null).await;
    site.settles("user-2", "GET /teams/docs", "404 not_found").await;
    assert_ne!(site.ask("user-2", "GET /servers/a/notes/grants", Value::Null).await.status, 200);

    api.delete(&access("user-2")).await;
    until("both replicas show the grant as it is", async || {
        let asked = (0..8).map(|_| site.must("admin", "GET /servers/a/notes/grants", Value::Null));
        futures::future::join_all(asked).await.iter().all(|page| page.to_string().contains("terminating"))
    })
    .await;
    assert_eq!(site.consent("user-2", "notes", json!({})).await.status, 403);

    // The session that is revoked is about to vanish, so it cannot be what ends its renewal.
    let first = site.consent("user-1", "notes", json!({})).await.json();
    let renewal = site.consent("user-1", "notes", json!({"renews": first["name"]})).await.json();
    assert_ne!(first["name"], renewal["name"]);
    let stored = |issued: &Value| session("a/notes", text(&issued["name"]), json!({}));
    api.patch(&stored(&first), json!({"metadata": {"finalizers": ["example.test/hold"]}})).await;
    api.delete(&stored(&first)).await;
    site.must("user-1", &format!("DELETE /sessions/a/{}", text(&first["name"])), Value::Null).await;
    assert_eq!(api.get(&stored(&renewal)).await["spec"]["revoked"], true);
    let again = site.consent("user-1", "notes", json!({})).await;
    assert_eq!(outcome(&again), "403 session_revoked", "only a browser approves the agent again");
}

#[tokio::test(flavor = "multi_thread")]
async fn teams_that_cannot_be_read_are_unknown_and_still_deny() {
    let mut site = site().await;
    let deny = json!({"subject": {"teamID": "contractors"}, "toolRules": [{"name": "read_note", "decision": "deny"}]});
    site.api()
        .apply_all(&[team("contractors", &["user-1"], json!({})), grant("a/notes", "deny", deny)])
        .await;
    site.api().command("forbid a mcpteams").await;
    site.restart_the_portal().await;
    site.replicas[0].line_with("MCPTeam objects cannot be read").await;
    assert_eq!(outcome(&site.ask("user-1", "GET /teams", Value::Null).await), "503 store_unavailable");
    let shown = site.ask("user-1", "GET /servers/a/notes", Value::Null).await;
    assert!(!shown.body.contains("read_note"), "{shown:?}");

    site.api().command("permit a").await;
    site.settles("user-1", "GET /teams/contractors", "200").await;
}
