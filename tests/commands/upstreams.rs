//! Servers that check `Host` and `Origin`, redirect, close idle connections or have a query in their URL,
//! behind `toolgate up` and behind the route and cluster of `envoy/envoy.yaml`.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use toolgate_tests::client::{self, Reply, call, request, send};
use toolgate_tests::envoy::socket_address;
use toolgate_tests::manifests::{AS_USER, grant, server, text};
use toolgate_tests::stack::Stack;
use toolgate_tests::upstream::{Upstream, whole};
use toolgate_tests::{repo, until, wire};

use crate::run::{saved, up};

const PAGE: &str = "https://app.example.test";
const PAYMENTS: &str = "payments/payments";

fn policy(spec: Value) -> [Value; 2] {
    [server(PAYMENTS, spec), grant(PAYMENTS, "g", json!({}))]
}

/// Plain Envoy with the shipped route and cluster, leading to this address.
async fn shipped(upstream: SocketAddr) -> Stack {
    let file = std::fs::read_to_string(repo("envoy/envoy.yaml")).unwrap();
    let file: Value = serde_saphyr::from_str(&file.replace("127.0.0.1:8000", &upstream.to_string())).unwrap();
    Stack::start_with(&policy(json!({})), &[], |config| {
        let manager = &file["static_resources"]["listeners"][0]["filter_chains"][0]["filters"][0];
        config.manager()["route_config"] = manager["typed_config"]["route_config"].clone();
        let mut cluster = file["static_resources"]["clusters"][1].clone();
        cluster["load_assignment"]["endpoints"][0]["lb_endpoints"][0]["endpoint"]["address"] =
            socket_address(upstream);
        config.clusters().push(cluster);
    })
    .await
}

async fn call_with(url: &str, header: (&str, &str)) -> Reply {
    send(url, &[AS_USER, header], call("read_note")).await
}

fn message(reply: &Reply) -> String {
    assert_eq!(reply.header("content-type"), "application/json", "{reply:?}");
    assert_eq!(reply.json()["error"]["code"], reply.status);
    reply.json()["error"]["message"].as_str().unwrap().to_owned()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_server_sees_its_own_host_and_no_foreign_page_or_redirect_gets_through() {
    let (upstream, file) =
        (Upstream::start().await, saved(text(&policy(json!({"ingressHost": "pay.example.test"})))));
    let flags =
        format!("-f {file} --upstream {} --allow-origin {PAGE}/ --allow-host Box.test", upstream.url("/mcp"));
    let ((_process, base), stack) = tokio::join!(up(&flags), shipped(upstream.address));
    let urls = [format!("{base}/payments/mcp"), stack.envoy.url("/payments/mcp")];

    let passes = async |url: &str, header| {
        assert_eq!(call_with(url, header).await.outcome(), "200", "{url} {header:?}");
        let [seen] = &upstream.take()[..] else { panic!("not one request") };
        assert_eq!(
            (seen.header("host"), seen.header("origin")),
            (Some(&*upstream.address.to_string()), None)
        );
    };
    for url in &urls {
        passes(url, ("host", "localhost:1")).await;
        passes(url, ("origin", PAGE)).await;
        for origin in [
            "https://other.example.test",
            "https://app.example.test.other.test",
            "http://localhost:1",
            "null",
            "",
        ] {
            assert_eq!(call_with(url, ("origin", origin)).await.status, 403, "{url} {origin}");
            let stream = client::http1().get(url).header(AS_USER.0, AS_USER.1).header("origin", origin);
            assert_eq!(Reply::to(stream).await.status, 403, "{url} {origin}");
        }
        assert!(upstream.take().is_empty());
    }

    for header in
        [("origin", &*base), ("host", "[::1]:1"), ("host", "box.TEST:1"), ("host", "pay.example.test")]
    {
        passes(&urls[0], header).await;
    }
    assert!(message(&call_with(&urls[0], ("origin", "null")).await).contains("--allow-origin"));
    for host in
        ["other.example.test", "localhost.other.test", "127.0.0.1.other.test:80", "127a0a0a1", "a.box.test"]
    {
        let reply = call_with(&urls[0], ("host", host)).await;
        assert!(reply.status == 403 && message(&reply).contains("--allow-host"), "{host}: {reply:?}");
    }
    assert!(upstream.take().is_empty());

    let target = upstream.url("/mcp/");
    for status in [301_u16, 307, 308] {
        let location = format!("{target}?key=secret");
        upstream.answer(move |_| {
            let redirect = http::Response::builder().status(status).header("location", &location);
            redirect.body(whole("text/plain", "").into_body()).unwrap()
        });
        for (url, advice) in
            urls.iter().zip(["If its MCP endpoint is there, correct --upstream.", "Correct the route."])
        {
            for body in [call("read_note"), request("tools/list", json!({}))] {
                let reply = send(url, &[AS_USER], body).await;
                assert_eq!((reply.status, reply.header("location"), upstream.take().len()), (502, "", 1));
                assert_eq!(
                    message(&reply),
                    format!("The upstream redirects to {target} instead of answering. {advice}")
                );
            }
        }
        stack.envoy.audited(json!({"upstream_status": status})).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_upstreams_slash_and_query_are_kept_exactly() {
    let (upstream, file) = (Upstream::start().await, saved(text(&policy(json!({})))));
    let target = "/mcp/?z=a%20b+c&key=key-1&flag&z=2";
    let (process, base) = up(&format!("-f {file} --upstream {}", upstream.url(target))).await;
    let send = async |path| send(&format!("{base}{path}"), &[AS_USER], call("read_note")).await;
    for path in ["/payments/mcp", "/payments/mcp/"] {
        assert_eq!(send(path).await.outcome(), "200");
        assert_eq!(upstream.take()[0].path, target);
    }
    assert!(message(&send("/payments/mcp?key=mine").await).contains("no query"));
    assert_eq!(send("/payments/mcp/other").await.status, 404);
    assert!(upstream.take().is_empty());
    assert!(process.stderr().contains("/mcp/?…") && !process.stderr().contains("key-1"));
}

#[derive(Default)]
struct Counts {
    calls: AtomicUsize,
    /// Connections that are open, and have not yet been idle for too long.
    fresh: AtomicUsize,
}

/// Reads up to the end of a call's JSON.
async fn read_call(stream: &mut TcpStream) -> Option<String> {
    let mut bytes = Vec::new();
    while !bytes.ends_with(b"}}") {
        bytes.push(stream.read_u8().await.ok()?);
    }
    String::from_utf8(bytes).ok()
}

/// Serves one connection with the worst possible timing: after five idle seconds, its closing crosses the next
/// call. It also drops a call with the ID 13 after it has read it.
async fn serve_with_idle_limit(mut stream: TcpStream, counts: Arc<Counts>) {
    counts.fresh.fetch_add(1, SeqCst);
    while let Ok(Some(call)) = tokio::time::timeout(Duration::from_secs(5), read_call(&mut stream)).await {
        counts.calls.fetch_add(1, SeqCst);
        if call.contains(r#""id":13"#) {
            _ = stream.shutdown().await;
            break;
        }
        stream.write_all(&wire::reply(200, "{}")).await.unwrap();
    }
    counts.fresh.fetch_sub(1, SeqCst);
    read_call(&mut stream).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn no_call_is_lost_with_an_idle_connection_or_sent_twice() {
    let (listener, counts) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), Arc::<Counts>::default());
    let (address, shared) = (listener.local_addr().unwrap(), counts.clone());
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            tokio::spawn(serve_with_idle_limit(stream, shared.clone()));
        }
    });
    let file = saved(text(&policy(json!({}))));
    let flags = format!("-f {file} --upstream http://{address}/mcp");
    let ((_process, base), stack) = tokio::join!(up(&flags), shipped(address));

    // A kept connection stays with one worker, and so with one pool of upstream connections.
    let http = client::builder().pool_max_idle_per_host(1).build().unwrap();
    let call_both = async |id: u8, status: u16| {
        for url in [format!("{base}/payments/mcp"), stack.envoy.url("/payments/mcp")] {
            let body = format!(
                r#"{{"jsonrpc":"2.0","id":{id},"method":"tools/call","params":{{"name":"read_note"}}}}"#
            );
            let reply = Reply::to(client::post(&http, &url, &[AS_USER]).body(body)).await;
            assert_eq!((reply.status, counts.calls.swap(0, SeqCst)), (status, 1), "{url} {id}");
        }
    };
    call_both(1, 200).await;
    until("each connection is closed or too old", async || counts.fresh.load(SeqCst) == 0).await;
    call_both(2, 200).await;
    call_both(13, 503).await;
}
