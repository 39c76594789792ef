//! The chart's TLS between a gateway and policy-sync, and the commands that reach the replicas through the API server.

use serde_json::json;
use toolgate_tests::manifests::{self, merged, session};
use toolgate_tests::until;

use crate::control_planes::{Platform, install_toolgate, push_images};
use crate::load::Load;
use crate::mesh::Mesh;
use crate::servers::PAYMENTS;
use crate::{cases, pages};

/// Waits until the gateway's polls are answered over TLS, and none is open on another cluster.
pub async fn the_policy_comes_over_tls(mesh: &Mesh) {
    until("every poll is encrypted", async || {
        let clusters = mesh.platform.admin(&mesh.cluster, &mesh.proxy, "/clusters").await;
        let total = |port: &str, counter: &str| -> u64 {
            let lines =
                clusters.lines().filter(|line| line.contains("toolgate-policy-sync") && line.contains(port));
            lines.filter_map(|line| line.split_once(counter)?.1.parse::<u64>().ok()).sum()
        };
        total(":9712::", "::rq_success::") > 0 && total(":9710::", "::rq_active::") == 0
    })
    .await;
}

/// The mesh refuses plain connections to policy-sync, and its sidecars need istiod through our NetworkPolicy.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs `make test-platforms`"]
async fn in_a_strict_mesh_the_certificate_is_rotated_with_no_call_refused() {
    let mut mesh = Mesh::start(Platform::Istio).await;
    let strict = json!({
        "apiVersion": "security.istio.io/v1", "kind": "PeerAuthentication",
        "metadata": {"namespace": "toolgate-system", "name": "strict"}, "spec": {"mtls": {"mode": "STRICT"}},
    });
    let namespace = "kubectl create namespace toolgate-system; kubectl label namespace toolgate-system istio-injection=enabled";
    mesh.cluster.run(namespace).await;
    mesh.cluster.apply(&strict.to_string()).await;
    // Past this, a proxy that could not reach policy-sync would refuse calls.
    let mut values = mesh.values();
    values["proxies"][0]["settings"]["maxStaleness"] = "5s".into();
    let chart = push_images(&mesh.cluster).await;
    install_toolgate(&mesh.cluster, &chart, &values, "").await;
    assert!(
        mesh.cluster
            .pod("toolgate-system", "toolgate-policy-sync")
            .await
            .log()
            .contains("Envoy proxy is ready")
    );
    mesh.cluster.apply(&manifests::text(&mesh.servers.policy())).await;
    mesh.add_routes().await;
    let allowed = cases::of(mesh.platform).remove(0);
    allowed.settle(&mesh.gateway()).await;
    std::fs::write(mesh.cluster.folder.path().join("values.yaml"), values.to_string()).unwrap();

    let read = "kubectl -n toolgate-system get secret toolgate-policy-sync-tls -o jsonpath='{.data.ca\\.crt}' | base64 -d";
    let before = mesh.cluster.run(read).await;
    let too_soon = format!(
        "helm upgrade toolgate {chart} -n toolgate-system -f ~/values.yaml --set tls.rotation=switch"
    );
    assert!(mesh.cluster.try_run(&too_soon, "").await.unwrap_err().contains("`prepare` first"));
    let load = Load::start(mesh.gateway().addresses[0]);
    pages::run(&mesh.cluster, &chart, "encrypt-delivery.md", "Replace the chart's certificate").await;
    load.has_been_right(&mesh, "a new certificate").await;
    drop(load);

    let patches = mesh.cluster.run("kubectl -n gateways get envoyfilter toolgate-mcp -o json").await;
    let is_trusted = |ca: &str| patches.contains(ca.lines().nth(1).unwrap());
    assert!(is_trusted(&mesh.cluster.run(read).await) && !is_trusted(&before));
    mesh.cluster.delete_pod(&mesh.proxy).await;
    mesh.wait_for_a_new_gateway_pod().await;
    allowed.settle(&mesh.gateway()).await;
    the_policy_comes_over_tls(&mesh).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs `make test-platforms`"]
async fn over_tls_alone_a_gateway_gets_its_policy_and_confirms_a_revocation() {
    let mesh = Mesh::start(Platform::EnvoyGateway).await;
    let cluster = &mesh.cluster;
    let chart = push_images(cluster).await;
    pages::run(cluster, &chart, "install-with-gitops.md", "Steps").await;
    // cert-manager adds this key, from which the chart takes the CA.
    let with_its_ca = json!({"stringData": {"ca.crt": cluster.run("cat ~/tls.crt").await}});
    cluster.run(&format!("kubectl -n toolgate-system patch secret policy-sync-tls -p '{with_its_ca}'")).await;
    let values = merged(mesh.values(), json!({"tls": {"secretName": "policy-sync-tls", "only": true}}));
    install_toolgate(cluster, &chart, &values, "").await;
    cluster
        .apply(&manifests::text(&[mesh.servers.policy(), vec![session(PAYMENTS, "s", json!({}))]].concat()))
        .await;
    mesh.add_routes().await;
    cases::of(mesh.platform)[0].settle(&mesh.gateway()).await;
    let stats = mesh.platform.admin(cluster, &mesh.proxy, "/stats?filter=toolgate.*ssl.handshake").await;
    assert!(stats.contains("ssl.handshake") && !stats.contains("ssl.handshake: 0"), "{stats}");

    until("every filter is current", async || cluster.try_run("toolgate status", "").await.is_ok()).await;
    let status = cluster.run("toolgate status").await;
    assert!(status.contains("on 2 replicas") && !status.starts_with('0'), "{status}");
    let revoked = cluster.run("toolgate session revoke -n mcp-finance s --wait --timeout 90s").await;
    assert!(revoked.contains("in force in ") && !revoked.contains("in 0 filters"), "{revoked}");
}
