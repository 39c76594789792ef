//! The configuration that real istiod generates for a waypoint.
//!
//! A waypoint needs extensions that only Istio's own build of Envoy has, and a ztunnel to bring it traffic.
//! Stock Envoy accepts only the inner listener, which judges requests. This checks that listener, and `replay` runs it.

use serde_json::{Value, json};
use toolgate_tests::eventually;

use crate::cluster::Cluster;
use crate::cluster::json::{list, text};
use crate::control_planes::{install_istio, manifest, push_images};
use crate::pages;
use crate::saved::{Saved, resources};
use crate::servers::PAYMENTS;

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs `make test-platforms`"]
async fn cases_on_a_waypoint() {
    let cluster = Cluster::start().await;
    install_istio(&cluster, "--set-string env.PILOT_ENABLE_AMBIENT=true").await;
    cluster.apply(&format!("{}---\n{}", manifest("namespaces.yaml"), manifest("waypoint.yaml"))).await;
    cluster.apply(&Cluster::workload(PAYMENTS, ([127, 0, 0, 1], 1).into(), "http")).await;
    let chart = push_images(&cluster).await;
    pages::run(&cluster, &chart, "install-istio-waypoint.md", "Steps").await;
    // The page's last step, for a server in `header` mode. The calls of `replay` come from loopback.
    let proxies = json!([{
        "kind": "istio-waypoint", "name": "mcp-waypoint", "namespace": "mcp-finance",
        "settings": {"trustedPeers": ["127.0.0.1"]},
    }]);
    cluster
        .run(&format!("helm upgrade toolgate {chart} -n toolgate-system --set-json 'proxies={proxies}'"))
        .await;

    let pod = cluster.pod("mcp-finance", "mcp-waypoint").await;
    let (dump, listener, chain) = eventually("the waypoint has its configuration", async || {
        let dump =
            cluster.run_in(&pod, "curl -fsS http://127.0.0.1:15000/config_dump").await.ok()?.parse().ok()?;
        let filters = resources(&dump, "TypedExtensionConfig");
        filters.values().find(|filter| filter.to_string().contains("trustedPeers"))?;
        let listener = resources(&dump, "Listener").remove("main_internal")?;
        let is_for_payments =
            |chain: &&Value| text(&chain["name"]).starts_with("inbound-vip|8080|http|payments.");
        let chain = list(&listener["filter_chains"]).iter().find(is_for_payments)?.clone();
        chain.to_string().contains("toolgate.route-guard").then_some((dump, listener, chain))
    })
    .await;

    let manager = list(&chain["filters"]).last().unwrap();
    let names: Vec<_> =
        list(&manager["typed_config"]["http_filters"]).iter().map(|filter| text(&filter["name"])).collect();
    let ours =
        names.iter().position(|name| name.contains("mcp-finance.toolgate-mcp-waypoint")).expect("the filter");
    assert_eq!([names[ours - 1], names[ours + 1]], ["envoy.filters.http.cors", "envoy.filters.http.buffer"]);
    assert_eq!(names[names.len() - 2], "toolgate.route-guard");
    assert!(manager["typed_config"]["access_log"].to_string().contains("wasm.toolgate.audit"));
    assert!(
        resources(&dump, "Cluster")
            .contains_key("toolgate/tls/toolgate-policy-sync.toolgate-system.svc.cluster.local")
    );

    let mut saved = Saved::default();
    saved.add(&dump, &listener, &json!({"filters": [manager]}));
    saved.add_clusters(&dump, |_| vec![PAYMENTS]);
    saved.save_if_asked("istio-waypoint", "istio-waypoint");
}
