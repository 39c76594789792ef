//! During an upgrade, one of the filter and policy-sync is newer than the other. No ordinary call notices.

use std::collections::BTreeSet;
use std::path::PathBuf;

use serde_json::json;
use toolgate_tests::client::{self, call, request};
use toolgate_tests::envoy::{Config, Envoy};
use toolgate_tests::sync::PolicySync;
use toolgate_tests::upstream::whole;
use toolgate_tests::{program, released};

use crate::site::{Site, lines, text};

async fn policy_sync(site: &Site, program: PathBuf) -> PolicySync {
    let files = ["policy", "state"].map(|folder| format!("--files={}", site.path(folder).display()));
    let flags = files.into_iter().chain(["--allow-http-issuers".to_owned()]);
    PolicySync::run(program, "127.0.0.1:0".parse().unwrap(), flags).await
}

async fn proxy(site: &Site, mut config: Config) -> Envoy {
    config.cluster("upstream", site.upstream.address);
    let calls = lines(&site.path("calls.jsonl"));
    for server in BTreeSet::from_iter(calls.iter().map(|call| text(&call["server"]))) {
        config.route(&format!("/{server}"), "upstream", Some(&format!("a/{server}")));
    }
    let envoy = Envoy::start(config).await;
    // The issuer's keys come after the policy.
    let allowed = calls.iter().find(|call| call["outcome"] == "200").unwrap();
    envoy.everywhere(200, async || site.send_to(&envoy.url(""), allowed).await.status).await;
    site.upstream.take();
    envoy
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs `make test-versions`"]
async fn each_stored_call_has_its_outcome_with_one_old_half() {
    for name in ["0.2.0/no-issuer", "0.2.0/with-issuer"] {
        let mut site = Site::start(name).await;
        let old = policy_sync(&site, released::path("bin/policy-sync")).await;
        let new = policy_sync(&site, program("policy-sync")).await;
        for config in [released::filter(&[new.address]), Config::shipped(&[old.address])] {
            let envoy = proxy(&site, config).await;
            site.gateway = envoy.url("");
            site.repeat_the_calls().await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs `make test-versions`"]
async fn an_mcp_session_outlasts_an_upgrade_and_a_rollback_of_the_filter() {
    let site = Site::start("0.2.0/no-issuer").await;
    let sync = policy_sync(&site, program("policy-sync")).await;
    let old = proxy(&site, released::filter(&[sync.address])).await;
    let new = proxy(&site, Config::shipped(&[sync.address])).await;
    site.upstream.answer(|_| {
        let mut reply = whole("application/json", r#"{"jsonrpc":"2.0","id":1,"result":{}}"#);
        reply.headers_mut().insert("mcp-session-id", "s-1".try_into().unwrap());
        reply
    });
    let user = ("x-mcp-human-id", "user-1");
    for (before, after) in [(&old, &new), (&new, &old)] {
        let began = client::send(&before.url("/plain/mcp"), &[user], request("initialize", json!({}))).await;
        let session = ("mcp-session-id", began.header("mcp-session-id"));
        assert_ne!(session.1, "s-1");
        assert_eq!(
            client::send(&after.url("/plain/mcp"), &[user, session], call("read_note")).await.status,
            200
        );
        assert_eq!(site.upstream.take().pop().unwrap().header("mcp-session-id"), Some("s-1"));
    }
}
