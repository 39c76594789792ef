//! The gateways of real Istio and real Envoy Gateway.

use toolgate_tests::until;

use crate::control_planes::Platform;
use crate::mesh::Mesh;
use crate::saved::Saved;
use crate::{admission, cases, other_traffic, sdk};

async fn start(platform: Platform) -> Mesh {
    let mesh = Mesh::start(platform).await;
    mesh.install().await;
    mesh.add_routes().await;
    for case in cases::of(platform) {
        case.settle(&mesh.gateway()).await;
    }
    mesh
}

/// Also saves the proxy's configuration under `name`, if that was asked for.
async fn the_cases_hold(mesh: &Mesh, name: &str) {
    let gateway = mesh.gateway();
    cases::check_all(&cases::of(mesh.platform), &gateway).await;
    cases::a_browser_can_read_a_refusal(&gateway).await;
    other_traffic::passes_untouched(gateway.addresses[0]).await;
    Saved::of_gateway(mesh).await.save_if_asked(name, mesh.platform.kind());
}

async fn the_cluster_is_guarded_and_an_sdk_client_works(mesh: &Mesh) {
    admission::tenants_cannot_go_round_the_filter(mesh).await;
    admission::the_token_is_not_in_the_proxys_environment(mesh).await;
    admission::only_the_gateway_reaches_a_server(mesh).await;
    let _server = sdk::start_server(&mesh.cluster).await;
    // Node.js refuses to connect to port 10080, which is where Envoy Gateway puts the first listener.
    sdk::lists_calls_and_is_refused(&mesh.cluster, mesh.gateway().addresses[1], &mesh.proxy).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs `make test-platforms`"]
async fn cases_on_istio() {
    let mesh = start(Platform::Istio).await;
    the_cases_hold(&mesh, "istio-gateway").await;
    the_cluster_is_guarded_and_an_sdk_client_works(&mesh).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs `make test-platforms`"]
async fn cases_on_envoy_gateway() {
    let mesh = start(Platform::EnvoyGateway).await;
    the_cases_hold(&mesh, "envoy-gateway").await;
    cases::mixed_backends().check(&mesh.gateway()).await;
    the_cluster_is_guarded_and_an_sdk_client_works(&mesh).await;

    let merge = r#"kubectl -n gateways patch envoyproxy toolgate-mcp --type merge -p '{"spec":{"mergeBackends":{}}}'"#;
    mesh.cluster.run(&format!("kubectl -n mcp-finance delete httproute everything; {merge}")).await;
    until("the routes lead to merged clusters", async || {
        let routes = mesh
            .platform
            .admin(&mesh.cluster, &mesh.proxy, "/config_dump?resource=dynamic_route_configs")
            .await;
        routes.contains("service/mcp-finance/payments/8080")
    })
    .await;
    for case in cases::of(mesh.platform) {
        case.settle(&mesh.gateway()).await;
    }
    the_cases_hold(&mesh, "envoy-gateway-merged").await;
}
