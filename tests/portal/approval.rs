//! After a revocation, only a browser approves that agent again.

use serde_json::{Value, json};
use toolgate_tests::manifests::{merged, session};
use toolgate_tests::until;

use crate::endings::with_a_short_name;
use crate::local::{Credential, Local, api_key, approve, delete, guarded, press_revoke};
use crate::site::{outcome, text};

const BARRED: &str = "403 session_revoked";

#[tokio::test(flavor = "multi_thread")]
async fn no_stored_credential_brings_a_revoked_agent_back_even_after_the_cleanup() {
    let policy = [guarded("notes", "user-1", json!({})), guarded("wiki", "user-1", json!({}))].concat();
    let local = Local::start_with(&policy, &[], &["--keep-ended-sessions=1s"]).await;
    let mut visitor = local.visitor("user-1").await;
    let (key, _) = api_key(&mut visitor).await;
    let login = local.login(&mut visitor).await;
    let user = Credential::named("user-1");
    let editor = local.issue(&key, "notes", "editor", json!({})).await;
    let first = local.issue(&key, "notes", "desktop", json!({"requestedTTL": "4s"})).await;
    let witness = local.issue(&user, "notes", "witness", json!({"requestedTTL": "6s"})).await;
    assert_eq!(press_revoke(&mut visitor, &first).await, "revoked");
    until("a session that ended later is deleted", async || !local.path_of(text(&witness["name"])).exists())
        .await;

    let new_login = local.login(&mut visitor).await;
    for credential in [&key, &login, &new_login, &user] {
        for more in [json!({}), json!({"key": false}), json!({"renews": editor["name"]})] {
            let refusal = local.consent(credential, "notes", "desktop", more).await;
            assert_eq!(outcome(&refusal), BARRED);
            assert!(refusal.body.contains(&format!("{}/consent?server=a%2Fnotes&agent=desktop", local.url)));
        }
    }
    // The agent can type any name, so its credential gets no new one here. All else goes on.
    for name in ["Desktop", "desktop-2"] {
        assert_eq!(outcome(&local.consent(&key, "notes", name, json!({})).await), "403 approval_required");
    }
    for (credential, server, agent) in
        [(&key, "notes", "editor"), (&key, "wiki", "desktop"), (&login, "notes", "new")]
    {
        assert_eq!(local.read_with(&local.issue(credential, server, agent, json!({})).await).await, "200");
    }

    approve(&mut visitor, "notes", "desktop").await;
    let second = local.issue(&key, "notes", "desktop", json!({})).await;
    assert_eq!(local.read_with(&second).await, "200");
    assert!(local.read_with(&first).await.starts_with("401"));
    local.must(&key, &delete(&second), Value::Null).await;
    assert_eq!(outcome(&local.consent(&key, "notes", "desktop", json!({})).await), BARRED);
    // A program that gives up its own session may go on under other names.
    local.issue(&key, "notes", "next-job", json!({})).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_revocation_that_was_made_outside_the_portal_holds_too() {
    let (mut marked, _) = with_a_short_name(1, 0, "old");
    marked["spec"]["revoked"] = true.into();
    let (renewal, issued) = with_a_short_name(1, 1, "old");
    let subject = json!({"subject": {"humanID": "user-1", "agentID": "from-git"}});
    let in_git = session("a/notes", "in-git", merged(subject, json!({"revoked": true})));
    let policy = [guarded("notes", "user-1", json!({})), vec![in_git]].concat();
    let local = Local::start_with(&policy, &[marked, renewal], &[]).await;
    let mut visitor = local.visitor("user-1").await;
    let (key, _) = api_key(&mut visitor).await;
    for agent in ["old", "from-git"] {
        assert_eq!(outcome(&local.consent(&key, "notes", agent, json!({})).await), BARRED);
        approve(&mut visitor, "notes", agent).await;
        assert_eq!(local.read_with(&local.issue(&key, "notes", agent, json!({})).await).await, "200");
    }
    assert_eq!(local.read_with(&issued).await, "401 session_revoked");
    let renewed = local.consent(&key, "notes", "old", json!({"renews": issued["name"]})).await;
    assert_eq!((&*outcome(&renewed), &renewed.json()["mayAskAnew"]), (BARRED, &json!(true)));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_agent_that_keeps_asking_gets_no_call_through_after_revoke() {
    let local = Local::start(&guarded("notes", "user-1", json!({"session": {"consent": "portal"}}))).await;
    let mut visitor = local.visitor("user-1").await;
    let user = Credential::named("user-1");
    for agent in ["first", "second", "third"] {
        let caller = user.clone().with("x-mcp-agent-id", agent);
        let issued = local.issue(&user, "notes", agent, json!({})).await;
        assert_eq!(local.call(&caller, "notes", "read_note").await, "200");
        let ask = async |_| while local.consent(&user, "notes", agent, json!({})).await.status == 200 {};
        let revoke = async {
            assert_eq!(press_revoke(&mut visitor, &issued).await, "revoked");
            for _ in 0..50 {
                assert_eq!(local.call(&caller, "notes", "read_note").await, "403 consent_required");
            }
        };
        tokio::join!(futures::future::join_all((0..6).map(ask)), revoke);
        assert_eq!(local.call(&caller, "notes", "read_note").await, "403 consent_required");
    }
}
