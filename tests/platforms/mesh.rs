//! A real control plane with its gateway, the servers as pods, and toolgate attached.

use serde_json::{Value, json};
use toolgate_tests::{manifests, until};

use crate::cases::Gateway;
use crate::cluster::network::NODE;
use crate::cluster::{Cluster, Running};
use crate::control_planes::{Platform, install_toolgate, manifest, push_images};
use crate::servers::{BLOG, PAYMENTS, Servers};

pub struct Mesh {
    pub platform: Platform,
    pub proxy: Running,
    pub cluster: Cluster,
    pub servers: Servers,
}

impl Mesh {
    /// The gateway and the servers, with no route and without toolgate.
    pub async fn start(platform: Platform) -> Self {
        Self::on(platform, platform.start().await).await
    }

    /// The same, on a cluster that has its control plane and the tests' namespaces.
    pub async fn on(platform: Platform, cluster: Cluster) -> Self {
        let servers = Servers::start().await;
        let workloads = servers
            .services()
            .into_iter()
            .map(|(id, address, protocol)| Cluster::workload(id, address, protocol));
        cluster.apply(&workloads.collect::<String>()).await;
        Self { platform, proxy: platform.add_gateway(&cluster).await, servers, cluster }
    }

    /// The chart's values for this gateway. The test's own address may name callers.
    pub fn values(&self) -> Value {
        let settings = json!({
            "trustedPeers": [NODE, "127.0.0.1"],
            "unnamedExceptions": ["outbound|*|partner.example.test"],
        });
        // The servers in mcp-finance get the NetworkPolicies that policy-sync keeps.
        let protect = json!([{"namespace": "mcp-hr", "selector": {}}]);
        json!({"proxies": [{
            "kind": self.platform.kind(), "name": "mcp", "namespace": "gateways", "settings": settings, "protect": protect,
        }]})
    }

    /// Installs toolgate, and the servers' policy. Returns the chart.
    pub async fn install(&self) -> String {
        let chart = push_images(&self.cluster).await;
        install_toolgate(&self.cluster, &chart, &self.values(), "").await;
        self.cluster.apply(&manifests::text(&self.servers.policy())).await;
        chart
    }

    /// Manifests with their placeholders filled in.
    pub async fn fill(&self, manifests: &str) -> String {
        let mut text = manifests.replace("JWKS'", &format!("{}'", self.servers.jwks()));
        for (placeholder, id) in [("PAYMENTS_IP", PAYMENTS), ("BLOG_IP", BLOG)] {
            text = text.replace(placeholder, &self.server_pod(id).await.ip.to_string());
        }
        text.replace("MOVER", &toolgate_tests::envoy::route_changer("move").to_string())
    }

    /// The routes that the cases are about.
    pub async fn add_routes(&self) {
        let own = manifest(&format!("{}.yaml", self.platform.kind()));
        self.cluster.apply(&self.fill(&format!("{}---\n{own}", manifest("routes.yaml"))).await).await;
    }

    pub async fn wait_for_a_new_gateway_pod(&mut self) {
        until("the gateway has a new pod", async || {
            self.platform.gateway(&self.cluster).await.ip != self.proxy.ip
        })
        .await;
        self.proxy = self.platform.gateway(&self.cluster).await;
    }

    pub async fn server_pod(&self, id: &str) -> Running {
        let (namespace, name) = id.split_once('/').unwrap();
        self.cluster.pod(namespace, name).await
    }

    pub fn gateway(&self) -> Gateway<'_> {
        Gateway {
            addresses: [80, 8080].map(|port| (self.proxy.ip, self.platform.pod_port(port)).into()),
            servers: &self.servers,
            audit: Box::new(|| self.proxy.audit()),
        }
    }
}
