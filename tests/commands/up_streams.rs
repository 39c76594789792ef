//! Many idle streams to one server, under `toolgate up` and on the shipped configurations.

use std::sync::Mutex;

use futures::{StreamExt, stream};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::{Value, json};
use toolgate_tests::client::{self, call, send};
use toolgate_tests::faults::after;
use toolgate_tests::manifests::AS_USER;
use toolgate_tests::process::Process;
use toolgate_tests::upstream::{Upstream, streamed, whole};
use toolgate_tests::{envoy, repo, until};

use crate::run::{command, saved};
use crate::up_faults::policy;

#[tokio::test(flavor = "multi_thread")]
async fn idle_streams_hold_up_no_call_and_past_the_limit_a_call_is_refused() {
    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum.or(Some(10_240)), ..files }).unwrap();
    let upstream = Upstream::start().await;
    let senders = Mutex::new(Vec::new());
    upstream.answer(move |seen| {
        if seen.method == "POST" {
            return whole("application/json", r#"{"jsonrpc":"2.0","id":1,"result":{}}"#);
        }
        let (sender, response) = streamed("text/event-stream");
        senders.lock().unwrap().push(sender);
        response
    });
    let policy = saved(policy());
    let mut up = command(&format!("up --listen 0 -f {policy} --upstream {}", upstream.url("/mcp")));
    // The soft limit is the usual one, and the hard one leaves room for 1,050 streams.
    let limits = "ulimit -S -n 1024 && ulimit -H -n 2528";
    let mut process = Process::spawn(&mut after(limits, up.env("TOOLGATE_ENVOY", envoy::binary())));
    let url = process.url_after("ready").await + "/notes/mcp";
    let open = async |count: usize| {
        let listen = async |_| {
            let request = client::http1().get(&url).header(AS_USER.0, AS_USER.1);
            request.header("accept", "text/event-stream").send().await.unwrap().error_for_status().unwrap()
        };
        stream::iter(0..count).map(listen).buffer_unordered(16).collect::<Vec<_>>().await
    };
    let read = async || send(&url, &[AS_USER], call("read_note")).await;

    let many = open(1030).await;
    assert_eq!(read().await.status, 200);
    let the_rest = open(20).await;
    for _ in 0..10 {
        let refused = read().await;
        assert!(
            refused.status == 503 && refused.body.contains("1050 open requests and streams"),
            "{refused:?}"
        );
    }
    drop(the_rest);
    until("calls pass again", async || read().await.status == 200).await;
    drop(many);
    process.terminate().await;
}

/// The test above shows what limits in these proportions do.
#[test]
fn every_shipped_cluster_of_a_server_is_sized_for_streams() {
    let sized = json!([{"max_requests": 16384, "max_pending_requests": 16384, "max_connections": 32768}]);
    for (file, place) in [
        ("envoy/envoy.yaml", "/static_resources/clusters"),
        ("envoy/rate-limit.yaml", "/static_resources/clusters"),
        ("envoy/credentials/envoy.yaml", "/resources"),
    ] {
        let config: Value = serde_saphyr::from_str(&std::fs::read_to_string(repo(file)).unwrap()).unwrap();
        let clusters = config.pointer(place).unwrap().as_array().unwrap();
        for cluster in clusters.iter().filter(|one| one["name"] != "policy-sync" && one["name"] != "issuer") {
            assert_eq!(cluster["circuit_breakers"]["thresholds"], sized, "{file}: {}", cluster["name"]);
        }
    }
}
