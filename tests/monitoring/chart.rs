//! What the chart renders for the value `monitoring`.

use std::process::Command;

use serde_json::{Value, json};
use toolgate_tests::apiserver::documents;
use toolgate_tests::{repo, tool};

use crate::{DASHBOARD, RULES, shipped};

pub const EVERYTHING: &str = "monitoring.prometheusRule=true,monitoring.serviceMonitor=true,\
    monitoring.podMonitor=true,monitoring.dashboard=true,monitoring.labels.release=prometheus,\
    proxies[0].kind=istio-gateway,proxies[0].name=mcp,proxies[0].namespace=gateways,\
    proxies[1].kind=envoy-gateway,proxies[1].name=mcp,proxies[1].namespace=edge,proxies[1].listeners={http}";

/// The chart's objects, or Helm's error.
pub fn rendered(values: &str) -> Result<Vec<Value>, String> {
    let home = tempfile::tempdir().unwrap();
    let mut helm = Command::new(tool("bin/helm"));
    helm.env_clear().env("HOME", home.path()).args(["template", "authz", "--no-hooks"]).arg(repo("chart"));
    let output =
        helm.args(["--set", values]).arg(toolgate_tests::chart::required_values(values)).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() { Ok(documents(&text(output.stdout))) } else { Err(text(output.stderr)) }
}

pub fn of_kind<'a>(objects: &'a [Value], kind: &str) -> Vec<&'a Value> {
    objects.iter().filter(|object| object["kind"] == kind).collect()
}

#[test]
fn nothing_is_rendered_by_default_and_a_bad_value_is_named() {
    let objects = rendered("replicas=2").unwrap();
    for kind in ["PrometheusRule", "ServiceMonitor", "PodMonitor", "ConfigMap"] {
        assert!(of_kind(&objects, kind).is_empty(), "{kind}");
    }
    for (values, named) in
        [("monitoring.podMonitor=true", "monitoring.podMonitor"), ("monitoring.alerts=true", "alerts")]
    {
        let error = rendered(values).unwrap_err();
        assert!(error.contains(named), "{error}");
    }
}

#[test]
fn the_rules_and_the_dashboard_are_the_shipped_files() {
    let objects = rendered(EVERYTHING).unwrap();
    let [rules, dashboard] = ["PrometheusRule", "ConfigMap"].map(|kind| of_kind(&objects, kind)[0]);
    assert_eq!(rules["spec"], shipped(RULES));
    assert_eq!(rules["metadata"]["labels"]["release"], "prometheus");
    let text = dashboard["data"]["toolgate.json"].as_str().unwrap();
    assert_eq!(serde_json::from_str::<Value>(text).unwrap(), shipped(DASHBOARD));
    assert_eq!(dashboard["metadata"]["labels"]["grafana_dashboard"], "1");
}

#[test]
fn the_monitors_select_policy_sync_and_each_proxys_pods() {
    let objects = rendered(EVERYTHING).unwrap();
    let monitor = of_kind(&objects, "ServiceMonitor")[0];
    let mut services = of_kind(&objects, "Service").into_iter();
    let service = services.find(|service| service["metadata"]["name"] == "authz-policy-sync").unwrap();
    for (name, value) in monitor["spec"]["selector"]["matchLabels"].as_object().unwrap() {
        assert_eq!(service["metadata"]["labels"][name], *value);
    }
    assert_eq!(monitor["spec"]["endpoints"][0]["port"], service["spec"]["ports"][1]["name"]);

    let monitors = of_kind(&objects, "PodMonitor");
    assert_ne!(monitors[0]["metadata"]["name"], monitors[1]["metadata"]["name"]);
    for (at, namespace, label, port) in [
        (0, "gateways", "gateway.networking.k8s.io/gateway-name", "http-envoy-prom"),
        (1, "envoy-gateway-system", "gateway.envoyproxy.io/owning-gateway-name", "metrics"),
    ] {
        let spec = &monitors[at]["spec"];
        assert_eq!(spec["namespaceSelector"]["matchNames"], json!([namespace]));
        assert_eq!(spec["selector"]["matchLabels"][label], "mcp");
        assert_eq!(spec["podMetricsEndpoints"][0]["port"], port);
    }
}
