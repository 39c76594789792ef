//! From a new team to a published server, in a real browser, with real clients calling.

use serde_json::{Value, json};
use toolgate_tests::driven::Driven;
use toolgate_tests::manifests::server;
use toolgate_tests::visitor::between;

use crate::browser::Browser;
use crate::site::{Keeps, Site, editable, everything, oauth, text};

#[tokio::test(flavor = "multi_thread")]
async fn a_server_is_shared_with_a_new_team_and_published_and_a_member_is_removed() {
    let tools = json!([
        {"name": "echo", "sideEffect": "read", "description": "Repeats a message."},
        {"name": "get-sum", "sideEffect": "read", "description": "Adds two numbers."},
        {"name": "get-env", "sideEffect": "write"},
    ]);
    let policy = |issuer: &str| {
        let spec = json!({"auth": oauth(issuer), "owner": "user-1", "visibility": "private", "tools": tools, "description": "Notes on what we ship.", "ingressPath": "/a/notes/mcp"});
        vec![editable(server("a/notes", spec))]
    };
    let (_server, address) = everything().await;
    let (site, mut browser) =
        (Site::start_with(Keeps::InACluster, Some(address), &[], policy).await, Browser::start());
    let (colleague, outsider) = (site.agent_of("user-2").await, site.agent_of("user-3").await);
    let connect = async |token: &str| {
        Driven::client(json!({"url": site.server_url("a/notes"), "headers": {"authorization": token}})).await
    };
    let [teams, catalog, notes] =
        ["teams", "catalog", "servers/a/notes"].map(|path| format!("{}/{path}", site.url));

    browser.open("user-1", &teams).await;
    let team =
        browser.press("user-1", "Make the team", json!({"Name": "Docs"})).await.says(&["Docs", "1 member"]);
    let team = text(&team.0["url"]);
    let sent = browser.press("user-1", "Invite", json!({"e-mail": "user-2@example.test"})).await;
    let link = format!("http://{}", between(sent.text(), "http://", "\n"));
    browser.open("user-2", &link).await.says(&["Join Docs?"]);
    browser.press("user-2", "Accept", json!({})).await.says(&["You have joined", "2 members"]);
    site.calls(&colleague, "a/notes", "echo", "403 not_visible").await;

    browser.open("user-1", &notes).await.says(&["No grant or role gives anyone access"]);
    browser
        .press(
            "user-1",
            "Share the server",
            json!({"Who may use the server": "The team", "Give it to a team": "Docs"}),
        )
        .await
        .says(&["Saved"]);
    site.calls(&colleague, "a/notes", "get-env", "403 side_effect_not_allowed").await;
    let mut client = connect(&colleague).await;
    assert_eq!([client.call("echo").await, client.call("get-sum").await], ["allowed"; 2]);
    browser.open("user-2", &catalog).await.says(&["Notes on what we ship.", "2 tools"]);
    browser.open("user-3", &catalog).await.says(&["Nothing here is shared with you"]);
    browser.press("user-1", "no", json!({})).await.says(&["may not call", "get-env", "fails"]);

    // An admin lets the team's owners administer the namespace, which is what lets them publish.
    browser.open("admin", team).await;
    browser.press("admin", "Save", json!({"Namespaces": "a"})).await.says(&["Saved"]);
    browser.open("user-1", &notes).await;
    browser.unfold("user-1", "Share single tools").await;
    browser
        .press("user-1", "Share echo", json!({"Who may use echo": "Everyone who is signed in"}))
        .await
        .says(&["Saved"]);
    site.calls(&outsider, "a/notes", "get-sum", "403 not_visible").await;
    let mut stranger = connect(&outsider).await;
    assert_eq!(stranger.ask(json!(["tools"])).await, json!(["echo"]));
    assert_eq!([stranger.call("echo").await, stranger.call("get-env").await], ["allowed", "not_visible"]);
    browser.open("user-3", &catalog).await.says(&["1 tool"]).lacks("Notes on what we ship.");

    browser.open("user-1", team).await;
    site.sync
        .deliver(async || {
            _ = browser.press("user-1", "Remove user-2", json!({})).await.says(&["Removed", "1 member"])
        })
        .await;
    assert_eq!([client.call("get-sum").await, client.call("echo").await], ["not_visible", "allowed"]);
    browser.open("user-2", team).await.says(&["Not found"]);

    let changes = site.changes();
    let removal: &Value = changes.iter().find(|change| change["action"] == "member.remove").unwrap();
    let members = ["before", "after"].map(|when| removal[when]["members"].as_array().unwrap().len());
    assert_eq!((text(&removal["who"]), members), ("user-1", [2, 1]));
    assert!(
        !format!("{changes:?}").contains(link.rsplit('.').next().unwrap()),
        "a token is logged only as a hash"
    );
}
