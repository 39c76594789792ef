//! What happens while the portal, or the API server behind it, is away.

use serde_json::{Value, json};
use toolgate_tests::manifests::{grant, server};
use toolgate_tests::visitor::Visitor;

use crate::site::{Keeps, Site, oauth, outcome, text};

#[tokio::test(flavor = "multi_thread")]
async fn calls_outlive_the_portal_and_it_reports_no_write_that_it_could_not_make() {
    let access = grant("a/notes", "user-1", json!({"subject": {"humanID": "user-1"}}));
    let policy = |issuer: &str| {
        vec![server("a/notes", json!({"auth": oauth(issuer), "session": {"consent": "portal"}})), access]
    };
    let mut site = Site::start(Keeps::InACluster, policy).await;
    let (issued, token) =
        (site.consent("user-1", "notes", json!({})).await.json(), site.agent_of("user-1").await);
    let (mut visitor, revoke) = (
        Visitor::signed_in(&site.url, "user-1").await,
        format!("DELETE /sessions/a/{}", text(&issued["name"])),
    );
    site.replicas.clear();
    site.calls(&token, "a/notes", "read_note", "200").await;
    site.restart_the_portal().await;
    assert_eq!(visitor.get("/agents").await.status, 200, "a restart signs nobody out");

    site.api().command("refuse a").await;
    let refused = [
        site.ask("user-1", &revoke, Value::Null).await,
        site.consent("user-1", "notes", json!({})).await,
        site.consent("user-1", "notes", json!({"agentID": "another"})).await,
        site.ask("user-1", "POST /teams", json!({"name": "Docs"})).await,
        visitor.post("/agents/revoke", &format!("session=a/{}", text(&issued["name"]))).await,
        visitor.post("/consent", "server=a/notes&agent=another").await,
    ];
    for reply in refused {
        assert!(
            outcome(&reply) == "503 store_unavailable" && reply.body.contains("cannot reach the API server"),
            "{reply:?}"
        );
    }
    assert!(site.changes().iter().all(|change| change["outcome"] != "done"));
    site.calls(&token, "a/notes", "read_note", "200").await;

    site.api().command("accept a").await;
    site.settles("user-1", "GET /sessions", "200").await;
    site.must("user-1", &revoke, Value::Null).await;
    site.calls(&token, "a/notes", "read_note", "403 consent_required").await;
}
