//! The shipped `envoy/envoy.yaml`, with this run's ports, module, routes and clusters put in.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::Context;
use serde_json::{Value, json};

use super::upstream::Upstream;

const SHIPPED: &str = include_str!("../../../envoy/envoy.yaml");
const LISTENER: &str = "/static_resources/listeners/0";
const MANAGER: &str = "/static_resources/listeners/0/filter_chains/0/filters/0/typed_config";

pub struct Bootstrap<'a> {
    pub listen: SocketAddr,
    pub policy_sync: SocketAddr,
    pub routes: &'a Path,
    pub upstreams: &'a [Upstream],
}

impl Bootstrap<'_> {
    /// Writes the bootstrap and the module into `folder`, and returns the bootstrap's path.
    pub fn write(&self, folder: &Path) -> anyhow::Result<PathBuf> {
        let (module, path) = (folder.join("filter.wasm"), folder.join("bootstrap.json"));
        let mut config: Value = serde_saphyr::from_str(SHIPPED)?;
        let address = |address: SocketAddr| json!({"socket_address": {"address": address.ip(), "port_value": address.port()}});
        let mut clusters = vec![config.pointer("/static_resources/clusters/0").cloned().unwrap_or_default()];
        for upstream in self.upstreams {
            clusters.push(upstream.cluster()?);
        }
        let changes = [
            ("", "admin", Value::Null),
            ("", "node", json!({"id": "toolgate-up", "cluster": "toolgate-up"})),
            ("/static_resources", "clusters", clusters.into()),
            (
                "/static_resources/clusters/0/load_assignment/endpoints/0/lb_endpoints/0/endpoint",
                "address",
                address(self.policy_sync),
            ),
            (LISTENER, "address", address(self.listen)),
            // Or a second `up` would share the port, and each would get some of the requests.
            (LISTENER, "enable_reuse_port", false.into()),
            (MANAGER, "route_config", Value::Null),
            (
                MANAGER,
                "rds",
                json!({"route_config_name": super::routes::NAME, "config_source": {"path_config_source": {"path": self.routes}}}),
            ),
            (
                &format!("{MANAGER}/http_filters/1/typed_config/config/vm_config/code/local"),
                "filename",
                json!(module),
            ),
        ];
        for (place, field, value) in changes {
            let members = config
                .pointer_mut(place)
                .and_then(Value::as_object_mut)
                .with_context(|| format!("envoy.yaml has no {place}"))?;
            _ = if value.is_null() { members.remove(field) } else { members.insert(field.to_owned(), value) };
        }
        std::fs::write(module, policy_sync::MODULE)?;
        std::fs::write(&path, config.to_string())?;
        Ok(path)
    }
}
