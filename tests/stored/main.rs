//! What released versions wrote opens whole, and still allows what it was made for and nothing more.
//! `tests/data/README.md` says how the files were made.

mod site;
mod versions;

use serde_json::{Value, json};
use site::{Site, lines, text};
use toolgate_tests::client::{self, call};
use toolgate_tests::until;

const SESSIONS: &str = "POST /runtime/adapter/sessions";

/// The manifests have no error, each recorded call has its old outcome, and every audit event is read.
async fn opens_whole(name: &str) -> Site {
    let site = Site::start(name).await;
    let (code, printed) = site.run("check -f policy -f state");
    assert_eq!(code, 0, "{printed}");

    site.repeat_the_calls().await;

    let (_, printed) = site.run("replay audit.log -f policy -f state -A -o json");
    let report: Value = serde_json::Deserializer::from_str(&printed).into_iter().next().unwrap().unwrap();
    let counts = report["counts"].as_object().unwrap();
    let replayed: u64 =
        ["same", "changed", "before_the_rules"].iter().map(|name| counts[*name].as_u64().unwrap()).sum();
    assert_eq!(replayed, lines(&site.path("audit.log")).len() as u64, "{printed}");
    // A call that only observe mode let through may be refused now, but none that the policy allowed.
    assert!(report["breaks"].as_array().unwrap().iter().all(|calls| calls["before"] != "allow"), "{printed}");
    let (code, printed) = site.run("report audit.log");
    assert_eq!(code, 0, "{printed}");
    site
}

/// Calls a tool through an adapter that has a stored login, and returns the person whom the server sees.
async fn person_behind_the_adapter(site: &Site, home: &str, server: &str) -> String {
    let mut adapter = site.adapter(home, server);
    let reply = client::send(&adapter.url_after("ready").await, &[], call("read_note")).await;
    assert_eq!(reply.outcome(), "200", "{home}: {reply:?}");
    site.upstream.take().pop().unwrap().header("x-mcp-human-id").unwrap().to_owned()
}

/// Waits until a call of `tool` has this status. `caller` has `claims` or `headers`.
async fn comes_to(site: &Site, status: u16, mut caller: Value, server: &str, tool: &str) {
    caller["server"] = server.into();
    caller["method"] = "tools/call".into();
    caller["params"] = json!({"name": tool});
    until(&format!("{caller} gives {status}"), async || site.send(&caller).await.status == status).await;
}

fn token_of(human: &str) -> Value {
    json!({"claims": {"sub": human, "azp": "desktop"}})
}

#[tokio::test(flavor = "multi_thread")]
async fn the_examples_and_audit_log_of_0_1_0() {
    let site = opens_whole("0.1.0/examples").await;
    let (code, printed) = site.run("check -f two-teams");
    assert_eq!(code, 0, "{printed}");
}

#[tokio::test(flavor = "multi_thread")]
async fn what_the_commands_of_0_2_0_wrote() {
    let site = opens_whole("0.2.0/no-issuer").await;
    let list = json!({"server": "pinned", "headers": {"x-mcp-agent-id": "robot"}, "method": "tools/list", "params": {}});
    let listed = site.send(&list).await.json();
    let pinned =
        Vec::from_iter(listed["result"]["tools"].as_array().unwrap().iter().map(|tool| &tool["name"]));
    assert_eq!(pinned, ["read_note", "write_note", "drop_notes"]);

    assert_eq!(person_behind_the_adapter(&site, "home-by-name", "a/ledger").await, "user-5");
    assert_eq!(person_behind_the_adapter(&site, "home", "a/ledger").await, "user-6");
}

#[tokio::test(flavor = "multi_thread")]
async fn what_the_portal_of_0_2_0_wrote() {
    let mut site = opens_whole("0.2.0/with-issuer").await;
    let old_changes = lines(&site.path("state/changes.log"));
    api_keys_and_the_stored_login_work(&site).await;
    sessions_can_be_renewed_and_revoked(&site).await;
    invitations_and_requests_can_be_answered(&site).await;
    shares_and_loans_can_be_changed(&site).await;

    site.up.terminate().await;
    let changes = lines(&site.path("state/changes.log"));
    let new_changes = changes.strip_prefix(&old_changes[..]).unwrap();
    for field in old_changes[0].as_object().unwrap().keys() {
        assert!(new_changes[0].get(field).is_some(), "{field}");
    }
}

async fn api_keys_and_the_stored_login_work(site: &Site) {
    assert_eq!(site.must(text(&site.facts["apiKey"]), "GET /me", None).await["humanID"], "scripted");
    assert_eq!(site.ask(text(&site.facts["revokedApiKey"]), "GET /me", None).await.status, 401);
    assert_eq!(person_behind_the_adapter(site, "home", "a/bank").await, "scripted");
    let listed = site.must("scripted", "GET /api-keys", None).await;
    assert_eq!((&listed["total"], &listed["items"][0]["name"]), (&json!(1), &json!("script")));
    site.must("scripted", &format!("DELETE /api-keys/{}", text(&listed["items"][0]["id"])), None).await;
    assert_eq!(site.ask(text(&site.facts["apiKey"]), "GET /me", None).await.status, 401);
}

async fn sessions_can_be_renewed_and_revoked(site: &Site) {
    let name = text(&site.facts["renewedSession"]);
    let renewal = json!({"serverName": "bank", "agentID": "desktop", "key": true, "renews": name});
    let renewed = site.must("renewer", SESSIONS, Some(renewal)).await;
    let newest = json!({"headers": {"authorization": format!("Bearer {}", text(&renewed["key"]))}});
    comes_to(site, 200, newest.clone(), "bank", "read_note").await;

    site.must("renewer", &format!("DELETE /sessions/a/{name}"), None).await;
    let recorded = lines(&site.path("calls.jsonl"));
    let stored_key = |what: &str| recorded.iter().find(|call| call["what"] == what).unwrap().clone();
    for key in [stored_key("a session key"), stored_key("a renewed key"), newest] {
        comes_to(site, 401, key, "bank", "read_note").await;
    }
}

async fn invitations_and_requests_can_be_answered(site: &Site) {
    for (human, token) in site.facts["invitations"].as_object().unwrap() {
        let accept = format!("POST /teams/invitations/{}/accept", text(token));
        assert_eq!(site.ask("outsider", &accept, None).await.status, 403);
        site.must(human, &accept, None).await;
        comes_to(site, 200, token_of(human), "notes", "read_note").await;
    }
    let answer = format!("PUT /teams/{}/join-requests/waiting", text(&site.facts["teams"]["support"]));
    site.must("helper", &answer, Some(json!({"decision": "approve"}))).await;
    comes_to(site, 200, token_of("waiting"), "notes", "export").await;
}

async fn shares_and_loans_can_be_changed(site: &Site) {
    let sharing = site.must("owner", "GET /servers/a/notes/sharing", None).await;
    assert_eq!(sharing["visibility"], "team");
    assert_eq!(sharing["allowedSideEffects"], json!(["read", "write"]));
    site.must("owner", "PUT /servers/a/notes/sharing", Some(json!({"visibility": "private"}))).await;
    comes_to(site, 403, token_of("member"), "notes", "read_note").await;

    let loans = site.must("owner", "GET /servers/a/notes/grants?q=guest", None).await;
    site.must("owner", &format!("DELETE /servers/a/notes/grants/{}", text(&loans["items"][0]["name"])), None)
        .await;
    comes_to(site, 403, token_of("guest"), "notes", "export").await;
}
