//! Envoy chooses the route again when the filter changes a header. No request may then go to another
//! server, and no reply come from one.

use serde_json::json;
use toolgate_tests::client::{self, Reply, call};
use toolgate_tests::manifests::{USER, server};
use toolgate_tests::stack::Stack;
use toolgate_tests::upstream::whole;

use crate::bearer::*;

/// The route for [`USER`]'s identity header leads to a server where nobody has a grant.
async fn start() -> Stack {
    let mut objects = granted("a/notes", json!({"auth": oauth(json!({}))}));
    objects.push(server("b/other", json!({})));
    Stack::start_with(&objects, &[], |config| {
        let route = config.route("/a/notes", "upstream", Some("b/other"));
        route["match"]["headers"] = json!([{"name": "x-mcp-human-id", "string_match": {"exact": USER}}]);
        route["route"]["prefix_rewrite"] = "/other/".into();
        config.routes().rotate_right(1);
    })
    .await
}

#[tokio::test]
async fn a_changed_route_gets_no_message_and_gives_no_reply() {
    let stack = start().await;
    stack.upstream.answer(|_| whole("text/event-stream", "data: from the other server\n\n"));
    let (http, url) = (client::http1(), stack.url("a/notes"));
    let refused = async |request: reqwest::RequestBuilder| {
        let reply = Reply::to(request.bearer_auth(token(json!({})))).await;
        assert_eq!(reply.outcome(), "404 unknown_server");
        assert!(reply.json()["error"]["message"].as_str().unwrap().contains("route changed"), "{reply:?}");
        assert!(!reply.body.contains("from the other server"), "{reply:?}");
    };
    refused(http.post(&url).json(&call("read_note"))).await;
    assert_eq!(stack.upstream.take().len(), 0);
    refused(http.get(&url)).await;
    refused(http.delete(&url)).await;
    assert_eq!(stack.upstream.take().len(), 0);
}
