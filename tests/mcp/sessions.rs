//! An MCP session can be used only by the caller who began it.

use std::net::SocketAddr;
use std::sync::Mutex;

use http::Method;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use toolgate_tests::client::{self, Reply, request};
use toolgate_tests::envoy::{Config, Envoy};
use toolgate_tests::manifests::{self, AS_USER, USER, server};
use toolgate_tests::stack::Stack;
use toolgate_tests::sync::PolicySync;
use toolgate_tests::tokens::{Signer, jwks};
use toolgate_tests::upstream::{Upstream, streamed, whole};
use toolgate_tests::{replace_file, until};

use crate::notes::{JSON, NOTES, READ, SSE, judged};

const ID: &str = "mcp-session-id";
const AS_OTHER: (&str, &str) = (AS_USER.0, "user-2@example.test");
const NOT_FOUND: &str = "404 mcp_session_not_found";
const ISSUERS: [&str; 2] = ["https://idp.example.test", "https://other-idp.example.test"];

/// A server that every identified caller may use.
fn open(id: &str, mut spec: Value) -> Value {
    spec["policy"]["defaultDecision"] = "allow".into();
    server(id, spec)
}

/// As the SDKs' servers do, it names the session in every reply.
fn keep_sessions(upstream: &Upstream) {
    upstream.answer(|seen| {
        let mut response = whole(JSON, r#"{"jsonrpc":"2.0","id":1,"result":{}}"#);
        response.headers_mut().insert(ID, seen.header(ID).unwrap_or("s-1").parse().unwrap());
        response
    });
}

async fn begin(url: &str, caller: &[(&str, &str)]) -> String {
    let reply = client::send(url, caller, request("initialize", json!({}))).await;
    assert!(reply.header(ID).starts_with("s-1.tg."), "{reply:?}");
    reply.header(ID).to_owned()
}

async fn call_in(url: &str, caller: (&str, &str), id: &str) -> String {
    client::send(url, &[caller, (ID, id)], READ).await.outcome()
}

#[tokio::test]
async fn a_session_belongs_to_its_caller() {
    let key = Signer::new("ES256", "k");
    let auth = json!({"mode": "oauth", "issuers": ISSUERS, "audience": "notes", "jwks": jwks(&[&key])});
    let mut stack = Stack::start(&[
        open(NOTES, json!({})),
        open("team/wiki", json!({})),
        open("team/oauth", json!({"auth": auth})),
        open(
            "team/by-email",
            json!({"auth": manifests::merged(auth, json!({"claims": {"human": "email"}}))}),
        ),
        open("team/calls", json!({"policy": {"enforceOn": "call_tool"}})),
        open("team/watched", json!({"policy": {"mode": "observe"}})),
    ])
    .await;
    keep_sessions(&stack.upstream);
    a_refreshed_token_keeps_the_session_and_another_issuers_does_not(&stack, &key).await;
    cases!(&stack =>
        only_its_caller_gets_through_and_the_server_sees_its_own_id,
        a_server_that_judges_only_calls_binds_every_message,
        observe_mode_forwards_and_gives_no_tag_for_an_echoed_id,
        the_endpoint_of_http_and_sse_is_bound_in_every_mode,
    );

    // This policy-sync has no secret, so the workers must keep the key that it made up.
    keep_sessions(&stack.upstream);
    let id = begin(&stack.url(NOTES), &[AS_USER]).await;
    stack.sync.restart().await;
    stack.set_policy(&[open(NOTES, json!({}))]).await;
    for id in [id, begin(&stack.url(NOTES), &[AS_USER]).await] {
        stack
            .envoy
            .everywhere("200".to_owned(), async || call_in(&stack.url(NOTES), AS_USER, &id).await)
            .await;
    }
}

async fn only_its_caller_gets_through_and_the_server_sees_its_own_id(stack: &Stack) {
    let (url, id) = (stack.url(NOTES), begin(&stack.url(NOTES), &[AS_USER]).await);
    stack.envoy.everywhere("200".to_owned(), async || call_in(&url, AS_USER, &id).await).await;
    stack.upstream.take();
    let reply = stack.send(NOTES, &[AS_USER, (ID, &id), ("mcp_session_id", "s-2")], READ).await;
    let seen = stack.upstream.take().remove(0);
    assert_eq!((reply.header(ID), seen.header(ID), seen.header("mcp_session_id")), (&*id, Some("s-1"), None));

    let (renamed, joined) = (id.replace("s-1", "s-2"), format!("s-2, {id}"));
    for (server, headers) in [
        (NOTES, vec![AS_OTHER, (ID, &id)]),
        (NOTES, vec![AS_USER, ("x-mcp-agent-id", "another-agent"), (ID, &id)]),
        (NOTES, vec![AS_USER, ("x-mcp-team-id", "another-team"), (ID, &id)]),
        ("team/wiki", vec![AS_USER, (ID, &id)]),
        (NOTES, vec![AS_USER, (ID, "s-1")]),
        (NOTES, vec![AS_USER, (ID, &renamed)]),
        (NOTES, vec![AS_USER, (ID, &joined)]),
        (NOTES, vec![AS_USER, (ID, "s-2"), (ID, &id)]),
    ] {
        let reply = judged(stack, server, &headers, READ).await;
        assert_eq!((&*reply.outcome(), &reply.json()["id"]), (NOT_FOUND, &json!(8)), "{headers:?}");
    }
    for method in [Method::GET, Method::DELETE] {
        for (caller, expected, forwarded) in [(AS_OTHER, NOT_FOUND, 0), (AS_USER, "200", 1)] {
            let request = client::http1().request(method.clone(), &url).header(caller.0, caller.1);
            let reply = Reply::to(request.header(ID, &id).header("last-event-id", "1")).await;
            assert_eq!((&*reply.outcome(), stack.upstream.take().len()), (expected, forwarded), "{method}");
        }
    }
    let event = json!({"human_id": AS_OTHER.1, "tool_name": "read_note", "reason": "mcp_session_not_found"});
    stack.envoy.audited(event).await;
}

async fn a_refreshed_token_keeps_the_session_and_another_issuers_does_not(stack: &Stack, key: &Signer) {
    let bearer = |claims: Value| {
        let usual =
            json!({"iss": ISSUERS[0], "aud": "notes", "sub": USER, "exp": u32::MAX, "teams": ["a", "b"]});
        format!("Bearer {}", key.sign(&manifests::merged(usual, claims)))
    };
    let url = stack.url("team/oauth");
    let id = begin(&url, &[("authorization", &bearer(json!({})))]).await;
    for (claims, expected) in [
        (
            json!({"exp": u32::MAX - 1, "jti": "2", "scope": "more", "teams": ["b", "a"], "groups": ["new"]}),
            "200",
        ),
        (json!({"exp": 1}), "401 invalid_token"),
        (json!({"iss": ISSUERS[1]}), NOT_FOUND),
        (json!({"sub": AS_OTHER.1}), NOT_FOUND),
        (json!({"azp": "another-client"}), NOT_FOUND),
    ] {
        assert_eq!(
            call_in(&url, ("authorization", &bearer(claims.clone())), &id).await,
            expected,
            "{claims}"
        );
    }

    // Neither token has the claim that names the human on this server.
    let url = stack.url("team/by-email");
    let [own, others] = [USER, AS_OTHER.1].map(|sub| bearer(json!({"sub": sub, "azp": "client"})));
    let id = begin(&url, &[("authorization", &own)]).await;
    assert_eq!(call_in(&url, ("authorization", &own), &id).await, "200");
    assert_eq!(call_in(&url, ("authorization", &others), &id).await, NOT_FOUND);
}

async fn a_server_that_judges_only_calls_binds_every_message(stack: &Stack) {
    let url = stack.url("team/calls");
    let (id, nobodys) = (begin(&url, &[AS_USER]).await, begin(&url, &[]).await);
    for (headers, expected) in
        [(&[AS_USER, (ID, &id)][..], "200"), (&[AS_OTHER, (ID, &id)], NOT_FOUND), (&[(ID, &id)], NOT_FOUND)]
    {
        let reply = judged(stack, "team/calls", headers, request("tasks/list", json!({}))).await;
        assert_eq!(reply.outcome(), expected, "{headers:?}");
    }
    assert_eq!(call_in(&url, AS_USER, &nobodys).await, "200");
}

async fn observe_mode_forwards_and_gives_no_tag_for_an_echoed_id(stack: &Stack) {
    let id = begin(&stack.url("team/watched"), &[AS_USER]).await;
    for sent in [&*id, "s-1"] {
        stack.upstream.take();
        let reply = stack.send("team/watched", &[AS_OTHER, (ID, sent)], READ).await;
        assert_eq!((reply.status, reply.header(ID)), (200, sent));
        assert_eq!(stack.upstream.take()[0].header(ID), Some("s-1"));
    }
    let event = json!({"server": "watched", "reason": "mcp_session_not_found", "enforced": false});
    stack.envoy.audited(event).await;
}

async fn the_endpoint_of_http_and_sse_is_bound_in_every_mode(stack: &Stack) {
    for server in [NOTES, "team/calls"] {
        let (mut sender, response) = streamed(SSE);
        let response = Mutex::new(Some(response));
        stack.upstream.answer(move |_| response.lock().unwrap().take().unwrap());
        sender.send_data("event: endpoint\r\ndata: /messages/?session_id=1\r\n\r\n".into()).await.unwrap();
        drop(sender);
        let event = Reply::to(client::http1().get(stack.url(server)).header(AS_USER.0, USER)).await.body;
        let endpoint = event.lines().find_map(|line| line.strip_prefix("data: ")).unwrap();
        keep_sessions(&stack.upstream);
        stack.upstream.take();
        for (caller, path, expected) in [
            (AS_USER, endpoint, "200"),
            (AS_OTHER, endpoint, NOT_FOUND),
            (AS_USER, &endpoint.replace("id=1", "id=2"), NOT_FOUND),
            (AS_USER, &format!("{endpoint}&session%5Fid=2"), NOT_FOUND),
            (AS_USER, "/messages/?session_id=1", NOT_FOUND),
        ] {
            let reply = client::send(&stack.envoy.url(&format!("/{server}{path}")), &[caller], READ).await;
            assert_eq!(reply.outcome(), expected, "{server} {path}");
        }
        let paths: Vec<_> = stack.upstream.take().into_iter().map(|seen| seen.path).collect();
        assert_eq!(paths, ["/messages/?session_id=1"]);
    }
}

/// A proxy for [`NOTES`] that polls with this token.
async fn proxy(sync: SocketAddr, upstream: &Upstream, token: &str, namespaces: Value) -> Envoy {
    let mut config = Config::shipped(&[sync]);
    config.cluster("upstream", upstream.address);
    config.route("", "upstream", Some(NOTES));
    config.set("policySync", json!({"cluster": "policy-sync", "token": token})).set("namespaces", namespaces);
    let envoy = Envoy::start(config).await;
    envoy.everywhere(200, async || client::send(&envoy.url("/mcp"), &[AS_USER], READ).await.status).await;
    envoy
}

fn namespace_token(namespace: &str, token: &str) -> String {
    let digest: String =
        Sha256::digest(format!("{namespace}:{token}")).iter().map(|byte| format!("{byte:02x}")).collect();
    format!("ns.{namespace}.{digest}")
}

/// The keys that a replica gives to the holder of a token.
async fn keys(sync: &PolicySync, token: &str, namespace: &str) -> String {
    let poll = client::http1().post(format!("http://{}/v1/policy", sync.address)).bearer_auth(token);
    let reply =
        Reply::to(poll.json(&json!({"schema": 1, "level": 1, "scope": {"namespaces": [namespace]}}))).await;
    assert_eq!(reply.status, 200);
    reply.header("x-toolgate-binding-keys").to_owned()
}

#[tokio::test]
async fn a_session_holds_across_proxies_replicas_a_restart_and_a_rotation() {
    let (folder, upstream) = (tempfile::tempdir().unwrap(), Upstream::start().await);
    let [policy, tokens] = ["policy.yaml", "tokens"].map(|name| folder.path().join(name));
    let set_policy = |version: &str| {
        replace_file(&policy, manifests::text(&[open(NOTES, json!({"policy": {"policyVersion": version}}))]))
    };
    keep_sessions(&upstream);
    set_policy("first");
    replace_file(&tokens, "old\nproxy\n");
    let flags = ["--files", policy.to_str().unwrap(), "--token-file", tokens.to_str().unwrap()];
    let (mut first, second) = tokio::join!(PolicySync::start(flags), PolicySync::start(flags));
    let held_to_team = namespace_token("team", "proxy");
    let (gateway, sidecar) = tokio::join!(
        proxy(first.address, &upstream, "proxy", Value::Null),
        proxy(second.address, &upstream, &held_to_team, json!(["team"])),
    );
    let everywhere = async |id: &str, expected: &str| {
        for envoy in [&gateway, &sidecar] {
            envoy
                .everywhere(expected.to_owned(), async || call_in(&envoy.url("/mcp"), AS_USER, id).await)
                .await;
        }
    };
    let old = begin(&gateway.url("/mcp"), &[AS_USER]).await;
    everywhere(&old, "200").await;

    // A tenant is given no key that another tenant, or the gateway, is given.
    let theirs = keys(&first, &namespace_token("other", "proxy"), "other").await;
    let ours = keys(&first, &held_to_team, "team").await + &keys(&first, "proxy", "team").await;
    let their_keys: Vec<_> = theirs.split([' ', ':']).filter(|word| word.len() == 32).collect();
    assert!(their_keys.len() == 2 && their_keys.iter().all(|key| !ours.contains(key)));

    first.restart().await;
    first.delivered().await;
    everywhere(&old, "200").await;

    // A change to the policy ends the held polls, so that the workers get the new keys at once.
    let rotate = async |lines: &str| {
        let before = keys(&first, "proxy", "team").await;
        replace_file(&tokens, lines);
        for sync in [&first, &second] {
            until("the replica has read the file", async || keys(sync, "proxy", "team").await != before)
                .await;
        }
        set_policy(&lines.replace('\n', "-"));
    };
    rotate("new\nold\nproxy\n").await;
    for envoy in [&gateway, &sidecar] {
        envoy
            .everywhere(true, async || {
                assert_eq!(call_in(&envoy.url("/mcp"), AS_USER, &old).await, "200");
                begin(&envoy.url("/mcp"), &[AS_USER]).await != old
            })
            .await;
    }
    let new = begin(&sidecar.url("/mcp"), &[AS_USER]).await;
    rotate("new\nproxy\n").await;
    everywhere(&old, NOT_FOUND).await;
    everywhere(&new, "200").await;
}

#[tokio::test]
async fn without_the_setting_session_ids_pass_untouched() {
    let stack = Stack::start_with(&[open(NOTES, json!({}))], &[], |config| {
        _ = config.set("bindMcpSessions", false.into())
    })
    .await;
    keep_sessions(&stack.upstream);
    assert_eq!(stack.send(NOTES, &[AS_USER], request("initialize", json!({}))).await.header(ID), "s-1");
    assert_eq!(
        call_in(&stack.envoy.url(&format!("/{NOTES}/message?sessionId=1")), AS_OTHER, "s-1").await,
        "200"
    );
}
