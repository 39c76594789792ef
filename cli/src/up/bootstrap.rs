//! The shipped `envoy/envoy.yaml`, with this run's ports, module, routes and clusters put in.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::Context;
use serde_json::{Map, Value, json};
use toolgate_service::disk::{self, Readers};

use super::admission::REFUSALS;
use super::capacity::Capacity;
use super::cluster::cluster;
use super::credentials::{Credential, Credentials};
use super::routes::REDIRECTS;
use super::upstream::Upstream;

const SHIPPED: &str = include_str!("../../../envoy/envoy.yaml");
const LISTENER: &str = "/static_resources/listeners/0";
const MANAGER: &str = "/static_resources/listeners/0/filter_chains/0/filters/0/typed_config";

/// The settings that the shipped route has for [`REDIRECTS`], with advice that fits `up`.
pub fn redirect_settings() -> anyhow::Result<Value> {
    let config: Value = serde_saphyr::from_str(
        &SHIPPED.replace("Correct the route.", "If its MCP endpoint is there, correct --upstream."),
    )?;
    let place =
        format!("{MANAGER}/route_config/virtual_hosts/0/routes/0/typed_per_filter_config/{REDIRECTS}");
    config.pointer(&place).cloned().with_context(|| format!("envoy.yaml has no {place}"))
}

pub struct Bootstrap<'a> {
    pub listen: SocketAddr,
    pub policy_sync: SocketAddr,
    pub routes: &'a Path,
    pub upstreams: &'a [Upstream],
    pub credentials: &'a Credentials,
    /// The Unix socket for Envoy's admin interface.
    pub admin: &'a Path,
    pub capacity: Capacity,
    pub portal_url: Option<&'a str>,
}

impl Bootstrap<'_> {
    /// Writes the bootstrap, the clusters and the module into `folder`, and returns the bootstrap's path.
    pub fn write(&self, folder: &Path) -> anyhow::Result<PathBuf> {
        let module = folder.join("filter.wasm");
        let path = folder.join("bootstrap.json");
        let clusters = folder.join("clusters.json");
        let mut config: Value = serde_saphyr::from_str(SHIPPED)?;
        let address = |address: SocketAddr| json!({"socket_address": {"address": address.ip(), "port_value": address.port()}});
        let policy_sync = config.pointer("/static_resources/clusters/0").cloned();
        let plugin = format!("{MANAGER}/http_filters/3/typed_config/config");
        let settings = config.pointer(&format!("{plugin}/configuration/value")).and_then(Value::as_str);
        let mut settings: Map<_, _> = serde_json::from_str(settings.context("envoy.yaml has no settings")?)?;
        if let Some(url) = self.portal_url {
            settings.insert("portalURL".to_owned(), url.into());
        }
        let secrets = self.credentials.values().map(Credential::envoy_secret).collect();
        let routes = json!({"path_config_source": {"path": self.routes}});
        let changes = [
            (&*format!("{plugin}/configuration"), "value", Value::from(settings).to_string().into()),
            ("", "admin", json!({"address": {"pipe": {"path": self.admin}}})),
            ("", "overload_manager", self.capacity.overload_manager()),
            ("", "node", json!({"id": "toolgate-up", "cluster": "toolgate-up"})),
            // Envoy crashes on starting if a static cluster fetches OAuth tokens.
            ("", "dynamic_resources", json!({"cds_config": {"path_config_source": {"path": clusters}}})),
            ("/static_resources", "clusters", json!([policy_sync])),
            ("/static_resources", "secrets", secrets),
            (
                "/static_resources/clusters/0/load_assignment/endpoints/0/lb_endpoints/0/endpoint",
                "address",
                address(self.policy_sync),
            ),
            (LISTENER, "address", address(self.listen)),
            // Or a second `up` would share the port, and each would get some of the requests.
            (LISTENER, "enable_reuse_port", false.into()),
            (MANAGER, "route_config", Value::Null),
            (MANAGER, "local_reply_config", local_replies(self.capacity)),
            (MANAGER, "rds", json!({"route_config_name": super::routes::NAME, "config_source": routes})),
            (&format!("{plugin}/vm_config/code/local"), "filename", json!(module)),
        ];
        for (place, field, value) in changes {
            let members = config.pointer_mut(place).and_then(Value::as_object_mut);
            let members = members.with_context(|| format!("envoy.yaml has no {place}"))?;
            _ = if value.is_null() { members.remove(field) } else { members.insert(field.to_owned(), value) };
        }
        let resources = json!({"resources": self.clusters()?});
        disk::replace(&clusters, resources.to_string().as_bytes(), Readers::Owner)?;
        disk::replace(&module, policy_sync::MODULE, Readers::Owner)?;
        disk::replace(&path, config.to_string().as_bytes(), Readers::Owner)?;
        Ok(path)
    }

    fn clusters(&self) -> anyhow::Result<Vec<Value>> {
        let mut clusters = Vec::new();
        for upstream in self.upstreams {
            let name = upstream.cluster_name();
            let credential = self.credentials.get(&name);
            if let Some(credential) = credential {
                clusters.extend(credential.token_cluster()?);
            }
            let mut cluster = cluster(&name, &upstream.url, credential.map(Credential::injector))?;
            if let Some(fields) = cluster.as_object_mut() {
                fields.insert("circuit_breakers".to_owned(), self.capacity.circuit_breakers());
            }
            clusters.push(cluster);
        }
        Ok(clusters)
    }
}

/// Turns Envoy's own refusals into JSON-RPC errors that name the cause.
fn local_replies(capacity: Capacity) -> Value {
    let denials = REFUSALS.map(|(rule, status, message)| {
        (format!("rbac_access_denied_matched_policy[{rule}]"), status, message)
    });
    // Envoy's own answer is 401, which a client would take for a fault in its own token.
    let no_token = "There is no OAuth token for the upstream. Check --upstream-token-url and the client's ID and secret.";
    let full = format!(
        "This server has {} open requests and streams, which is the limit. Try again shortly.",
        capacity.requests
    );
    let causes = denials.into_iter().chain([
        ("failed_to_inject_credential".to_owned(), 503, no_token),
        ("upstream_reset_before_response_started{overflow}".to_owned(), 503, &full),
    ]);
    let mappers = causes.map(|(details, status, message)| {
        json!({
            "filter": {"extension_filter": {"name": "envoy.access_loggers.extension_filters.cel", "typed_config": {
                "@type": "type.googleapis.com/envoy.extensions.access_loggers.filters.cel.v3.ExpressionFilter",
                "expression": format!("response.code_details == '{details}'"),
            }}},
            "status_code": status,
            "body_format_override": {"json_format": {"jsonrpc": "2.0", "id": null, "error": {"code": status, "message": message}}},
        })
    });
    json!({"mappers": mappers.collect::<Vec<_>>()})
}
