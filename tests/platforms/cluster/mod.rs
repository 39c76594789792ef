//! A Kubernetes cluster with one node, inside the test's own network, mount and process namespaces.
//!
//! The API server, Helm, kubectl, the registry and the control planes are the real programs. There is no
//! container runtime, so the modules here play the kubelet, the controller manager and the network plugin.

mod api;
pub mod container;
pub mod json;
pub mod network;
mod network_policies;
mod node;
mod pod;

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::Duration;

use api::Api;
use json::text;
use node::Node;
use pod::Phase;
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::io::AsyncWriteExt;
use tokio::sync::Mutex;
use tokio::task::JoinSet;
use toolgate_tests::process::Process;
use toolgate_tests::{eventually, repo, tool};

/// Where the tests push images.
pub const REGISTRY: &str = "registry.local:5000";

pub struct Cluster {
    node: Arc<Mutex<Node>>,
    _steps: JoinSet<()>,
    _processes: Vec<Process>,
    pub folder: TempDir,
}

/// A pod that is ready.
#[derive(Clone)]
pub struct Running {
    pub ip: IpAddr,
    network: String,
    logs: Vec<PathBuf>,
}

impl Cluster {
    pub async fn start() -> Self {
        let (names, folder) = (network::start(), tempfile::tempdir().unwrap());
        _ = std::fs::remove_dir_all(container::log_folder());
        std::fs::create_dir_all(container::log_folder()).unwrap();
        container::link_programs(&folder.path().join("programs"));
        let issued = rcgen::generate_simple_self_signed([network::REGISTRY_HOST.to_owned()]).unwrap();
        let [certificate, key] = ["registry.crt", "registry.key"].map(|name| folder.path().join(name));
        std::fs::write(&certificate, issued.cert.pem()).unwrap();
        std::fs::write(&key, issued.signing_key.serialize_pem()).unwrap();
        let tls = json!({"certificate": certificate, "key": key});
        let storage = json!({"filesystem": {"rootdirectory": folder.path().join("registry")}});
        let settings = json!({"version": "0.1", "storage": storage, "http": {"addr": ":5000", "tls": tls}, "log": {"level": "error"}});
        std::fs::write(folder.path().join("registry.yaml"), settings.to_string()).unwrap();
        let registry = Process::spawn(
            Command::new("docker-registry").arg("serve").arg(folder.path().join("registry.yaml")),
        );

        let (api, processes) = Api::start(folder.path()).await;
        let node = Arc::new(Mutex::new(Node::new(api, names, folder.path().to_owned())));
        let (mut steps, stepped) = (JoinSet::new(), node.clone());
        steps.spawn(async move {
            loop {
                stepped.lock().await.step().await;
                tokio::time::sleep(Duration::from_millis(250)).await;
            }
        });
        Self { node, _steps: steps, _processes: processes.into_iter().chain([registry]).collect(), folder }
    }

    /// Runs a shell script in the repository as the cluster's admin, with our programs, Helm and kubectl
    /// on its path. Gives its output, or its error output if it fails.
    pub async fn try_run(&self, script: &str, input: &str) -> Result<String, String> {
        let programs = toolgate_tests::program("toolgate").with_file_name("");
        let mut command = tokio::process::Command::new("bash");
        command.args(["-euo", "pipefail", "-c", script]).current_dir(repo("")).env_clear();
        command.env("PATH", format!("{}:{}:/usr/sbin:/usr/bin", programs.display(), tool("bin").display()));
        command.env("HOME", self.folder.path()).env("KUBECONFIG", self.folder.path().join("kubeconfig"));
        let mut child =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        _ = child.stdin.take().unwrap().write_all(input.as_bytes()).await;
        let output = child.wait_with_output().await.unwrap();
        let [out, errors] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        if output.status.success() { Ok(out) } else { Err(out + &errors) }
    }

    pub async fn run(&self, script: &str) -> String {
        self.try_run(script, "").await.unwrap_or_else(|errors| panic!("failed: {script}\n{errors}"))
    }

    pub async fn apply(&self, manifests: &str) {
        self.try_run("kubectl apply -f -", manifests)
            .await
            .unwrap_or_else(|errors| panic!("{errors}\n{manifests}"));
    }

    pub async fn delete(&self, manifests: &str) {
        self.try_run("kubectl delete -f -", manifests)
            .await
            .unwrap_or_else(|errors| panic!("{errors}\n{manifests}"));
    }

    /// Runs a command in a pod's network, as one of the pod's programs would.
    pub async fn run_in(&self, pod: &Running, command: &str) -> Result<String, String> {
        self.try_run(&format!("nsenter --net={} {command}", pod.network), "").await
    }

    /// Waits for a ready pod of the Deployment whose name starts with `prefix`, and gives the newest.
    pub async fn pod(&self, namespace: &str, prefix: &str) -> Running {
        // Envoy Gateway puts a hash of eight digits after a Deployment's name.
        let is_its = |name: &str| {
            name.strip_prefix(prefix)
                .is_some_and(|rest| rest.bytes().all(|byte| byte == b'-' || byte.is_ascii_hexdigit()))
        };
        eventually(&format!("a pod {namespace}/{prefix}… is ready"), async || {
            let node = self.node.lock().await;
            let pod = node.pods.iter().rfind(|pod| {
                let metadata = &pod.object["metadata"];
                pod.phase == Phase::Ready
                    && metadata["namespace"] == namespace
                    && is_its(text(&metadata["name"]))
            })?;
            let logs = pod.containers().iter().map(|container| pod.log(text(&container["name"]))).collect();
            Some(Running { ip: pod.network.ip.into(), network: pod.network.path(), logs })
        })
        .await
    }

    /// Stops a pod. Its Deployment then starts another.
    pub async fn delete_pod(&self, pod: &Running) {
        self.node.lock().await.retire(|own| own.network.ip == pod.ip);
    }

    /// A Deployment and a Service `NAMESPACE/NAME`, whose port 8080 leads to a server that the test runs.
    pub fn workload(id: &str, server: SocketAddr, protocol: &str) -> String {
        let (namespace, name) = id.split_once('/').unwrap();
        let (metadata, labels) =
            (json!({"namespace": namespace, "name": name}), json!({"app": name, "version": "v1"}));
        let container = json!({
            "name": "server", "image": "test/forward", "args": [format!("8080={server}"), format!("9090={server}")],
            "ports": [{"containerPort": 8080}],
        });
        let template = json!({"metadata": {"labels": labels}, "spec": {"containers": [container]}});
        toolgate_tests::manifests::text(&[
            json!({"apiVersion": "apps/v1", "kind": "Deployment", "metadata": metadata, "spec": {
                "selector": {"matchLabels": {"app": name}}, "template": template,
            }}),
            json!({"apiVersion": "v1", "kind": "Service", "metadata": metadata, "spec": {
                "selector": {"app": name}, "ports": [{"name": "mcp", "port": 8080, "appProtocol": protocol}],
            }}),
        ])
    }
}

impl Running {
    /// What its containers have printed.
    pub fn log(&self) -> String {
        self.logs.iter().map(|log| std::fs::read_to_string(log).unwrap_or_default()).collect()
    }

    pub fn audit(&self) -> Vec<Value> {
        let events = self.log();
        events
            .lines()
            .filter(|line| line.starts_with(r#"{"time":"#))
            .filter_map(|line| line.parse().ok())
            .collect()
    }
}

impl Drop for Cluster {
    /// With `TOOLGATE_KEEP_CLUSTER` set, a failed test leaves its cluster running until it is interrupted.
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("The containers' logs are in {}", container::log_folder().display());
            if std::env::var_os("TOOLGATE_KEEP_CLUSTER").is_some() {
                eprintln!(
                    "Enter this process's namespaces with nsenter, and use {}/kubeconfig",
                    self.folder.path().display()
                );
                loop {
                    std::thread::park();
                }
            }
        }
    }
}
