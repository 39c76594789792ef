//! The configuration that real istiod generates for a waypoint.
//!
//! A waypoint needs extensions that only Istio's own build of Envoy has, and a ztunnel to bring it traffic.
//! So this takes its configuration from istiod, and `replay` runs the part that judges requests.

use serde_json::{Value, json};
use toolgate_tests::eventually;

use crate::cluster::Cluster;
use crate::cluster::json::{list, text};
use crate::control_planes::{install_istio, manifest, push_images};
use crate::pages;
use crate::saved::{Saved, resources, visit};
use crate::servers::PAYMENTS;

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs `make test-platforms`"]
async fn cases_on_a_waypoint() {
    let cluster = Cluster::start().await;
    install_istio(&cluster, "--set-string env.PILOT_ENABLE_AMBIENT=true").await;
    cluster.apply(&manifest("namespaces.yaml")).await;
    cluster.apply(&Cluster::workload(PAYMENTS, ([127, 0, 0, 1], 1).into(), "http")).await;
    pages::run(&cluster, &push_images(&cluster).await, "install-istio-waypoint.md", "Steps").await;

    let istiod = cluster.pod("istio-system", "istiod").await;
    let pod = cluster.run("kubectl -n mcp-finance get pods -o name | grep -o 'mcp-waypoint.*'").await;
    let ask =
        format!("curl -fsS 'http://127.0.0.1:15014/debug/config_dump?proxyID={}.mcp-finance'", pod.trim());
    let (dump, listener, chain) = eventually("istiod has the waypoint's configuration", async || {
        let dump = in_snake_case(cluster.run_in(&istiod, &ask).await.ok()?.parse().ok()?);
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
            .contains_key("outbound|9710||toolgate-policy-sync.toolgate-system.svc.cluster.local")
    );

    let mut saved = Saved::default();
    saved.add(&dump, &listener, &json!({"filters": [manager]}));
    saved.add_clusters(&dump, |_| vec![PAYMENTS]);
    saved.save_if_asked("istio-waypoint", "istio-waypoint");
}

/// istiod writes fields in camel case, and Envoy's own dumps in snake case.
fn in_snake_case(mut dump: Value) -> Value {
    let snake = |name: &str| -> String {
        let letters = name
            .chars()
            .flat_map(|letter| [letter.is_uppercase().then_some('_'), Some(letter.to_ascii_lowercase())]);
        letters.flatten().collect()
    };
    visit(&mut dump, &mut |object| {
        *object = std::mem::take(object).into_iter().map(|(name, value)| (snake(&name), value)).collect();
    });
    dump
}
