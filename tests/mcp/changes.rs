//! A client is told on its open stream when the policy changes its lists.

use std::sync::Mutex;

use bytes::Bytes;
use http_body_util::channel::Sender;
use serde_json::{Value, json};
use toolgate_tests::client::{self, request};
use toolgate_tests::manifests::{AS_USER, grant};
use toolgate_tests::stack::Stack;
use toolgate_tests::upstream::{streamed, whole};

use crate::notes::{JSON, NOTES, SSE, event, notes};

const KEEP_ALIVE: &str = ": ping\n\n";
const WATCHED: &str = "team/watched";

#[tokio::test]
async fn a_change_to_a_list_is_advertised_and_told() {
    let stack = Stack::start(&policy(&[])).await;
    cases!(&stack => the_capability_is_advertised_only_where_it_will_be_used, each_stream_is_told_of_its_callers_changes);
}

fn policy(more: &[Value]) -> Vec<Value> {
    [&notes(NOTES, json!({})), &notes(WATCHED, json!({"policy": {"mode": "observe"}})), more].concat()
}

fn result(capabilities: &str) -> String {
    format!(r#"{{"jsonrpc":"2.0","id":1,"result":{{"x":1.10,"capabilities":{capabilities}}}}}"#)
}

async fn the_capability_is_advertised_only_where_it_will_be_used(stack: &Stack) {
    let silent = r#"{"tools":{ },"prompts":{"listChanged":false},"logging":{}}"#;
    let telling = r#"{"tools":{"listChanged":true },"prompts":{"listChanged":true},"logging":{}}"#;
    let subscribable = r#"{"resources":{"subscribe":true}}"#;
    for (server, method, has_session, sent, expected) in [
        (NOTES, "initialize", true, silent, telling),
        (NOTES, "initialize", false, silent, silent),
        (WATCHED, "initialize", true, silent, silent),
        (NOTES, "server/discover", false, silent, silent),
        (
            NOTES,
            "server/discover",
            false,
            subscribable,
            r#"{"resources":{"listChanged":true,"subscribe":true}}"#,
        ),
    ] {
        for (media, frame) in [(JSON, str::to_owned as fn(&str) -> String), (SSE, event)] {
            stack.upstream.answer(move |_| {
                let mut response = whole(media, frame(&result(sent)));
                if has_session {
                    response.headers_mut().insert("mcp-session-id", "s-1".parse().unwrap());
                }
                response
            });
            let reply = stack.send(server, &[AS_USER], request(method, json!({}))).await;
            assert_eq!(reply.body, frame(&result(expected)), "{server} {method} {media}");
        }
    }
}

struct Stream {
    server: Sender<Bytes>,
    client: reqwest::Response,
}

impl Stream {
    async fn open(stack: &Stack, request: reqwest::RequestBuilder) -> Self {
        let (server, response) = streamed(SSE);
        let response = Mutex::new(Some(response));
        stack.upstream.answer(move |_| response.lock().unwrap().take().unwrap());
        Self { server, client: request.header(AS_USER.0, AS_USER.1).send().await.unwrap() }
    }

    /// The messages that the client gets for what the server sends. A second comment marks their end.
    async fn messages_for(&mut self, sent: &str) -> Vec<Value> {
        let mut got = String::new();
        for (sent, mark) in [(format!("{sent}: first\n"), ": first\n"), (": last\n".to_owned(), ": last\n")] {
            self.server.send_data(sent.into()).await.unwrap();
            while !got.contains(mark) {
                got += std::str::from_utf8(&self.client.chunk().await.unwrap().unwrap()).unwrap();
            }
        }
        got.lines().filter_map(|line| serde_json::from_str(line.strip_prefix("data: ")?).ok()).collect()
    }
}

async fn each_stream_is_told_of_its_callers_changes(stack: &Stack) {
    let (http, url) = (client::http1(), stack.url(NOTES));
    let mut get = Stream::open(stack, http.get(&url)).await;
    // Over HTTP+SSE, the reply to `initialize` comes on this stream.
    let advertised = get.messages_for(&event(&result(r#"{"tools":{}}"#))).await;
    assert_eq!(advertised[0]["result"]["capabilities"], json!({"tools": {"listChanged": true}}));

    let wanted = json!({"notifications": {"toolsListChanged": true}});
    let mut listen = Stream::open(
        stack,
        client::post(&http, &url, &[]).json(&request("subscriptions/listen", wanted.clone())),
    )
    .await;
    let agreement = json!({"jsonrpc": "2.0", "method": "notifications/subscriptions/acknowledged", "params": {"notifications": {}}});
    assert_eq!(listen.messages_for(&event(&agreement.to_string())).await[0]["params"], wanted);

    let rule = |list: &str, key: &str, name: &str, decision: &str| json!({"allowedSideEffects": [], list: [{key: name, "decision": decision}]});
    let steps = [
        (
            json!({"subject": {"humanID": "user-2@example.test"}, "allowedSideEffects": ["read", "destructive"]}),
            &[][..],
        ),
        (rule("toolRules", "name", "read_note", "deny"), &["tools"]),
        (rule("promptRules", "name", "summary", "deny"), &["prompts"]),
        (rule("resourceRules", "uri", "file:///public/old/*", "deny"), &["resources"]),
    ];
    let mut grants = Vec::new();
    for (spec, changed) in steps {
        grants.push(grant(NOTES, &format!("step-{}", grants.len()), spec.clone()));
        stack.set_policy(&policy(&grants)).await;
        let notification =
            |word: &&str| json!({"jsonrpc": "2.0", "method": format!("notifications/{word}/list_changed")});
        let mut expected: Vec<_> = changed.iter().map(notification).collect();
        assert_eq!(get.messages_for(KEEP_ALIVE).await, expected, "{spec}");
        expected.retain(|_| changed == ["tools"]);
        expected
            .iter_mut()
            .for_each(|one| one["params"] = json!({"_meta": {"io.modelcontextprotocol/subscriptionId": 1}}));
        assert_eq!(listen.messages_for(KEEP_ALIVE).await, expected, "{spec}");
    }
}
