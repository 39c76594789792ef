//! Requests that the filter and a server could read differently, and HTTP that is not MCP.

use http::Method;
use serde_json::json;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use toolgate_tests::client::{self, Reply};
use toolgate_tests::manifests::{AS_USER, USER};
use toolgate_tests::stack::Stack;

use crate::notes::{DROP, JSON, NOTES, READ, judged, notes, outcome};

#[tokio::test]
async fn only_what_has_one_reading_is_forwarded() {
    let stack = Stack::start_with(&notes(NOTES, json!({})), &[], |config| {
        // As meshes do, so that it is the filter that has to refuse them.
        config.manager()["upgrade_configs"] =
            json!([{"upgrade_type": "websocket"}, {"upgrade_type": "CONNECT"}]);
        let tunnel = config.route("/tunnel", "upstream", Some(NOTES));
        (tunnel["match"], tunnel["route"]) = (json!({"connect_matcher": {}}), json!({"cluster": "upstream"}));
    })
    .await;
    cases!(&stack =>
        a_doubtful_body_is_refused_with_its_cause,
        each_limit_admits_its_own_size_and_no_more,
        an_unusual_body_is_judged_by_its_meaning_and_keeps_its_bytes,
        only_plain_json_in_utf8_is_read,
        a_body_is_judged_at_any_path,
        other_http_methods_and_bodies_without_post_are_refused,
        upgrades_and_tunnels_are_refused,
        a_browser_gets_its_preflight_and_can_read_a_refusal,
    );
}

fn message(method: &str, params: &str) -> String {
    format!(r#"{{"jsonrpc":"2.0","id":1,"method":"{method}","params":{params}}}"#)
}

fn call(params: &str) -> String {
    message("tools/call", params)
}

fn listen(notifications: &str) -> String {
    message("subscriptions/listen", &format!(r#"{{"notifications":{notifications}}}"#))
}

fn complete(reference: &str) -> String {
    message("completion/complete", &format!(r#"{{"ref":{reference}}}"#))
}

async fn a_doubtful_body_is_refused_with_its_cause(stack: &Stack) {
    let with = |member: &str| READ.replacen(r#""params""#, &format!(r#"{member},"params""#), 1);
    for (body, code, cause) in [
        (call(r#"{"name":"read_note","Name":"drop_notes"}"#), -32600, "by case"),
        (call(r#"{"name":"drop_notes","name":"read_note"}"#), -32600, "duplicate key"),
        (call(r#"{"n\u0061me":"drop_notes","name":"read_note"}"#), -32600, "duplicate key"),
        (call(r#"{"name":"read_note","argumentſ":{}}"#), -32600, "by case"),
        (call(r#"{"name":"read_note","x":1,"X":2}"#), -32600, "by case"),
        (call(r#"{"name\u0000":"drop_notes","name":"read_note"}"#), -32600, "U+0000"),
        (call(r#"{"name":"drop_notes\u0000"}"#), -32602, "U+0000"),
        (call(r#"{"name":["read_note"]}"#), -32602, "params.name must be a string"),
        (call(r#"{"name":"read_note\ud800"}"#), -32602, "params.name must be a string"),
        (call(r#"["drop_notes"]"#), -32602, "params.name must be a string"),
        (call(r#"{"name":"read_note",}"#), -32700, "malformed"),
        (call(r#"{"name":"read_note"/*,"name":"drop_notes"*/}"#), -32700, "malformed"),
        (with(r#""method":"ping""#), -32600, "duplicate key"),
        (with(r#""METHOD":"ping""#), -32600, "by case"),
        (with(r#""params":{"name":"drop_notes"}"#), -32600, "duplicate key"),
        (with(r#""paramſ":{"name":"drop_notes"}"#), -32600, "by case"),
        (with(r#""result":{}"#), -32600, "either a method"),
        (READ.replace(r#""tools/call""#, r#"["tools/call"]"#), -32600, "method must be a string"),
        (READ.replace("2.0", "1.0"), -32600, "jsonrpc"),
        (READ.replace(":8", ":{}"), -32600, "An id must be"),
        (format!("{READ}\n{DROP}"), -32700, "trailing data"),
        (format!("\u{feff}{READ}"), -32700, "malformed"),
        (format!("[[{DROP}]]"), -32600, "must be a JSON object"),
        ("[]".to_owned(), -32600, "empty"),
        (String::new(), -32700, "malformed"),
        (message("resources/read", r#"{"uri":"memo://today","URI":"db://hr"}"#), -32600, "by case"),
        (listen(r#"{"resourceSubscriptions":[],"resourcesubscriptions":["db://hr"]}"#), -32600, "by case"),
        (listen(r#"{"resourceSubscriptions":"db://hr"}"#), -32602, "must be an array"),
        (listen(r#"{"resourceSubscriptions":[["db://hr"]]}"#), -32602, "must be a string"),
        (complete(r#"{"type":"ref/prompt","name":"layoffs","name":"summary"}"#), -32600, "duplicate key"),
        (complete(r#"{"type":"ref/prompt","name":"summary","uri":"db://hr"}"#), -32602, "params.ref"),
        (complete(r#"{"type":"ref/resource","name":"layoffs","uri":"memo://today"}"#), -32602, "params.ref"),
        (complete(r#"{"type":"ref/tool","name":"drop_notes"}"#), -32602, "params.ref"),
    ] {
        let reply = judged(stack, NOTES, &[AS_USER], &body).await;
        assert_eq!(reply.outcome(), "400 rpc_inspection_failed", "{body}");
        assert_eq!(reply.json()["error"]["code"], code, "{body}");
        assert!(reply.body.contains(cause), "{body}: {}", reply.body);
    }
    let id_last = r#"{"method":"tools/call","params":{"name":"a","Name":"b"},"jsonrpc":"2.0","id":4}"#;
    assert_eq!(judged(stack, NOTES, &[AS_USER], id_last).await.json()["id"], 4);
}

async fn each_limit_admits_its_own_size_and_no_more(stack: &Stack) {
    type OfSize = fn(usize) -> String;
    let limits: [(usize, u16, OfSize); 4] = [
        (100, 413, |size| format!("[{}]", vec![READ; size].join(","))),
        (128, 400, |size| message("ping", &("[".repeat(size - 1) + &"]".repeat(size - 1)))),
        (1000, 413, |size| listen(&json!({"resourceSubscriptions": vec!["memo://today"; size]}).to_string())),
        (8192, 413, |size| {
            message("resources/read", &format!(r#"{{"uri":"{:a<1$}"}}"#, "db://notes/", size - 2))
        }),
    ];
    for (limit, status, body) in limits {
        assert_eq!(outcome(stack, body(limit)).await, "200", "{limit}");
        let reply = judged(stack, NOTES, &[AS_USER], body(limit + 1)).await;
        assert_eq!(reply.outcome(), format!("{status} rpc_inspection_failed"));
        assert!(reply.body.contains(&format!("limit of {limit}")), "{reply:?}");
    }
}

async fn an_unusual_body_is_judged_by_its_meaning_and_keeps_its_bytes(stack: &Stack) {
    let spelled = |tool: &str| {
        let params = format!(r#"{{"arguments":{{"name":"x","n":1.0E+2}},"n\u0061me" : "{tool}"}}"#);
        format!("\r\n {{\"params\":\t{params}, \"method\":\"tools\\/call\",\"jsonrpc\":\"2.0\",\"id\":1}} \n")
    };
    assert_eq!(outcome(stack, spelled(r"re\u0061d_note")).await, "200");
    assert_eq!(outcome(stack, spelled(r"\u0064rop_notes")).await, "403 side_effect_not_allowed");
}

async fn only_plain_json_in_utf8_is_read(stack: &Stack) {
    const UNREADABLE: &str = "415 rpc_inspection_failed";
    let media = |value| ("content-type", value);
    let utf16: Vec<_> = DROP.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let overlong = [READ.strip_suffix("\"}}").unwrap().as_bytes(), b"\xc0\xa2\"}}"].concat();
    stack.upstream.take();
    for (headers, body, expected) in [
        (vec![media("Application/JSON")], DROP.as_bytes(), "403 side_effect_not_allowed"),
        (vec![media("application/json; charset=UTF-8")], DROP.as_bytes(), "403 side_effect_not_allowed"),
        (vec![media("text/plain")], DROP.as_bytes(), UNREADABLE),
        (vec![], DROP.as_bytes(), UNREADABLE),
        (vec![media("application/json; charset=utf-7")], READ.as_bytes(), UNREADABLE),
        (vec![media(JSON), media("application/x-www-form-urlencoded")], READ.as_bytes(), UNREADABLE),
        (vec![media(JSON), ("content-encoding", "gzip")], READ.as_bytes(), UNREADABLE),
        (
            vec![media(JSON), ("content-encoding", "identity"), ("content-encoding", "br")],
            READ.as_bytes(),
            UNREADABLE,
        ),
        (vec![media(JSON), ("x-http-method-override", "GET")], READ.as_bytes(), "403 method_not_allowed"),
        (vec![media(JSON)], &utf16, "400 rpc_inspection_failed"),
        (vec![media(JSON)], &overlong, "400 rpc_inspection_failed"),
    ] {
        let bare = client::http1().post(stack.url(NOTES)).header(AS_USER.0, USER).body(body.to_vec());
        let request = headers.iter().fold(bare, |request, (name, value)| request.header(*name, *value));
        assert_eq!(Reply::to(request).await.outcome(), expected, "{headers:?}");
        assert!(stack.upstream.take().is_empty(), "{headers:?}");
    }
}

async fn a_body_is_judged_at_any_path(stack: &Stack) {
    for path in ["", "message?sessionId=1", "healthz", ".well-known/oauth-protected-resource"] {
        let reply = client::send(&stack.envoy.url(&format!("/{NOTES}/{path}")), &[AS_USER], DROP).await;
        assert_eq!(reply.outcome(), "403 side_effect_not_allowed", "{path}");
    }
}

async fn other_http_methods_and_bodies_without_post_are_refused(stack: &Stack) {
    stack.upstream.take();
    for client in [client::http1(), client::http2()] {
        let request = |method: Method| client.request(method, stack.url(NOTES)).header(AS_USER.0, USER);
        for method in [Method::PUT, Method::PATCH, Method::HEAD, Method::OPTIONS] {
            assert_eq!(
                Reply::to(request(method.clone())).await.outcome(),
                "405 method_not_allowed",
                "{method}"
            );
        }
        for method in [Method::GET, Method::DELETE, Method::OPTIONS] {
            let from_page = request(method.clone()).header("origin", "https://other.example.test");
            let request = from_page.header("access-control-request-method", "POST").body(READ);
            assert_eq!(Reply::to(request).await.outcome(), "400 rpc_inspection_failed", "{method}");
        }
    }
    let rest = format!("transfer-encoding: chunked\r\n\r\n{:x}\r\n{READ}\r\n0\r\n\r\n", READ.len());
    let head = raw(stack, &format!("GET /{NOTES}/mcp"), &rest).await;
    assert!(head.starts_with("HTTP/1.1 400") && head.contains("rpc_inspection_failed"), "{head}");
    assert!(stack.upstream.take().is_empty());
}

/// Writes the user's request as it is, and returns the head of the reply.
async fn raw(stack: &Stack, line: &str, rest: &str) -> String {
    let mut stream = BufReader::new(TcpStream::connect(stack.envoy.address).await.unwrap());
    let request =
        format!("{line} HTTP/1.1\r\nhost: {}\r\n{}: {USER}\r\n{rest}", stack.upstream.address, AS_USER.0);
    stream.write_all(request.as_bytes()).await.unwrap();
    let mut head = String::new();
    while stream.read_line(&mut head).await.unwrap() > 2 {}
    head
}

async fn upgrades_and_tunnels_are_refused(stack: &Stack) {
    stack.upstream.take();
    for (line, rest) in [
        (format!("GET /{NOTES}/mcp"), "connection: upgrade\r\nupgrade: websocket\r\n\r\n"),
        (format!("CONNECT {}", stack.upstream.address), "\r\n"),
    ] {
        let head = raw(stack, &line, rest).await;
        assert!(head.starts_with("HTTP/1.1 403") && head.contains("method_not_allowed"), "{line}: {head}");
    }
    assert!(stack.upstream.take().is_empty());
    // Java's client offers h2c on every request. Envoy drops the offer, so that is no upgrade.
    let offer = [AS_USER, ("connection", "upgrade"), ("upgrade", "h2c")];
    assert_eq!(judged(stack, NOTES, &offer, READ).await.outcome(), "200");
}

async fn a_browser_gets_its_preflight_and_can_read_a_refusal(stack: &Stack) {
    const PAGE: &str = "https://app.example.test";
    stack.upstream.take();
    // Envoy answers for the origins that it knows, and leaves the others to the server.
    for (origin, forwarded) in [(PAGE, 0), ("https://other.example.test", 1)] {
        let preflight = client::http1().request(Method::OPTIONS, stack.url(NOTES)).header("origin", origin);
        let reply = Reply::to(preflight.header("access-control-request-method", "POST")).await;
        assert_eq!((&*reply.outcome(), stack.upstream.take().len()), ("200", forwarded), "{origin}");
    }
    let reply = judged(stack, NOTES, &[AS_USER, ("origin", PAGE)], DROP).await;
    assert_eq!((reply.status, reply.header("access-control-allow-origin")), (403, PAGE));
    assert!(reply.header("access-control-expose-headers").contains("WWW-Authenticate"), "{reply:?}");
}
