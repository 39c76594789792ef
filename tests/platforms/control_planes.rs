//! Installs each control plane from its own Helm chart, and toolgate from the chart that `make images` packs.

use std::path::{Path, PathBuf};

use serde_json::{Value, json};
use toolgate_tests::{program, repo, tool};

use crate::cluster::container::istio_source;
use crate::cluster::{Cluster, REGISTRY, Running};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Platform {
    Istio,
    EnvoyGateway,
}

/// A file of `manifests/`.
pub fn manifest(name: &str) -> String {
    std::fs::read_to_string(repo("tests/platforms/manifests").join(name)).unwrap()
}

impl Platform {
    /// The kind of its gateway in the chart's `proxies`.
    pub fn kind(self) -> &'static str {
        match self {
            Self::Istio => "istio-gateway",
            Self::EnvoyGateway => "envoy-gateway",
        }
    }

    /// Starts a cluster with this control plane, the tests' namespaces, and the tenant's rights.
    pub async fn start(self) -> Cluster {
        let cluster = Cluster::start().await;
        match self {
            Self::Istio => install_istio(&cluster, "").await,
            Self::EnvoyGateway => install_envoy_gateway(&cluster, "envoy-gateway-system", "").await,
        }
        cluster.apply(&manifest("namespaces.yaml")).await;
        cluster
    }

    /// Creates the Gateway `gateways/mcp`, and waits for the pod that the control plane makes of it.
    pub async fn add_gateway(self, cluster: &Cluster) -> Running {
        let class = if self == Self::Istio { "istio" } else { "envoy-gateway" };
        cluster.apply(&manifest("gateway.yaml").replace("CLASS", class)).await;
        self.gateway(cluster).await
    }

    pub async fn gateway(self, cluster: &Cluster) -> Running {
        match self {
            Self::Istio => cluster.pod("gateways", "mcp-istio").await,
            Self::EnvoyGateway => {
                let controller = "kubectl get deployments -A -l control-plane=envoy-gateway -o jsonpath='{.items[0].metadata.namespace}'";
                cluster.pod(&cluster.run(controller).await, "envoy-gateways-mcp").await
            }
        }
    }

    /// The port of a Gateway's listener in its pod. Envoy Gateway moves the privileged ones.
    pub fn pod_port(self, port: u16) -> u16 {
        if self == Self::EnvoyGateway && port < 1024 { port + 10_000 } else { port }
    }

    /// Reads a path of a proxy's admin interface, which listens only inside the pod.
    pub async fn admin(self, cluster: &Cluster, proxy: &Running, path: &str) -> String {
        let port = if self == Self::Istio { 15_000 } else { 19_000 };
        cluster.run_in(proxy, &format!("curl -sS 'http://127.0.0.1:{port}{path}'")).await.unwrap()
    }
}

/// `flags` are added to Helm's for istiod.
pub async fn install_istio(cluster: &Cluster, flags: &str) {
    let (charts, gateway_api) =
        (istio_source().join("manifests/charts"), envoy_gateway_chart().join("charts/crds/crds"));
    cluster
        .run(&format!(
            "kubectl create -f {}/gatewayapi-crds.yaml
             helm install base {charts}/base -n istio-system --create-namespace
             helm install istiod {charts}/istio-control/istio-discovery -n istio-system --wait --timeout 3m \
               -f tests/platforms/manifests/istiod-values.yaml {flags}",
            gateway_api.display(),
            charts = charts.display(),
        ))
        .await;
}

fn envoy_gateway_chart() -> PathBuf {
    tool("src/envoy-gateway/charts/gateway-helm")
}

/// `flags` are added to Helm's.
pub async fn install_envoy_gateway(cluster: &Cluster, namespace: &str, flags: &str) {
    // The chart's source has its values as a template.
    cluster
        .run(&format!(
            r#"cp -r --no-preserve=mode {} ~/gateway-helm; cd ~/gateway-helm
            sed 's|${{GatewayImage}}|envoyproxy/gateway:local|; s|${{GatewayImagePullPolicy}}|Never|' values.tmpl.yaml >values.yaml
            helm install envoy-gateway . -n {namespace} --create-namespace --wait --timeout 3m {flags} \
              --set config.envoyGateway.extensionApis.enableEnvoyPatchPolicy=true \
              --set config.envoyGateway.extensionApis.enableBackend=true \
              --set config.envoyGateway.extensionApis.enableLua=true \
              --set config.envoyGateway.provider.kubernetes.leaderElection.disable=true"#,
            envoy_gateway_chart().display()
        ))
        .await;
    let class = json!({
        "apiVersion": "gateway.networking.k8s.io/v1", "kind": "GatewayClass", "metadata": {"name": "envoy-gateway"},
        "spec": {"controllerName": "gateway.envoyproxy.io/gatewayclass-controller"},
    });
    cluster.apply(&class.to_string()).await;
}

/// Pushes the images of the programs in a folder to the cluster's registry. Returns the packed chart.
pub async fn push_images_of(cluster: &Cluster, programs: &Path, name: &str) -> String {
    let variables =
        format!("PROGRAMS={} OUT=~/{name} SKOPEO_FLAGS=--dest-tls-verify=false", programs.display());
    let printed = cluster.run(&format!("{variables} scripts/images.sh {REGISTRY}/{name}")).await;
    printed.lines().last().unwrap().to_owned()
}

pub async fn push_images(cluster: &Cluster) -> String {
    push_images_of(cluster, &program("policy-sync").with_file_name(""), "toolgate").await
}

/// Installs or upgrades the release `toolgate`, and runs the commands that its notes print.
pub async fn install_toolgate(cluster: &Cluster, chart: &str, values: &Value, flags: &str) {
    let helm = format!(
        "helm upgrade --install toolgate {chart} -n toolgate-system --create-namespace --wait --timeout 3m -f - {flags}"
    );
    let notes = cluster.try_run(&helm, &values.to_string()).await.unwrap_or_else(|errors| panic!("{errors}"));
    run_notes(cluster, &notes).await;
}

/// Runs the commands in what Helm printed. There must be no more than one.
pub async fn run_notes(cluster: &Cluster, notes: &str) {
    let commands: Vec<_> = notes.lines().filter(|line| line.starts_with("  kubectl")).collect();
    assert!(commands.len() <= 1, "{notes}");
    for command in commands {
        cluster.run(command).await;
    }
}
