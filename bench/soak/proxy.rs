//! An Envoy whose listener can be replaced while it runs.

use std::net::SocketAddr;
use std::process::Command;

use serde_json::json;
use tempfile::TempDir;
use toolgate_tests::envoy::{self, Config, Envoy};
use toolgate_tests::{replace_file, until};

use crate::policy::NOTES;

pub struct Proxy {
    pub envoy: Envoy,
    config: Config,
    folder: TempDir,
    listeners: usize,
}

impl Proxy {
    pub async fn start(policy_sync: SocketAddr, upstream: SocketAddr) -> Self {
        let (folder, mut config) = (tempfile::tempdir().unwrap(), Config::shipped(&[policy_sync]));
        config.cluster("upstream", upstream);
        config.route("/team/notes", "upstream", Some(NOTES));
        config.manager()["access_log"][0]["typed_config"]["path"] = "/dev/null".into();
        // Otherwise Envoy closes a connection after each 400, and none lives long enough to show a relapse.
        config.manager()["http_protocol_options"] =
            json!({"override_stream_error_on_invalid_http_message": true});
        config.load_module_from(folder.path());
        write_listener(&folder, &mut config, 0);
        let mut bootstrap = config.clone();
        bootstrap.json["static_resources"].as_object_mut().unwrap().remove("listeners");
        bootstrap.json["node"] = json!({"id": "soak", "cluster": "soak"});
        bootstrap.json["dynamic_resources"] =
            json!({"lds_config": {"path_config_source": {"path": folder.path().join("listeners.json")}}});
        let envoy =
            Envoy::start_with(bootstrap, Command::new(envoy::binary()).args(["--drain-time-s", "1"])).await;
        Self { envoy, config, folder, listeners: 0 }
    }

    pub fn replace_listener(&mut self) {
        self.listeners += 1;
        write_listener(&self.folder, &mut self.config, self.listeners);
    }

    pub async fn drained(&self) {
        until("the old listener has drained", async || {
            self.envoy.stat("listener_manager.listener_modified").await >= self.listeners as u64
                && self.envoy.stat("listener_manager.total_filter_chains_draining").await == 0
        })
        .await;
    }

    pub async fn require_no_failed_vm(&self) {
        let failures = self.envoy.admin("/stats?filter=vm_reload").await;
        assert!(
            !failures.is_empty() && failures.lines().all(|line| line.ends_with(": 0")),
            "a VM failed: {failures}"
        );
    }
}

fn write_listener(folder: &TempDir, config: &mut Config, version: usize) {
    let mut listener = config.set("maxBodyBytes", (1_000_000 + version).into()).listener().clone();
    listener["@type"] = "type.googleapis.com/envoy.config.listener.v3.Listener".into();
    replace_file(&folder.path().join("listeners.json"), json!({"resources": [listener]}).to_string());
}
