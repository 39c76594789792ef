//! `toolgate discover`, on lists that no tidy server would give. The adoption test has a real one.

use serde_json::{Value, json};
use toolgate_tests::apiserver::documents;
use toolgate_tests::process::Process;
use toolgate_tests::repo;
use toolgate_tests::upstream::{Upstream, streamed, whole};

use crate::events::{ODD_NAMES, assert_inert};
use crate::run::{feed, run};

/// A server of the 2025 protocol, with one tool on each page.
async fn offering(tools: Vec<Value>) -> Upstream {
    let upstream = Upstream::start().await;
    upstream.answer(move |seen| {
        let request: Value = serde_json::from_slice(&seen.body).unwrap_or_default();
        let page: usize = request["params"]["cursor"].as_str().map_or(0, |cursor| cursor.parse().unwrap());
        let (key, value) = match request["method"].as_str() {
            Some("initialize") => {
                let about = json!({"name": "My Notes!", "version": "1"});
                ("result", json!({"protocolVersion": "2025-11-25", "capabilities": {"tools": {}}, "serverInfo": about}))
            }
            Some("tools/list") => {
                let next = (page + 1 < tools.len()).then(|| (page + 1).to_string());
                ("result", json!({"tools": [tools[page]], "nextCursor": next}))
            }
            _ => ("error", json!({"code": -32601, "message": "no such method"})),
        };
        let mut response = whole("application/json", json!({"jsonrpc": "2.0", "id": request["id"], key: value}).to_string());
        if request["id"].is_null() {
            *response.status_mut() = http::StatusCode::ACCEPTED;
        }
        response
    });
    upstream
}

fn tool(name: &str, annotations: Value) -> Value {
    json!({"name": name, "description": name, "inputSchema": {"type": "object"}, "annotations": annotations})
}

#[tokio::test(flavor = "multi_thread")]
async fn side_effects_come_from_annotations_and_doubt_makes_a_tool_destructive() {
    let server = offering(vec![
        tool("reads", json!({"readOnlyHint": true})),
        tool("writes", json!({"destructiveHint": false})),
        tool("destroys", json!({"destructiveHint": true})),
        tool("bare", Value::Null),
        tool("vague", json!({"readOnlyHint": false})),
        tool("both", json!({"readOnlyHint": true, "destructiveHint": true})),
        tool("twice", json!({"destructiveHint": false})),
        tool("twice", json!({"readOnlyHint": true})),
    ])
    .await;
    let ran = run(&format!("discover {} --team docs -H Authorization:Key-1", server.url("/mcp")));
    insta::assert_snapshot!("discover_annotations", ran);
    assert!(server.take().iter().all(|seen| seen.header("authorization") == Some("Key-1")));
    feed("check --strict -", ran.stdout).exits(0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_servers_names_stay_text() {
    let server = offering(ODD_NAMES.map(|name| tool(name, Value::Null)).into()).await;
    let manifest = run(&format!("discover {}", server.url("/mcp"))).exits(0).stdout;
    assert_inert(&manifest);
    let [object] = &documents(&manifest)[..] else { panic!("{manifest}") };
    let mut names = ODD_NAMES;
    names.sort_unstable();
    assert_eq!(
        object["spec"]["tools"].as_array().unwrap().iter().map(|tool| &tool["name"]).collect::<Vec<_>>(),
        names
    );
    feed("check -", manifest).exits(0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_server_that_cannot_be_listed_gives_no_manifest() {
    let endless = offering(vec![tool("again", Value::Null); 101]).await;
    run(&format!("discover {}", endless.url("/mcp"))).fails_with("tools/list");

    let server = Upstream::start().await;
    let (line, elsewhere) = (format!("discover {}", server.url("/mcp?key=secret")), endless.url("/mcp"));
    endless.take();
    server.answer(move |_| {
        let redirect = http::Response::builder().status(307).header("location", &elsewhere);
        redirect.body(whole("text/plain", "").into_body()).unwrap()
    });
    let ran = run(&line);
    assert!(endless.take().is_empty() && !ran.stderr.contains("secret"), "{ran}");
    ran.fails_with("307");

    let open = std::sync::Mutex::new(Vec::new());
    server.answer(move |_| {
        let (sender, response) = streamed("text/event-stream");
        open.lock().unwrap().push(sender);
        response
    });
    for timeout in ["1", "1s"] {
        run(&format!("{line} --timeout {timeout}")).fails_with("no answer within 1 s");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_server_gives_the_same_manifest_over_either_transport() {
    let manifest = async |transport| {
        let mut node = std::process::Command::new(toolgate_tests::tool("bin/node"));
        node.arg(repo("tests/peers/everything-server.mjs")).args(["--transport", transport]);
        let mut server = Process::spawn(&mut node);
        run(&format!("discover {}", server.url_after("listening").await)).exits(0).stdout
    };
    let (streamable, sse) = tokio::join!(manifest("http"), manifest("sse"));
    assert!(["echo", "simple-prompt", "architecture.md"].iter().all(|name| sse.contains(name)), "{sse}");
    assert_eq!(sse, streamable);
}

#[tokio::test(flavor = "multi_thread")]
async fn headers_do_not_follow_an_sse_endpoint_to_another_host() {
    let (server, other) = (Upstream::start().await, Upstream::start().await);
    let event = format!("event: endpoint\ndata: {}\n\n", other.url("/message"));
    server.answer(move |seen| {
        let mut reply = whole("text/event-stream", event.clone());
        if seen.method == "POST" {
            *reply.status_mut() = http::StatusCode::METHOD_NOT_ALLOWED;
        }
        reply
    });
    run(&format!("discover {} -H Authorization:Key-1", server.url("/sse")))
        .fails_with("not the host that you named");
    assert!(other.take().is_empty());
}
