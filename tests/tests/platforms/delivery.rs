//! The chart's TLS between a gateway and policy-sync, and the commands that reach the replicas through the API server.

use serde_json::json;
use toolgate_tests::manifests::{self, merged, session};
use toolgate_tests::pki::Authority;
use toolgate_tests::until;

use crate::cases;
use crate::control_planes::{Platform, install_toolgate, push_images};
use crate::mesh::Mesh;
use crate::servers::PAYMENTS;

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs `make test-platforms`"]
async fn over_tls_alone_a_gateway_gets_its_policy_and_confirms_a_revocation() {
    let (mesh, authority) = (Mesh::start(Platform::EnvoyGateway).await, Authority::new());
    let (certificate, key) =
        authority.issue_for("toolgate-policy-sync.toolgate-system.svc.cluster.local", &[]);
    let secret = json!({
        "apiVersion": "v1", "kind": "Secret", "type": "kubernetes.io/tls",
        "metadata": {"namespace": "toolgate-system", "name": "policy-sync-tls"},
        "stringData": {"tls.crt": certificate.pem(), "tls.key": key.serialize_pem(), "ca.crt": authority.pem()},
    });
    let cluster = &mesh.cluster;
    cluster.run("kubectl get namespace toolgate-system || kubectl create namespace toolgate-system").await;
    cluster.apply(&secret.to_string()).await;
    let values = merged(mesh.values(), json!({"tls": {"secretName": "policy-sync-tls", "only": true}}));
    install_toolgate(cluster, &push_images(cluster).await, &values, "").await;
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
