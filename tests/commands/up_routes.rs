//! What `toolgate up` routes beside a server's own path: OAuth metadata, preflights and HTTP+SSE messages.

use std::process::Command;

use serde_json::json;
use toolgate_tests::client::{self, Reply, call, send};
use toolgate_tests::manifests::{AS_USER, USER, grant, server, text};
use toolgate_tests::process::Process;
use toolgate_tests::tokens::{Signer, jwks};
use toolgate_tests::upstream::{Upstream, whole};
use toolgate_tests::{repo, tool};

use crate::run::{Ran, saved, up};

const ORIGIN: &str = "http://localhost:6274";

#[tokio::test(flavor = "multi_thread")]
async fn a_web_page_finds_the_issuer_and_calls_with_its_token() {
    let (upstream, issuer, key) =
        (Upstream::start().await, Upstream::start().await, Signer::new("ES256", "k"));
    let (metadata, keys) =
        (json!({"issuer": issuer.url(""), "jwks_uri": issuer.url("/keys")}), jwks(&[&key]));
    issuer.answer(move |seen| {
        whole("application/json", if seen.path == "/keys" { keys.clone() } else { metadata.to_string() })
    });
    let spec = json!({"publicPathPrefix": "team", "auth": {"mode": "oauth", "issuerURL": issuer.url("")}});
    let policy = saved(text(&[server("a/notes", spec), grant("a/notes", "g", json!({}))]));
    let (_process, base) =
        up(&format!("--policy {policy} --upstream {} --allow-origin {ORIGIN}", upstream.url("/mcp"))).await;
    let url = format!("{base}/team/mcp");

    let preflight = client::http1().request(http::Method::OPTIONS, &url).header("origin", ORIGIN);
    let preflight = Reply::to(preflight.header("access-control-request-method", "POST")).await;
    assert_eq!((preflight.status, preflight.header("access-control-allow-origin")), (200, ORIGIN));

    let refused = send(&url, &[("origin", ORIGIN)], call("read_note")).await;
    let metadata_url = format!("{base}/.well-known/oauth-protected-resource/team/mcp");
    assert_eq!(refused.outcome(), "401 missing_bearer_token");
    assert_eq!(refused.header("www-authenticate"), format!(r#"Bearer resource_metadata="{metadata_url}""#));
    assert_eq!(refused.header("access-control-allow-origin"), ORIGIN);
    assert!(refused.header("access-control-expose-headers").contains("WWW-Authenticate"));
    let foreign = send(&url, &[("origin", "https://other.example.test")], call("read_note")).await;
    assert_eq!((foreign.status, foreign.header("access-control-allow-origin")), (403, ""));

    let metadata =
        Reply::to(client::http1().get(metadata_url).header("origin", "https://other.example.test"))
            .await
            .json();
    assert_eq!(metadata["resource"], url);
    let at_the_root = client::http1().get(format!("{base}/.well-known/oauth-protected-resource"));
    assert_eq!(Reply::to(at_the_root).await.json(), metadata);
    assert_eq!(metadata["authorization_servers"], json!([issuer.url("")]));
    for (audience, expected) in [(&url, "200"), (&format!("{base}/notes/mcp"), "401 invalid_token")] {
        let token = key.sign(&json!({"iss": issuer.url(""), "aud": audience, "sub": USER, "exp": u32::MAX}));
        let reply = send(&url, &[("authorization", &format!("Bearer {token}"))], call("read_note")).await;
        assert_eq!(reply.outcome(), expected, "{audience}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_message_endpoint_of_an_sse_server_is_judged_by_its_policy() {
    let upstream = Upstream::start().await;
    let policy = saved(text(&[server("a/notes", json!({})), grant("a/notes", "g", json!({}))]));
    let (_process, base) = up(&format!("--policy {policy} --upstream {}", upstream.url("/v1/events"))).await;
    for path in [
        "/v1/message?sessionId=1",
        "/v1/messages/?session_id=1",
        "/v1/events?sessionid=1",
        "/v1/events/message?sessionId=1",
        "/messages/?session_id=1",
    ] {
        let event = format!("event: endpoint\ndata: {}\n\n", upstream.url(path));
        upstream.answer(move |_| whole("text/event-stream", event.clone()));
        let stream =
            Reply::to(client::http1().get(format!("{base}/notes/mcp")).header(AS_USER.0, USER)).await;
        let endpoint = stream.body.lines().find_map(|line| line.strip_prefix("data: ")).unwrap();
        assert!(endpoint.starts_with(&format!("/notes/mcp{path}&")), "{endpoint}");
        upstream.take();
        let outcome = async |tool| send(&format!("{base}{endpoint}"), &[AS_USER], call(tool)).await.outcome();
        assert_eq!(outcome("drop_notes").await, "403 side_effect_not_allowed");
        assert_eq!(outcome("read_note").await, "200");
        assert_eq!(upstream.take().into_iter().map(|seen| seen.path).collect::<Vec<_>>(), [path]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_grant_on_one_server_reaches_no_other_path_of_its_host() {
    let upstream = Upstream::start().await;
    let policy = saved(text(&[server("a/notes", json!({})), grant("a/notes", "g", json!({}))]));
    let (_process, base) = up(&format!("--policy {policy} --upstream {}", upstream.url("/mcp"))).await;
    for rest in
        ["/admin", "/mcp/admin", "/admin?sessionId=1", "/messages", "/messages?sessionId=1", "/message?a=1"]
    {
        assert_eq!(
            send(&format!("{base}/notes/mcp{rest}"), &[AS_USER], call("read_note")).await.status,
            404,
            "{rest}"
        );
    }
    assert_eq!(send(&format!("{base}/notes/mcp/"), &[AS_USER], call("read_note")).await.status, 200);
    assert_eq!(upstream.take().into_iter().map(|seen| seen.path).collect::<Vec<_>>(), ["/mcp"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_sdk_signs_in_under_either_name_of_this_machine() {
    let node = |script: &str| {
        let mut command = Command::new(tool("bin/node"));
        command.arg(repo(script));
        command
    };
    let client = ["--client-id", "agent-1", "--client-secret", "made-up"];
    let mut issuer = Process::spawn(node("tests/peers/oidc-server.mjs").args(client));
    let mut everything = Process::spawn(&mut node("tests/peers/everything-server.mjs"));
    let auth = json!({"mode": "oauth", "issuerURL": issuer.url_after("listening").await});
    let spec = json!({"auth": auth, "tools": [{"name": "echo", "sideEffect": "read"}]});
    let policy = saved(text(&[
        server("a/notes", spec),
        grant("a/notes", "g", json!({"subject": {"agentID": "agent-1"}})),
    ]));
    let (_process, base) =
        up(&format!("-f {policy} --upstream {}", everything.url_after("listening").await)).await;
    for host in ["127.0.0.1", "localhost"] {
        let url = format!("{}/notes/mcp", base.replace("127.0.0.1", host));
        let call = [&url, "--tool", "echo", "--arguments", r#"{"message": "hello"}"#];
        let seen = Ran::of(node("tests/peers/oauth-client.mjs").args(client).args(call)).exits(0).json();
        assert_eq!(
            (&seen["call"]["text"], &seen["claims"]["aud"]),
            (&json!("Echo: hello"), &json!(url)),
            "{seen:#}"
        );
    }
}
