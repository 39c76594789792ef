//! etcd, a full kube-apiserver with RBAC, and an admin's client for it.

use std::path::Path;
use std::process::Command;

use http::Method;
use serde_json::{Value, json};
use toolgate_tests::process::Process;
use toolgate_tests::{client, tool, until};

use super::json::{list, text};
use super::network::{NODE, SERVICES};

const ADMIN_TOKEN: &str = "admin-token";

#[derive(Clone)]
pub struct Api {
    http: reqwest::Client,
    /// The API server's CA, as PEM.
    pub ca: String,
}

impl Api {
    /// Also writes `folder/kubeconfig`. The processes end when they are dropped.
    pub async fn start(folder: &Path) -> (Self, [Process; 2]) {
        let path = |name: &str| folder.join(name).display().to_string();
        let etcd = Process::spawn(Command::new("etcd").args(["--data-dir", "/run/etcd"]));
        let key = rcgen::KeyPair::generate().unwrap();
        std::fs::write(path("accounts.key"), key.serialize_pem()).unwrap();
        std::fs::write(path("accounts.pub"), key.public_key_pem()).unwrap();
        std::fs::write(path("tokens.csv"), format!("{ADMIN_TOKEN},admin,admin,system:masters\n")).unwrap();
        let mut server = Process::spawn(Command::new(tool("bin/kube-apiserver")).args([
            "--etcd-servers=http://127.0.0.1:2379",
            "--authorization-mode=RBAC",
            "--allow-privileged",
            "--enable-priority-and-fairness=false",
            "--service-account-issuer=https://kubernetes.default.svc.cluster.local",
            &format!("--advertise-address={NODE}"),
            &format!("--service-cluster-ip-range={SERVICES}"),
            &format!("--cert-dir={}", path("certificates")),
            &format!("--token-auth-file={}", path("tokens.csv")),
            &format!("--service-account-key-file={}", path("accounts.pub")),
            &format!("--service-account-signing-key-file={}", path("accounts.key")),
        ]));
        server.line_with("Serving securely").await;
        let ca = std::fs::read_to_string(path("certificates/apiserver.crt")).unwrap();
        let roots = reqwest::Certificate::from_pem_bundle(ca.as_bytes()).unwrap();
        let http = client::builder().tls_certs_only(roots).pool_max_idle_per_host(4).build().unwrap();
        let kubeconfig = json!({
            "apiVersion": "v1", "kind": "Config", "current-context": "test",
            "clusters": [{"name": "test", "cluster": {
                "server": format!("https://{NODE}:6443"), "certificate-authority": path("certificates/apiserver.crt"),
            }}],
            "users": [{"name": "admin", "user": {"token": ADMIN_TOKEN}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "admin"}}],
        });
        std::fs::write(path("kubeconfig"), kubeconfig.to_string()).unwrap();
        let api = Self { http, ca };
        until("the API server is ready", async || api.get("/readyz").await.is_ok()).await;
        (api, [server, etcd])
    }

    /// The error is the server's message.
    pub async fn send(&self, method: Method, path: &str, body: &Value) -> Result<Value, String> {
        let media = if method == Method::PATCH { "application/merge-patch+json" } else { "application/json" };
        let request =
            self.http.request(method, format!("https://{NODE}:6443{path}")).bearer_auth(ADMIN_TOKEN);
        let body = if body.is_null() { String::new() } else { body.to_string() };
        let reply = request
            .header("content-type", media)
            .body(body)
            .send()
            .await
            .map_err(|error| error.to_string())?;
        let (succeeded, answer) =
            (reply.status().is_success(), reply.json::<Value>().await.unwrap_or_default());
        if succeeded { Ok(answer) } else { Err(format!("{path}: {}", text(&answer["message"]))) }
    }

    pub async fn get(&self, path: &str) -> Result<Value, String> {
        self.send(Method::GET, path, &Value::Null).await
    }

    pub async fn list(&self, path: &str) -> Result<Vec<Value>, String> {
        Ok(list(&self.get(path).await?["items"]).to_vec())
    }

    pub async fn set_status(&self, path: &str, status: Value) -> Result<Value, String> {
        self.send(Method::PATCH, &format!("{path}/status"), &json!({"status": status})).await
    }
}
