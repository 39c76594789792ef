//! A new VM keeps governed requests waiting for its first policy, and then judges them as usual.

use bytes::Bytes;
use http::HeaderMap;
use http_body_util::channel::Channel;
use serde_json::json;
use toolgate_tests::client::{self, Reply, call};
use toolgate_tests::envoy::{Config, Envoy};
use toolgate_tests::manifests::{self, AS_USER, grant, server};
use toolgate_tests::sync::PolicySync;
use toolgate_tests::upstream::Upstream;
use toolgate_tests::{replace_file, until};

#[tokio::test]
async fn requests_that_come_before_the_first_policy_are_judged_by_it() {
    let folder = tempfile::tempdir().unwrap();
    let [policy, token] = ["policy.yaml", "token"].map(|name| folder.path().join(name).display().to_string());
    replace_file(
        policy.as_ref(),
        manifests::text(&[server("a/notes", json!({})), grant("a/notes", "g", json!({}))]),
    );
    replace_file(token.as_ref(), "not-yet");
    let (sync, upstream) =
        (PolicySync::start(["--files", &policy, "--token-file", &token]).await, Upstream::start().await);
    let mut config = Config::shipped(&[sync.address]);
    config
        .set("policySync", json!({"cluster": "policy-sync", "token": "the-token"}))
        .set("namespaces", json!(["a"]))
        .set("unnamedExceptions", json!(["upstream"]));
    config.cluster("upstream", upstream.address);
    config.route("/notes", "upstream", Some("a/notes"));
    config.route("/site", "upstream", None);
    config.workers = 1;
    let envoy = Envoy::start(config).await;

    let url = envoy.url("/notes/mcp");
    let with_trailers = async |tool| {
        let (mut sender, body) = Channel::<Bytes>::new(2);
        sender.send_data(call(tool).to_string().into()).await.unwrap();
        sender.send_trailers(HeaderMap::from_iter([("x-sum".parse().unwrap(), 1.into())])).await.unwrap();
        drop(sender);
        Reply::to(client::post(&client::http2(), &url, &[AS_USER]).body(reqwest::Body::wrap(body))).await
    };
    let let_the_policy_through = async {
        until("five requests wait", async || envoy.stat("http.mcp.downstream_rq_active").await == 5).await;
        assert_eq!(client::send(&envoy.url("/site/"), &[], "{}").await.outcome(), "200");
        assert_eq!(upstream.take().len(), 1);
        replace_file(token.as_ref(), "the-token");
    };
    let (a, b, c, d, e, ()) = tokio::join!(
        client::send(&url, &[AS_USER], call("read_note")),
        with_trailers("read_note"),
        Reply::to(client::http1().delete(&url).header(AS_USER.0, AS_USER.1)),
        client::send(&url, &[AS_USER], call("drop_notes")),
        with_trailers("drop_notes"),
        let_the_policy_through,
    );
    let refused = "403 side_effect_not_allowed";
    assert_eq!([a, b, c, d, e].map(|reply| reply.outcome()), ["200", "200", "200", refused, refused]);
    let bodies: Vec<_> =
        upstream.take().into_iter().map(|seen| String::from_utf8(seen.body).unwrap()).collect();
    assert!(bodies.len() == 3 && !bodies.concat().contains("drop_notes"), "{bodies:?}");
}
