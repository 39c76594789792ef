//! Fetched keys over time: rotation, a flood of unknown key IDs, and an outage.

use std::time::Instant;

use futures::StreamExt;
use http::StatusCode;
use serde_json::{Value, json};
use toolgate_tests::stack::Stack;
use toolgate_tests::tokens::{Signer, jwks, unsigned};
use toolgate_tests::until;

use crate::bearer::*;
use crate::issuer::{Issuer, Page};

/// The least number of seconds between two fetches.
const REST: u64 = 3;

struct Scene {
    stack: Stack,
    issuer: Issuer,
    connection: Connection,
    claims: Value,
}

#[tokio::test]
async fn fetched_keys_follow_the_issuer_and_outlast_its_outage() {
    let issuer = Issuer::plain().await;
    issuer.describe("/.well-known/openid-configuration", "");
    issuer.put("/keys", Page::Json(jwks(&[&KEY])));
    let objects = granted("a/notes", issuer.trusted("", None));
    let stack = Stack::start_with(&objects, &["--allow-http-issuers"], |_| ()).await;
    let claims = claims(json!({"iss": issuer.url("")}));
    let mut scene = Scene { stack, issuer, connection: Connection::new(), claims };
    scene.accepts(&KEY).await;

    let (second, third) = (Signer::new("ES256", "key-2"), Signer::new("EdDSA", "key-3"));
    scene.a_new_key_replaces_the_old("an issuer at rest", &KEY, &second).await;
    scene.a_new_key_replaces_the_old("straight after a fetch", &second, &third).await;
    scene.made_up_key_ids_cause_few_fetches().await;
    scene.the_last_good_keys_serve_through_an_outage_and_a_restart(&third).await;

    scene.issuer.put("/keys", Page::Json(jwks(&[&KEY])));
    scene.accepts(&KEY).await;
    assert_no_token_is_logged(&scene.stack, "a/notes").await;
}

impl Scene {
    async fn accepts(&self, signer: &Signer) -> String {
        let token = signer.sign(&self.claims);
        let works = async || self.connection.read_note(&self.stack, "a/notes", &token).await.status == 200;
        until("the key is accepted", works).await;
        token
    }

    async fn a_new_key_replaces_the_old(&self, when: &str, old: &Signer, new: &Signer) {
        let cached = self.accepts(old).await;
        self.issuer.put("/keys", Page::Json(jwks(&[new])));
        let (before, started) = (self.issuer.asked("/keys"), Instant::now());
        self.accepts(new).await;
        println!("{when}: the new key worked after {:.2?}", started.elapsed());
        assert_invalid(&self.connection.read_note(&self.stack, "a/notes", &cached).await, "unknown key");
        let fetches = (self.issuer.asked("/keys") - before) as u64;
        assert!((1..=1 + started.elapsed().as_secs() / REST).contains(&fetches), "{fetches} fetches");
    }

    async fn made_up_key_ids_cause_few_fetches(&self) {
        let (before, started) = (self.issuer.asked("/"), Instant::now());
        let flood = futures::stream::iter(0..1000).for_each_concurrent(8, async |n| {
            let token =
                unsigned(&json!({"alg": "RS256", "kid": format!("made-up-{n}")}), &self.claims) + ".AAAA";
            assert_invalid(&read_note(&self.stack, "a/notes", &token).await, "unknown key");
        });
        flood.await;
        until("the tokens have caused a fetch", async || self.issuer.asked("/") > before).await;
        let fetches = (self.issuer.asked("/") - before) as u64;
        println!("1,000 made-up key IDs in {:.2?}: {fetches} fetches", started.elapsed());
        assert!(fetches <= 1 + started.elapsed().as_secs() / REST, "{fetches} fetches");
    }

    async fn the_last_good_keys_serve_through_an_outage_and_a_restart(&mut self, good: &Signer) {
        self.issuer.put("/keys", Page::Status(StatusCode::SERVICE_UNAVAILABLE));
        assert_invalid(&read_note(&self.stack, "a/notes", &KEY.sign(&self.claims)).await, "unknown key");
        for round in ["before the restart", "after it"] {
            let trouble = self.issuer.trouble(&mut self.stack.sync.process, "").await;
            assert!(trouble.contains("status 503") && !trouble.contains("private"), "{trouble}");
            self.stack.sync.delivered().await;
            // A token that no worker has cached.
            self.claims["jti"] = round.into();
            let token = good.sign(&self.claims);
            let outcome = async || read_note(&self.stack, "a/notes", &token).await.outcome();
            self.stack.envoy.everywhere("200".to_owned(), outcome).await;
            self.stack.sync.restart().await;
        }
    }
}
