//! A real API server for custom resources: the program in `tests/peers/apiserver/`, or a cluster named explicitly.

use std::collections::BTreeSet;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Mutex;

use http::{Method, Request};
use kube::config::{KubeConfigOptions, Kubeconfig};
use kube::{Client, Config};
use serde_json::{Value, json};
use tempfile::TempDir;
use toolgate_resources::crds;
use toolgate_resources::types::Kind;

use crate::process::Process;
use crate::{eventually, repo, tool, until};

/// Names the kubeconfig of a cluster that tests may write to. No other kubeconfig is ever read.
pub const KUBECONFIG_VARIABLE: &str = "TOOLGATE_TEST_KUBECONFIG";
const WRITE: &str = "fieldManager=toolgate-tests&fieldValidation=Strict";

pub struct ApiServer {
    /// Through the front `admin`, which cannot be made to fail.
    pub client: Client,
    backing: Backing,
}

enum Backing {
    Fixture {
        process: tokio::sync::Mutex<Process>,
        folder: TempDir,
    },
    /// `created` holds the API paths to delete afterwards.
    Named {
        kubeconfig: PathBuf,
        created: Mutex<BTreeSet<String>>,
    },
}

impl ApiServer {
    /// An API server of the caller's own, with `chart/crds/` served.
    pub async fn start() -> Self {
        Self::bare().await.with_our_crds().await
    }

    /// For tests that need no fault: the cluster in [`KUBECONFIG_VARIABLE`] if it is set, else as `start`.
    /// Such tests may share that cluster, so each keeps to namespaces and names of its own.
    pub async fn start_or_named() -> Self {
        let Some(kubeconfig) = std::env::var_os(KUBECONFIG_VARIABLE).map(PathBuf::from) else {
            return Self::start().await;
        };
        let client = connect(&kubeconfig).await;
        Self { client, backing: Backing::Named { kubeconfig, created: Mutex::default() } }
            .with_our_crds()
            .await
    }

    /// An API server of the caller's own, with no CRDs.
    pub async fn bare() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let mut process = Process::spawn(Command::new(tool("bin/apiserver")).arg("--dir").arg(folder.path()));
        process.line_with("admin.kubeconfig").await;
        let client = connect(&folder.path().join("admin.kubeconfig")).await;
        Self { client, backing: Backing::Fixture { process: process.into(), folder } }
    }

    async fn with_our_crds(self) -> Self {
        self.install(&Kind::ALL.map(shipped_crd)).await;
        self
    }

    /// Applies CRDs, and waits until their kinds are served.
    pub async fn install(&self, definitions: &[Value]) {
        for definition in definitions {
            self.apply(definition).await;
        }
        for spec in definitions.iter().map(|definition| &definition["spec"]) {
            let stored =
                spec["versions"].as_array().unwrap().iter().find(|version| version["storage"] == true);
            let [group, version, plural] =
                [&spec["group"], &stored.unwrap()["name"], &spec["names"]["plural"]].map(text);
            let path = format!("/apis/{group}/{version}/{plural}?limit=1");
            until(&format!("{plural} are served"), async || self.read(&path).await.is_ok()).await;
        }
    }

    /// The path of the kubeconfig for the front `admin`, `a` or `b`. A named cluster has one for all.
    pub fn kubeconfig(&self, front: &str) -> String {
        match &self.backing {
            Backing::Fixture { folder, .. } => format!("{}/{front}.kubeconfig", folder.path().display()),
            Backing::Named { kubeconfig, .. } => kubeconfig.display().to_string(),
        }
    }

    /// Runs a command of `tests/peers/apiserver/main.go`, such as `cut a`, and returns once it has taken effect.
    pub async fn command(&self, line: &str) -> Value {
        let Backing::Fixture { process, .. } = &self.backing else {
            panic!("`{line}` needs an API server from `ApiServer::start`");
        };
        let mut process = process.lock().await;
        let answered = process.stdout().lines().count();
        writeln!(process.stdin(), "{line}").unwrap();
        let answer: Value = eventually(&format!("the API server has done `{line}`"), async || {
            assert_eq!(process.exit_status(), None, "the API server ended");
            serde_json::from_str(process.stdout().lines().nth(answered)?).ok()
        })
        .await;
        assert_eq!(answer["ok"], true, "{line}: {answer}");
        answer
    }

    /// Server-side apply, with strict field validation. Returns the object as it is stored.
    pub async fn apply(&self, object: &Value) -> Value {
        self.try_apply(object).await.unwrap_or_else(|error| panic!("{}: {error}", path_of(object)))
    }

    pub async fn apply_all(&self, objects: &[Value]) {
        for object in objects {
            self.apply(object).await;
        }
    }

    pub async fn try_apply(&self, object: &Value) -> kube::Result<Value> {
        let path = path_of(object);
        if let Backing::Named { created, .. } = &self.backing
            && object["kind"] != "CustomResourceDefinition"
        {
            if let Some(name) = object["metadata"]["namespace"].as_str() {
                // It may be there already, and a server without built-in kinds needs none.
                let namespace = json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": name}});
                _ = self.send(Method::POST, "/api/v1/namespaces", "application/json", &namespace).await;
            }
            if self.read(&path).await.is_err() {
                created.lock().unwrap().insert(path.clone());
            }
        }
        self.send(Method::PATCH, &format!("{path}?{WRITE}"), "application/apply-patch+yaml", object).await
    }

    /// A JSON merge patch. Here and below, `object` only has to give a version, a kind and a name.
    pub async fn patch(&self, object: &Value, patch: Value) -> Value {
        self.merge(&path_of(object), patch).await
    }

    pub async fn patch_status(&self, object: &Value, status: Value) -> Value {
        self.merge(&format!("{}/status", path_of(object)), json!({"status": status})).await
    }

    pub async fn delete(&self, object: &Value) {
        assert!(self.delete_if_there(object).await, "there is no {}", path_of(object));
    }

    pub async fn delete_if_there(&self, object: &Value) -> bool {
        match self.send(Method::DELETE, &path_of(object), "application/json", &Value::Null).await {
            Err(kube::Error::Api(status)) if status.code == 404 => false,
            answer => answer.map(|_| true).unwrap(),
        }
    }

    pub async fn get(&self, object: &Value) -> Value {
        self.read(&path_of(object)).await.unwrap()
    }

    pub async fn read(&self, path: &str) -> kube::Result<Value> {
        self.send(Method::GET, path, "application/json", &Value::Null).await
    }

    async fn merge(&self, path: &str, patch: Value) -> Value {
        let path = format!("{path}?{WRITE}");
        self.send(Method::PATCH, &path, "application/merge-patch+json", &patch).await.unwrap()
    }

    /// Asks again while the server gives no verdict, as happens just after a restart.
    async fn send(&self, method: Method, path: &str, media_type: &str, body: &Value) -> kube::Result<Value> {
        let body = if body.is_null() { Vec::new() } else { body.to_string().into_bytes() };
        eventually(&format!("the API server answers {method} {path}"), async || {
            let request = Request::builder().method(&method).uri(path).header("content-type", media_type);
            match self.client.request(request.body(body.clone()).unwrap()).await {
                Err(kube::Error::Api(status)) if matches!(status.code, 429 | 503) => None,
                Err(kube::Error::Api(status))
                    if status.code >= 500 && status.message.contains("rpc error") =>
                {
                    None
                }
                Err(kube::Error::Service(_) | kube::Error::HyperError(_)) => None,
                answer => Some(answer),
            }
        })
        .await
    }
}

impl Drop for ApiServer {
    /// Takes what the test made out of a named cluster. CRDs and namespaces stay.
    fn drop(&mut self) {
        let Backing::Named { kubeconfig, created } = &mut self.backing else { return };
        for path in created.get_mut().unwrap().iter() {
            let mut kubectl = Command::new(tool("bin/kubectl"));
            _ = kubectl.arg("--kubeconfig").arg(&*kubeconfig).args(["delete", "--raw", path]).output();
        }
    }
}

async fn connect(kubeconfig: &Path) -> Client {
    toolgate_service::init_tls();
    let file = Kubeconfig::read_from(kubeconfig).unwrap_or_else(|error| panic!("{kubeconfig:?}: {error}"));
    let mut config = Config::from_custom_kubeconfig(file, &KubeConfigOptions::default()).await.unwrap();
    if config.cluster_url.host() == Some("127.0.0.1") {
        config.proxy_url = None;
    }
    Client::try_from(config).unwrap()
}

/// A kind's CRD as it is in `chart/crds/`.
pub fn shipped_crd(kind: Kind) -> Value {
    documents(&std::fs::read_to_string(repo("chart/crds").join(crds::file_name(kind))).unwrap()).remove(0)
}

/// The documents of a YAML text, without the empty ones.
pub fn documents(yaml: &str) -> Vec<Value> {
    let all: Vec<Value> = serde_saphyr::from_multiple(yaml).unwrap();
    all.into_iter().filter(|document| !document.is_null()).collect()
}

/// The API path of an object whose kind has a regular plural.
pub fn path_of(object: &Value) -> String {
    let (kind, metadata) = (text(&object["kind"]).to_lowercase(), &object["metadata"]);
    let plural = match kind.strip_suffix('y') {
        Some(stem) if !stem.ends_with('a') => format!("{stem}ies"),
        _ => format!("{kind}s"),
    };
    let within = metadata["namespace"].as_str().map(|name| format!("/namespaces/{name}")).unwrap_or_default();
    format!("/apis/{}{within}/{plural}/{}", text(&object["apiVersion"]), text(&metadata["name"]))
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("not a string: {value}"))
}
