//! Prometheus scrapes a real Envoy and policy-sync while one thing after another breaks.

use std::collections::BTreeSet;
use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};
use toolgate_tests::apiserver::ApiServer;
use toolgate_tests::client::{self, call};
use toolgate_tests::envoy::{self, Config, Envoy};
use toolgate_tests::manifests::{AS_USER, grant, server};
use toolgate_tests::sync::PolicySync;
use toolgate_tests::until;
use toolgate_tests::upstream::Upstream;

use crate::prometheus::Prometheus;
use crate::{DASHBOARD, alert_names, chart, shipped};

const SERVER: &str = "mcp-team/notes.v2";

/// The smallest module that Envoy loads as a filter. It traps on the first request.
const FAILING_MODULE: &[&[u8]] = &[
    b"\0asm\x01\0\0\0",
    // Three function types: (), (i32) -> i32, and (i32, i32, i32) -> i32.
    b"\x01\x10\x03\x60\0\0\x60\x01\x7f\x01\x7f\x60\x03\x7f\x7f\x7f\x01\x7f",
    // One function of each type, and one page of memory.
    b"\x03\x04\x03\0\x01\x02\x05\x03\x01\0\x01",
    // The exports.
    b"\x07\x48\x04\x06memory\x02\0\x17proxy_abi_version_0_2_1\0\0\x06malloc\0\x01\x18proxy_on_request_headers\0\x02",
    // The body of each function is the instruction `unreachable`.
    b"\x0a\x0d\x03\x03\0\0\x0b\x03\0\0\x0b\x03\0\0\x0b",
];

/// Adds a second listener, on which the plugin `failing` runs that module.
fn add_failing_listener(config: &mut Config, folder: &Path) {
    let module = folder.join("failing.wasm");
    std::fs::write(&module, FAILING_MODULE.concat()).unwrap();
    let mut copy = config.clone();
    let plugin = copy.plugin().unwrap();
    (plugin["name"], plugin["vm_config"]["code"]["local"]["filename"]) = (json!("failing"), json!(module));
    copy.listener()["name"] = json!("failing");
    config.json["static_resources"]["listeners"].as_array_mut().unwrap().push(copy.listener().take());
}

/// The dashboard's queries, with its variables filled in as Grafana would for one server.
fn dashboard_queries(server: &str) -> Vec<String> {
    let dashboard = shipped(DASHBOARD);
    let panels = dashboard["panels"].as_array().unwrap().iter();
    let targets = panels.flat_map(|panel| panel["targets"].as_array().unwrap());
    let mut queries: Vec<_> = targets
        .map(|target| target["expr"].as_str().unwrap())
        .map(|query| query.replace("$__rate_interval", "1m").replace("${server:pipe}", server))
        .collect();
    let choices = dashboard["templating"]["list"][1]["query"].as_str().unwrap();
    let (series, label) = choices.strip_prefix("label_values(").unwrap().split_once(", ").unwrap();
    queries.push(format!("{series}{{{}={server:?}}}", label.trim_end_matches(')')));
    queries
}

/// Scrapes Envoy as the chart's PodMonitor does, and policy-sync as its ServiceMonitor does.
async fn scrape(envoy: &Envoy, sync: &PolicySync) -> Prometheus {
    let objects = chart::rendered(chart::EVERYTHING).unwrap();
    let pods = &chart::of_kind(&objects, "PodMonitor")[0]["spec"]["podMetricsEndpoints"][0];
    let service = &chart::of_kind(&objects, "ServiceMonitor")[0]["spec"]["endpoints"][0];
    let relabelings = pods["metricRelabelings"].to_string().replace("sourceLabels", "source_labels");
    Prometheus::start(json!([
        {
            "job_name": "envoy",
            "metrics_path": pods["path"],
            "metric_relabel_configs": serde_json::from_str::<Value>(&relabelings).unwrap(),
            "static_configs": [{"targets": [envoy.admin_address()]}],
        },
        {"job_name": "sync", "metrics_path": service["path"], "static_configs": [{"targets": [sync.address]}]},
    ]))
    .await
}

/// `label` is what the label `server` should hold for [`SERVER`].
async fn run(label: &str, configure: impl FnOnce(&mut Config)) {
    let (api, upstream) = (ApiServer::start().await, Upstream::start().await);
    api.apply_all(&[server(SERVER, json!({})), grant(SERVER, "reader", json!({}))]).await;
    // The upstream answers every path, but never with a key.
    let (kubeconfig, issuer) = (api.kubeconfig("a"), upstream.url("/issuer"));
    let flags = ["--kubeconfig", &kubeconfig, "--allow-http-issuers", "--allowed-issuers", &issuer];
    let mut sync = PolicySync::start(flags).await;

    let (folder, mut config) = (tempfile::tempdir().unwrap(), Config::shipped(&[sync.address]));
    config.set("maxStaleness", json!("20s")).cluster("upstream", upstream.address);
    config.route("/notes", "upstream", Some(SERVER));
    add_failing_listener(&mut config, folder.path());
    configure(&mut config);
    // `Envoy` takes a trap in the log for a failure of toolgate's filter, and this run causes one on purpose.
    let mut command = Command::new(envoy::binary());
    let envoy = Envoy::start_with(config, command.args(["--component-log-level", "wasm:off"])).await;
    sync.delivered().await;
    let prometheus = scrape(&envoy, &sync).await;
    let send = async |tool| client::send(&envoy.url("/notes/mcp"), &[AS_USER], call(tool)).await.outcome();
    let is_active = async |alert| prometheus.active_alerts().await.contains(alert);

    let allowed = format!(r#"rate(toolgate:decisions:total{{server="{label}", decision="allow"}}[1m]) > 0"#);
    until("allowed calls are counted, and no alert is active", async || {
        assert_eq!(send("read_note").await, "200");
        !prometheus.query(&allowed).await.is_empty() && prometheus.active_alerts().await.is_empty()
    })
    .await;

    until("refusals raise their alert", async || {
        assert_eq!(send("drop_notes").await, "403 side_effect_not_allowed");
        is_active("ToolgateManyRefusals").await
    })
    .await;
    prometheus.until_data(&format!(r#"ALERTS{{server="{label}", reason="side_effect_not_allowed"}}"#)).await;

    let auth = json!({"mode": "oauth", "issuerURL": issuer, "audience": "https://mcp.example.test"});
    api.apply(&server("mcp-team/oauth", json!({"auth": auth, "ingressHost": "mcp.example.test"}))).await;
    until("missing keys raise their alert", async || is_active("ToolgateIssuerKeysMissing").await).await;

    let listeners = envoy.admin("/listeners").await;
    let failing = listeners.lines().find_map(|line| line.strip_prefix("failing::")).unwrap();
    until("a failed VM raises its alert", async || {
        assert_eq!(client::send(&format!("http://{failing}/notes/mcp"), &[], "").await.status, 503);
        is_active("ToolgateWasmVMFailed").await
    })
    .await;
    prometheus.until_data(r#"ALERTS{plugin="failing"}"#).await;
    assert_eq!(prometheus.query(r#"ALERTS{plugin="toolgate"}"#).await, [Value::Null; 0]);

    for query in dashboard_queries(label) {
        prometheus.until_data(&query).await;
    }

    let mut expected = BTreeSet::from_iter(alert_names());
    assert!(expected.remove("ToolgatePolicySyncDown"));
    let mut seen = prometheus.active_alerts().await;
    assert_eq!(seen.len(), 3, "{seen:?}");
    until("a filter that keeps its old policy raises its alert", async || {
        let poll = client::http1().post(format!("http://{}/v1/policy", sync.address));
        poll.body(r#"{"schema": 1, "level": 1, "id": 1, "root": 1}"#).send().await.unwrap();
        is_active("ToolgateFiltersLagging").await
    })
    .await;
    seen.insert("ToolgateFiltersLagging".to_owned());
    api.command("refuse a").await;
    until("the loss of the API server raises the alerts for a stale and a missing policy", async || {
        send("read_note").await;
        seen.extend(prometheus.active_alerts().await);
        seen == expected
    })
    .await;

    sync.process.kill();
    until("the loss of policy-sync raises its alert", async || is_active("ToolgatePolicySyncDown").await)
        .await;
}

#[tokio::test]
async fn every_alert_and_panel_works_with_stats_tags_as_on_plain_envoy() {
    run(SERVER, |_| ()).await;
}

#[tokio::test]
async fn every_alert_and_panel_works_without_stats_tags_as_on_istio_and_envoy_gateway() {
    run("mcp_team_notes_v2", |config| {
        _ = config.json.as_object_mut().unwrap().remove("stats_config").unwrap()
    })
    .await;
}
