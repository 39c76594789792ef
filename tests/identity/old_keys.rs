//! A filter uses an issuer's keys only while some fetch of them is recent.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::{Value, json};
use toolgate_policy::sync::{MAX_KEY_AGE, PATH, Poll};
use toolgate_tests::client::{call, send};
use toolgate_tests::envoy::{Config, Envoy};
use toolgate_tests::stack::Stack;
use toolgate_tests::tokens::jwks;
use toolgate_tests::wire::{Connection, Server, post, reply};

use crate::bearer::*;
use crate::issuer::{Issuer, Page};

/// Stands between the filter and policy-sync. While `ages` is set, every fetch seems to be a day older than it is.
fn relay(sync: SocketAddr, ages: Arc<AtomicBool>) -> Server {
    Server::start("127.0.0.1:0".parse().unwrap(), move |request| {
        let shift = if ages.load(Ordering::SeqCst) { MAX_KEY_AGE } else { 0 };
        let mut poll: Poll = serde_json::from_slice(&request.body).unwrap();
        poll.hold = poll.hold.min(200);
        if shift > 0 {
            poll.keys.retain(|_, stamp| stamp.is_too_old(toolgate_service::now()));
            poll.keys.values_mut().for_each(|stamp| stamp.fetched += shift);
        }
        let answer = Connection::open(sync).and_then(|mut connection| {
            Ok((connection.ask(&post(PATH, &[], &json!(poll).to_string()))?, connection.body))
        });
        let Ok((200, body)) = answer else { return reply(503, "") };
        let mut update: Value = serde_json::from_slice(&body).unwrap();
        for set in
            update.get_mut("keys").and_then(Value::as_object_mut).into_iter().flat_map(|all| all.values_mut())
        {
            set["stamp"]["fetched"] = (set["stamp"]["fetched"].as_i64().unwrap() - shift).into();
        }
        reply(200, &update.to_string())
    })
}

#[tokio::test(flavor = "multi_thread")]
async fn keys_from_a_day_ago_admit_no_token_until_the_same_keys_are_fetched_again() {
    let issuer = Issuer::plain().await;
    issuer.put("/keys", Page::Json(jwks(&[&KEY])));
    let objects = granted("a/notes", issuer.trusted("", Some("/keys")));
    let stack = Stack::start_with(&objects, &["--allow-http-issuers"], |_| ()).await;
    let ages = Arc::new(AtomicBool::new(false));
    let relay = relay(stack.sync.address, ages.clone());
    let mut config = Config::shipped(&[relay.address]);
    config.cluster("upstream", stack.upstream.address);
    config.route("/a/notes", "upstream", Some("a/notes"));
    let envoy = Envoy::start(config).await;

    // Every worker comes to have this one token in its cache.
    let bearer = format!("Bearer {}", KEY.sign(&claims(json!({"iss": issuer.url("")}))));
    let url = envoy.url("/a/notes/mcp");
    let outcome = async || send(&url, &[("authorization", &bearer)], call("read_note")).await.outcome();
    for (is_aged, expected) in [(false, "200"), (true, "503 policy_unavailable"), (false, "200")] {
        ages.store(is_aged, Ordering::SeqCst);
        envoy.everywhere(expected.to_owned(), outcome).await;
    }
}
