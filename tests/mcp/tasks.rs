//! A task, and a stream that can be resumed, belong to the caller whose request made them.

use serde_json::{Value, json};
use toolgate_tests::client::{self, Reply, request};
use toolgate_tests::manifests::{AS_USER, grant, server, session};
use toolgate_tests::stack::Stack;
use toolgate_tests::upstream::whole;

use crate::notes::{JSON, NOTES, READ, SSE, TOOLS, answer_with_a_stream, event, judged};

const AS_OTHER: (&str, &str) = (AS_USER.0, "user-2@example.test");
const NOT_FOUND: &str = "403 task_not_found";
const RELATED: &str = "io.modelcontextprotocol/related-task";
const CALLS: &str = "team/calls";
const ASKS: &str = "team/asks";
const VERBS: [&str; 4] = ["tasks/get", "tasks/result", "tasks/update", "tasks/cancel"];

/// With this `spec` for the user's grant on [`NOTES`], and for the user's session on [`ASKS`].
fn policy(own_grant: Value, consent: Value) -> Vec<Value> {
    let open = |mut policy: Value| {
        policy["defaultDecision"] = "allow".into();
        json!({"policy": policy})
    };
    vec![
        server(NOTES, json!({})),
        grant(NOTES, "own", own_grant),
        grant(NOTES, "others", json!({"subject": {"humanID": AS_OTHER.1}})),
        server(CALLS, open(json!({"enforceOn": "call_tool"}))),
        server("team/watched", open(json!({"mode": "observe"}))),
        server(ASKS, json!({"session": {"consent": "portal"}})),
        grant(ASKS, "asks", json!({})),
        session(ASKS, "approved", consent),
    ]
}

#[tokio::test]
async fn tasks_and_resumed_streams_belong_to_their_callers() {
    let stack = Stack::start(&policy(json!({}), json!({}))).await;
    cases!(&stack =>
        only_its_caller_can_use_a_task_and_the_server_sees_its_own_id,
        no_other_way_to_name_a_task_avoids_the_check,
        a_tasks_id_is_tagged_in_a_reply_of_any_size,
        outside_a_session_no_task_is_listed,
        in_a_session_tasks_are_listed_with_ids_that_work,
        news_of_a_task_reaches_only_its_caller,
        observe_mode_leaves_tasks_alone,
        only_its_caller_can_resume_a_stream,
        a_list_that_takes_the_place_of_another_reply_is_not_delivered,
        a_task_and_a_stream_end_with_the_right_to_their_tool,
        a_task_and_a_stream_end_with_consent,
    );
}

fn result(result: Value) -> String {
    json!({"jsonrpc": "2.0", "id": 1, "result": result}).to_string()
}

fn answer(stack: &Stack, label: &'static str, body: String) {
    stack.upstream.answer(move |_| whole(label, body.clone()));
    stack.upstream.take();
}

fn about(method: &str, id: &str) -> Value {
    request(method, json!({"taskId": id}))
}

fn call_as_task() -> Value {
    request("tools/call", json!({"name": "read_note", "task": {"ttl": 60000}}))
}

/// The ID under which the caller holds the server's task `t-1`.
async fn make_task(stack: &Stack, server: &str, headers: &[(&str, &str)]) -> String {
    answer(stack, JSON, result(json!({"task": {"taskId": "t-1", "status": "working"}})));
    let reply = stack.send(server, headers, call_as_task()).await;
    reply.json()["result"]["task"]["taskId"].as_str().unwrap().to_owned()
}

async fn begin_session(stack: &Stack, server: &str) -> String {
    stack.upstream.answer(|_| {
        let mut response = whole(JSON, result(json!({})));
        response.headers_mut().insert("mcp-session-id", "s-1".parse().unwrap());
        response
    });
    stack.send(server, &[AS_USER], request("initialize", json!({}))).await.header("mcp-session-id").to_owned()
}

async fn get(stack: &Stack, server: &str, headers: &[(&str, &str)]) -> Reply {
    let bare = client::http1().get(stack.url(server));
    Reply::to(headers.iter().fold(bare, |request, (name, value)| request.header(*name, *value))).await
}

/// The ID under which the caller holds the event `e-1` of a call's reply.
async fn event_of_a_call(stack: &Stack, server: &str, headers: &[(&str, &str)]) -> String {
    answer_with_a_stream(stack).send_data("id: e-1\ndata:\n\n".into()).await.unwrap();
    let body = stack.send(server, headers, READ).await.body;
    body.strip_prefix("id: ").unwrap().strip_suffix("\ndata:\n\n").unwrap().to_owned()
}

/// The outcome, and the `Last-Event-ID` of each request that the server got. It is empty where there was none.
async fn resume(stack: &Stack, server: &str, headers: &[(&str, &str)], id: &str) -> (String, Vec<String>) {
    answer(stack, SSE, String::new());
    let reply = get(stack, server, &[headers, &[("last-event-id", id)]].concat()).await;
    let seen = stack.upstream.take();
    let ids = seen.iter().map(|seen| seen.header("last-event-id").unwrap_or_default().to_owned());
    (reply.outcome(), ids.collect())
}

fn forwarded(id: &str) -> (String, Vec<String>) {
    ("200".to_owned(), vec![id.to_owned()])
}

fn refused(outcome: &str) -> (String, Vec<String>) {
    (outcome.to_owned(), Vec::new())
}

async fn only_its_caller_can_use_a_task_and_the_server_sees_its_own_id(stack: &Stack) {
    let capabilities = json!({"extensions": {"io.modelcontextprotocol/tasks": {}}});
    let meta = json!({"io.modelcontextprotocol/clientCapabilities": capabilities});
    let declaring = request("tools/call", json!({"name": "read_note", "_meta": meta}));
    for server in [NOTES, CALLS] {
        let id = make_task(stack, server, &[AS_USER]).await;
        let made = |id: &str| event(&result(json!({"resultType": "task", "taskId": id})));
        answer(stack, SSE, made("t-1"));
        assert_eq!(stack.send(server, &[AS_USER], &declaring).await.body, made(&id));

        let state = |id: &str| result(json!({"taskId": id, "_meta": {RELATED: {"taskId": id}}}));
        for method in VERBS {
            answer(stack, JSON, state("t-1"));
            let headers = [AS_USER, ("mcp-method", method), ("mcp-name", &id)];
            assert_eq!(stack.send(server, &headers, about(method, &id)).await.body, state(&id));
            let seen = stack.upstream.take().remove(0);
            assert_eq!(serde_json::from_slice::<Value>(&seen.body).unwrap(), about(method, "t-1"));
            assert_eq!(seen.header("mcp-name"), Some("t-1"));

            for (caller, id) in [(AS_OTHER, &*id), (AS_OTHER, "t-1"), (AS_USER, &id.replace("t-1", "t-2"))] {
                let reply = judged(stack, server, &[caller], about(method, id)).await;
                assert_eq!(reply.outcome(), NOT_FOUND, "{server} {method} {id}");
                assert_eq!(reply.json()["error"]["code"], -32602);
            }
        }
    }
    let event = json!({"human_id": AS_OTHER.1, "rpc_method": "tasks/result", "reason": "task_not_found"});
    stack.envoy.audited(event).await;
}

async fn no_other_way_to_name_a_task_avoids_the_check(stack: &Stack) {
    let id = make_task(stack, NOTES, &[AS_USER]).await;
    let ways = |id: &str| {
        let meta = json!({RELATED: {"taskId": id}});
        [
            request("tasks/get", json!({"task_id": id})),
            about("tasks/delete", id),
            request("tools/call", json!({"name": "read_note", "_meta": meta})),
            request("ping", json!({"meta": meta})),
            request("subscriptions/listen", json!({"notifications": {"taskIds": [id]}})),
            request("subscriptions/listen", json!({"notifications": {"task_ids": [id]}})),
            json!([request("ping", json!({"padding": "a".repeat(300_000)})), about("tasks/get", id)]),
        ]
    };
    for (tagged, bare) in ways(&id).into_iter().zip(ways("t-1")) {
        for body in [&tagged, &bare] {
            assert_eq!(judged(stack, NOTES, &[AS_OTHER], body).await.outcome(), NOT_FOUND, "{body:.200}");
        }
        assert_eq!(stack.send(NOTES, &[AS_USER], tagged).await.outcome(), "200");
        assert!(serde_json::from_slice::<Value>(&stack.upstream.take()[0].body).unwrap() == bare);
    }
    for (params, expected) in [
        (json!({"taskId": 1}), NOT_FOUND),
        (json!(["t-1"]), "400 rpc_inspection_failed"),
        (json!({"TaskID": "t-1"}), "400 rpc_inspection_failed"),
    ] {
        assert_eq!(judged(stack, NOTES, &[AS_OTHER], request("tasks/get", params)).await.outcome(), expected);
    }

    // An answer can name the server's task, or one that the client runs itself.
    let reply_about = |id: &str| result(json!({"action": "accept", "_meta": {RELATED: {"taskId": id}}}));
    for (sent, expected) in [(&*id, "t-1"), ("clients-own", "clients-own")] {
        stack.send(NOTES, &[AS_USER], reply_about(sent)).await;
        let seen: Value = serde_json::from_slice(&stack.upstream.take()[0].body).unwrap();
        assert_eq!(seen.to_string(), reply_about(expected));
    }
}

async fn a_tasks_id_is_tagged_in_a_reply_of_any_size(stack: &Stack) {
    let id = make_task(stack, NOTES, &[AS_USER]).await;
    let text = "a".repeat(17 << 20);
    let large = |id: &str| format!(r#"{{"id":1,"result":{{"result":{{"text":"{text}"}},"taskId":"{id}"}}}}"#);
    answer(stack, JSON, large("t-1"));
    assert!(stack.send(NOTES, &[AS_USER], about("tasks/get", &id)).await.body == large(&id));
}

fn listed(id: &str) -> Value {
    json!({"nextCursor": "t-1", "tasks": [{"taskId": id, "statusMessage": "Reading salaries"}]})
}

async fn outside_a_session_no_task_is_listed(stack: &Stack) {
    for server in [NOTES, CALLS] {
        let session = begin_session(stack, server).await;
        let ignored_session = [AS_USER, ("mcp-session-id", &session), ("mcp-protocol-version", "2026-07-28")];
        for headers in [&[AS_OTHER][..], &ignored_session] {
            answer(stack, JSON, result(listed("t-1")));
            let reply = stack.send(server, headers, request("tasks/list", json!({}))).await;
            assert_eq!(reply.json()["result"], json!({"tasks": []}), "{server}");
        }
    }
}

async fn in_a_session_tasks_are_listed_with_ids_that_work(stack: &Stack) {
    let session = begin_session(stack, NOTES).await;
    let headers = [AS_USER, ("mcp-session-id", &session)];
    let id = make_task(stack, NOTES, &headers).await;
    answer(stack, JSON, result(listed("t-1")));
    assert_eq!(
        stack.send(NOTES, &headers, request("tasks/list", json!({}))).await.json()["result"],
        listed(&id)
    );
    answer(stack, JSON, result(json!({"content": []})));
    assert_eq!(stack.send(NOTES, &headers, about("tasks/result", &id)).await.outcome(), "200");
    answer(stack, SSE, news("t-1"));
    assert_eq!(get(stack, NOTES, &headers).await.body, news(&id));

    // Over HTTP+SSE, the stream itself is the session.
    let mut sender = answer_with_a_stream(stack);
    sender.send_data("event: endpoint\ndata: /message\n\n".into()).await.unwrap();
    let mut stream = client::http1().get(stack.url(NOTES)).header(AS_USER.0, AS_USER.1).send().await.unwrap();
    stream.chunk().await.unwrap();
    sender.send_data(event(&result(listed("t-1"))).into()).await.unwrap();
    drop(sender);
    assert_eq!(stream.text().await.unwrap(), event(&result(listed(&id))));
}

/// One message of each kind that tells of a task.
fn news(id: &str) -> String {
    let messages = [
        json!({"method": "notifications/tasks/status", "params": {"taskId": id}}),
        json!({"method": "notifications/tasks", "params": {"taskId": id, "result": {}}}),
        json!({"method": "elicitation/create", "id": 2, "params": {"_meta": {RELATED: {"taskId": id}}}}),
    ];
    messages.map(|message| event(&message.to_string())).concat()
}

async fn news_of_a_task_reaches_only_its_caller(stack: &Stack) {
    let id = make_task(stack, NOTES, &[AS_USER]).await;
    let listen = |ids: &[&str]| request("subscriptions/listen", json!({"notifications": {"taskIds": ids}}));
    let agreed = |id: &str| {
        let params = json!({"notifications": {"taskIds": [id]}});
        event(&json!({"method": "notifications/subscriptions/acknowledged", "params": params}).to_string())
    };
    answer(stack, SSE, agreed("t-1") + &news("t-2") + &news("t-1"));
    assert_eq!(stack.send(NOTES, &[AS_USER], listen(&[&id])).await.body, agreed(&id) + &news(&id));
    answer(stack, SSE, news("t-1"));
    assert_eq!(stack.send(NOTES, &[AS_OTHER], listen(&[])).await.body, "");
    assert_eq!(get(stack, NOTES, &[AS_OTHER]).await.body, "");
}

async fn observe_mode_leaves_tasks_alone(stack: &Stack) {
    assert_eq!(make_task(stack, "team/watched", &[AS_USER]).await, "t-1");
    assert_eq!(judged(stack, "team/watched", &[AS_OTHER], about("tasks/get", "t-1")).await.outcome(), "200");
    assert_eq!(event_of_a_call(stack, "team/watched", &[AS_USER]).await, "e-1");
    assert_eq!(resume(stack, "team/watched", &[AS_OTHER], "e-1").await, forwarded("e-1"));
}

async fn only_its_caller_can_resume_a_stream(stack: &Stack) {
    for server in [NOTES, CALLS] {
        let id = event_of_a_call(stack, server, &[AS_USER]).await;
        assert_eq!(resume(stack, server, &[AS_USER], &id).await, forwarded("e-1"));
        for (caller, id) in [(AS_OTHER, &*id), (AS_OTHER, "e-1"), (AS_USER, &id.replace("e-1", "e-2"))] {
            assert_eq!(resume(stack, server, &[caller], id).await, refused("404 mcp_session_not_found"));
        }
        let session = begin_session(stack, server).await;
        let headers = [AS_USER, ("mcp-session-id", &session)];
        let id = event_of_a_call(stack, server, &headers).await;
        assert_eq!(resume(stack, server, &headers, &id).await, forwarded("e-1"));
        assert_eq!(resume(stack, server, &headers, "e-2").await, forwarded(""));
    }

    // A call that is resumed can still bring its task.
    let task = make_task(stack, NOTES, &[AS_USER]).await;
    let id = event_of_a_call(stack, NOTES, &[AS_USER]).await;
    let made = |id: &str| event(&result(json!({"task": {"taskId": id}})));
    answer(stack, SSE, made("t-1"));
    assert_eq!(get(stack, NOTES, &[AS_USER, ("last-event-id", &id)]).await.body, made(&task));
}

async fn a_list_that_takes_the_place_of_another_reply_is_not_delivered(stack: &Stack) {
    let session = begin_session(stack, NOTES).await;
    let headers = [AS_USER, ("mcp-session-id", &session)];
    for body in [READ.to_owned(), request("ping", json!({})).to_string()] {
        for (label, list) in [(JSON, TOOLS.to_owned()), (SSE, event(TOOLS))] {
            answer(stack, label, list);
            let sent = client::post(&client::http1(), &stack.url(NOTES), &headers).body(body.clone()).send();
            let received = async { sent.await?.text().await }.await;
            assert!(!received.unwrap_or_default().contains("drop_notes"), "{label} {body}");
            assert_eq!(stack.upstream.take().len(), 1);
        }
    }
    let ordinary = result(json!({"content": [], "structuredContent": {"tools": []}, "tools": []}));
    answer(stack, JSON, ordinary.clone());
    let reply = stack.send(NOTES, &headers, READ).await;
    assert_eq!((reply.header("content-length"), &reply.body), (&*ordinary.len().to_string(), &ordinary));
}

async fn a_task_and_a_stream_end_with_the_right_to_their_tool(stack: &Stack) {
    let task = make_task(stack, NOTES, &[AS_USER]).await;
    let session = begin_session(stack, NOTES).await;
    let in_session = [AS_USER, ("mcp-session-id", &session)];
    let event = event_of_a_call(stack, NOTES, &in_session).await;
    stack.set_policy(&policy(json!({"allowedSideEffects": ["destructive"]}), json!({}))).await;

    assert_eq!(resume(stack, NOTES, &in_session, &event).await, refused("403 side_effect_not_allowed"));
    for method in VERBS {
        let expected = if method == "tasks/cancel" { "200" } else { "403 side_effect_not_allowed" };
        assert_eq!(stack.send(NOTES, &[AS_USER], about(method, &task)).await.outcome(), expected);
        assert_eq!(stack.upstream.take().len(), usize::from(expected == "200"));
    }
}

async fn a_task_and_a_stream_end_with_consent(stack: &Stack) {
    let session = begin_session(stack, ASKS).await;
    let in_session = [AS_USER, ("mcp-session-id", &session)];
    let mut tasks = Vec::new();
    for headers in [&[AS_USER][..], &in_session] {
        let task = make_task(stack, ASKS, headers).await;
        assert_eq!(stack.send(ASKS, headers, about("tasks/result", &task)).await.outcome(), "200");
        tasks.push((headers, task));
    }
    let event = event_of_a_call(stack, ASKS, &in_session).await;
    stack.set_policy(&policy(json!({}), json!({"revoked": true}))).await;

    assert_eq!(resume(stack, ASKS, &in_session, &event).await, refused("403 consent_required"));
    for (headers, task) in tasks {
        for method in VERBS {
            let expected = if method == "tasks/cancel" { "200" } else { "403 consent_required" };
            assert_eq!(stack.send(ASKS, headers, about(method, &task)).await.outcome(), expected, "{method}");
            assert_eq!(stack.upstream.take().len(), usize::from(expected == "200"));
        }
    }
    // The call may be waiting for the answer to a question.
    for (action, expected) in [("accept", "403 consent_required"), ("decline", "200")] {
        let answer = result(json!({"action": action}));
        assert_eq!(judged(stack, ASKS, &in_session, answer).await.outcome(), expected);
    }
    answer(stack, JSON, result(listed("t-1")));
    let reply = stack.send(ASKS, &in_session, request("tasks/list", json!({}))).await;
    assert_eq!(reply.json()["result"], json!({"tasks": []}));
}
