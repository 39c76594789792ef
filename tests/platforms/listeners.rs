//! The names that Envoy Gateway can give its listeners, and the settings of a controller that is not the usual one.

use serde_json::json;
use toolgate_tests::client::{self, call};
use toolgate_tests::envoy::{Config, Envoy};
use toolgate_tests::until;

use crate::cluster::Cluster;
use crate::cluster::json::{list, text};
use crate::control_planes::{Platform, install_envoy_gateway, install_toolgate, manifest, push_images};
use crate::defaults::{Example, HOST};
use crate::mesh::Mesh;

/// Turns HTTP/3 on, with no upgrade of the chart. A second Envoy is the client that speaks it.
pub async fn http3_is_judged(example: &Example) {
    let policy = json!({
        "apiVersion": "gateway.envoyproxy.io/v1alpha1", "kind": "ClientTrafficPolicy",
        "metadata": {"namespace": "gateways", "name": "http3"},
        "spec": {"targetRefs": [{"group": "gateway.networking.k8s.io", "kind": "Gateway", "name": "mcp"}], "http3": {}},
    });
    example.mesh.cluster.apply(&policy.to_string()).await;

    let mut config = Config::shipped(&[]);
    config.filters().retain(|filter| filter["name"] == "envoy.filters.http.router");
    config.route("/quic", "quic", None)["route"]["host_rewrite_literal"] = HOST.into();
    let cluster = config.cluster("quic", example.address(443));
    cluster["typed_extension_protocol_options"] = json!({"envoy.extensions.upstreams.http.v3.HttpProtocolOptions": {
        "@type": "type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions",
        "explicit_http_config": {"http3_protocol_options": {}},
    }});
    let trust = json!({"validation_context": {"trusted_ca": {"inline_string": example.authority.pem()}}});
    cluster["transport_socket"] = json!({"name": "envoy.transport_sockets.quic", "typed_config": {
        "@type": "type.googleapis.com/envoy.extensions.transport_sockets.quic.v3.QuicUpstreamTransport",
        "upstream_tls_context": {"sni": HOST, "common_tls_context": trust},
    }});
    let client = Envoy::start(config).await;
    example.server.take();
    // An unpatched listener would answer 404, since its filter could not see the route's backends.
    let mut last = String::new();
    until("a call over HTTP/3 is judged", async || {
        let reply = client::send(&client.url("/quic/mcp"), &[], call("delete_invoice")).await;
        if reply.body != last {
            eprintln!("over HTTP/3: {}", reply.body);
        }
        last = reply.body.clone();
        reply.outcome() == "401 missing_identity"
    })
    .await;
    assert!(example.server.take().is_empty());
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs `make test-platforms`"]
async fn a_controller_in_its_own_namespace_that_names_listeners_by_port() {
    let cluster = Cluster::start().await;
    install_envoy_gateway(
        &cluster,
        "edge",
        "--set 'config.envoyGateway.runtimeFlags.enabled={XDSNameSchemeV2}'",
    )
    .await;
    cluster.apply(&manifest("namespaces.yaml")).await;
    let example = Example::add_to(Mesh::on(Platform::EnvoyGateway, cluster).await).await;
    let cluster = &example.mesh.cluster;
    let chart = push_images(cluster).await;
    let values = example.values(json!({}));
    install_toolgate(cluster, &chart, &values, "").await;
    example.declare().await;
    example.comes_to("401 missing_identity", &[], "delete_invoice").await;
    http3_is_judged(&example).await;
    let peers =
        "kubectl -n payments get networkpolicy toolgate.payments.mcp -o jsonpath='{..namespaceSelector}'";
    assert!(cluster.run(peers).await.contains(r#""edge""#));

    doctors_fix_patches_a_listener_set(&example, &chart).await;

    let merging = "helm upgrade envoy-gateway ~/gateway-helm -n edge --reuse-values --no-hooks \
        --set config.envoyGateway.envoyProxy.mergeGateways=true";
    cluster.run(merging).await;
    let upgrade = format!("helm upgrade toolgate {chart} -n toolgate-system -f -");
    let refusal = cluster.try_run(&upgrade, &values.to_string()).await.unwrap_err();
    assert!(refusal.contains("mergeGateways"), "{refusal}");
}

async fn doctors_fix_patches_a_listener_set(example: &Example, chart: &str) {
    let cluster = &example.mesh.cluster;
    let allow = json!({"spec": {"allowedListeners": {"namespaces": {"from": "All"}}}});
    cluster.run(&format!("kubectl -n gateways patch gateway mcp --type merge -p '{allow}'")).await;
    let listener = json!({"name": "more", "protocol": "HTTP", "port": 8082});
    let set = json!({
        "apiVersion": "gateway.networking.k8s.io/v1", "kind": "ListenerSet", "metadata": {"namespace": "web", "name": "set"},
        "spec": {"parentRef": {"name": "mcp", "namespace": "gateways"}, "listeners": [listener]},
    });
    cluster.apply(&set.to_string()).await;
    let fixes = async || {
        let report: serde_json::Value = cluster.run("toolgate doctor -o json || true").await.parse().unwrap();
        let check = list(&report["checks"]).iter().find(|check| check["id"] == "eg-listeners").unwrap();
        Vec::from_iter(list(&check["findings"]).iter().map(|finding| text(&finding["fix"]).to_owned()))
    };
    let fix = fixes().await.pop().unwrap();
    let field = toolgate_tests::apiserver::documents(fix.split('`').nth(1).unwrap()).remove(0);
    assert_eq!(field["listeners"][0], "web/set/more");
    install_toolgate(cluster, chart, &example.values(field), "").await;
    until("doctor is content", async || fixes().await.is_empty()).await;
}
