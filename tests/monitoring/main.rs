//! The shipped alerts and dashboard: in `promtool`, in a real Prometheus, and as the chart renders them.

mod chart;
mod names;
mod prometheus;
mod real_run;

use std::process::Command;

use serde_json::Value;
use toolgate_tests::{repo, tool};

const RULES: &str = "chart/files/prometheus-rules.yaml";
const DASHBOARD: &str = "chart/files/dashboard.json";

fn shipped(path: &str) -> Value {
    serde_saphyr::from_str(&std::fs::read_to_string(repo(path)).unwrap()).unwrap()
}

fn alert_names() -> Vec<String> {
    let rules = shipped(RULES);
    let groups = rules["groups"].as_array().unwrap().iter();
    let rules = groups.flat_map(|group| group["rules"].as_array().unwrap());
    rules.filter_map(|rule| Some(rule["alert"].as_str()?.to_owned())).collect()
}

#[test]
fn each_alert_fires_when_it_should_and_only_then() {
    let cases = repo("tests/monitoring/alerts.yaml");
    let output = Command::new(tool("bin/promtool")).args(["test", "rules"]).arg(&cases).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&[output.stdout, output.stderr].concat()));
    for file in [cases, repo("docs/tasks/monitoring.md")] {
        let text = std::fs::read_to_string(&file).unwrap();
        for name in alert_names() {
            assert!(text.contains(&name), "{} does not cover {name}", file.display());
        }
    }
}
