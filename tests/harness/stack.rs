//! Manifests in a file, policy-sync, Envoy and a recording upstream, wired together.

use std::path::PathBuf;

use serde_json::Value;
use tempfile::TempDir;

use crate::client::{self, Reply};
use crate::envoy::{Config, Envoy};
use crate::sync::PolicySync;
use crate::upstream::Upstream;
use crate::{manifests, replace_file};

pub struct Stack {
    pub envoy: Envoy,
    pub sync: PolicySync,
    pub upstream: Upstream,
    pub policy_file: PathBuf,
    _folder: TempDir,
}

impl Stack {
    pub async fn start(objects: &[Value]) -> Self {
        Self::start_with(objects, &[], |_| ()).await
    }

    /// Each server in `objects` gets the route `/NAMESPACE/NAME/` to the cluster `upstream`, before
    /// `configure` has its say. `flags` are policy-sync's. It returns once every worker enforces.
    pub async fn start_with(objects: &[Value], flags: &[&str], configure: impl FnOnce(&mut Config)) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let policy_file = folder.path().join("policy.yaml");
        replace_file(&policy_file, manifests::text(objects));
        let sync = PolicySync::start([&["--files", policy_file.to_str().unwrap()], flags].concat()).await;
        let (upstream, mut config) = (Upstream::start().await, Config::shipped(&[sync.address]));
        config.cluster("upstream", upstream.address);
        for metadata in
            objects.iter().filter(|object| object["kind"] == "MCPServer").map(|server| &server["metadata"])
        {
            let id =
                format!("{}/{}", metadata["namespace"].as_str().unwrap(), metadata["name"].as_str().unwrap());
            config.route(&format!("/{id}"), "upstream", Some(&id));
        }
        configure(&mut config);
        let envoy = Envoy::start(config).await;
        sync.delivered().await;
        Self { envoy, sync, upstream, policy_file, _folder: folder }
    }

    /// Where the server `NAMESPACE/NAME` is. The upstream sees the path `/mcp`.
    pub fn url(&self, server: &str) -> String {
        self.envoy.url(&format!("/{server}/mcp"))
    }

    pub async fn send(&self, server: &str, headers: &[(&str, &str)], body: impl ToString) -> Reply {
        client::send(&self.url(server), headers, body).await
    }

    /// Replaces the manifests with ones that render differently, and waits until every worker has them.
    pub async fn set_policy(&self, objects: &[Value]) {
        self.sync.deliver(async || replace_file(&self.policy_file, manifests::text(objects))).await;
    }
}
