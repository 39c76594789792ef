//! Revoke never reports an end that did not happen.

use serde_json::{Value, json};
use toolgate_tests::manifests::session;

use crate::browser::Browser;
use crate::local::{Credential, Local, delete, guarded};

/// A server, the word for the way in which its agent gets on, and what the page says would stop it.
const CASES: [(&str, &str, &str); 4] = [
    ("optional", "optional", "must set session.required"),
    ("observed", "observing", "must remove policy.mode: observe"),
    ("shared", "no_person", "the server's owner must revoke that one too"),
    ("strict", "", "Revoked."),
];

fn policy() -> Vec<Value> {
    let by_link = json!({"session": {"consent": "portal"}});
    let objects = [
        guarded("optional", "user-1", json!({"session": {"required": false}})),
        guarded("observed", "user-1", json!({"policy": {"mode": "observe"}})),
        guarded("shared", "user-1", by_link.clone()),
        guarded("strict", "user-1", by_link),
        vec![session("a/shared", "for-everyone", json!({"subject": {"agentID": "desktop"}}))],
    ];
    objects.concat()
}

fn agent() -> Credential {
    Credential::named("user-1").with("x-mcp-agent-id", "desktop")
}

#[tokio::test(flavor = "multi_thread")]
async fn the_api_says_how_the_agent_can_still_call() {
    let local = Local::start(&policy()).await;
    let user = Credential::named("user-1");
    for (server, word, _) in CASES {
        let issued = local.issue(&user, server, "desktop", json!({"key": false})).await;
        let reply = local.ask(&user, &delete(&issued), Value::Null).await;
        assert_eq!(reply.status, 204);
        assert_eq!(reply.header("x-toolgate-still-allowed").split(':').next(), Some(word));
        assert_eq!(local.call(&agent(), server, "read_note").await == "200", !word.is_empty(), "{server}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_page_says_what_would_stop_the_agent() {
    let local = Local::start(&policy()).await;
    let mut browser = Browser::start();
    browser.open("user-1", &format!("{}/agents", local.url)).await;
    browser.press("user-1", "Sign in", json!({"Your ID": "user-1"})).await;
    for (server, word, advice) in CASES {
        browser.open("user-1", &format!("{}/consent?server=a/{server}&agent=desktop", local.url)).await;
        browser.press("user-1", "Approve", json!({})).await.says(&["Approved"]);
        browser.press("user-1", "See all your agents", json!({})).await;
        let page =
            browser.press("user-1", &format!("Revoke desktop on {server}"), json!({})).await.says(&[advice]);
        let goes_on = local.call(&agent(), server, "read_note").await == "200";
        assert_eq!(goes_on, !word.is_empty(), "{server}");
        assert_eq!([page.text().contains("is not stopped"), !page.text().contains("Revoked.")], [goes_on; 2]);
    }

    let keyed = local.issue(&Credential::named("user-1"), "optional", "script", json!({})).await;
    browser.open("user-1", &format!("{}/agents", local.url)).await;
    let page = browser.press("user-1", "Revoke script on optional", json!({})).await;
    page.says(&["The key no longer works", "must set session.required"]);
    assert_eq!(local.read_with(&keyed).await, "401 session_revoked");

    local.issue(&Credential::named("user-1"), "observed", "editor", json!({})).await;
    browser.open("admin", &format!("{}/servers/a/observed", local.url)).await;
    browser.press("admin", "Sign in", json!({"Your ID": "admin"})).await;
    let page = browser.press("admin", "Revoke editor on observed", json!({})).await;
    page.says(&["the agent is not stopped", "must remove policy.mode: observe"]);
}
