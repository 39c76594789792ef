//! How a client learns where to sign in and what to ask for: RFC 9728 metadata and RFC 6750 challenges.

use http::Method;
use serde_json::{Value, json};
use toolgate_tests::client::{self, Reply, call, request};
use toolgate_tests::manifests::{grant, server};
use toolgate_tests::stack::Stack;
use toolgate_tests::upstream::whole;

use crate::bearer::*;

const HOST: &str = "mcp.example.test";
const WELL_KNOWN: &str = "/.well-known/oauth-protected-resource";
const ORIGIN: &str = "https://app.example.test";

fn at(id: &str, path: &str, auth: Value) -> Vec<Value> {
    granted(id, json!({"ingressHost": HOST, "ingressPath": path, "auth": oauth(auth)}))
}

/// A server that claims `/shared`, with an issuer named after its namespace.
fn rival(namespace: &str, created: &str) -> Vec<Value> {
    let issuer = json!({"issuerURL": format!("https://{namespace}.example.test")});
    let mut objects = at(&format!("{namespace}/shared"), "/shared", issuer);
    objects[0]["metadata"]["creationTimestamp"] = created.into();
    objects
}

#[tokio::test]
async fn a_client_is_told_where_to_sign_in_and_what_to_ask_for() {
    let tools = json!([
        {"name": "read_note", "sideEffect": "read"},
        {"name": "export", "sideEffect": "read", "scopes": ["notes.export"]},
        {"name": "share", "sideEffect": "read", "scopes": ["notes.share"]},
        {"name": "drop_notes", "sideEffect": "destructive", "scopes": ["notes.drop"]},
    ]);
    let scoped = json!({
        "ingressHost": HOST, "auth": oauth(json!({"scopes": ["notes"]})), "tools": tools,
        "policy": {"denyAs": "jsonrpc"},
    });
    let issuers = json!({"issuerURL": "https://login.example.test/", "issuers": [ISSUER], "audience": null});
    let objects = [
        at("a/root", "/", json!({"audience": null})),
        at("a/notes", "/mcp", json!({"audience": null})),
        at("a/team", "/team/mcp", issuers),
        vec![server("a/scoped", scoped), grant("a/scoped", "scoped", json!({}))],
    ];
    let stack = Stack::start_with(&objects.concat(), &[], |config| {
        config.route(WELL_KNOWN, "upstream", Some("a/notes"));
    })
    .await;

    metadata_lies_between_host_and_path(&stack).await;
    the_challenge_names_the_configured_resource(&stack).await;
    the_default_audience_is_the_resource(&stack).await;
    a_browser_can_read_the_challenge(&stack).await;
    a_missing_scope_is_asked_for_only_where_it_would_help(&stack).await;
}

#[tokio::test]
async fn a_claim_on_anothers_url_does_not_change_where_its_clients_sign_in() {
    let ours = rival("ours", "2022-01-01T00:00:00Z");
    let objects = [ours.clone(), rival("older", "2020-01-01T00:00:00Z")].concat();
    let issuer = |reply: Reply| reply.json()["authorization_servers"][0].clone();
    let routed = Stack::start_with(&objects, &[], |config| {
        config.route(WELL_KNOWN, "upstream", Some("ours/shared"));
    })
    .await;
    for query in ["", "?server=older/shared"] {
        assert_eq!(
            issuer(metadata(&routed, HOST, &format!("/shared{query}")).await),
            "https://ours.example.test"
        );
    }
    drop(routed);

    let stack = Stack::start(&objects).await;
    for path in ["/shared", ""] {
        assert_eq!(metadata(&stack, HOST, path).await.status, 404, "{path}");
    }
    let reply = stack.send("ours/shared", &[], call("read_note")).await;
    let path = reply.header("www-authenticate").split_once(WELL_KNOWN).unwrap().1.trim_end_matches('"');
    assert_eq!(issuer(metadata(&stack, HOST, path).await), "https://ours.example.test");
    stack.set_policy(&ours).await;
    assert_eq!(issuer(metadata(&stack, HOST, "/shared").await), "https://ours.example.test");
}

#[tokio::test]
async fn an_observing_server_asks_for_a_sign_in() {
    let auth = oauth(json!({"sessionKeys": true}));
    let spec =
        json!({"ingressHost": HOST, "auth": auth, "policy": {"mode": "observe"}, "allowedOrigins": []});
    let stack = Stack::start(&granted("a/observed", spec)).await;
    let url = stack.url("a/observed");
    let http = client::http1();
    for request in [
        http.post(&url).json(&call("read_note")),
        http.post(&url).json(&request("initialize", json!({}))),
        http.post(&url).body("not JSON"),
        http.get(&url),
        http.put(&url),
    ] {
        let reply = Reply::to(request).await;
        assert_eq!(reply.outcome(), "401 missing_bearer_token");
        assert!(reply.header("www-authenticate").contains("resource_metadata"), "{reply:?}");
    }
    let unknown_key = format!("Bearer {}made-up", toolgate_policy::session_key::PREFIX);
    for header in [("origin", ORIGIN), ("authorization", &unknown_key)] {
        assert_ne!(stack.send("a/observed", &[header], call("read_note")).await.status, 200, "{header:?}");
    }
    assert_eq!(stack.upstream.take().len(), 0);
    assert_eq!(send(&stack, "a/observed", &token(json!({})), call("drop_notes")).await.outcome(), "200");
}

async fn metadata(stack: &Stack, host: &str, path: &str) -> Reply {
    Reply::to(client::http1().get(stack.envoy.url(&format!("{WELL_KNOWN}{path}"))).header("host", host)).await
}

async fn metadata_lies_between_host_and_path(stack: &Stack) {
    for (host, path, resource, issuers) in [
        (HOST, "", "/", json!([ISSUER])),
        (HOST, "/mcp", "/mcp", json!([ISSUER])),
        (
            "MCP.example.test:8443",
            "/team/mcp?x=1",
            "/team/mcp",
            json!(["https://login.example.test/", ISSUER]),
        ),
        // No server claims this host, so the one that the route leads to answers.
        ("notes.internal:8080", "/mcp", "/mcp", json!([ISSUER])),
    ] {
        let reply = metadata(stack, host, path).await;
        assert_eq!((reply.status, reply.header("content-type")), (200, "application/json"), "{path}");
        assert_eq!(reply.header("access-control-allow-origin"), "*");
        let resource = format!("https://{HOST}{resource}");
        assert_eq!(
            reply.json(),
            json!({"resource": resource, "authorization_servers": issuers, "bearer_methods_supported": ["header"]})
        );
    }
    assert_eq!(metadata(stack, HOST, "/scoped/mcp").await.json()["scopes_supported"], json!(["notes"]));
    for (host, path) in [(HOST, "/nobody"), ("other.example.test", "/team/mcp")] {
        assert_eq!(metadata(stack, host, path).await.outcome(), "401 missing_bearer_token", "{host}{path}");
    }
    let posted = client::send(&stack.envoy.url(&format!("{WELL_KNOWN}/mcp")), &[], call("read_note")).await;
    assert_eq!(posted.outcome(), "401 missing_bearer_token");
    assert_eq!(stack.upstream.take().len(), 0);
}

async fn the_challenge_names_the_configured_resource(stack: &Stack) {
    let rewritten = [("host", "notes.internal:8080"), ("x-forwarded-host", "other.example.test")];
    for (server, scope, path) in [
        ("a/root", "", ""),
        ("a/notes", "", "/mcp"),
        ("a/team", "", "/team/mcp"),
        ("a/scoped", r#"scope="notes", "#, "/scoped/mcp"),
    ] {
        let reply = stack.send(server, &rewritten, request("initialize", json!({}))).await;
        assert_eq!(reply.outcome(), "401 missing_bearer_token");
        assert_eq!(
            reply.header("www-authenticate"),
            format!(r#"Bearer {scope}resource_metadata="https://{HOST}{WELL_KNOWN}{path}""#)
        );
    }
}

async fn the_default_audience_is_the_resource(stack: &Stack) {
    for (server, path, outcome) in [
        ("a/notes", "/mcp", "200"),
        ("a/root", "/", "200"),
        ("a/root", "", "200"),
        ("a/notes", "/team/mcp", "401 invalid_token"),
        ("a/notes", "/", "401 invalid_token"),
    ] {
        let token = token(json!({"aud": format!("https://{HOST}{path}")}));
        assert_eq!(read_note(stack, server, &token).await.outcome(), outcome, "{server} {path}");
    }
}

async fn a_browser_can_read_the_challenge(stack: &Stack) {
    let preflight = async |url: String, origin: &str| {
        let request = client::http1().request(Method::OPTIONS, url).header("host", HOST);
        Reply::to(request.header("origin", origin).header("access-control-request-method", "POST")).await
    };
    let known = preflight(stack.url("a/notes"), ORIGIN).await;
    assert_eq!((known.status, known.header("access-control-allow-origin")), (200, ORIGIN));

    // Envoy leaves an origin that it does not know to the server, and to us for metadata.
    stack.upstream.take();
    assert_eq!(preflight(stack.url("a/notes"), "https://other.example.test").await.outcome(), "200");
    assert_eq!(stack.upstream.take()[0].method, Method::OPTIONS);
    let open = preflight(stack.envoy.url(&format!("{WELL_KNOWN}/mcp")), "https://other.example.test").await;
    assert_eq!((open.status, open.header("access-control-allow-origin")), (204, "*"));

    let refused = stack.send("a/notes", &[("origin", ORIGIN)], call("read_note")).await;
    assert_eq!((refused.status, refused.header("access-control-allow-origin")), (401, ORIGIN));
    assert!(refused.header("access-control-expose-headers").contains("WWW-Authenticate"));
    assert!(challenge(&refused, "resource_metadata").is_some());
}

async fn a_missing_scope_is_asked_for_only_where_it_would_help(stack: &Stack) {
    let ask = async |scope: &str, body| send(stack, "a/scoped", &token(json!({"scope": scope})), body).await;
    for (held, body, needed) in [
        ("", request("initialize", json!({})), "notes"),
        ("", call("read_note"), "notes"),
        ("notes", call("export"), "notes notes.export"),
        ("notes.export", call("export"), "notes notes.export"),
        ("notes", json!([call("share"), call("export")]), "notes notes.export notes.share"),
    ] {
        let reply = ask(held, body.clone()).await;
        assert_eq!(reply.outcome(), "403 insufficient_scope", "{body}");
        assert_eq!(challenge(&reply, "error"), Some("insufficient_scope"));
        assert_eq!(challenge(&reply, "scope"), Some(needed));
        assert!(challenge(&reply, "resource_metadata").is_some());
        assert_eq!(ask(needed, body).await.outcome(), "200");
    }
    for body in [call("drop_notes"), json!([call("export"), call("drop_notes")])] {
        let reply = ask("notes", body).await;
        assert_eq!(reply.header("x-toolgate-reason"), "side_effect_not_allowed");
        assert_eq!(reply.header("www-authenticate"), "");
    }
    let list = |tools| json!({"jsonrpc": "2.0", "id": 1, "result": {"tools": tools}});
    let all = list(json!([{"name": "export"}, {"name": "drop_notes"}])).to_string();
    stack.upstream.answer(move |_| whole("application/json", all.clone()));
    assert_eq!(
        ask("notes", request("tools/list", json!({}))).await.json(),
        list(json!([{"name": "export"}]))
    );
}
