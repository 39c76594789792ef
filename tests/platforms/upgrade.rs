//! Upgrades, a rollback and restarts, under steady load on a governed and an ungoverned host.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use serde_json::json;
use toolgate_tests::{manifests, program, released, until};

use crate::cases::Case;
use crate::cluster::network::NODE;
use crate::cluster::{Cluster, REGISTRY};
use crate::control_planes::{Platform, install_toolgate, manifest, push_images, push_images_of};
use crate::load::Load;
use crate::mesh::Mesh;
use crate::pages;
use crate::servers::{PAYMENTS, SITE};

const PAGE: &str = "upgrade.md";
/// A part of the filter's answer to a PUT, and what the later module says instead.
const CURRENT_TEXT: &str = "MCP uses the HTTP methods";
const LATER_TEXT: &str = "MCP USES the HTTP methods";

/// Today's programs, with one word of the module changed, so that both images differ as a later release's would.
fn later_programs(folder: &Path) -> PathBuf {
    let later = folder.join("later-programs");
    std::fs::create_dir(&later).unwrap();
    for name in ["toolgate", "toolgate-portal"] {
        std::fs::copy(program(name), later.join(name)).unwrap();
    }
    let mut bytes = std::fs::read(program("policy-sync")).unwrap();
    let at = memchr::memmem::find(&bytes, CURRENT_TEXT.as_bytes()).unwrap();
    bytes[at..][..LATER_TEXT.len()].copy_from_slice(LATER_TEXT.as_bytes());
    std::fs::write(later.join("policy-sync"), bytes).unwrap();
    std::fs::set_permissions(later.join("policy-sync"), PermissionsExt::from_mode(0o755)).unwrap();
    later
}

/// Pushes the released images by that release's own script, and returns its packed chart.
async fn released_chart(cluster: &Cluster) -> String {
    let variables = "PROGRAMS=bin OUT=~/released SKOPEO_FLAGS=--dest-tls-verify=false";
    let source = released::path("");
    let script = format!("cd {}; {variables} scripts/images.sh {REGISTRY}/released", source.display());
    cluster.run(&script).await.lines().last().unwrap().to_owned()
}

/// Attaches the released version by applying its file from `envoy/`, as its manual describes.
async fn apply_the_released_files(mesh: &mut Mesh) {
    let source = released::path("");
    let cluster = &mesh.cluster;
    let kind = mesh.platform.kind();
    let chart = released_chart(cluster).await;
    let (namespace, parameters, plugin, settings) = match mesh.platform {
        Platform::Istio => (
            "gateways",
            json!({"group": "", "kind": "ConfigMap", "name": "toolgate-proxy"}),
            "wasmplugin",
            "pluginConfig",
        ),
        Platform::EnvoyGateway => {
            let proxy = json!({"group": "gateway.envoyproxy.io", "kind": "EnvoyProxy", "name": "toolgate"});
            ("envoy-gateway-system", proxy, "envoyextensionpolicy", "wasm/0/config")
        }
    };
    let variable = json!({"name": "TOOLGATE_SYNC_TOKEN", "valueFrom": {"secretKeyRef": {"name": "toolgate-token", "key": "token"}}});
    let deployment =
        json!({"spec": {"template": {"spec": {"containers": [{"name": "istio-proxy", "env": [variable]}]}}}});
    cluster
        .run(&format!(
            r#"cd {source}
            helm install toolgate {chart} -n toolgate-system --create-namespace --wait
            kubectl label namespace {namespace} toolgate/policy-client=true
            kubectl -n toolgate-system get secret toolgate-token -o jsonpath='{{.data.token}}' | base64 -d |
              kubectl -n {namespace} create secret generic toolgate-token --from-file=token=/dev/stdin
            kubectl -n gateways create configmap toolgate-proxy --from-literal=deployment='{deployment}'
            sed -E "s/0{{64}}/$(bin/policy-sync module --sha256)/; s|mcp/https|mcp/http|" envoy/{kind}.yaml | kubectl apply -f -
            kubectl -n gateways patch {plugin} toolgate --type json -p '[{{"op":"add","path":"/spec/{settings}/trustedPeers","value":["{NODE}"]}}]'
            kubectl -n gateways patch gateway mcp --type merge -p '{{"spec":{{"infrastructure":{{"parametersRef":{parameters}}}}}}}'"#,
            source = source.display(),
        ))
        .await;
    mesh.wait_for_a_new_gateway_pod().await;
}

async fn the_release_enforces(mesh: &Mesh) {
    mesh.cluster.apply(&manifests::text(&mesh.servers.policy())).await;
    mesh.cluster.apply(&manifest("routes.yaml")).await;
    Case::forbidden("the released filter", "payments/mcp", PAYMENTS).settle(&mesh.gateway()).await;
    Case::allowed("the released filter", "payments/mcp", PAYMENTS).settle(&mesh.gateway()).await;
}

/// Where the proxy's current filter has its module from. It is empty while a listener is being replaced.
async fn module_in_use(mesh: &Mesh) -> String {
    let mut dump = mesh.platform.admin(&mesh.cluster, &mesh.proxy, "/config_dump").await;
    if dump.contains("warming_state") {
        dump.clear();
    }
    let mut source = String::new();
    crate::saved::visit(&mut dump.parse().unwrap_or_default(), &mut |object| {
        object.remove("draining_state");
        source.extend(object.get("vm_config").filter(|_| source.is_empty()).map(|vm| vm["code"].to_string()));
    });
    source
}

/// Runs a section of the upgrade page, and waits until the proxy has another module, which answers with `text`.
async fn change_module(mesh: &Mesh, chart: &str, heading: &str, text: &str) {
    let before = module_in_use(mesh).await;
    pages::run(&mesh.cluster, chart, PAGE, heading).await;
    until("the proxy has another module", async || ![&*before, ""].contains(&&*module_in_use(mesh).await))
        .await;
    let put = Case::answered("", "payments/mcp", "").bodiless(http::Method::PUT);
    until("that module answers", async || put.send(&mesh.gateway()).await.unwrap().body.contains(text)).await;
}

async fn restart_the_controller(mesh: &Mesh) {
    let deployment = match mesh.platform {
        Platform::Istio => "-n istio-system deployment/istiod",
        Platform::EnvoyGateway => "-n envoy-gateway-system deployment/envoy-gateway",
    };
    mesh.cluster
        .run(&format!("kubectl rollout restart {deployment}; kubectl rollout status {deployment}"))
        .await;
    let (namespace, name) = deployment[3..].split_once(" deployment/").unwrap();
    let controller = mesh.cluster.pod(namespace, name).await;
    until("the proxy uses the new controller", async || match mesh.platform {
        Platform::Istio => {
            let connected = "curl -fs 127.0.0.1:15014/debug/connections | grep mcp-istio";
            mesh.cluster.run_in(&controller, connected).await.is_ok()
        }
        Platform::EnvoyGateway => controller
            .log()
            .lines()
            .any(|line| line.contains("open delta watch") && line.contains(".Listener ")),
    })
    .await;
}

async fn upgrades_drop_no_request(platform: Platform) {
    let mut mesh = Mesh::start(platform).await;
    install_toolgate(&mesh.cluster, &released_chart(&mesh.cluster).await, &mesh.values(), "").await;
    the_release_enforces(&mesh).await;
    let current = push_images(&mesh.cluster).await;
    let later = push_images_of(&mesh.cluster, &later_programs(mesh.cluster.folder.path()), "later").await;
    // The released module would refuse this setting.
    let mut values = mesh.values();
    values["proxies"][0]["settings"]["excludeNamespaces"] = json!(["tools"]);
    let file = mesh.cluster.folder.path().join("values.yaml");
    std::fs::write(&file, values.to_string()).unwrap();

    let load = Load::start(mesh.gateway().addresses[0]);
    change_module(&mesh, &current, "Upgrade", CURRENT_TEXT).await;
    load.has_been_right(&mesh, "upgrade from the release").await;
    crate::delivery::the_policy_comes_over_tls(&mesh).await;
    change_module(&mesh, &current, "Roll back", CURRENT_TEXT).await;
    load.has_been_right(&mesh, "rollback to the release").await;
    change_module(&mesh, &current, "Upgrade", CURRENT_TEXT).await;
    // The released CRD has no such field, so this fails unless the upgrade has replaced it.
    let with_a_new_field =
        json!({"auth": {"mode": "header", "groupsHeader": "X-Groups", "omitsEmpty": ["groups"]}});
    let server = manifests::server("mcp-finance/new", with_a_new_field).to_string();
    mesh.cluster.try_run("kubectl create --dry-run=server --validate=strict -f -", &server).await.unwrap();

    for source in ["image", "URL"] {
        if source == "URL" {
            values["module"] = json!({"image": ""});
            std::fs::write(&file, values.to_string()).unwrap();
            change_module(&mesh, &current, "Upgrade", CURRENT_TEXT).await;
        }
        change_module(&mesh, &later, "Upgrade", LATER_TEXT).await;
        load.has_been_right(&mesh, &format!("later upgrade, by {source}")).await;
        change_module(&mesh, &current, "Roll back", CURRENT_TEXT).await;
        load.has_been_right(&mesh, &format!("rollback, by {source}")).await;
        restart_the_controller(&mesh).await;
        load.has_been_right(&mesh, &format!("restart of the controller, by {source}")).await;
    }
    drop(load);

    a_gateway_starts_while_policy_sync_is_down(&mut mesh).await;
    pages::run(&mesh.cluster, &current, PAGE, "Remove toolgate").await;
    Case::ungoverned("after the removal", "payments/mcp", PAYMENTS).settle(&mesh.gateway()).await;
    assert_eq!(
        mesh.cluster.run("kubectl get mcpservers,mcpaccessgrants -A -o name").await.lines().count(),
        6
    );
}

async fn the_chart_takes_over_with_no_request_dropped(platform: Platform) {
    let mut mesh = Mesh::start(platform).await;
    apply_the_released_files(&mut mesh).await;
    the_release_enforces(&mesh).await;
    let current = push_images(&mesh.cluster).await;
    std::fs::write(mesh.cluster.folder.path().join("values.yaml"), mesh.values().to_string()).unwrap();
    let load = Load::start(mesh.gateway().addresses[0]);
    change_module(&mesh, &current, "Move from files that you applied by hand", CURRENT_TEXT).await;
    load.has_been_right(&mesh, "upgrade from the release's files").await;
}

async fn a_gateway_starts_while_policy_sync_is_down(mesh: &mut Mesh) {
    let scale = |replicas| {
        let deployment = "-n toolgate-system deployment/toolgate-policy-sync";
        format!("kubectl scale {deployment} --replicas {replicas}; kubectl rollout status {deployment}")
    };
    mesh.cluster.run(&scale(0)).await;
    mesh.cluster.delete_pod(&mesh.proxy).await;
    mesh.wait_for_a_new_gateway_pod().await;
    Case::ungoverned("another host", "site/", SITE).bodiless(http::Method::GET).check(&mesh.gateway()).await;
    // With no policy, the filter cannot know that the site has no MCPServer.
    let call = Case::answered("a call to it", "site/", "503 policy_unavailable");
    call.header("accept", "application/json, text/event-stream").check(&mesh.gateway()).await;
    Case::answered("a governed host", "payments/mcp", "503 policy_unavailable").check(&mesh.gateway()).await;
    mesh.cluster.run(&scale(2)).await;
    Case::allowed("a governed host, later", "payments/mcp", PAYMENTS).settle(&mesh.gateway()).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs `make test-platforms`"]
async fn on_istio() {
    upgrades_drop_no_request(Platform::Istio).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs `make test-platforms`"]
async fn on_envoy_gateway() {
    upgrades_drop_no_request(Platform::EnvoyGateway).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs `make test-platforms`"]
async fn from_files_on_istio() {
    the_chart_takes_over_with_no_request_dropped(Platform::Istio).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs `make test-platforms`"]
async fn from_files_on_envoy_gateway() {
    the_chart_takes_over_with_no_request_dropped(Platform::EnvoyGateway).await;
}
