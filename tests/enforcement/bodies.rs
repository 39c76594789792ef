//! No byte of a refused body reaches the server, however it is sent, and an allowed one arrives whole.

use bytes::Bytes;
use http::{HeaderMap, Request, Version};
use http_body_util::BodyExt;
use http_body_util::channel::{Channel, Sender};
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use serde_json::json;
use tokio::net::TcpStream;
use tokio::task::JoinHandle;
use toolgate_tests::client::{self, Reply, call, post, request};
use toolgate_tests::manifests::{AS_USER, grant, server, session};
use toolgate_tests::stack::Stack;
use toolgate_tests::until;

const NOTES: &str = "team/notes";
const RECEIVED: &str = "http.mcp.downstream_cx_rx_bytes_total";

/// A call whose tool is named only at its very end.
fn padded(tool: &str, size: usize) -> String {
    format!(
        r#"{{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{{"arguments":{{"text":"{}"}},"name":"{tool}"}}}}"#,
        "x".repeat(size)
    )
}

/// A request with no content length, whose body the caller sends piece by piece.
struct Upload {
    body: Sender<Bytes>,
    reply: JoinHandle<String>,
}

impl Upload {
    async fn start(stack: &Stack, version: Version) -> Self {
        let io = TokioIo::new(TcpStream::connect(stack.envoy.address).await.unwrap());
        let (body, channel) = Channel::<Bytes>::new(4);
        let uri = if version == Version::HTTP_2 { stack.url(NOTES) } else { format!("/{NOTES}/mcp") };
        let request = Request::post(uri)
            .header("host", stack.envoy.address.to_string())
            .header("content-type", "application/json");
        let request = request
            .header(AS_USER.0, AS_USER.1)
            .header("x-mcp-agent-session", "s")
            .header("trailer", "x-end, x-mcp-team-id")
            .body(channel)
            .unwrap();
        let reply = tokio::spawn(async move {
            let response = if version == Version::HTTP_2 {
                let (mut sender, connection) = http2::handshake(TokioExecutor::new(), io).await.unwrap();
                tokio::spawn(connection);
                sender.send_request(request).await
            } else {
                let (mut sender, connection) = http1::handshake(io).await.unwrap();
                tokio::spawn(connection);
                sender.send_request(request).await
            };
            let (head, body) = response.unwrap().into_parts();
            _ = body.collect().await;
            Reply { status: head.status.as_u16(), headers: head.headers, body: String::new() }.outcome()
        });
        Self { body, reply }
    }

    /// Returns once Envoy has read the piece, so that each is a callback of its own.
    async fn send(&mut self, stack: &Stack, piece: &[u8]) {
        let before = stack.envoy.stat(RECEIVED).await;
        self.body.send_data(Bytes::copy_from_slice(piece)).await.unwrap();
        until("Envoy has read the piece", async || {
            stack.envoy.stat(RECEIVED).await >= before + piece.len() as u64
        })
        .await;
    }

    async fn finish(mut self, trailers: bool) -> String {
        if trailers {
            let names = ["x-end", "x-mcp-team-id"].map(|name| (name.parse().unwrap(), "1".parse().unwrap()));
            self.body.send_trailers(HeaderMap::from_iter(names)).await.unwrap();
        }
        drop(self.body);
        self.reply.await.unwrap()
    }
}

async fn bodies_are_judged_whole(buffered: bool) {
    let policy = |revoked| {
        [
            server(NOTES, json!({})),
            grant(NOTES, "g", json!({})),
            session(NOTES, "s", json!({"revoked": revoked})),
        ]
    };
    let objects = policy(false);
    let stack = Stack::start_with(&objects, &[], |config| {
        config.manager()["http_protocol_options"] = json!({"enable_trailers": true});
        config.clusters()[1]["http2_protocol_options"] = json!({});
        if !buffered {
            config.without_buffer();
        }
    });
    let stack = stack.await;
    let nothing_got_through = |what: &str| {
        let seen = stack.upstream.take();
        assert!(seen.iter().all(|seen| seen.body.is_empty()) && (!buffered || seen.is_empty()), "{what}");
    };
    // It follows each refusal, on the connection to the server that a leak would have used.
    let next_request_works = async |client: &reqwest::Client| {
        assert_eq!(
            Reply::to(post(client, &stack.url(NOTES), &[AS_USER]).body(call("read_note").to_string()))
                .await
                .outcome(),
            "200"
        );
        let seen: Vec<_> = stack.upstream.take().into_iter().map(|seen| seen.body).collect();
        assert!(!buffered || seen.len() == 1);
        assert_eq!(seen.concat(), call("read_note").to_string().as_bytes());
    };

    for (version, client) in [(Version::HTTP_11, client::http1()), (Version::HTTP_2, client::http2())] {
        let send =
            async |body: Vec<u8>| Reply::to(post(&client, &stack.url(NOTES), &[AS_USER]).body(body)).await;
        for (size, pieces, trailers) in [
            (10, 1, false),
            (10, 1, true),
            (10, 12, false),
            (200_000, 3, true),
            (3 << 20, 3, false),
            (3 << 20, 2, true),
        ] {
            for (tool, outcome) in [("drop_notes", "403 side_effect_not_allowed"), ("read_note", "200")] {
                let what =
                    format!("{tool} over {version:?}, {size} bytes in {pieces} pieces, trailers {trailers}");
                let (body, mut upload) = (padded(tool, size), Upload::start(&stack, version).await);
                for piece in body.as_bytes().chunks(body.len().div_ceil(pieces)) {
                    upload.send(&stack, piece).await;
                }
                assert_eq!(upload.finish(trailers).await, outcome, "{what}");
                if outcome == "200" {
                    let seen = stack.upstream.take().pop().unwrap();
                    assert!(seen.body == body.as_bytes(), "{what}");
                    assert_eq!(
                        (seen.trailers.contains_key("x-end"), seen.trailers.contains_key("x-mcp-team-id")),
                        (trailers, false),
                        "{what}"
                    );
                } else {
                    nothing_got_through(&what);
                    next_request_works(&client).await;
                }
            }
        }

        let large = padded("read_note", 3 << 20);
        assert_eq!(send(large.clone().into()).await.outcome(), "200");
        assert!(stack.upstream.take().pop().unwrap().body == large.as_bytes());

        let deep = format!("{}{}", "[".repeat(200), "]".repeat(200));
        for (body, status, cause) in [
            (b"".to_vec(), 400, "malformed"),
            (b"{\"jsonrpc\":".to_vec(), 400, "malformed"),
            (b"\xff\xfe{\0}\0".to_vec(), 400, "UTF-8"),
            (
                [call("read_note").to_string(), call("drop_notes").to_string()].concat().into(),
                400,
                "trailing data",
            ),
            (request("tools/call", json!({"name": ["read_note"]})).to_string().into(), 400, "params.name"),
            (padded("read_note", 0).replace(r#""""#, &deep).into(), 400, "limit of 128"),
            (padded("drop_notes", 3 << 20).into(), 403, "side effect"),
        ] {
            let reply = send(body).await;
            assert_eq!(reply.status, status, "{cause}");
            assert!(reply.json()["error"]["message"].as_str().unwrap().contains(cause), "{reply:?}");
            nothing_got_through(cause);
            next_request_works(&client).await;
        }

        // With no length declared, the limit is found only as the body comes.
        let mut upload = Upload::start(&stack, version).await;
        upload.send(&stack, &padded("read_note", 4 << 20).as_bytes()[..(4 << 20) + 1]).await;
        assert_eq!(upload.reply.await.unwrap(), "413 rpc_inspection_failed");
        nothing_got_through("a body past the limit");
        next_request_works(&client).await;
    }

    // A body that was begun before a revocation is judged by the policy at its end.
    let (body, mut upload) = (padded("read_note", 10), Upload::start(&stack, Version::HTTP_11).await);
    upload.send(&stack, &body.as_bytes()[..20]).await;
    stack.set_policy(&policy(true)).await;
    upload.send(&stack, &body.as_bytes()[20..]).await;
    assert_eq!(upload.finish(false).await, "401 session_revoked");
    nothing_got_through("a revocation in mid-body");

    // What the headers alone refuse never reaches the server, buffer filter or not.
    let reply = stack.send(NOTES, &[], call("read_note")).await;
    assert_eq!(
        (reply.outcome(), &reply.json()["id"]),
        ("401 missing_identity".into(), &json!(buffered.then_some(1)))
    );
    next_request_works(&client::http1()).await;
}

#[tokio::test]
async fn behind_the_buffer_filter_nothing_of_a_refused_request_reaches_the_server() {
    bodies_are_judged_whole(true).await;
}

#[tokio::test]
async fn without_the_buffer_filter_no_byte_of_a_refused_body_reaches_the_server() {
    bodies_are_judged_whole(false).await;
}
