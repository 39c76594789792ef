//! The identity and token headers that reach a server are ours, whatever the client sent.

use serde_json::json;
use toolgate_tests::client::{self, Reply, call};
use toolgate_tests::manifests::{AS_USER, USER, session};
use toolgate_tests::stack::Stack;

use crate::bearer::*;

pub const FORGED: [(&str, &str); 8] = [
    ("x-mcp-human-id", "forged"),
    ("x-mcp-human-id", "forged again"),
    ("x-mcp-agent-id", "forged"),
    ("x-mcp-team-id", "forged"),
    ("x-mcp-agent-session", "forged"),
    ("x_mcp_human_id", "forged"),
    ("x-mcp_team-id", "forged"),
    ("X_MCP_AGENT_SESSION", "forged"),
];

/// Makes an allowed call, and returns what [`last_identity_seen`] does.
async fn passed_on(stack: &Stack, server: &str, headers: &[(&str, &str)]) -> Vec<String> {
    assert_eq!(stack.send(server, headers, call("read_note")).await.outcome(), "200", "{server}");
    last_identity_seen(stack)
}

/// The last request's headers, sorted, but for those that HTTP and Envoy add.
pub fn last_identity_seen(stack: &Stack) -> Vec<String> {
    let routine = ["accept", "content-", "host", "x-envoy-", "x-forwarded-", "x-request-id"];
    let seen = stack.upstream.take().pop().unwrap();
    let ours =
        seen.headers.iter().filter(|(name, _)| !routine.iter().any(|one| name.as_str().starts_with(one)));
    let mut lines: Vec<_> =
        ours.map(|(name, value)| format!("{name}: {}", value.to_str().unwrap())).collect();
    lines.sort();
    lines
}

#[tokio::test]
async fn what_a_client_says_of_itself_never_reaches_the_server() {
    let renamed = json!({"humanIDHeader": "X-User", "agentIDHeader": "X-Agent", "teamIDHeader": "X_Team", "groupsHeader": "X-Groups"});
    let passing = |auth, name| json!({"auth": oauth(auth), "session": {"upstreamTokenHeader": name}});
    let objects = [
        granted("a/notes", json!({"auth": oauth(json!({}))})),
        granted("a/observed", json!({"auth": oauth(json!({})), "policy": {"mode": "observe"}})),
        granted("a/renamed", json!({"auth": oauth(renamed.clone())})),
        granted("a/typed", json!({"auth": renamed})),
        granted("a/moved", passing(json!({}), "X-Upstream-Token")),
        granted("a/kept", passing(json!({}), "Authorization")),
        granted("a/custom", json!({"auth": oauth(json!({"tokenHeader": "X-Token"}))})),
        granted("a/consent", json!({"auth": oauth(json!({})), "session": {"required": true}})),
        vec![
            session("a/consent", "live", json!({})),
            session("a/consent", "revoked", json!({"revoked": true})),
            session("a/consent", "theirs", json!({"subject": {"humanID": "user-2@example.test"}})),
        ],
    ];
    let stack = Stack::start(&objects.concat()).await;

    the_verified_values_replace_the_clients(&stack).await;
    typed_headers_decide_nothing_under_oauth(&stack).await;
    renamed_headers_and_their_lookalikes_are_ours_too(&stack).await;
    the_token_goes_on_only_in_the_header_named_for_it(&stack).await;
    the_session_header_wins_over_the_claim(&stack).await;
    assert_no_token_is_logged(&stack, "a/notes").await;
}

fn bearer(more: serde_json::Value) -> String {
    format!("Bearer {}", token(more))
}

async fn the_verified_values_replace_the_clients(stack: &Stack) {
    let human = format!("x-mcp-human-id: {USER}");
    let (bare, full) = (bearer(json!({})), bearer(json!({"azp": "agent-1", "tid": "team-1"})));
    let with = |value| [&FORGED[..], &[("authorization", value)]].concat();
    assert_eq!(passed_on(stack, "a/notes", &with(&bare)).await, [&*human]);
    assert_eq!(
        passed_on(stack, "a/notes", &with(&full)).await,
        ["x-mcp-agent-id: agent-1", &human, "x-mcp-team-id: team-1"]
    );
    assert_eq!(passed_on(stack, "a/observed", &with(&bare)).await, [&*human]);

    let mut delete = client::http1().delete(stack.url("a/notes"));
    for (name, value) in with(&bare) {
        delete = delete.header(name, value);
    }
    assert_eq!(Reply::to(delete).await.outcome(), "200");
    assert_eq!(last_identity_seen(stack), [human]);
}

async fn typed_headers_decide_nothing_under_oauth(stack: &Stack) {
    let other = bearer(json!({"sub": "user-2@example.test"}));
    for (headers, outcome) in [
        (&[AS_USER][..], "401 missing_bearer_token"),
        (&[AS_USER, ("authorization", &other)], "403 no_matching_grant"),
    ] {
        assert_eq!(stack.send("a/notes", headers, call("read_note")).await.outcome(), outcome);
    }
}

async fn renamed_headers_and_their_lookalikes_are_ours_too(stack: &Stack) {
    let lookalikes =
        [&FORGED[..], &[("x_user", "forged"), ("x-team", "forged"), ("x_groups", "forged")]].concat();
    let (usual, renamed) = (format!("x-mcp-human-id: {USER}"), format!("x-user: {USER}"));
    let value = bearer(json!({"tid": "team-1"}));
    let own =
        [("authorization", &*value), ("x-user", "forged"), ("x_team", "forged"), ("x-groups", "forged")];
    assert_eq!(
        passed_on(stack, "a/renamed", &[&lookalikes[..], &own].concat()).await,
        [&usual, "x-mcp-team-id: team-1", &renamed, "x_team: team-1"]
    );
    let typed = [("x-user", USER), ("x-groups", "g")];
    assert_eq!(
        passed_on(stack, "a/typed", &[&lookalikes[..], &typed].concat()).await,
        ["x-groups: g", &usual, &renamed]
    );
    for headers in [&[AS_USER][..], &[("x_user", USER)], &[("x-user", USER), ("x-user", USER)]] {
        let reply = stack.send("a/typed", headers, call("read_note")).await;
        assert_eq!(reply.outcome(), "401 missing_identity", "{headers:?}");
    }
}

async fn the_token_goes_on_only_in_the_header_named_for_it(stack: &Stack) {
    let (value, human) = (bearer(json!({})), format!("x-mcp-human-id: {USER}"));
    let usual = ("authorization", &*value);
    assert_eq!(passed_on(stack, "a/kept", &[usual]).await, [&*format!("authorization: {value}"), &human]);
    assert_eq!(
        passed_on(stack, "a/moved", &[usual, ("x-upstream-token", "forged"), ("x_upstream_token", "forged")])
            .await,
        [&*human, &format!("x-upstream-token: {value}")]
    );
    for token in [&*value, value.strip_prefix("Bearer ").unwrap()] {
        assert_eq!(
            passed_on(stack, "a/custom", &[("x-token", token), ("x_token", "forged")]).await,
            [&*human]
        );
    }
    assert_eq!(
        stack.send("a/custom", &[usual], call("read_note")).await.outcome(),
        "401 missing_bearer_token"
    );
}

async fn the_session_header_wins_over_the_claim(stack: &Stack) {
    for (claim, typed, outcome) in [
        (Some("live"), &[][..], "200"),
        (None, &["live"], "200"),
        (Some("revoked"), &["live"], "200"),
        (Some("live"), &["revoked"], "401 session_revoked"),
        (None, &["theirs"], "401 session_not_found"),
        (None, &["live", "live"], "401 missing_identity"),
        (None, &[], "401 missing_session"),
    ] {
        let value = bearer(json!({"sid": claim}));
        let mut headers = vec![("authorization", &*value)];
        headers.extend(typed.iter().map(|name| ("x-mcp-agent-session", *name)));
        let reply = stack.send("a/consent", &headers, call("read_note")).await;
        assert_eq!(reply.outcome(), outcome, "{claim:?} {typed:?}");
        if outcome == "200" {
            assert_eq!(last_identity_seen(stack)[0], "x-mcp-agent-session: live");
        }
    }
}
