//! Streams that stay open: lists on them are filtered, and they close once the caller may not have them.

use bytes::Bytes;
use http_body_util::channel::Sender;
use serde_json::{Value, json};
use toolgate_tests::client::{self, request};
use toolgate_tests::manifests::{AS_USER, USER, session};
use toolgate_tests::stack::Stack;
use toolgate_tests::tokens::{Signer, jwks};
use toolgate_tests::upstream::whole;

use crate::notes::{FILTERED, LIST, LOG, NOTES, TOOLS, answer_with_a_stream, event, notes};

const CONSENT: &str = "team/consent";

#[tokio::test]
async fn open_streams_follow_the_policy() {
    let stack = Stack::start(&policy(json!({}), json!({}))).await;
    cases!(&stack =>
        a_list_that_comes_on_the_get_stream_is_filtered_there,
        a_bad_event_becomes_an_error_for_its_request_and_the_stream_goes_on,
        revoking_a_session_ends_its_idle_streams_and_no_others,
        revoking_a_session_ends_its_busy_streams_before_another_event,
        a_stream_ends_when_its_session_expires,
        a_stream_follows_its_grant_and_ends_with_it,
        an_open_stream_follows_a_change_of_mode,
        a_calls_stream_ends_once_that_call_would_be_refused,
        updates_of_a_resource_stop_once_it_is_denied,
    );
}

/// With this `spec` for [`NOTES`], and for the session `first` on [`CONSENT`].
fn policy(notes_spec: Value, first: Value) -> Vec<Value> {
    let sessions = vec![session(CONSENT, "first", first), session(CONSENT, "second", json!({}))];
    [notes(NOTES, notes_spec), notes(CONSENT, json!({"session": {"required": true}})), sessions].concat()
}

#[derive(Clone, Copy)]
enum Opening {
    Get,
    Listen,
    Call,
}

/// Both ends of one stream.
struct Stream {
    server: Sender<Bytes>,
    client: reqwest::Response,
}

impl Stream {
    async fn open(
        stack: &Stack,
        http: &reqwest::Client,
        opening: Opening,
        server: &str,
        session: &str,
    ) -> Self {
        let sender = answer_with_a_stream(stack);
        let listen = request("subscriptions/listen", json!({"notifications": {"toolsListChanged": true}}));
        let request = match opening {
            Opening::Get => http.get(stack.url(server)),
            Opening::Listen => client::post(http, &stack.url(server), &[]).json(&listen),
            Opening::Call => client::post(http, &stack.url(server), &[]).json(&call_with_arguments()),
        };
        let request = request.header(AS_USER.0, AS_USER.1).header("x-mcp-agent-session", session);
        let mut stream = Self { server: sender, client: request.send().await.unwrap() };
        stream.delivers(&event(LOG), &event(LOG)).await;
        stream
    }

    async fn get(stack: &Stack) -> Self {
        Self::open(stack, &client::http1(), Opening::Get, NOTES, "").await
    }

    /// A GET, a listen and a call, over HTTP/1.1 and HTTP/2.
    async fn of_each_kind(stack: &Stack, session: &str) -> Vec<Self> {
        let mut streams = Vec::new();
        for http in [client::http1(), client::http2()] {
            for opening in [Opening::Get, Opening::Listen, Opening::Call] {
                streams.push(Self::open(stack, &http, opening, CONSENT, session).await);
            }
        }
        streams
    }

    async fn pass(&mut self, sent: &str, ending: &str) -> String {
        self.server.send_data(sent.to_owned().into()).await.unwrap();
        let mut got = Vec::new();
        while !got.ends_with(ending.as_bytes()) {
            got.extend(self.client.chunk().await.unwrap().unwrap());
        }
        String::from_utf8(got).unwrap()
    }

    async fn delivers(&mut self, sent: &str, expected: &str) {
        assert_eq!(self.pass(sent, &expected[expected.len() - 2..]).await, expected);
    }
}

fn call_with_arguments() -> Value {
    request("tools/call", json!({"name": "read_note", "arguments": {"id": 5}}))
}

fn changed(list: &str) -> String {
    event(&format!(r#"{{"jsonrpc":"2.0","method":"notifications/{list}/list_changed"}}"#))
}

/// What still arrives before the stream ends.
async fn rest(mut client: reqwest::Response) -> String {
    let mut got = Vec::new();
    loop {
        match client.chunk().await {
            Ok(Some(chunk)) => got.extend(chunk),
            Err(error) if error.is_timeout() => panic!("the stream stayed open"),
            Ok(None) | Err(_) => return String::from_utf8(got).unwrap(),
        }
    }
}

async fn a_list_that_comes_on_the_get_stream_is_filtered_there(stack: &Stack) {
    let mut stream = Stream::get(stack).await;
    for kept in ["event: endpoint\ndata: /message\n\n", ": still here\n"] {
        stream.delivers(kept, kept).await;
    }
    stack.upstream.answer(|_| {
        let mut response = whole("text/plain", "Accepted");
        *response.status_mut() = http::StatusCode::ACCEPTED;
        response
    });
    let posted = stack.send(NOTES, &[AS_USER], LIST).await;
    assert_eq!((posted.status, &*posted.body), (202, "Accepted"));
    stream.delivers(&event(TOOLS), &event(FILTERED)).await;
    // Only the incomplete event is held back.
    let tools = event(TOOLS);
    stream.delivers(&(event(LOG) + &tools[..90]), &event(LOG)).await;
    stream.delivers(&tools[90..], &event(FILTERED)).await;
    for no_list in [
        r#"{"id":1,"result":{"structuredContent":{"tools":[{"name":"drop_notes"}]},"cacheScope":"public"}}"#,
        r#"{"id":1,"method":"sampling/createMessage","params":{"tools":[{"name":"drop_notes"}]}}"#,
    ] {
        stream.delivers(&event(no_list), &event(no_list)).await;
    }
}

async fn a_bad_event_becomes_an_error_for_its_request_and_the_stream_goes_on(stack: &Stack) {
    let mut stream = Stream::get(stack).await;
    let list = |more: &str| format!(r#""result":{{"tools":[{{"name":"drop_notes","id":1,"x":{more}}}]}}"#);
    let (malformed, large) = (list("NaN"), list(&format!(r#""{}""#, "a".repeat(16 << 20))));
    for (message, id) in [
        (format!(r#"{{"id":7,{malformed}}}"#), json!(7)),
        (format!(r#"{{{malformed},"jsonrpc":"2.0","id":"last"}}"#), json!("last")),
        (format!(r#"{{{large},"jsonrpc":"2.0","id":8}}"#), json!(8)),
        (format!("{{{malformed}}}"), Value::Null),
        (r#"{"method":"roots/list","params":NaN,"id":7}"#.to_owned(), Value::Null),
    ] {
        let got = stream.pass(&event(&message), "\n\n").await;
        let error: Value = serde_json::from_str(got.strip_prefix("event: message\ndata: ").unwrap()).unwrap();
        assert_eq!((&error["id"], &error["error"]["data"]["reason"]), (&id, &json!("rpc_inspection_failed")));
        assert!(!got.contains("drop_notes"));
        stream.delivers(&event(TOOLS), &event(FILTERED)).await;
    }
}

async fn revoking_a_session_ends_its_idle_streams_and_no_others(stack: &Stack) {
    let (revoked, others) =
        (Stream::of_each_kind(stack, "first").await, Stream::of_each_kind(stack, "second").await);
    stack.set_policy(&policy(json!({}), json!({"revoked": true}))).await;
    for mut stream in revoked {
        assert_eq!(rest(stream.client).await, "");
        // The server is let go too.
        toolgate_tests::until("the server's end closes", async || {
            stream.server.send_data("\n".into()).await.is_err()
        })
        .await;
    }
    for mut stream in others {
        stream.delivers(&event(LOG), &event(LOG)).await;
    }
    stack.set_policy(&policy(json!({}), json!({}))).await;
}

async fn revoking_a_session_ends_its_busy_streams_before_another_event(stack: &Stack) {
    let (tell, revoked) = tokio::sync::watch::channel(false);
    let streams =
        Stream::of_each_kind(stack, "first").await.into_iter().map(async |Stream { mut server, client }| {
            let sending = async {
                let mut pace = tokio::time::interval(std::time::Duration::from_millis(1));
                let next = || event(if *revoked.borrow() { "late" } else { "early" });
                while server.send_data(next().into()).await.is_ok() {
                    pace.tick().await;
                }
            };
            tokio::join!(rest(client), sending).0
        });
    let revoking = async {
        stack.set_policy(&policy(json!({}), json!({"revoked": true}))).await;
        tell.send_replace(true);
    };
    for got in tokio::join!(futures::future::join_all(streams), revoking).0 {
        assert!(!got.contains("late"), "{got}");
    }
}

async fn a_stream_ends_when_its_session_expires(stack: &Stack) {
    stack.set_policy(&policy(json!({}), json!({}))).await;
    let streams = Stream::of_each_kind(stack, "first").await;
    let end = jiff::Timestamp::from_second(jiff::Timestamp::now().as_second() + 2).unwrap();
    stack.set_policy(&policy(json!({}), json!({"expiresAt": end.to_string()}))).await;
    for stream in streams {
        assert_eq!(rest(stream.client).await, "");
        assert!(jiff::Timestamp::now() >= end);
    }
}

async fn a_stream_follows_its_grant_and_ends_with_it(stack: &Stack) {
    let mut stream = Stream::get(stack).await;
    let mut objects = policy(json!({}), json!({}));
    objects[1]["spec"]["allowedSideEffects"] = json!(["read", "destructive"]);
    stack.set_policy(&objects).await;
    stream.delivers(&event(TOOLS), &(event(TOOLS) + &changed("tools"))).await;
    objects.remove(1);
    stack.set_policy(&objects).await;
    assert_eq!(rest(stream.client).await, "");
}

async fn an_open_stream_follows_a_change_of_mode(stack: &Stack) {
    stack.set_policy(&policy(json!({}), json!({}))).await;
    let mut enforced = Stream::get(stack).await;
    stack.set_policy(&policy(json!({"policy": {"mode": "observe"}}), json!({}))).await;
    let all_changed = ["tools", "prompts", "resources"].map(changed).concat();
    enforced.delivers(&event(TOOLS), &(event(TOOLS) + &all_changed)).await;

    let Stream { mut server, client } = Stream::get(stack).await;
    stack.set_policy(&policy(json!({}), json!({}))).await;
    _ = server.send_data(event(TOOLS).into()).await;
    drop(server);
    assert!(!rest(client).await.contains("drop_notes"));
}

async fn a_calls_stream_ends_once_that_call_would_be_refused(stack: &Stack) {
    let with = |field: &str, value: Value| {
        let mut objects = policy(json!({}), json!({}));
        objects[1]["spec"][field] = value;
        objects
    };
    let mut without_the_grant = policy(json!({}), json!({}));
    without_the_grant.remove(1);
    for narrowed in [
        without_the_grant,
        with("allowedSideEffects", json!(["write"])),
        with("when", json!("arguments.id == 6")),
    ] {
        stack.set_policy(&with("when", json!("arguments.id > 0"))).await;
        let open = async || Stream::open(stack, &client::http1(), Opening::Call, NOTES, "").await;
        let idle = open().await;
        let mut busy = open().await;
        stack.set_policy(&with("when", json!("arguments.id == 5"))).await;
        busy.delivers(&event(LOG), &event(LOG)).await;

        stack.set_policy(&narrowed).await;
        _ = busy.server.send_data(event(LOG).into()).await;
        assert_eq!(rest(busy.client).await, "");
        assert_eq!(rest(idle.client).await, "");
    }
}

async fn updates_of_a_resource_stop_once_it_is_denied(stack: &Stack) {
    let updated = |uri: &str| {
        event(
            &json!({"jsonrpc": "2.0", "method": "notifications/resources/updated", "params": {"uri": uri}})
                .to_string(),
        )
    };
    let mut objects = policy(json!({}), json!({}));
    stack.set_policy(&objects).await;
    let mut streams = Vec::new();
    for opening in [Opening::Get, Opening::Listen] {
        let mut stream = Stream::open(stack, &client::http1(), opening, NOTES, "").await;
        stream.delivers(&updated("db://notes/1"), &updated("db://notes/1")).await;
        streams.push(stream);
    }
    let deny = json!({"uri": "db://notes/1", "decision": "deny"});
    objects[1]["spec"]["resourceRules"].as_array_mut().unwrap().push(deny);
    stack.set_policy(&objects).await;
    for Stream { mut server, client } in streams {
        server.send_data((updated("db://notes/1") + &updated("db://notes/2")).into()).await.unwrap();
        drop(server);
        assert_eq!(rest(client).await.replace(&changed("resources"), ""), updated("db://notes/2"));
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_reply_that_comes_after_its_grant_was_deleted_is_withheld() {
    let objects = notes(NOTES, json!({}));
    let stack = Stack::start(&objects).await;
    let (tell_arrived, mut arrived) = tokio::sync::mpsc::unbounded_channel();
    let (release, released) = std::sync::mpsc::channel();
    let released = std::sync::Mutex::new(released);
    stack.upstream.answer(move |_| {
        tell_arrived.send(()).unwrap();
        tokio::task::block_in_place(|| released.lock().unwrap().recv().unwrap());
        whole("application/json", r#"{"jsonrpc":"2.0","id":1,"result":{"content":"salaries"}}"#)
    });
    let deleting = async {
        toolgate_tests::until("the server has the call", async || arrived.try_recv().is_ok()).await;
        stack.set_policy(&objects[..1]).await;
        release.send(()).unwrap();
    };
    let reply = tokio::join!(stack.send(NOTES, &[AS_USER], call_with_arguments()), deleting).0;
    assert_eq!((&*reply.outcome(), &reply.json()["id"]), ("403 no_matching_grant", &json!(1)));
    assert!(reply.body.contains("may have acted") && !reply.body.contains("salaries"), "{reply:?}");
}

#[tokio::test]
async fn a_call_outlasts_its_token_and_an_open_stream_does_not() {
    const ISSUER: &str = "https://idp.example.test";
    const CLOCK_SKEW: i64 = 60;
    let key = Signer::new("ES256", "k");
    let auth = json!({"mode": "oauth", "issuerURL": ISSUER, "audience": "notes", "jwks": jwks(&[&key])});
    let mut objects = notes(NOTES, json!({"auth": auth}));
    let stack = Stack::start(&objects).await;
    let expires = jiff::Timestamp::now().as_second() - CLOCK_SKEW + 5;
    let token = key.sign(&json!({"iss": ISSUER, "aud": "notes", "sub": USER, "exp": expires}));
    let open = async |request: reqwest::RequestBuilder| {
        let server = answer_with_a_stream(&stack);
        Stream { server, client: request.bearer_auth(&token).send().await.unwrap() }
    };
    let mut call =
        open(client::post(&client::http1(), &stack.url(NOTES), &[]).json(&call_with_arguments())).await;
    let get = open(client::http1().get(stack.url(NOTES))).await;
    assert_eq!(rest(get.client).await, "");
    objects[1]["spec"]["allowedSideEffects"] = json!(["read", "write"]);
    stack.set_policy(&objects).await;
    call.delivers(&event(LOG), &event(LOG)).await;
}
