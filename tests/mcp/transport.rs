//! What clients get for requests that are wrong as HTTP, and what the audit log says of each reply.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use http::{Method, StatusCode};
use serde_json::{Value, json};
use toolgate_tests::client::{self, Reply, call};
use toolgate_tests::manifests::{AS_USER, USER, server};
use toolgate_tests::stack::Stack;
use toolgate_tests::tokens::{Signer, jwks};
use toolgate_tests::upstream::{streamed, whole};
use toolgate_tests::{until, wire};

use crate::notes::{DROP, JSON, LOG, NOTES, READ, SSE, event, judged, notes};

const PAGE: &str = "https://app.example.test";

#[tokio::test]
async fn ordinary_mistakes_get_answers_that_clients_understand() {
    let keys = jwks(&[&Signer::new("ES256", "k")]);
    let oauth = |id: &str, host: &str| {
        server(
            id,
            json!({"ingressHost": host, "auth": {"mode": "oauth", "issuerURL": "https://idp.example.test", "jwks": keys}}),
        )
    };
    let objects = [
        notes(NOTES, json!({})),
        notes(
            "team/web",
            json!({"allowedOrigins": ["HTTPS://App.example.test:443/", "vscode-file://vscode-app"]}),
        ),
        notes("team/no-web", json!({"allowedOrigins": []})),
        notes("team/down", json!({})),
        vec![
            oauth("team/alone", "one.example.test"),
            oauth("team/a", "two.example.test"),
            oauth("team/b", "two.example.test"),
        ],
    ];
    let stack = Stack::start_with(&objects.concat(), &[], |config| {
        config.cluster("down", "127.0.0.1:0".parse().unwrap())["load_assignment"]["endpoints"] = json!([]);
        config.routes().retain(|route| route["match"]["prefix"] != "/team/down/");
        config.route("/team/down", "down", Some("team/down"));
        config.route("/team/undeclared", "upstream", Some("team/undeclared"));
    })
    .await;
    cases!(&stack =>
        a_server_admits_only_the_origins_that_it_lists,
        a_wrong_path_is_unknown_whatever_the_client_accepts,
        the_metadata_at_the_root_is_that_of_the_hosts_only_server,
        another_http_method_gets_405,
        a_refused_notification_gets_an_error_with_no_id,
        a_client_can_finish_sending_a_body_that_is_too_large,
        the_audit_event_has_the_status_and_the_duration,
    );
}

async fn a_server_admits_only_the_origins_that_it_lists(stack: &Stack) {
    const REFUSED: &str = "403 origin_not_allowed";
    for (server, origins, expected) in [
        ("team/web", &[][..], "200"),
        ("team/web", &[PAGE], "200"),
        ("team/web", &["vscode-file://vscode-app"], "200"),
        ("team/web", &["https://other.example.test"], REFUSED),
        ("team/web", &["https://app.example.test:8443"], REFUSED),
        ("team/web", &["null"], REFUSED),
        ("team/web", &[PAGE, "https://other.example.test"], REFUSED),
        ("team/no-web", &[], "200"),
        ("team/no-web", &[PAGE], REFUSED),
        (NOTES, &["https://other.example.test"], "200"),
    ] {
        let headers: Vec<_> = origins.iter().map(|origin| ("origin", *origin)).chain([AS_USER]).collect();
        assert_eq!(judged(stack, server, &headers, READ).await.outcome(), expected, "{server} {origins:?}");
    }
    let get = client::http1().get(stack.url("team/no-web")).header(AS_USER.0, USER).header("origin", PAGE);
    assert_eq!(Reply::to(get).await.outcome(), REFUSED);
}

async fn a_wrong_path_is_unknown_whatever_the_client_accepts(stack: &Stack) {
    for server in ["no/route", "team/undeclared"] {
        let headers =
            [AS_USER, ("accept-encoding", "gzip"), ("mcp-session-id", "s-1.tg.AAAAAAAAAAAAAAAAAAAAAA")];
        let reply = judged(stack, server, &headers, READ).await;
        assert_eq!((&*reply.outcome(), &reply.json()["id"]), ("404 unknown_server", &json!(8)));
        assert!(reply.body.contains("Check the URL"), "{reply:?}");
    }
}

async fn the_metadata_at_the_root_is_that_of_the_hosts_only_server(stack: &Stack) {
    let url = stack.envoy.url("/.well-known/oauth-protected-resource");
    let ask = async |host| Reply::to(client::http1().get(&url).header("host", host)).await;
    assert_eq!(ask("one.example.test").await.json()["resource"], "https://one.example.test/alone/mcp");
    assert_eq!([ask("two.example.test").await.status, ask("none.example.test").await.status], [404; 2]);
}

async fn another_http_method_gets_405(stack: &Stack) {
    for method in [Method::HEAD, Method::PUT] {
        let reply =
            Reply::to(client::http1().request(method, stack.url(NOTES)).header(AS_USER.0, USER)).await;
        assert_eq!(
            (&*reply.outcome(), reply.header("allow")),
            ("405 method_not_allowed", "GET, POST, DELETE")
        );
    }
}

async fn a_refused_notification_gets_an_error_with_no_id(stack: &Stack) {
    let stranger = [(AS_USER.0, "user-2@example.test")];
    for body in [LOG, r#"{"jsonrpc":"2.0","id":3,"result":{}}"#, &format!("[{LOG}]")] {
        let reply = judged(stack, NOTES, &stranger, body).await;
        assert_eq!((reply.status, reply.json().get("id")), (403, None), "{body}");
        assert_eq!(reply.json()["error"]["data"]["reason"], "no_matching_grant");
    }
    // JSON-RPC keeps null for an ID that could not be read.
    assert_eq!(judged(stack, NOTES, &[AS_USER], "{").await.json().get("id"), Some(&Value::Null));
}

/// This client reads nothing until it has sent everything, and then uses the same connection again.
async fn a_client_can_finish_sending_a_body_that_is_too_large(stack: &Stack) {
    stack.upstream.take();
    let address = stack.envoy.address;
    let statuses = tokio::task::spawn_blocking(move || {
        let mut connection = wire::Connection::open(address).unwrap();
        [4_500_000, 20 << 20, 0].map(|padding| {
            let body = READ.to_owned() + &" ".repeat(padding);
            let status = connection.ask(&wire::post(&format!("/{NOTES}/mcp"), &[AS_USER], &body)).unwrap();
            (status, connection.header("x-toolgate-reason").is_some())
        })
    });
    assert_eq!(statuses.await.unwrap(), [(413, true), (413, true), (200, false)]);
    assert_eq!(stack.upstream.take().len(), 1);
}

async fn the_audit_event_has_the_status_and_the_duration(stack: &Stack) {
    stack.upstream.answer(|_| {
        let mut response = whole(JSON, "{}");
        *response.status_mut() = StatusCode::BAD_GATEWAY;
        response
    });
    let batch = json!([call("read_note"), client::request("ping", json!({}))]);
    assert_eq!(stack.send(NOTES, &[AS_USER], batch).await.status, 502);
    for method in ["tools/call", "ping"] {
        let event = stack
            .envoy
            .audited(json!({"rpc_method": method, "decision": "allow", "upstream_status": 502}))
            .await;
        assert!(event["duration_ms"].is_u64(), "{event}");
    }
    assert_eq!(stack.send("team/down", &[AS_USER], READ).await.status, 503);
    stack.envoy.audited(json!({"server": "down", "upstream_status": 503})).await;
    stack.send(NOTES, &[AS_USER], DROP).await;
    let refusal = stack.envoy.audited(json!({"tool_name": "drop_notes"})).await;
    assert_eq!((refusal.get("upstream_status"), refusal.get("duration_ms")), (None, None));

    // The headers come at once and the result later. The client then leaves without waiting for the end.
    let (mut sender, response) = streamed(SSE);
    let response = Mutex::new(Some(response));
    stack.upstream.answer(move |_| response.lock().unwrap().take().unwrap());
    let request =
        client::post(&client::http1(), &stack.url(NOTES), &[AS_USER, ("x-mcp-agent-id", "patient")]);
    let mut reply = request.body(READ).send().await.unwrap();
    let began = Instant::now();
    until("the server has taken its time", async || began.elapsed() > Duration::from_millis(200)).await;
    sender.send_data(event(LOG).into()).await.unwrap();
    reply.chunk().await.unwrap();
    drop(reply);
    let event = stack.envoy.audited(json!({"agent_id": "patient", "upstream_status": 200})).await;
    assert!(event["duration_ms"].as_u64().unwrap() >= 195, "{event}");
}
