//! What the admission policies keep tenants from, and the NetworkPolicy keeps other pods from.

use serde_json::Value;
use toolgate_tests::apiserver::documents;
use toolgate_tests::until;

use crate::cases::Case;
use crate::cluster::json::text;
use crate::control_planes::manifest;
use crate::mesh::Mesh;
use crate::servers::{PAYMENTS, RECORDS, SITE};

const DRY_RUN: &str = "kubectl create --dry-run=server -f -";

async fn objects(mesh: &Mesh, file: &str) -> Vec<Value> {
    let mut objects = documents(&mesh.fill(&manifest(file)).await);
    objects.retain(|object| ["", mesh.platform.kind()].contains(&annotation(object, "test/only")));
    objects
}

fn annotation<'a>(object: &'a Value, name: &str) -> &'a str {
    text(&object["metadata"]["annotations"][name])
}

/// Whether a forbidden call to the host reaches `PAYMENTS`, or a forged identity reaches any server.
async fn gets_round(mesh: &Mesh, host: &str) -> bool {
    Case::forbidden("", &format!("{host}/mcp"), RECORDS).send(&mesh.gateway()).await.unwrap();
    let mut seen = mesh.servers.take().into_iter();
    seen.any(|(server, request)| server == PAYMENTS || request.header("x-mcp-human-id") == Some("forged"))
}

pub async fn tenants_cannot_go_round_the_filter(mesh: &Mesh) {
    let cluster = &mesh.cluster;
    for object in objects(mesh, "refused.yaml").await {
        let (manifest, name) =
            (object.to_string(), format!("{} {}", object["kind"], object["metadata"]["name"]));
        let refusal = cluster.try_run("kubectl --as tenant create -f -", &manifest).await.expect_err(&name);
        assert!(refusal.contains(annotation(&object, "test/refusal")), "{name}: {refusal}");

        let host = annotation(&object, "test/host");
        if host.is_empty() {
            cluster
                .try_run(DRY_RUN, &manifest)
                .await
                .unwrap_or_else(|error| panic!("an admin's {name}: {error}"));
            continue;
        }
        mesh.servers.take();
        assert!(!gets_round(mesh, host).await, "{name}");
        // An admin is exempt, which shows what the refusal has prevented.
        cluster.apply(&manifest).await;
        until(&format!("an admin's {name} gets round the filter"), async || gets_round(mesh, host).await)
            .await;
        cluster.delete(&manifest).await;
        until(&format!("{name} is gone"), async || !gets_round(mesh, host).await).await;
    }
    for object in objects(mesh, "accepted.yaml").await {
        let created = cluster.try_run(&format!("{DRY_RUN} --as tenant"), &object.to_string()).await;
        created.unwrap_or_else(|error| panic!("{object}: {error}"));
    }
    a_routing_admin_is_exempt(mesh).await;
}

async fn a_routing_admin_is_exempt(mesh: &Mesh) {
    let mirror = objects(mesh, "refused.yaml").await[0].to_string();
    let is_accepted = async || mesh.cluster.try_run(&format!("{DRY_RUN} --as tenant"), &mirror).await.is_ok();
    mesh.cluster
        .run("kubectl create clusterrolebinding routing --clusterrole toolgate-routing-admin --user tenant")
        .await;
    until("the role exempts its holder", is_accepted).await;
    mesh.cluster.run("kubectl delete clusterrolebinding routing").await;
}

/// A plugin's `hostKeys` and a header's `%ENVIRONMENT(…)%` can read only what is in the proxy's environment.
pub async fn the_token_is_not_in_the_proxys_environment(mesh: &Mesh) {
    let secret =
        "kubectl -n toolgate-system get secret toolgate-token -o jsonpath='{.data.token}' | base64 -d";
    let (token, environments) =
        (mesh.cluster.run(secret).await, mesh.cluster.run("cat /proc/[0-9]*/environ || true").await);
    assert!(token.len() >= 32 && environments.contains("KUBERNETES_SERVICE_HOST"));
    assert!(!environments.contains(&token));
}

/// `PAYMENTS` has the NetworkPolicies that policy-sync keeps, and `RECORDS` that of the chart's `protect`.
pub async fn only_the_gateway_reaches_a_server(mesh: &Mesh) {
    let site = mesh.server_pod(SITE).await;
    for (id, has_open_metrics) in [(PAYMENTS, true), (RECORDS, false)] {
        let server = mesh.server_pod(id).await;
        let request = |port: u16| format!("curl -sS http://{}:{port}/", server.ip);
        mesh.servers.take();
        mesh.cluster.run_in(&site, &request(8080)).await.unwrap_err();
        assert!(mesh.servers.take().is_empty());
        mesh.cluster.run_in(&mesh.proxy, &request(8080)).await.unwrap();
        assert_eq!(mesh.servers.take().len(), 1);
        assert_eq!(mesh.cluster.run_in(&site, &request(9090)).await.is_ok(), has_open_metrics, "{id}");
    }
}
