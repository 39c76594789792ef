//! What the portal refuses from browsers and programs before it looks at what they ask for.

use serde_json::{Value, json};
use toolgate_tests::manifests::{grant, server};
use toolgate_tests::tokens::Signer;
use toolgate_tests::visitor::Visitor;

use crate::site::{Keeps, SERVERS, SESSIONS, Site, oauth, outcome};

async fn site() -> Site {
    let access = grant("a/notes", "user-1", json!({"subject": {"humanID": "user-1"}}));
    Site::start(Keeps::InFiles, |issuer| vec![server("a/notes", json!({"auth": oauth(issuer)})), access])
        .await
}

#[tokio::test(flavor = "multi_thread")]
async fn only_the_issuers_token_for_the_portal_alone_is_taken() {
    let site = site().await;
    let claims = json!({"iss": site.issuer, "sub": "user-1", "aud": site.url, "exp": 4_000_000_000_u64});
    let cases = [
        (site.token("user-1", json!({})).await, "200", ""),
        (String::new(), "401 not_signed_in", "access token"),
        (site.token("user-1", json!({"aud": SERVERS})).await, "401 invalid_token", "audience"),
        (
            site.token("user-1", json!({"aud": [SERVERS, site.url]})).await,
            "401 token_for_mcp_server",
            "MCP server",
        ),
        (site.token("user-1", json!({"aud": "portal"})).await, "401 invalid_token", "audience"),
        (
            site.token("user-1", json!({"iss": "https://other.example.test"})).await,
            "401 invalid_token",
            "issuer",
        ),
        (site.token("user-1", json!({"exp": 1})).await, "401 invalid_token", "expired"),
        (Signer::new("RS256", "only").sign(&claims), "401 invalid_token", "signature"),
        ("tgk_made-up".to_owned(), "401 invalid_token", "session key"),
        ("tgl_made-up".to_owned(), "401 invalid_token", "login"),
    ];
    for (token, expected, cause) in cases {
        let reply = site.ask_with(&token, "GET /me", &Value::Null).await;
        assert!(outcome(&reply) == expected && reply.body.contains(cause), "{expected} {cause}: {reply:?}");
    }
    let mut visitor = Visitor::signed_in(&site.url, "user-1").await;
    assert_eq!(outcome(&visitor.get("/api/v1/me").await), "401 not_signed_in", "the API takes no cookie");
    let claimed = visitor.request("/api/v1/me").header("x-mcp-human-id", "admin");
    assert_eq!(outcome(&visitor.send(claimed).await), "401 not_signed_in");

    let large = site.ask("user-1", &format!("POST {SESSIONS}"), json!({"agentID": "x".repeat(70_000)})).await;
    assert_eq!(outcome(&large), "413 body_too_large");
    assert_eq!(
        outcome(&visitor.post("/teams", &format!("name={}", "x".repeat(70_000))).await),
        "413 body_too_large"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn another_site_can_neither_post_a_form_nor_frame_a_page_nor_be_redirected_to() {
    let site = site().await;
    let (mut visitor, stranger) =
        (Visitor::signed_in(&site.url, "user-1").await, Visitor::signed_in(&site.url, "user-2").await);
    let approval =
        |token: &str| visitor.form("/consent", &format!("server=a/notes&agent=x&form_token={token}"));
    let forged = [
        approval(""),
        approval(&stranger.form_token),
        approval(&visitor.form_token).header("origin", "https://evil.example.test"),
        approval(&visitor.form_token).header("origin", "null"),
        approval(&visitor.form_token).header("sec-fetch-site", "same-site"),
    ];
    for request in forged {
        assert_eq!(outcome(&visitor.send(request).await), "403 forged_form");
    }
    assert_eq!(site.changes(), Vec::<Value>::new());
    assert_eq!(outcome(&visitor.post("/consent", "server=a/notes&agent=x").await), "200");

    assert_eq!(
        outcome(&visitor.send(visitor.request("/agents").header("sec-fetch-dest", "iframe")).await),
        "403 framed"
    );
    let page = visitor.get("/agents").await;
    assert!(page.header("content-security-policy").contains("frame-ancestors 'none'"), "{page:?}");

    for next in [
        "https://evil.example.test",
        "//evil.example.test",
        "/%5Cevil.example.test",
        "/%09/evil.example.test",
    ] {
        assert_eq!(
            outcome(&visitor.get(&format!("/sign-in?next={next}")).await),
            "400 foreign_redirect",
            "{next}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_code_works_once_and_only_in_the_browser_that_asked_for_it() {
    let site = site().await;
    let (mut first, mut second) = (Visitor::of(&site.url), Visitor::of(&site.url));
    let (callback, _) = (first.until_the_callback("user-1").await, second.until_the_callback("user-2").await);
    let elsewhere = second.get(&callback).await;
    assert!(
        outcome(&elsewhere) == "400 sign_in_failed" && elsewhere.body.contains("not begun in this browser"),
        "{elsewhere:?}"
    );

    let mut with_the_old_cookies = first.clone();
    let done = first.get(&callback).await;
    assert!(done.status == 303 && done.header("set-cookie").contains("HttpOnly; SameSite=Lax"), "{done:?}");
    let replayed = with_the_old_cookies.get(&callback).await;
    assert!(
        outcome(&replayed) == "400 sign_in_failed" && replayed.body.contains("works only once"),
        "{replayed:?}"
    );
    assert_eq!(with_the_old_cookies.get("/agents").await.status, 303);
}
