//! A real Prometheus on loopback, with the shipped rules.

use std::collections::BTreeSet;
use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;
use toolgate_tests::process::Process;
use toolgate_tests::{client, repo, tool, until};
use url::Url;

pub struct Prometheus {
    address: String,
    _process: Process,
    _folder: TempDir,
}

impl Prometheus {
    /// `jobs` are its `scrape_configs`.
    pub async fn start(jobs: Value) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let config = json!({
            "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
            "rule_files": [repo(crate::RULES)],
            "scrape_configs": jobs,
        });
        std::fs::write(folder.path().join("prometheus.yml"), config.to_string()).unwrap();
        let mut command = Command::new(tool("bin/prometheus"));
        command.current_dir(folder.path()).args([
            "--config.file=prometheus.yml",
            "--storage.tsdb.path=data",
            "--web.listen-address=127.0.0.1:0",
        ]);
        let mut process = Process::spawn(&mut command);
        let line = process.line_with("Listening on").await;
        let address = line.split(' ').find_map(|field| field.strip_prefix("address=")).unwrap().to_owned();
        process.line_with("Server is ready").await;
        Self { address, _process: process, _folder: folder }
    }

    async fn get(&self, path: &str, parameters: &[(&str, &str)]) -> Value {
        let url = Url::parse_with_params(&format!("http://{}/api/v1/{path}", self.address), parameters);
        let mut answer: Value = client::http1().get(url.unwrap()).send().await.unwrap().json().await.unwrap();
        assert_eq!(answer["status"], "success", "{parameters:?}: {answer}");
        answer["data"].take()
    }

    /// The labels of each series that the query returns now.
    pub async fn query(&self, query: &str) -> Vec<Value> {
        let data = self.get("query", &[("query", query)]).await;
        data["result"].as_array().unwrap().iter().map(|series| series["metric"].clone()).collect()
    }

    pub async fn until_data(&self, query: &str) {
        until(&format!("{query} returns data"), async || !self.query(query).await.is_empty()).await;
    }

    /// The alerts whose expression holds, whether or not it has held for long enough to fire.
    pub async fn active_alerts(&self) -> BTreeSet<String> {
        let data = self.get("alerts", &[]).await;
        let alerts = data["alerts"].as_array().unwrap().iter();
        alerts
            .inspect(|alert| {
                let summary = alert["annotations"]["summary"].as_str().unwrap();
                assert!(!summary.contains("error expanding") && !summary.contains("  "), "{summary}");
            })
            .map(|alert| alert["labels"]["alertname"].as_str().unwrap().to_owned())
            .collect()
    }
}
