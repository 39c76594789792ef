//! The filter in a real Istio sidecar, with real injection, iptables and mTLS.

use serde_json::{Value, json};
use toolgate_tests::{manifests, until};

use crate::cases::{Case, Gateway};
use crate::cluster::Running;
use crate::cluster::json::{list, text};
use crate::control_planes::{Platform, install_toolgate, manifest, push_images};
use crate::mesh::Mesh;
use crate::saved::{Saved, resources};
use crate::sdk;
use crate::servers::{PAYMENTS, SITE};

const GATEWAY: &str = "spiffe://cluster.local/ns/gateways/sa/mcp-istio";

/// Gives the pods of `mcp-finance` sidecars, starting with that of `PAYMENTS`.
pub async fn inject(mesh: &Mesh) {
    let deployment = "-n mcp-finance deployment/payments";
    mesh.cluster.run("kubectl label namespace mcp-finance istio-injection=enabled").await;
    mesh.cluster
        .run(&format!("kubectl rollout restart {deployment}; kubectl rollout status {deployment}"))
        .await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs `make test-platforms`"]
async fn cases_on_a_sidecar() {
    let mesh = Mesh::start(Platform::Istio).await;
    let cluster = &mesh.cluster;
    // 80 is the wrong number: a Service's port, and not the container's. It must leave nothing open.
    let sidecar = |name| {
        let settings = json!({"trustedPeers": [GATEWAY, "127.0.0.1"]});
        json!({
            "kind": "istio-sidecar", "name": name, "namespace": "mcp-finance", "selector": {"app": name},
            "settings": settings, "exemptPorts": [80, 9090],
        })
    };
    install_toolgate(
        cluster,
        &push_images(cluster).await,
        &json!({"proxies": [sidecar("payments"), sidecar("everything")]}),
        "",
    )
    .await;
    cluster.apply(&manifests::text(&mesh.servers.policy())).await;
    inject(&mesh).await;
    cluster.apply(&mesh.fill(&manifest("sidecar.yaml")).await).await;
    let pod = mesh.server_pod(PAYMENTS).await;
    let gateway = Gateway { audit: Box::new(|| pod.audit()), ..mesh.gateway() };

    let allowed = Case::allowed("an allowed call", "payments/mcp", PAYMENTS);
    allowed.settle(&gateway).await;
    allowed.check(&gateway).await;
    Case::forbidden("a forbidden call", "payments/mcp", PAYMENTS).check(&gateway).await;
    let alias = Case::answered("an alias", "tenant/alias", "401 untrusted_source");
    alias.settle(&gateway).await;
    alias.check(&gateway).await;
    a_mirror_is_judged(&gateway).await;

    let site = mesh.server_pod(SITE).await;
    mesh.servers.take();
    cluster.run_in(&site, &format!("curl -fsS http://{}:9090/metrics", pod.ip)).await.unwrap();
    assert_eq!(mesh.servers.take().len(), 1, "an exempt port");
    the_teams_token_reads_only_its_namespace(&mesh, &pod).await;

    let mut saved = Saved::default();
    save_inbound(&mesh, &pod, &mut saved).await;
    // The revocation arrives although the Sidecar resource leaves policy-sync out.
    let _server = sdk::start_server(cluster).await;
    sdk::lists_calls_and_is_refused(cluster, gateway.addresses[0], &mesh.server_pod(sdk::SERVER).await).await;

    a_service_that_calls_the_port_tcp_opens_nothing(&mesh, &site, &pod).await;
    let dump = save_inbound(&mesh, &pod, &mut saved).await;
    saved.add_clusters(&dump, |_| vec![PAYMENTS]);
    saved.save_if_asked("istio-sidecar", "istio-sidecar");
}

async fn a_mirror_is_judged(gateway: &Gateway<'_>) {
    let refusals =
        || (gateway.audit)().iter().filter(|event| event["reason"] == "side_effect_not_allowed").count();
    let before = refusals();
    let (_, reached) = Case::ungoverned("", "tenant/mirror", SITE).result(gateway).await;
    until("the sidecar refuses the copy", async || refusals() > before).await;
    assert_eq!((reached, gateway.servers.take().len()), (vec![SITE], 0));
}

async fn the_teams_token_reads_only_its_namespace(mesh: &Mesh, pod: &Running) {
    let read = "kubectl -n mcp-finance get wasmplugin toolgate-payments -o jsonpath='{.spec.pluginConfig.policySync.token}'";
    let token = mesh.cluster.run(read).await;
    for (scope, status) in [
        (json!({"server": PAYMENTS}), "200"),
        (json!({"server": "mcp-hr/records"}), "401"),
        (json!({}), "401"),
    ] {
        // As the sidecar's own user, whose connections iptables lets out.
        let poll = format!(
            "setpriv --reuid 1337 curl -sS -o /dev/null -w '%{{http_code}}' -H 'authorization: Bearer {token}' -d '{}' \
             http://toolgate-policy-sync.toolgate-system.svc.cluster.local:9710/v1/policy",
            json!({"schema": 1, "level": 1, "scope": scope}),
        );
        assert_eq!(mesh.cluster.run_in(pod, &poll).await.unwrap(), status, "{scope}");
    }
}

/// Of two Services with the same target port, Istio takes the older one's word for the protocol.
async fn a_service_that_calls_the_port_tcp_opens_nothing(mesh: &Mesh, caller: &Running, pod: &Running) {
    let service = |name, port: Value| {
        let spec = json!({"selector": {"app": "payments"}, "ports": [port]});
        json!({"apiVersion": "v1", "kind": "Service", "metadata": {"name": name, "namespace": "mcp-finance"}, "spec": spec})
    };
    mesh.cluster.run("kubectl -n mcp-finance delete service payments; kubectl -n mcp-finance delete endpointslice payments").await;
    let older = service("legacy", json!({"name": "tcp-legacy", "port": 7000, "targetPort": 8080}));
    mesh.cluster
        .apply(&manifests::text(&[older, service("payments", json!({"name": "http", "port": 8080}))]))
        .await;
    let call = format!(
        "curl -sS --json '{}' http://{}:8080/mcp",
        toolgate_tests::client::call("drop_notes"),
        pod.ip
    );
    mesh.servers.take();
    until("the connection is refused", async || mesh.cluster.run_in(caller, &call).await.is_err()).await;
    assert!(mesh.servers.take().is_empty());
}

/// Adds the filter chain for plain connections to port 8080. Returns the whole dump.
async fn save_inbound(mesh: &Mesh, pod: &Running, saved: &mut Saved) -> Value {
    let dump: Value = mesh.platform.admin(&mesh.cluster, pod, "/config_dump").await.parse().unwrap();
    let listener = &resources(&dump, "Listener")["virtualInbound"];
    let is_plain_8080 = |chain: &&Value| {
        let wanted = &chain["filter_chain_match"];
        wanted["destination_port"] == 8080 && text(&wanted["transport_protocol"]) == "raw_buffer"
    };
    saved.add(&dump, listener, list(&listener["filter_chains"]).iter().find(is_plain_8080).unwrap());
    dump
}
