//! Servers that take tokens of a made-up issuer, and calls with them. The keys are inline: nothing is fetched.

use std::sync::LazyLock;

use reqwest::Client;
use serde_json::{Value, json};
use toolgate_tests::client::{self, Reply, call};
use toolgate_tests::manifests::{USER, grant, merged, server};
use toolgate_tests::stack::Stack;
use toolgate_tests::tokens::{Signer, jwks};

pub const ISSUER: &str = "https://idp.example.test";
pub const AUDIENCE: &str = "api://notes";
pub static KEY: LazyLock<Signer> = LazyLock::new(|| Signer::new("RS256", "key-1"));

/// A null in `more` removes a member.
fn changed(base: Value, more: Value) -> Value {
    let mut value = merged(base, more);
    value.as_object_mut().unwrap().retain(|_, member| !member.is_null());
    value
}

/// A server's `auth`.
pub fn oauth(more: Value) -> Value {
    changed(json!({"mode": "oauth", "issuerURL": ISSUER, "audience": AUDIENCE, "jwks": jwks(&[&KEY])}), more)
}

/// A server, and a grant that lets [`USER`] read on it.
pub fn granted(id: &str, spec: Value) -> Vec<Value> {
    vec![server(id, spec), grant(id, &id.replace('/', "-"), json!({}))]
}

pub fn seconds() -> i64 {
    jiff::Timestamp::now().as_second()
}

pub fn claims(more: Value) -> Value {
    changed(json!({"iss": ISSUER, "aud": AUDIENCE, "sub": USER, "exp": seconds() + 3600}), more)
}

pub fn token(more: Value) -> String {
    KEY.sign(&claims(more))
}

pub async fn send(stack: &Stack, server: &str, token: &str, body: Value) -> Reply {
    stack.send(server, &[("authorization", &format!("Bearer {token}"))], body).await
}

pub async fn read_note(stack: &Stack, server: &str, token: &str) -> Reply {
    send(stack, server, token, call("read_note")).await
}

/// One connection that is kept, so that every call meets the same worker and its cache.
pub struct Connection(Client);

impl Connection {
    pub fn new() -> Self {
        Self(client::builder().http1_only().pool_max_idle_per_host(1).build().unwrap())
    }

    pub async fn read_note(&self, stack: &Stack, server: &str, token: &str) -> Reply {
        let request = client::post(&self.0, &stack.url(server), &[]).bearer_auth(token);
        Reply::to(request.json(&call("read_note"))).await
    }
}

/// A parameter of the reply's challenge.
pub fn challenge<'a>(reply: &'a Reply, name: &str) -> Option<&'a str> {
    reply.header("www-authenticate").split_once(&format!(" {name}=\""))?.1.split('"').next()
}

#[track_caller]
pub fn assert_invalid(reply: &Reply, cause: &str) {
    assert_eq!(reply.outcome(), "401 invalid_token", "{cause}: {reply:?}");
    assert_eq!(challenge(reply, "error"), Some("invalid_token"));
    assert!(challenge(reply, "error_description").unwrap().contains(cause), "{cause}: {reply:?}");
}

/// A JWT's header and payload both start with `eyJ`. `server` must audit a call that has no token.
pub async fn assert_no_token_is_logged(stack: &Stack, server: &str) {
    stack.send(server, &[], call("the_last_call")).await;
    stack.envoy.audited(json!({"tool_name": "the_last_call"})).await;
    for process in [&stack.envoy.process, &stack.sync.process] {
        let log = process.stdout() + &process.stderr();
        assert_eq!(log.lines().find(|line| line.contains("eyJ")), None);
    }
}
