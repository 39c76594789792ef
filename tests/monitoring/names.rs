//! Servers whose names Prometheus would write alike have series of their own.

use serde_json::json;
use toolgate_tests::client::call;
use toolgate_tests::manifests::{AS_USER, grant, server};
use toolgate_tests::stack::Stack;

use crate::prometheus::Prometheus;

#[tokio::test(flavor = "multi_thread")]
async fn servers_that_differ_only_in_punctuation_are_counted_apart_without_stats_tags() {
    let servers = [("a-b/c", "a_b_c", 3), ("a/b-c", "a_b_c_SH", 5), ("a/b.c", "a_b_c_SD", 7)];
    let objects = servers.map(|(id, label, _)| {
        [server(id, json!({})), grant(id, &label.to_lowercase().replace('_', "-"), json!({}))]
    });
    let stack = Stack::start_with(&objects.concat(), &[], |config| {
        config.json.as_object_mut().unwrap().remove("stats_config").unwrap();
    })
    .await;
    for (id, _, calls) in servers {
        for _ in 0..calls {
            assert_eq!(stack.send(id, &[AS_USER], call("read_note")).await.outcome(), "200");
        }
    }
    let targets = [json!({"targets": [stack.envoy.admin_address()]})];
    let job = json!({"job_name": "envoy", "metrics_path": "/stats/prometheus", "static_configs": targets});
    let prometheus = Prometheus::start(json!([job])).await;
    for (_, label, calls) in servers {
        let series =
            format!(r#"toolgate:decisions:total{{server="{label}", decision="allow", reason="allowed"}}"#);
        prometheus.until_data(&format!("{series} == {calls}")).await;
    }
}
