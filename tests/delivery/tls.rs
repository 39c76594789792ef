//! TLS between Envoy and policy-sync.

use serde_json::json;
use toolgate_tests::envoy::Config;
use toolgate_tests::manifests::{AS_USER, server, text};
use toolgate_tests::pki::Authority;
use toolgate_tests::sync::PolicySync;
use toolgate_tests::{client, replace_file, until};

use crate::rig::Gateway;

const NOTES: &str = "team-a/notes";

async fn trusting(authority: &Authority, sync: &PolicySync) -> Gateway {
    let mut config = Config::shipped(&[sync.address]);
    config.clusters()[0]["transport_socket"] = json!({"name": "tls", "typed_config": {
        "@type": "type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.UpstreamTlsContext",
        "common_tls_context": {
            "tls_params": {"tls_maximum_protocol_version": "TLSv1_3"},
            "validation_context": {"trusted_ca": {"inline_string": authority.pem()}},
        },
    }});
    Gateway::start(config, &[NOTES]).await
}

#[tokio::test(flavor = "multi_thread")]
async fn the_policy_goes_over_tls_and_the_certificate_is_replaced_without_a_restart() {
    let (folder, [old, new]) = (tempfile::tempdir().unwrap(), [(); 2].map(|()| Authority::new()));
    let [policy, certificate, key] =
        ["policy.yaml", "tls.crt", "tls.key"].map(|name| folder.path().join(name));
    let (first, second) = (old.issue(&[]), new.issue(&[]));
    replace_file(&policy, text(&[server(NOTES, json!({"policy": {"defaultDecision": "allow"}}))]));
    replace_file(&certificate, first.0.pem());
    replace_file(&key, first.1.serialize_pem());
    let flags = [("files", &policy), ("tls-cert", &certificate), ("tls-key", &key)];
    let sync = PolicySync::start(flags.map(|(flag, path)| format!("--{flag}={}", path.display()))).await;
    let (early, late) = (trusting(&old, &sync).await, trusting(&new, &sync).await);
    early.comes_to("200", NOTES, &[AS_USER], "read_note").await;
    assert!(client::http1().get(format!("http://{}/healthz", sync.address)).send().await.is_err());

    replace_file(&certificate, second.0.pem());
    until("half a change is noticed", async || {
        sync.process.stderr().contains("keeping the last good certificate")
    })
    .await;
    trusting(&old, &sync).await.comes_to("200", NOTES, &[AS_USER], "read_note").await;
    late.answers(&[(NOTES, &[AS_USER], "read_note", "503 policy_unavailable")]).await;

    replace_file(&key, second.1.serialize_pem());
    late.comes_to("200", NOTES, &[AS_USER], "read_note").await;
    // A connection that was open goes on working.
    replace_file(&policy, text(&[server(NOTES, json!({}))]));
    early.comes_to("403 no_matching_grant", NOTES, &[AS_USER], "read_note").await;
}
