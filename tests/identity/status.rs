//! What a server's status says of its issuer's keys, on a real API server.

use http::StatusCode;
use serde_json::{Value, json};
use toolgate_policy::sync::{PATH, Poll, SCHEMA};
use toolgate_resources::KeySource;
use toolgate_tests::apiserver::ApiServer;
use toolgate_tests::manifests::{merged, server};
use toolgate_tests::sync::PolicySync;
use toolgate_tests::tokens::jwks;
use toolgate_tests::{client, eventually};

use crate::bearer::{KEY, oauth};
use crate::issuer::{Issuer, Page};

/// Waits for the server's condition to have this reason and a message with `text`, and returns its status.
async fn reported(api: &ApiServer, server: &Value, reason: &str, text: &str) -> Value {
    eventually(&format!("{} is {reason} with {text:?}", server["metadata"]["name"]), async || {
        let condition = api.get(server).await["status"]["conditions"][0].clone();
        let message = condition["message"].as_str().unwrap_or_default();
        assert!(!message.contains("a private error page"), "{message}");
        (condition["reason"] == reason && message.contains(text)).then(|| condition["status"].clone())
    })
    .await
}

#[tokio::test]
async fn the_status_says_whether_a_server_has_keys_and_why_not() {
    let (api, issuer) = (ApiServer::start().await, Issuer::plain().await);
    let (keys, outage) = (Page::Json(jwks(&[&KEY])), Page::Status(StatusCode::BAD_GATEWAY));
    issuer.put("/good", keys.clone());
    issuer.put("/down", outage.clone());
    issuer.put("/hmac", Page::Json(json!({"keys": [{"kty": "oct", "k": "AAAA"}]}).to_string()));
    let public = |name: &str, spec| {
        server(&format!("a/{name}"), merged(spec, json!({"ingressHost": "mcp.example.test"})))
    };
    let [good, down, hmac] =
        ["good", "down", "hmac"].map(|name| public(name, issuer.trusted("", Some(&format!("/{name}")))));
    let unlisted = public("unlisted", json!({"auth": oauth(json!({}))}));
    api.apply_all(&[good.clone(), down.clone(), hmac.clone(), unlisted.clone()]).await;
    let (kubeconfig, listed) = (api.kubeconfig("admin"), issuer.url(""));
    let flags =
        ["--kubeconfig", &kubeconfig, "--write-status", "--allow-http-issuers", "--allowed-issuers", &listed];
    let sync = PolicySync::start(flags).await;

    assert_eq!(reported(&api, &good, "Ready", "").await, "True");
    assert_eq!(reported(&api, &down, "KeysUnavailable", "/down: status 502").await, "False");
    assert_eq!(reported(&api, &hmac, "KeysUnavailable", "no usable signing key").await, "False");
    assert_eq!(reported(&api, &unlisted, "IssuerNotAllowed", "--allowed-issuers").await, "False");

    issuer.put("/good", outage);
    issuer.put("/down", keys);
    let source = KeySource { issuer: listed, jwks_uri: Some(issuer.url("/good")) };
    ask_for_fresh_keys(&sync, &source).await;
    assert_eq!(reported(&api, &good, "Ready", "using the last good keys").await, "True");
    assert_eq!(reported(&api, &down, "Ready", "").await, "True");
}

/// As a filter does when it meets an unknown key ID.
async fn ask_for_fresh_keys(sync: &PolicySync, source: &KeySource) {
    let poll = Poll { schema: SCHEMA, level: 1, refresh: vec![source.id()], ..Poll::default() };
    let request = client::http1().post(format!("http://{}{PATH}", sync.address)).json(&poll);
    request.send().await.unwrap().error_for_status().unwrap();
}
