//! Replies: a list keeps only what the caller could use, and all else stays as it was.

use std::io::Write;
use std::sync::Mutex;

use flate2::Compression;
use flate2::write::GzEncoder;
use http::HeaderMap;
use serde_json::{Value, json};
use toolgate_resources::types::Kind;
use toolgate_tests::client::{self, Reply, request};
use toolgate_tests::manifests::{AS_USER, grant, object, server};
use toolgate_tests::stack::Stack;
use toolgate_tests::upstream::{streamed, whole};

use crate::notes::{FILTERED, JSON, LIST, LOG, NOTES, READ, SSE, TOOLS, event, judging_only_calls, notes};

const LIMIT: usize = 16 << 20;
const MANY: usize = 5000;

#[tokio::test]
async fn lists_show_only_what_the_caller_may_use() {
    let effect = |number| if number % 3 == 1 { "read" } else { "write" };
    let tools =
        Value::from_iter((0..MANY).map(|n| json!({"name": format!("tool-{n}"), "sideEffect": effect(n)})));
    let viewer = json!({"kind": "ClusterPlatformRole", "name": "viewer"});
    let objects = [
        notes(NOTES, json!({})),
        notes("team/h2", json!({})),
        notes("team/many", json!({"tools": tools})),
        notes("team/watched", json!({"policy": {"mode": "observe"}})),
        judging_only_calls("team/calls"),
        costly("team/costly", "tool.matches('^r[a-z]+:[0-9]+$')"),
        costly("team/dear", "tool.matches('^r[a-z]+:[0-9]{1,100}$')"),
        vec![
            server("team/viewed", json!({})),
            object(
                Kind::Binding,
                "team/viewers",
                json!({"bindings": [{"roleRef": viewer, "from": [{"authenticated": true}]}]}),
            ),
            object(
                Kind::Policy,
                "team/viewed",
                json!({"targetRef": {"name": "viewed"}, "bindings": [{"roleRef": viewer}]}),
            ),
        ],
    ];
    let stack = Stack::start_with(&objects.concat(), &[], |config| {
        let mut cluster = config.clusters().last().unwrap().clone();
        cluster["name"] = json!("h2");
        cluster["typed_extension_protocol_options"] = json!({"envoy.extensions.upstreams.http.v3.HttpProtocolOptions": {
            "@type": "type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions",
            "explicit_http_config": {"http2_protocol_options": {}},
        }});
        config.clusters().push(cluster);
        let route = config.routes().iter_mut().find(|route| route["match"]["prefix"] == "/team/h2/").unwrap();
        route["route"]["cluster"] = json!("h2");
    })
    .await;
    cases!(&stack =>
        each_kind_of_list_is_filtered_by_its_rules,
        all_but_the_hidden_items_keep_their_bytes,
        a_long_list_under_a_condition_is_whole_or_an_error,
        a_flood_of_bad_events_is_not_multiplied,
        a_list_is_filtered_under_any_label_and_status,
        an_event_cut_at_any_byte_arrives_whole,
        a_list_is_asked_for_uncompressed_and_refused_if_it_is_not,
        a_list_that_cannot_be_read_becomes_an_error,
        a_list_past_the_limit_becomes_an_error,
        five_thousand_tools_are_filtered,
        a_reply_that_ends_in_trailers_is_filtered_or_cut_off,
        the_reply_to_a_call_is_untouched,
        observing_or_judging_only_calls_filters_nothing,
        a_viewer_sees_tools_that_it_cannot_call,
    );
}

/// What the user gets for `request` when the server answers with `body`.
async fn through(stack: &Stack, server: &str, request: &str, label: &'static str, body: &str) -> Reply {
    let body = bytes::Bytes::from(body.to_owned());
    stack.upstream.answer(move |_| whole(label, body.clone()));
    stack.send(server, &[AS_USER], request).await
}

fn result(members: &str) -> String {
    format!(r#"{{"jsonrpc":"2.0","id":7,"result":{{{members}}}}}"#)
}

/// A message in each of its two forms.
fn forms(message: &str) -> [(&'static str, String); 2] {
    [(JSON, message.to_owned()), (SSE, event(message))]
}

/// The reply is one error for the list request, and nothing else.
fn assert_error(reply: &Reply, cause: &str) {
    let text = reply.body.strip_prefix("event: message\ndata: ").unwrap_or(&reply.body);
    let message = format!("rpc_inspection_failed: The server's reply cannot be filtered: {cause}");
    let json: Value = serde_json::from_str(text).unwrap_or_else(|_| panic!("{cause}: {text:.300}"));
    assert!(
        json["error"]["message"].as_str().unwrap_or_default().starts_with(&message),
        "{cause}: {text:.300}"
    );
    assert_eq!((&json["id"], &json["error"]["code"], json.get("result")), (&json!(7), &json!(-32603), None));
    assert!(!text.contains("drop_notes"));
}

async fn each_kind_of_list_is_filtered_by_its_rules(stack: &Stack) {
    for (method, member, key, shown, hidden) in [
        ("tools/list", "tools", "name", vec!["read_note"], vec!["drop_notes", "undeclared"]),
        ("prompts/list", "prompts", "name", vec!["summary"], vec!["layoffs", "other"]),
        (
            "resources/list",
            "resources",
            "uri",
            vec!["file:///public/a", "memo://today"],
            vec!["file:///hr/a", "file:///public/drafts/a", "db://notes/../hr"],
        ),
        (
            "resources/templates/list",
            "resourceTemplates",
            "uriTemplate",
            vec!["db://notes/{id}", "file:///{path}", "memo://{day}"],
            vec!["db://hr/{id}", "file:///public/drafts/{name}"],
        ),
    ] {
        let list = |names: &[&str]| {
            result(&format!(
                r#""{member}":{}"#,
                Value::from_iter(names.iter().map(|name| json!({key: name})))
            ))
        };
        let (all, request) =
            (list(&[&hidden[..], &shown, &hidden].concat()), request(method, json!({})).to_string());
        for ((label, sent), (_, expected)) in forms(&all).into_iter().zip(forms(&list(&shown))) {
            assert_eq!(through(stack, NOTES, &request, label, &sent).await.body, expected);
        }
    }
}

async fn all_but_the_hidden_items_keep_their_bytes(stack: &Stack) {
    // `«` and `»` enclose what is cut.
    let odd_item =
        r#"{ "x": 1.0E2, "name" : "re\u0061d_note", "inputSchema":{"tools":[{"name":"drop_notes"}]} }"#;
    let tools = result(r#""tools":[{"name":"read_note"}«,{"name":"drop_notes"}»]"#);
    for (label, marked) in [
        (JSON, result(r#""tools":[«{"name":"drop_notes"}»],"nextCursor":"p2","x-acme":[1.50]"#)),
        (
            JSON,
            result(&format!("\"tools\": [\n «{{\"name\":\"\\u0064rop_notes\"}},\n »{odd_item}\n]")) + "\n",
        ),
        (JSON, result(r#""tools":[«{"name":"drop_notes"}»],"Tools":[«{"name":"drop_notes"}»]"#)),
        (JSON, result(r#""resource_templates":[«{"uri_template":"db://hr/{id}"}»]"#)),
        (JSON, result(r#""tools":null"#)),
        (JSON, r#"{"jsonrpc":"2.0","id":7,"error":{"code":-32601,"message":"no tools"}}"#.to_owned()),
        (JSON, format!(r#"[{{"jsonrpc":"2.0","id":8,"result":{{"content":[]}}}},{tools}]"#)),
        (SSE, event(LOG) + &event(&tools)),
        (
            SSE,
            format!(
                "id: 0\r\ndata:\r\n\r\n: hello\r\nretry: 5\r\nid: 1\r\ndata: {tools}\r\nevent: message\r\n\r\n"
            ),
        ),
        (SSE, format!("id: 1\rdata: {tools}\r\r")),
        (SSE, event(&tools.replace(r#""result""#, "\ndata: \"result\""))),
    ] {
        let expected: String = marked.split(['«', '»']).step_by(2).collect();
        assert_eq!(through(stack, NOTES, LIST, label, &marked.replace(['«', '»'], "")).await.body, expected);
    }
    let scoped = |scope, items| result(&format!(r#""cacheScope":"{scope}","tools":[{items}],"ttlMs":60000"#));
    let read = r#"{"name":"read_note"}"#;
    for items in [read, r#"{"name":"read_note"},{"name":"drop_notes"}"#] {
        assert_eq!(
            through(stack, NOTES, LIST, JSON, &scoped("public", items)).await.body,
            scoped("private", read)
        );
    }
    let batch = through(stack, NOTES, &format!("[{READ},{LIST}]"), JSON, &format!("[{TOOLS}]")).await;
    assert_eq!(batch.body, format!("[{FILTERED}]"));
}

async fn a_list_is_filtered_under_any_label_and_status(stack: &Stack) {
    let labels = [JSON, SSE, "Text/Event-Stream; charset=utf-8", "text/html"];
    let replies = labels.map(|label| (200, label)).into_iter().chain([(201, "text/html"), (500, JSON)]);
    for (status, label) in replies {
        for ((_, sent), (_, expected)) in forms(TOOLS).into_iter().zip(forms(FILTERED)) {
            stack.upstream.answer(move |_| {
                let mut response = whole(label, sent.clone());
                *response.status_mut() = status.try_into().unwrap();
                response
            });
            let reply = stack.send(NOTES, &[AS_USER], LIST).await;
            assert_eq!((reply.status, reply.body), (status, expected), "{label}");
        }
    }
}

async fn an_event_cut_at_any_byte_arrives_whole(stack: &Stack) {
    let sent = event(TOOLS);
    for cut in 1..sent.len() {
        let (mut sender, mut response) = streamed(SSE);
        response.headers_mut().insert("content-length", sent.len().into());
        sender.send_data(sent[..cut].to_owned().into()).await.unwrap();
        let response = Mutex::new(Some(response));
        stack.upstream.answer(move |_| response.lock().unwrap().take().unwrap());
        // The first part travels with the headers, so it has been through the filter before the second is sent.
        let reply =
            client::post(&client::http1(), &stack.url(NOTES), &[AS_USER]).body(LIST).send().await.unwrap();
        sender.send_data(sent[cut..].to_owned().into()).await.unwrap();
        assert_eq!(reply.content_length(), None);
        assert_eq!(reply.text().await.unwrap(), event(FILTERED), "cut at {cut}");
    }
}

async fn a_list_is_asked_for_uncompressed_and_refused_if_it_is_not(stack: &Stack) {
    let gzips = |always: bool| {
        stack.upstream.answer(move |seen| {
            if !always && !seen.header("accept-encoding").unwrap().contains("gzip") {
                return whole(JSON, TOOLS);
            }
            let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
            encoder.write_all(TOOLS.as_bytes()).unwrap();
            let mut response = whole(JSON, encoder.finish().unwrap());
            response.headers_mut().insert("content-encoding", "gzip".try_into().unwrap());
            response
        });
    };
    let accepts = [AS_USER, ("accept-encoding", "gzip, br")];
    let routed = |method| [accepts[0], accepts[1], ("mcp-method", method)];
    let listen = request("subscriptions/listen", json!({"notifications": {}}));
    gzips(false);
    assert_eq!(stack.send(NOTES, &accepts, LIST).await.body, FILTERED);
    assert_eq!(stack.send(NOTES, &routed("tools/list"), LIST).await.body, FILTERED);
    assert_eq!(stack.send(NOTES, &routed("subscriptions/listen"), listen).await.body, FILTERED);
    assert_eq!(stack.send(NOTES, &routed("tools/call"), READ).await.header("content-encoding"), "gzip");
    gzips(true);
    let reply = stack.send(NOTES, &accepts, LIST).await;
    assert_eq!((&*reply.outcome(), reply.header("content-encoding")), ("502 rpc_inspection_failed", ""));
    assert_error(&reply, "it is compressed");
}

async fn a_list_that_cannot_be_read_becomes_an_error(stack: &Stack) {
    let item = |item: &str| result(&format!(r#""tools":[{{"name":"drop_notes"}},{item}]"#));
    let nameless = "an item does not have exactly one string `name`";
    for (message, cause) in [
        (item(r#"{"name":"read_note","x":NaN}"#), "the JSON is malformed"),
        (
            item(&format!(r#"{{"name":"read_note","x":{}{}}}"#, "[".repeat(200), "]".repeat(200))),
            "the JSON is nested",
        ),
        (item(r#""drop_notes""#), nameless),
        (item(r#"{"title":"drop_notes"}"#), nameless),
        (item(r#"{"name":"drop_notes","name":"read_note"}"#), nameless),
        (item(r#"{"name":"read_note","Name":"drop_notes"}"#), nameless),
        (result(r#""tools":{"drop_notes":{}}"#), "`tools` is not an array"),
        (json!({"id": 7, "result": [{"name": "drop_notes"}]}).to_string(), "its result is not an object"),
        (json!({"id": 7, "result": TOOLS}).to_string(), "its result is not an object"),
        (TOOLS.strip_suffix("]}}").unwrap().to_owned(), "the JSON is"),
    ] {
        for (label, sent) in forms(&message) {
            assert_error(&through(stack, NOTES, LIST, label, &sent).await, cause);
        }
    }
    for (label, sent, cause) in [
        ("text/html", "<p>drop_notes</p>".to_owned(), "it is neither JSON nor an event stream"),
        (SSE, event("drop_notes"), "it is not a JSON-RPC message"),
        (SSE, format!("Data: {TOOLS}\n\n"), "it has JSON outside an event's data"),
    ] {
        assert_error(&through(stack, NOTES, LIST, label, &sent).await, cause);
    }
}

async fn a_list_past_the_limit_becomes_an_error(stack: &Stack) {
    let padded =
        |message: &str, by: usize| message.replace("]}}", &format!(r#"],"x":"{}"}}}}"#, "a".repeat(by)));
    for (form, (label, empty)) in forms(&padded(TOOLS, 0)).into_iter().enumerate() {
        let (room, body) = (LIMIT - empty.len(), |message, by| forms(&padded(message, by))[form].1.clone());
        let reply = through(stack, NOTES, LIST, label, &body(TOOLS, room)).await;
        assert!(reply.body == body(FILTERED, room), "{label}: {:.300}", reply.body);
        let reply = through(stack, NOTES, LIST, label, &body(TOOLS, room + 1)).await;
        assert_error(&reply, "it is larger than the limit of 16 MiB");
    }
}

async fn five_thousand_tools_are_filtered(stack: &Stack) {
    let list = |numbers: &mut dyn Iterator<Item = usize>| {
        let tool =
            |n| json!({"name": format!("tool-{n}"), "description": "é\"]}".repeat(100), "inputSchema": {}});
        result(&format!(r#""tools":{}"#, Value::from_iter(numbers.map(tool))))
    };
    let (all, readable) = (list(&mut (0..MANY)), list(&mut (1..MANY).step_by(3)));
    for ((label, sent), (_, expected)) in forms(&all).into_iter().zip(forms(&readable)) {
        let reply = through(stack, "team/many", LIST, label, &sent).await;
        assert!(reply.body == expected, "{label}: {:.300}", reply.body);
    }
}

async fn a_reply_that_ends_in_trailers_is_filtered_or_cut_off(stack: &Stack) {
    for (label, sent, expected) in [
        (JSON, TOOLS.to_owned(), Some(FILTERED.to_owned())),
        (SSE, event(TOOLS), Some(event(FILTERED))),
        (JSON, TOOLS.strip_suffix('}').unwrap().to_owned(), None),
        (SSE, format!("data: {TOOLS}\n"), None),
    ] {
        let (mut sender, response) = streamed(label);
        let response = Mutex::new(Some(response));
        stack.upstream.answer(move |_| response.lock().unwrap().take().unwrap());
        let request = client::post(&client::http2(), &stack.url("team/h2"), &[AS_USER]).body(LIST);
        let mut reply = request.send().await.unwrap();
        sender.send_data(sent.into()).await.unwrap();
        let trailers = HeaderMap::from_iter([(http::header::SERVER, "notes".try_into().unwrap())]);
        sender.send_trailers(trailers).await.unwrap();
        drop(sender);
        match expected {
            Some(expected) => assert_eq!(reply.text().await.unwrap(), expected),
            None => assert!(!reply.chunk().await.unwrap_err().is_timeout()),
        }
    }
}

async fn the_reply_to_a_call_is_untouched(stack: &Stack) {
    let large = result(&format!(r#""content":[{{"type":"text","text":"{}"}}]"#, "a".repeat(LIMIT + 1)));
    for (label, sent) in [TOOLS, "{not JSON", &large].into_iter().flat_map(forms) {
        let reply = through(stack, NOTES, READ, label, &sent).await;
        assert!(reply.body == sent, "{label}: {:.300}", reply.body);
        assert_eq!(reply.header("content-length"), sent.len().to_string());
    }
}

async fn observing_or_judging_only_calls_filters_nothing(stack: &Stack) {
    let public = TOOLS.replace("]}}", r#"],"cacheScope":"public"}}"#);
    for server in ["team/watched", "team/calls"] {
        for (label, sent) in [&public, "{not JSON"].into_iter().flat_map(forms) {
            assert_eq!(through(stack, server, LIST, label, &sent).await.body, sent, "{server}");
            let get = client::http1().get(stack.url(server)).header(AS_USER.0, AS_USER.1);
            assert_eq!(Reply::to(get).await.body, sent, "{server}");
        }
    }
}

async fn a_viewer_sees_tools_that_it_cannot_call(stack: &Stack) {
    assert_eq!(through(stack, "team/viewed", LIST, JSON, TOOLS).await.body, TOOLS);
    assert_eq!(stack.send("team/viewed", &[AS_USER], READ).await.outcome(), "403 tool_not_granted");
}

fn costly(id: &str, when: &str) -> Vec<Value> {
    vec![server(id, json!({})), grant(id, &id.replace('/', "-"), json!({"when": when}))]
}

async fn a_long_list_under_a_condition_is_whole_or_an_error(stack: &Stack) {
    let resources = Value::from_iter((0..MANY).map(|n| json!({"uri": format!("res:{n:08}")})));
    let list = json!({"jsonrpc": "2.0", "id": 1, "result": {"resources": resources}});
    let body = list.to_string();
    stack.upstream.answer(move |_| whole(JSON, body.clone()));
    let ask =
        async |server| stack.send(server, &[AS_USER], request("resources/list", json!({}))).await.json();
    assert!(ask("team/costly").await == list);
    let error = ask("team/dear").await;
    assert!(error["error"]["message"].as_str().unwrap().contains("budget") && error.get("result").is_none());
}

async fn a_flood_of_bad_events_is_not_multiplied(stack: &Stack) {
    stack.upstream.answer(|_| whole(SSE, ":\n".to_owned() + &"{\n\n".repeat(3000)));
    let batch = Value::from_iter(
        (0..100).map(|n| json!({"jsonrpc": "2.0", "id": format!("{n:08000}"), "method": "tools/list"})),
    );
    let reply = stack.send(NOTES, &[AS_USER], &batch).await;
    assert_eq!(reply.body.matches("data:").count(), 100);
    assert!(reply.body.len() < 2 * batch.to_string().len());
}
