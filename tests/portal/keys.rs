//! Session keys and API keys.

use serde_json::{Value, json};
use toolgate_policy::Sha256;
use toolgate_resources::types::Kind;
use toolgate_tests::client::{self, call};
use toolgate_tests::manifests::{grant, merged, object, server};
use toolgate_tests::visitor::{Visitor, between};

use crate::site::{AGENT, Keeps, Site, oauth, outcome, text};

fn policy(issuer: &str) -> Vec<Value> {
    let with_keys = json!({"auth": merged(oauth(issuer), json!({"sessionKeys": true}))});
    let access = |server: &str, spec| {
        grant(server, &server[2..], merged(json!({"subject": {"humanID": "user-1"}}), spec))
    };
    let deny = json!({"subject": {"humanID": "user-1"}, "allowedSideEffects": [], "toolRules": [
        {"name": "read_note", "decision": "deny", "when": "'contractors' in caller.groups"},
    ]});
    let role = json!({"kind": "ClusterPlatformRole", "name": "developer"});
    vec![
        server("a/notes", with_keys.clone()),
        server("a/other", with_keys.clone()),
        server("a/guarded", with_keys.clone()),
        server("a/by-group", with_keys),
        server("a/keyless", json!({"auth": oauth(issuer)})),
        access("a/notes", json!({})),
        access("a/other", json!({})),
        access("a/guarded", json!({})),
        access("a/keyless", json!({})),
        grant("a/guarded", "no-contractors", deny),
        grant(
            "a/notes",
            "robot",
            json!({"subject": {"agentID": "robot"}, "allowedSideEffects": ["destructive"]}),
        ),
        object(
            Kind::Binding,
            "a/admins",
            json!({"bindings": [{"roleRef": role, "from": [{"groups": ["admins"]}]}]}),
        ),
        object(
            Kind::Policy,
            "a/roles",
            json!({"targetRef": {"name": "by-group"}, "bindings": [{"roleRef": role}]}),
        ),
    ]
}

/// All that the site has stored, logged, audited or sent upstream.
fn traces(site: &Site) -> String {
    let files = std::fs::read_dir(site.folder.path().join("state"))
        .unwrap()
        .map(|file| std::fs::read_to_string(file.unwrap().path()).unwrap());
    let processes = site.replicas.iter().chain([&site.envoy.process, &site.sync.process]);
    files
        .chain(processes.flat_map(|process| [process.stdout(), process.stderr()]))
        .chain([format!("{:?}", site.upstream.peek())])
        .collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_session_key_acts_as_its_subject_on_one_server_and_is_kept_only_as_a_hash() {
    let site = Site::start(Keeps::InFiles, policy).await;
    let issued = site.consent("user-1", "notes", json!({"key": true})).await.json();
    let (key, bearer) = (text(&issued["key"]), format!("Bearer {}", text(&issued["key"])));
    site.calls(&bearer, "a/notes", "read_note", "200").await;
    site.calls(&bearer, "a/notes", "drop_notes", "403 side_effect_not_allowed").await;
    site.calls(&bearer, "a/other", "read_note", "401 session_not_found").await;
    site.calls(&bearer, "a/keyless", "read_note", "401 invalid_token").await;
    let forged = [("authorization", &*bearer), ("x-mcp-human-id", "admin"), ("x-mcp-agent-id", "robot")];
    assert_eq!(client::send(&site.server_url("a/notes"), &forged, call("read_note")).await.outcome(), "200");
    let seen = site.upstream.peek().pop().unwrap();
    assert_eq!(
        ["authorization", "x-mcp-human-id", "x-mcp-agent-id"].map(|name| seen.header(name)),
        [None, Some("user-1"), Some(AGENT)]
    );

    // Groups are unknown, so a deny that may hang on them applies, and an allow that needs them does not.
    site.calls(&site.agent_of("user-1").await, "a/guarded", "read_note", "200").await;
    let guarded = site.consent("user-1", "guarded", json!({"key": true})).await.json();
    site.calls(&format!("Bearer {}", text(&guarded["key"])), "a/guarded", "read_note", "403 tool_denied")
        .await;
    assert_eq!(outcome(&site.consent("admin", "by-group", json!({})).await), "200");
    assert_eq!(
        outcome(&site.consent("admin", "by-group", json!({"key": true})).await),
        "403 key_has_no_access"
    );
    assert_eq!(
        outcome(&site.consent("user-1", "keyless", json!({"key": true})).await),
        "409 session_keys_off"
    );
    assert_eq!(
        outcome(&site.consent("user-1", "notes", json!({"key": true, "agentID": "robot"})).await),
        "403 agent_has_own_access"
    );

    site.must("user-1", &format!("DELETE /sessions/a/{}", text(&issued["name"])), Value::Null).await;
    site.calls(&bearer, "a/notes", "read_note", "401 session_revoked").await;
    site.envoy.audited(json!({"reason": "session_revoked", "session_key": true, "human_id": "user-1"})).await;
    let traces = traces(&site);
    assert!(traces.contains(&Sha256::of(key).hex()) && !traces.contains(&key[4..]));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_api_key_is_its_owner_without_admin_rights_until_it_is_revoked() {
    let site = Site::start(Keeps::InFiles, policy).await;
    let mut admin = Visitor::signed_in(&site.url, "admin").await;
    assert_eq!(outcome(&admin.post("/agents/api-keys", "name=script&days=91").await), "400 invalid_request");
    let key = format!(
        "tga_{}",
        between(&admin.post("/agents/api-keys", "name=script&days=90").await.body, "tga_", "<")
    );
    let me = site.ask_with(&key, "GET /me", &Value::Null).await.json();
    assert_eq!([&me["humanID"], &me["admin"]], [&json!("admin"), &json!(false)]);
    let mut program = Visitor::of(&site.url);
    assert_eq!(program.send(program.request("/api/v1/me").header("x-api-key", &key)).await.json(), me);
    let another = program.form("/agents/api-keys", "name=more&days=1").header("x-api-key", &key);
    assert_eq!(outcome(&program.send(another).await), "401 not_signed_in");
    assert!(!admin.get("/agents").await.body.contains(&key));

    let revoke = format!("DELETE /api-keys/{}", Sha256::of(&key).hex());
    assert_eq!(outcome(&site.ask("user-1", &revoke, Value::Null).await), "404 not_found");
    let traces = traces(&site);
    assert!(traces.contains(&Sha256::of(&key).hex()) && !traces.contains(&key[4..]));
    site.must("admin", &revoke, Value::Null).await;
    assert_eq!(outcome(&site.ask_with(&key, "GET /me", &Value::Null).await), "401 invalid_api_key");
}
