//! A token that a worker has verified once is worth no more than one that it has not seen.

use serde_json::{Value, json};
use toolgate_tests::stack::Stack;
use toolgate_tests::tokens::{Signer, jwks};
use toolgate_tests::{eventually, until};

use crate::bearer::*;

fn policy(change: Value) -> Vec<Value> {
    [
        granted("a/notes", json!({"auth": oauth(change)})),
        granted("b/notes", json!({"auth": oauth(json!({"audience": "api://other"}))})),
    ]
    .concat()
}

#[tokio::test]
async fn a_cached_token_outlives_nothing_that_it_rests_on() {
    let (stack, connection) = (Stack::start(&policy(json!({}))).await, Connection::new());
    it_serves_no_other_server(&stack, &connection).await;
    it_ends_with_a_change_of_settings(&stack, &connection).await;
    it_ends_with_its_expiry_and_the_skew(&stack, &connection).await;
}

async fn it_serves_no_other_server(stack: &Stack, connection: &Connection) {
    let token = token(json!({}));
    assert_eq!(connection.read_note(stack, "a/notes", &token).await.outcome(), "200");
    assert_invalid(&connection.read_note(stack, "b/notes", &token).await, "audience");
}

async fn it_ends_with_a_change_of_settings(stack: &Stack, connection: &Connection) {
    let token = token(json!({"email": "user-2@example.test"}));
    let successor = Signer::new("RS256", "key-1");
    for (change, outcome) in [
        (json!({"audience": "api://renamed"}), "401 invalid_token"),
        (json!({"issuerURL": "https://other.example.test"}), "401 invalid_token"),
        (json!({"jwks": jwks(&[&successor])}), "401 invalid_token"),
        (json!({"claims": {"human": "email"}}), "403 no_matching_grant"),
        (json!({"scopes": ["notes"]}), "403 insufficient_scope"),
    ] {
        assert_eq!(connection.read_note(stack, "a/notes", &token).await.outcome(), "200");
        stack.set_policy(&policy(change.clone())).await;
        assert_eq!(connection.read_note(stack, "a/notes", &token).await.outcome(), outcome, "{change}");
        stack.set_policy(&policy(json!({}))).await;
    }
}

async fn it_ends_with_its_expiry_and_the_skew(stack: &Stack, connection: &Connection) {
    let (token, end) = eventually("a token is used in the last seconds of the skew", async || {
        let end = seconds() + 2;
        let token = token(json!({"exp": end - 60}));
        (connection.read_note(stack, "a/notes", &token).await.status == 200).then_some((token, end))
    })
    .await;
    until("the token has expired", async || seconds() > end).await;
    assert_invalid(&connection.read_note(stack, "a/notes", &token).await, "expired");
}
