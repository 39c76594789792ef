//! The settings of the filter and of a server that change which requests are judged, and how.

use serde_json::{Value, json};
use toolgate_tests::client::{self, call, request};
use toolgate_tests::manifests::{AS_USER, grant, server, session};
use toolgate_tests::stack::Stack;
use toolgate_tests::upstream::whole;

#[tokio::test]
async fn the_server_is_named_by_metadata_then_by_route_then_by_cluster() {
    // Each server has a tool of its own, so an allowed call shows whose policy judged it.
    let names = ["by-metadata", "by-route", "by-cluster", "by-spelling"];
    let objects = names.map(|name| {
        let id = format!("a/{name}");
        [server(&id, json!({"tools": [{"name": name, "sideEffect": "read"}]})), grant(&id, name, json!({}))]
    });
    let (mapped, spelt) = ("httproute/a/by-spelling/rule/0", "httproute/a/by-spelling/rule/1");
    let stack = Stack::start_with(objects.as_flattened(), &[], |config| {
        for cluster in [mapped, spelt] {
            let mut copy = config.clusters().last().unwrap().clone();
            copy["name"] = cluster.into();
            config.clusters().push(copy);
        }
        // This lets the route's name in a cluster's stand for the server, where the backends are not known.
        config.set("refuseUnnamed", false.into());
        config.set("servers", json!({"mapped": "a/by-route", mapped: "a/by-cluster"}));
        config.route("/0", mapped, Some("a/by-metadata"))["name"] = "mapped".into();
        config.route("/1", mapped, None)["name"] = "mapped".into();
        config.route("/2", mapped, None)["name"] = "other".into();
        config.route("/3", spelt, None)["name"] = "other".into();
        config.route("/unnamed", "upstream", None);
    })
    .await;
    for (route, own) in names.into_iter().enumerate() {
        for tool in names {
            let reply =
                client::send(&stack.envoy.url(&format!("/{route}/mcp")), &[AS_USER], call(tool)).await;
            assert_eq!(reply.status, if tool == own { 200 } else { 403 }, "{tool} on route {route}");
        }
    }
    assert_eq!(stack.send("unnamed", &[AS_USER], call("by-route")).await.outcome(), "404 unknown_server");
}

#[tokio::test]
async fn a_declared_length_is_held_to_max_body_bytes() {
    let body = |padding: usize| {
        request("tools/call", json!({"name": "read_note", "arguments": {"text": "x".repeat(padding)}}))
    };
    let limit = body(1000).to_string().len();
    let objects = [server("a/notes", json!({})), grant("a/notes", "g", json!({}))];
    let stack = Stack::start_with(&objects, &[], |config| _ = config.set("maxBodyBytes", limit.into())).await;
    let over = stack.send("a/notes", &[AS_USER], body(1001)).await;
    assert_eq!(over.outcome(), "413 rpc_inspection_failed");
    assert!(over.body.contains(&format!("the limit of {limit} bytes (maxBodyBytes)")), "{over:?}");
    assert_eq!(stack.send("a/notes", &[AS_USER], body(1000)).await.outcome(), "200");
    assert_eq!(stack.upstream.take().len(), 1);
}

#[tokio::test]
async fn a_session_ends_at_max_lifetime_whatever_its_own_expiry() {
    let made = |name: &str, hours_ago: i64| {
        let mut session = session("a/notes", name, json!({"expiresAt": "2099-01-01T00:00:00Z"}));
        let created = jiff::Timestamp::now() - jiff::SignedDuration::from_hours(hours_ago);
        session["metadata"]["creationTimestamp"] = created.to_string().into();
        session
    };
    let spec = json!({
        "auth": {"mode": "none", "sessionIDHeader": "X-Consent"},
        "session": {"required": true, "maxLifetime": "2h"},
    });
    let objects =
        [server("a/notes", spec), grant("a/notes", "g", json!({})), made("young", 1), made("old", 3)];
    let stack = Stack::start(&objects).await;
    for (header, expected) in [
        (("x-consent", "young"), "200"),
        (("x-consent", "old"), "401 session_expired"),
        (("x-mcp-agent-session", "young"), "401 missing_session"),
    ] {
        let reply = stack.send("a/notes", &[AS_USER, header], call("read_note")).await;
        assert_eq!(reply.outcome(), expected, "{header:?}");
    }
}

#[tokio::test]
async fn by_default_no_peer_may_name_a_caller_not_even_on_loopback() {
    let objects = [server("a/notes", json!({})), grant("a/notes", "g", json!({}))];
    let stack = Stack::start_with(&objects, &[], |config| _ = config.set("trustedPeers", Value::Null)).await;
    let reply = stack.send("a/notes", &[AS_USER], call("read_note")).await;
    assert_eq!(reply.outcome(), "401 untrusted_source");
    assert!(reply.body.contains("trustedPeers"), "{reply:?}");
    assert!(stack.upstream.take().is_empty());
}

#[tokio::test]
async fn by_default_an_mcp_session_is_its_callers() {
    let everyone = json!({"subject": {"authenticated": true}});
    let objects = [server("a/notes", json!({})), grant("a/notes", "g", everyone)];
    let stack =
        Stack::start_with(&objects, &[], |config| _ = config.set("bindMcpSessions", Value::Null)).await;
    stack.upstream.answer(|_| {
        let mut reply = whole("application/json", r#"{"jsonrpc":"2.0","id":1,"result":{}}"#);
        reply.headers_mut().insert("mcp-session-id", "s-1".try_into().unwrap());
        reply
    });
    let began = stack.send("a/notes", &[AS_USER], request("initialize", json!({}))).await;
    let tagged = began.header("mcp-session-id");
    stack.upstream.take();
    for id in [tagged, "s-1"] {
        let as_another = [("x-mcp-human-id", "user-2@example.test"), ("mcp-session-id", id)];
        assert_eq!(stack.send("a/notes", &as_another, call("read_note")).await.status, 404, "{id}");
    }
    assert!(stack.upstream.take().is_empty());
    assert_eq!(
        stack.send("a/notes", &[AS_USER, ("mcp-session-id", tagged)], call("read_note")).await.status,
        200
    );
    assert_eq!(stack.upstream.take()[0].header("mcp-session-id"), Some("s-1"));
}
