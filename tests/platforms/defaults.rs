//! The install of three fields, with the README's example in its own namespace, behind a listener with HTTPS.

use std::net::SocketAddr;
use std::sync::Mutex;

use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use toolgate_tests::client::{self, Reply, call};
use toolgate_tests::manifests::{self, merged};
use toolgate_tests::pki::Authority;
use toolgate_tests::upstream::{Upstream, streamed, whole};
use toolgate_tests::{repo, until};

use crate::cluster::Cluster;
use crate::cluster::network::NODE;
use crate::control_planes::{Platform, install_toolgate, push_images};
use crate::mesh::Mesh;
use crate::{delivery, listeners, pages, protection};

pub const HOST: &str = "example.example.test";
const CALLER: [(&str, &str); 4] = [
    ("x-mcp-human-id", "user-1@example.test"),
    ("x-mcp-agent-id", "billing-agent"),
    ("x-mcp-team-id", "finance"),
    ("x-mcp-agent-session", "session-1"),
];

/// The README's server and its route, on a gateway whose first listener on port 443 lacks its certificate.
pub struct Example {
    pub mesh: Mesh,
    pub server: Upstream,
    pub authority: Authority,
}

impl Example {
    pub async fn add_to(mesh: Mesh) -> Self {
        let server = Upstream::start().await;
        let authority = Authority::new();
        let (certificate, key) = authority.issue_for(HOST, &[]);
        let secret = json!({
            "apiVersion": "v1", "kind": "Secret", "type": "kubernetes.io/tls",
            "metadata": {"namespace": "gateways", "name": "example"},
            "stringData": {"tls.crt": certificate.pem(), "tls.key": key.serialize_pem()},
        });
        let route = json!({
            "apiVersion": "gateway.networking.k8s.io/v1", "kind": "HTTPRoute",
            "metadata": {"namespace": "payments", "name": "example"},
            "spec": {
                "parentRefs": [{"name": "mcp", "namespace": "gateways"}], "hostnames": [HOST],
                "rules": [{"backendRefs": [{"name": "payments", "port": 8080}], "timeouts": {"request": "0s"}}],
            },
        });
        let listener = |name: &str, host: &str| {
            let listener = json!({
                "name": name, "protocol": "HTTPS", "port": 443, "hostname": host,
                "tls": {"certificateRefs": [{"name": name}]}, "allowedRoutes": {"namespaces": {"from": "All"}},
            });
            json!({"op": "add", "path": "/spec/listeners/-", "value": listener})
        };
        let listeners = json!([listener("unready", "unready.example.test"), listener("example", HOST)]);
        let cluster = &mesh.cluster;
        cluster.run("kubectl create namespace payments").await;
        cluster.apply(&Cluster::workload("payments/payments", server.address, "http")).await;
        cluster.apply(&manifests::text(&[secret, route])).await;
        cluster.run(&format!("kubectl -n gateways patch gateway mcp --type json -p '{listeners}'")).await;
        Self { mesh, server, authority }
    }

    /// The chart's values: the three fields, and what else is given.
    pub fn values(&self, more: Value) -> Value {
        let entry = json!({"kind": self.mesh.platform.kind(), "name": "mcp", "namespace": "gateways"});
        json!({"proxies": [merged(entry, more)]})
    }

    pub async fn declare(&self) {
        self.mesh
            .cluster
            .apply(&std::fs::read_to_string(repo("examples/payments/policy.yaml")).unwrap())
            .await;
    }

    pub fn address(&self, port: u16) -> SocketAddr {
        (self.mesh.proxy.ip, self.mesh.platform.pod_port(port)).into()
    }

    /// Calls a tool over HTTPS.
    async fn outcome(&self, headers: &[(&str, &str)], tool: &str) -> String {
        let root = reqwest::Certificate::from_pem(self.authority.pem().as_bytes()).unwrap();
        let https =
            client::builder().tls_certs_only([root]).resolve(HOST, self.address(443)).build().unwrap();
        let request =
            client::post(&https, &format!("https://{HOST}/mcp"), headers).body(call(tool).to_string());
        let Ok(response) = request.send().await else { return "no answer".to_owned() };
        let status = response.status().as_u16();
        Reply { status, headers: response.headers().clone(), body: String::new() }.outcome()
    }

    /// Waits for an outcome, and then requires it once more, with the server reached only if it is 200.
    pub async fn comes_to(&self, expected: &str, headers: &[(&str, &str)], tool: &str) {
        let mut last = String::new();
        until(&format!("{tool} gives {expected}"), async || {
            let outcome = self.outcome(headers, tool).await;
            if outcome != last && outcome != expected {
                eprintln!("waiting: {tool} gives {outcome}");
            }
            last = outcome;
            last == expected
        })
        .await;
        self.server.take();
        assert_eq!(self.outcome(headers, tool).await, expected);
        assert_eq!(self.server.take().len(), usize::from(expected == "200"));
    }
}

async fn the_default_install_is_closed(platform: Platform) {
    let example = Example::add_to(Mesh::start(platform).await).await;
    let cluster = &example.mesh.cluster;
    example.comes_to("200", &[], "delete_invoice").await;
    let chart = push_images(cluster).await;
    install_toolgate(cluster, &chart, &example.values(json!({})), "").await;
    example.declare().await;
    example.comes_to("401 missing_identity", &[], "delete_invoice").await;
    example.comes_to("401 untrusted_source", &CALLER, "delete_invoice").await;
    delivery::the_policy_comes_over_tls(&example.mesh).await;
    protection::the_server_is_closed(&example).await;
    if platform == Platform::EnvoyGateway {
        listeners::http3_is_judged(&example).await;
    }

    // The README's caller is named by headers, which only a trusted peer may send.
    let certificate = "kubectl -n toolgate-system get secret toolgate-policy-sync-tls -o jsonpath='{.data}'";
    let before = cluster.run(certificate).await;
    let trusting = json!({"settings": {"trustedPeers": [NODE]}});
    install_toolgate(cluster, &chart, &example.values(trusting.clone()), "").await;
    assert_eq!(cluster.run(certificate).await, before, "an upgrade keeps the certificate");
    example.comes_to("403 side_effect_not_allowed", &CALLER, "delete_invoice").await;
    example.comes_to("200", &CALLER, "list_invoices").await;
    until("doctor finds nothing", async || {
        cluster
            .try_run("toolgate doctor --strict", "")
            .await
            .inspect_err(|report| eprintln!("{report}"))
            .is_ok()
    })
    .await;

    let streams = open_streams(&example, 1030).await;
    example.comes_to("200", &CALLER, "list_invoices").await;
    if platform == Platform::EnvoyGateway {
        drop(streams);
        install_toolgate(cluster, &chart, &example.values(merged(trusting, json!({"maxRequests": 20}))), "")
            .await;
        until("the limit has come", async || {
            platform.admin(cluster, &example.mesh.proxy, "/clusters").await.contains("max_requests::20\n")
        })
        .await;
        let _streams = open_streams(&example, 20).await;
        example.comes_to("503", &CALLER, "list_invoices").await;
    }
    no_route_is_opened_by_mistake(&example, &chart).await;
}

/// Opens GET streams through the gateway, on which the server sends nothing.
async fn open_streams(example: &Example, count: usize) -> Vec<TcpStream> {
    let files = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    let most = rustix::process::Rlimit { current: files.maximum, ..files };
    rustix::process::setrlimit(rustix::process::Resource::Nofile, most).unwrap();
    let senders = Mutex::new(Vec::new());
    example.server.answer(move |request| {
        if request.method != "GET" {
            return whole("application/json", r#"{"jsonrpc":"2.0","id":1,"result":{}}"#);
        }
        let (sender, response) = streamed("text/event-stream");
        senders.lock().unwrap().push(sender);
        response
    });
    let headers: String = CALLER.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
    let request = format!("GET /mcp HTTP/1.1\r\nhost: {HOST}\r\naccept: text/event-stream\r\n{headers}\r\n");
    let mut streams = Vec::new();
    for _ in 0..count {
        let mut stream = TcpStream::connect(example.address(80)).await.unwrap();
        stream.write_all(request.as_bytes()).await.unwrap();
        let mut status = [0; 12];
        tokio::time::timeout(toolgate_tests::PATIENCE, stream.read_exact(&mut status))
            .await
            .unwrap()
            .unwrap();
        assert_eq!(String::from_utf8_lossy(&status), "HTTP/1.1 200", "after {} streams", streams.len());
        streams.push(stream);
    }
    streams
}

async fn no_route_is_opened_by_mistake(example: &Example, chart: &str) {
    let cluster = &example.mesh.cluster;
    let without_values = format!("helm upgrade toolgate {chart} -n toolgate-system --reset-values");
    let refusal = cluster.try_run(&without_values, "").await.unwrap_err();
    assert!(refusal.contains("allowUnjudgedServers"), "{refusal}");

    let refusal = cluster.try_run("helm uninstall toolgate -n toolgate-system", "").await.unwrap_err();
    assert!(refusal.contains("uninstall-would-open-servers"), "{refusal}");
    example.comes_to("401 missing_identity", &[], "delete_invoice").await;
    pages::run(cluster, chart, "upgrade.md", "Keep toolgate after a refused uninstall").await;
    install_toolgate(cluster, chart, &example.values(json!({})), "").await;
    example.comes_to("401 missing_identity", &[], "delete_invoice").await;

    cluster.run("kubectl -n payments delete mcpserver payments").await;
    until("its NetworkPolicies are gone", async || {
        cluster.run("kubectl -n payments get networkpolicies -o name").await.is_empty()
    })
    .await;
    cluster.run("helm uninstall toolgate -n toolgate-system --wait").await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs `make test-platforms`"]
async fn on_istio() {
    the_default_install_is_closed(Platform::Istio).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs `make test-platforms`"]
async fn on_envoy_gateway() {
    the_default_install_is_closed(Platform::EnvoyGateway).await;
}
