//! The gateways of real Istio and real Envoy Gateway.

use crate::control_planes::Platform;
use crate::mesh::Mesh;
use crate::{cases, other_traffic};

async fn start(platform: Platform) -> Mesh {
    let mesh = Mesh::start(platform).await;
    mesh.install().await;
    mesh.add_routes().await;
    mesh
}

async fn the_cases_hold(mesh: &Mesh) {
    let (gateway, cases) = (mesh.gateway(), cases::of(mesh.platform));
    for case in &cases {
        case.settle(&gateway).await;
    }
    for case in &cases {
        case.check(&gateway).await;
    }
    cases::a_browser_can_read_a_refusal(&gateway).await;
    other_traffic::passes_untouched(gateway.addresses[0]).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs `make test-platforms`"]
async fn istio() {
    let mesh = start(Platform::Istio).await;
    the_cases_hold(&mesh).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs `make test-platforms`"]
async fn envoy_gateway() {
    let mesh = start(Platform::EnvoyGateway).await;
    the_cases_hold(&mesh).await;
    cases::mixed_backends().check(&mesh.gateway()).await;
}
