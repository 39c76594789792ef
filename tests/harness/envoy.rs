//! Real Envoy, on the shipped `envoy/envoy.yaml` with a test's ports, routes and settings put in.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::process::Process;
use crate::{client, eventually, repo, tool, until, value_in};

pub const WORKERS: u64 = 2;
/// The main thread runs the filter too.
pub const VMS: u64 = WORKERS + 1;

/// The pinned Envoy, unless `TOOLGATE_ENVOY` names another.
pub fn binary() -> PathBuf {
    std::env::var_os("TOOLGATE_ENVOY").map_or_else(|| tool("bin/envoy"), PathBuf::from)
}

pub fn socket_address(address: SocketAddr) -> Value {
    json!({"socket_address": {"address": address.ip(), "port_value": address.port()}})
}

/// A filter that copies the header `x-NAME-to` into `x-route`, which makes Envoy choose the route again.
pub fn route_changer(name: &str) -> Value {
    let code = format!(
        "function envoy_on_request(request) local to = request:headers():get('x-{name}-to') \
         if to then request:headers():replace('x-route', to) end end"
    );
    json!({"name": name, "typed_config": {
        "@type": "type.googleapis.com/envoy.extensions.filters.http.lua.v3.Lua",
        "default_source_code": {"inline_string": code},
    }})
}

#[derive(Clone)]
pub struct Config {
    pub json: Value,
    pub workers: u64,
    /// The Wasm module to load. It starts as the one that policy-sync was built with.
    pub module: &'static [u8],
}

impl Config {
    /// With no routes, and no cluster but policy-sync's.
    pub fn shipped(policy_sync: &[SocketAddr]) -> Self {
        Self::from_file("envoy/envoy.yaml", policy_sync)
    }

    /// Another shipped bootstrap with the same outline.
    pub fn from_file(path: &str, policy_sync: &[SocketAddr]) -> Self {
        let json = serde_saphyr::from_str(&std::fs::read_to_string(repo(path)).unwrap()).unwrap();
        let mut config = Self { json, workers: WORKERS, module: policy_sync::MODULE };
        let any_port = socket_address("127.0.0.1:0".parse().unwrap());
        config.json["admin"]["address"] = any_port.clone();
        config.listener()["address"] = any_port;
        config.routes().clear();
        config.clusters().truncate(1);
        config.clusters()[0]["load_assignment"] = assignment("policy-sync", policy_sync);
        config
    }

    pub fn listener(&mut self) -> &mut Value {
        &mut self.json["static_resources"]["listeners"][0]
    }

    /// The HTTP connection manager.
    pub fn manager(&mut self) -> &mut Value {
        &mut self.listener()["filter_chains"][0]["filters"][0]["typed_config"]
    }

    pub fn filters(&mut self) -> &mut Vec<Value> {
        self.manager()["http_filters"].as_array_mut().unwrap()
    }

    pub fn routes(&mut self) -> &mut Vec<Value> {
        self.manager()["route_config"]["virtual_hosts"][0]["routes"].as_array_mut().unwrap()
    }

    pub fn clusters(&mut self) -> &mut Vec<Value> {
        self.json["static_resources"]["clusters"].as_array_mut().unwrap()
    }

    /// The Wasm plugin's configuration, if the filter is still there.
    pub fn plugin(&mut self) -> Option<&mut Value> {
        self.filters()
            .iter_mut()
            .find(|filter| filter["name"] == "toolgate")
            .map(|filter| &mut filter["typed_config"]["config"])
    }

    /// Changes one of the filter's settings. Null removes it.
    pub fn set(&mut self, name: &str, value: Value) -> &mut Self {
        let text = &mut self.plugin().unwrap()["configuration"]["value"];
        let mut settings: serde_json::Map<_, _> = serde_json::from_str(text.as_str().unwrap()).unwrap();
        _ = if value.is_null() { settings.remove(name) } else { settings.insert(name.to_owned(), value) };
        *text = Value::from(settings).to_string().into();
        self
    }

    pub fn without_buffer(&mut self) -> &mut Self {
        self.filters().retain(|filter| filter["name"] != "envoy.filters.http.buffer");
        self.set("buffered", false.into())
    }

    /// Adds a cluster, or replaces the one of that name.
    pub fn cluster(&mut self, name: &str, address: SocketAddr) -> &mut Value {
        let clusters = self.clusters();
        clusters.retain(|cluster| cluster["name"] != name);
        clusters.push(
            json!({"name": name, "connect_timeout": "10s", "load_assignment": assignment(name, &[address])}),
        );
        clusters.last_mut().unwrap()
    }

    /// Sends `PREFIX/rest` to the cluster as `/rest`. `server` goes into the route's metadata.
    pub fn route(&mut self, prefix: &str, cluster: &str, server: Option<&str>) -> &mut Value {
        let metadata =
            server.map_or(json!({}), |server| json!({"filter_metadata": {"toolgate": {"server": server}}}));
        let action = json!({"cluster": cluster, "prefix_rewrite": "/", "timeout": "0s"});
        self.routes()
            .push(json!({"match": {"prefix": format!("{prefix}/")}, "route": action, "metadata": metadata}));
        self.routes().last_mut().unwrap()
    }

    /// Writes the module into `folder`, for the filter to load from there.
    pub fn load_module_from(&mut self, folder: &std::path::Path) {
        let module = folder.join("filter.wasm");
        std::fs::write(&module, self.module).unwrap();
        if let Some(plugin) = self.plugin() {
            plugin["vm_config"]["code"]["local"]["filename"] = json!(module);
        }
    }

    /// Writes the bootstrap, and the module that it loads, into `folder`.
    pub fn write(mut self, folder: &std::path::Path) -> PathBuf {
        if self.json["static_resources"].get("listeners").is_some() {
            self.load_module_from(folder);
        }
        std::fs::write(folder.join("envoy.json"), self.json.to_string()).unwrap();
        folder.join("envoy.json")
    }
}

fn assignment(name: &str, addresses: &[SocketAddr]) -> Value {
    let endpoints: Vec<_> =
        addresses.iter().map(|address| json!({"endpoint": {"address": socket_address(*address)}})).collect();
    json!({"cluster_name": name, "endpoints": [{"lb_endpoints": endpoints}]})
}

pub struct Envoy {
    pub process: Process,
    pub address: SocketAddr,
    admin: String,
    _folder: TempDir,
}

impl Envoy {
    /// Returns once Envoy takes requests, which may be before the filter has a policy.
    pub async fn start(config: Config) -> Self {
        Self::start_with(config, &mut Command::new(binary())).await
    }

    /// `command` runs Envoy, with an environment or a wrapper of the caller's.
    pub async fn start_with(config: Config, command: &mut Command) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let admin_file = folder.path().join("admin");
        command.args([
            "--concurrency",
            &config.workers.to_string(),
            "--disable-hot-restart",
            "--log-level",
            "warn",
        ]);
        command.args(["--file-flush-interval-msec", "20", "--admin-address-path"]).arg(&admin_file);
        let mut process = Process::spawn(command.arg("--config-path").arg(config.write(folder.path())));
        let admin = eventually("Envoy is ready", async || {
            assert_eq!(process.exit_status(), None, "Envoy ended");
            let admin =
                format!("http://{}", std::fs::read_to_string(&admin_file).ok()?.parse::<SocketAddr>().ok()?);
            client::http1()
                .get(format!("{admin}/ready"))
                .send()
                .await
                .ok()?
                .status()
                .is_success()
                .then_some(admin)
        });
        let admin = admin.await;
        let listeners =
            client::http1().get(format!("{admin}/listeners")).send().await.unwrap().text().await.unwrap();
        let address = listeners.lines().next().unwrap().split_once("::").unwrap().1.parse().unwrap();
        Self { process, address, admin, _folder: folder }
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address)
    }

    pub fn admin_address(&self) -> &str {
        self.admin.trim_start_matches("http://")
    }

    pub async fn admin(&self, path: &str) -> String {
        client::http1().get(format!("{}{path}", self.admin)).send().await.unwrap().text().await.unwrap()
    }

    pub async fn stat(&self, name: &str) -> u64 {
        value_in(&self.admin("/stats").await, name)
    }

    /// The size of one VM's memory, in MiB. Each VM reports it once a second.
    pub async fn vm_memory(&self) -> f64 {
        self.stat("wasmcustom.toolgate.vm_memory_bytes").await as f64 / f64::from(1 << 20)
    }

    /// The audit events that have been flushed so far.
    pub fn audit(&self) -> Vec<Value> {
        let log = self.process.stdout();
        let lines = log.split_inclusive('\n').filter(|line| line.ends_with('\n'));
        lines
            .map(|line| serde_json::from_str(line).unwrap_or_else(|_| panic!("not an audit event: {line}")))
            .collect()
    }

    /// Waits for an audit event that has these fields.
    pub async fn audited(&self, fields: Value) -> Value {
        let has_them =
            |event: &Value| fields.as_object().unwrap().iter().all(|(name, value)| event[name] == *value);
        eventually(&format!("an audit event has {fields}"), async || self.audit().into_iter().find(has_them))
            .await
    }

    /// Waits until each worker has given `expected`, and then requires it of a run of new connections.
    pub async fn everywhere<T: PartialEq + std::fmt::Debug>(
        &self,
        expected: T,
        mut ask: impl AsyncFnMut() -> T,
    ) {
        until(&format!("every worker gives {expected:?}"), async || {
            let before = self.connections_by_worker().await;
            while self.connections_by_worker().await.iter().zip(&before).any(|(now, before)| now == before) {
                if ask().await != expected {
                    return false;
                }
            }
            true
        })
        .await;
        for _ in 0..8 {
            assert_eq!(ask().await, expected);
        }
    }

    async fn connections_by_worker(&self) -> Vec<String> {
        let stats = self.admin(r"/stats?filter=worker_\d+\.downstream_cx_total").await;
        assert!(!stats.is_empty());
        stats.lines().map(str::to_owned).collect()
    }
}

impl Drop for Envoy {
    /// Whatever a test was about, the filter must not have trapped.
    fn drop(&mut self) {
        if !std::thread::panicking() {
            let log = self.process.stderr();
            assert!(
                !log.contains("panicked at") && !log.contains("Function: proxy_"),
                "the filter failed:\n{log}"
            );
        }
    }
}
