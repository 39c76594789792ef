//! How a token's claims become a caller.

use serde_json::{Value, json};
use toolgate_tests::client::call;
use toolgate_tests::manifests::{USER, grant, server};
use toolgate_tests::stack::Stack;

use crate::bearer::*;
use crate::providers;

const ODD_SUBJECTS: [&str; 4] = ["idp|abc", "User@example.test", "a/b:c \"d\" *", "üser-1"];

#[tokio::test]
async fn claims_of_every_shape_become_the_right_caller() {
    let renamed = json!({
        "human": "email", "agent": "act.sub", "team": "org", "teams": "orgs", "groups": "cognito:groups",
        "roles": "realm_access.roles", "scopes": "permissions", "session": "consent",
    });
    let mut objects = vec![
        server("a/usual", json!({"auth": oauth(json!({}))})),
        server("a/renamed", json!({"auth": oauth(json!({"claims": renamed}))})),
    ];
    objects.extend(granted("a/scoped", json!({"auth": oauth(json!({"scopes": ["notes.read"]}))})));
    for (at, subject) in ODD_SUBJECTS.iter().enumerate() {
        objects.push(grant("a/usual", &format!("odd-{at}"), json!({"subject": {"humanID": subject}})));
    }
    objects.extend(providers::servers());
    let stack = Stack::start(&objects).await;

    each_fact_has_its_claims(&stack).await;
    every_spelling_of_a_scope_counts(&stack).await;
    a_subject_is_opaque(&stack).await;
    providers::each_documented_token_is_its_caller(&stack).await;
    providers::tokens_meant_for_others_are_refused(&stack).await;
    assert_eq!(stack.upstream.take().iter().filter(|seen| seen.header("authorization").is_some()).count(), 0);
}

/// Requires the audit to record `expected` of the token's caller. `label` tells the event from others.
pub async fn assert_caller(stack: &Stack, server: &str, token: &str, label: &str, expected: &Value) {
    send(stack, server, token, call(label)).await;
    let event = stack.envoy.audited(json!({"tool_name": label})).await;
    for (field, value) in expected.as_object().unwrap() {
        assert_eq!(event[field], *value, "{field} in {event}");
    }
}

async fn each_fact_has_its_claims(stack: &Stack) {
    let usual = [
        (json!({"azp": "1", "client_id": "2", "appid": "3", "cid": "4"}), json!({"agent_id": "1"})),
        (json!({"client_id": "2", "appid": "3", "cid": "4"}), json!({"agent_id": "2"})),
        (json!({"appid": "3", "cid": "4"}), json!({"agent_id": "3"})),
        (json!({"cid": "4"}), json!({"agent_id": "4", "human_id": USER})),
        (json!({"team_id": "1", "tenant_id": "2", "tid": "3"}), json!({"teams": ["1"]})),
        (json!({"tenant_id": 2, "tid": "3"}), json!({"teams": ["2"]})),
        (
            json!({"tid": "3", "teams": ["4", {"id": "5", "role": "viewer"}, {"role": "developer"}]}),
            json!({"subject_team_id": "3", "teams": ["3", "4", "5"]}),
        ),
        (
            json!({"teams": ["4", "5"], "scope": {"type": "team", "target": "5"}, "scp": "a b"}),
            json!({"subject_team_id": "5", "scopes": ["a", "b"]}),
        ),
        (json!({"groups": ["g", "h i"], "roles": "r"}), json!({"groups": ["g", "h i"], "roles": ["r"]})),
        (json!({"sid": "s-1"}), json!({"session_id": "s-1"})),
    ];
    let renamed = [
        (
            json!({
                "email": "e", "act": {"sub": "a"}, "org": "o", "orgs": ["p"], "cognito:groups": ["g"],
                "realm_access": {"roles": ["r"]}, "permissions": ["s"], "consent": "c",
                "azp": "x", "tid": "x", "teams": ["x"], "groups": ["x"], "roles": ["x"], "scope": "x", "sid": "x",
            }),
            json!({
                "human_id": "e", "agent_id": "a", "teams": ["o", "p"], "groups": ["g"], "roles": ["r"],
                "scopes": ["s"], "session_id": "c",
            }),
        ),
        (
            json!({"email": "e", "realm_access.roles": ["literal"], "realm_access": {"roles": ["path"]}}),
            json!({"roles": ["literal"]}),
        ),
    ];
    for (server, cases) in [("a/usual", &usual[..]), ("a/renamed", &renamed)] {
        for (at, (more, expected)) in cases.iter().enumerate() {
            assert_caller(stack, server, &token(more.clone()), &format!("{server}-{at}"), expected).await;
        }
    }
}

async fn every_spelling_of_a_scope_counts(stack: &Stack) {
    for (more, outcome) in [
        (json!({"scp": ["notes.read"]}), "200"),
        (json!({"scp": "notes.read x"}), "200"),
        (json!({"scope": "openid notes.read"}), "200"),
        (json!({"scope": "notes.readonly"}), "403 insufficient_scope"),
        (json!({"scp": ["notes", "NOTES.READ"]}), "403 insufficient_scope"),
        (json!({}), "403 insufficient_scope"),
    ] {
        assert_eq!(read_note(stack, "a/scoped", &token(more.clone())).await.outcome(), outcome, "{more}");
    }
}

async fn a_subject_is_opaque(stack: &Stack) {
    for subject in ODD_SUBJECTS {
        stack.upstream.take();
        assert_eq!(read_note(stack, "a/usual", &token(json!({"sub": subject}))).await.outcome(), "200");
        assert_eq!(stack.upstream.take()[0].header("x-mcp-human-id"), Some(subject));
        stack.envoy.audited(json!({"human_id": subject, "decision": "allow"})).await;
    }
    for subject in ["idp", "abc", "idp|abcd", "user@example.test", "a/b:c \"d\" e"] {
        let reply = read_note(stack, "a/usual", &token(json!({"sub": subject}))).await;
        assert_eq!(reply.outcome(), "403 no_matching_grant", "{subject}");
    }
}
