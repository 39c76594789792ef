//! `envoy/rate-limit.yaml`, with only its addresses and the module's path changed.

use std::time::Instant;

use serde_json::{Value, json};
use toolgate_tests::envoy::{Config, Envoy, socket_address};
use toolgate_tests::manifests::{self, grant, server};
use toolgate_tests::sync::PolicySync;
use toolgate_tests::tokens::{Signer, jwks};
use toolgate_tests::upstream::Upstream;
use toolgate_tests::{client, replace_file};

use crate::rig::{HUMAN, TEAM, shipped};

const FILE: &str = "envoy/rate-limit.yaml";
const PAYMENTS: &str = "payments/payments";
const ISSUER: &str = "https://idp.example.test";

/// Calls until the answer is 429, and requires that what came before is what the bucket holds.
async fn drains(bucket: &Value, mut call: impl AsyncFnMut(u64) -> String) {
    assert_eq!(bucket["fill_interval"], "60s");
    let [burst, per_minute] = ["max_tokens", "tokens_per_fill"].map(|field| bucket[field].as_u64().unwrap());
    let started = Instant::now();
    for allowed in 0.. {
        let outcome = call(allowed).await;
        if outcome == "429" {
            return assert!(allowed >= burst, "limited after {allowed} of {burst}");
        }
        assert_eq!(outcome, "200");
        let refilled = (started.elapsed().as_secs() + 1) * per_minute / 60;
        assert!(allowed <= burst + refilled, "not limited after {allowed} of {burst}");
    }
}

#[tokio::test]
async fn limits_count_by_the_verified_user_and_team_whatever_headers_the_client_sends() {
    let (signer, folder) = (Signer::new("EdDSA", "k"), tempfile::tempdir().unwrap());
    let auth = json!({"mode": "oauth", "issuerURL": ISSUER, "audience": "mcp", "jwks": jwks(&[&signer])});
    let for_team = |team| grant(PAYMENTS, team, json!({"subject": {"teamID": team}}));
    let objects = [server(PAYMENTS, json!({"auth": auth})), for_team("a"), for_team("b"), for_team("c")];
    let policy = folder.path().join("policy.yaml");
    replace_file(&policy, manifests::text(&objects));
    let (sync, upstream) =
        (PolicySync::start(["--files".as_ref(), policy.as_os_str()]).await, Upstream::start().await);

    let mut config = Config::from_file(FILE, &[sync.address]);
    let mut original = Config { json: shipped(FILE).remove(0), workers: 0, module: policy_sync::MODULE };
    *config.routes() = original.routes().clone();
    let mut payments = original.clusters()[1].take();
    payments["load_assignment"]["endpoints"][0]["lb_endpoints"][0]["endpoint"]["address"] =
        socket_address(upstream.address);
    config.clusters().push(payments);
    let limiter =
        config.filters().iter().find(|filter| filter["name"] == "envoy.filters.http.local_ratelimit");
    let descriptors = limiter.unwrap()["typed_config"]["descriptors"].clone();
    let envoy = Envoy::start(config).await;
    sync.delivered().await;

    let call = async |user: &str, team: &str, claimed: &str, tool: &str| {
        let claims =
            json!({"iss": ISSUER, "aud": "mcp", "exp": 4_000_000_000u64, "sub": user, "team_id": team});
        let bearer = format!("Bearer {}", signer.sign(&claims));
        let headers = [("authorization", &*bearer), (HUMAN, claimed), (TEAM, claimed)];
        client::send(&envoy.url("/payments/mcp"), &headers, client::call(tool)).await.outcome()
    };
    let [per_user, per_team] = [0, 1].map(|at| &descriptors[at]["token_bucket"]);

    // Refused calls use up nothing, and neither do calls that only claim to be someone.
    for _ in 0..per_user["max_tokens"].as_u64().unwrap() {
        assert_eq!(call("user-1", "a", "user-1", "drop_notes").await, "403 side_effect_not_allowed");
    }
    drains(per_user, async |_| call("user-2", "a", "user-1", "read_note").await).await;
    drains(per_user, async |n| call("user-1", "a", &format!("other-{n}"), "read_note").await).await;
    drains(per_team, async |n| call(&format!("member-{n}"), "b", "c", "read_note").await).await;
    drains(per_team, async |n| call(&format!("colleague-{n}"), "c", &format!("t{n}"), "read_note").await)
        .await;
}
