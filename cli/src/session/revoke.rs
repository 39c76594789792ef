//! `toolgate session revoke`.

use std::collections::BTreeMap;
use std::process::ExitCode;

use anyhow::{Context, bail};
use kube::api::{GetParams, Patch, PatchParams};
use kube::core::Request;
use serde::Serialize;
use serde_json::{Value, json};
use toolgate_policy::{Millis, ServerId};
use toolgate_resources::duration;
use toolgate_resources::types::Kind;
use toolgate_service::api_server;

use super::gaps::{self, NotStopped};
use super::wait::{self, Delivery};
use crate::cluster::Cluster;
use crate::flags::{self, ServerName};
use crate::output::{self, Output};
use crate::replicas;

const EXAMPLES: &str = "Examples:
  toolgate session revoke -n payments session-1 session-2
  toolgate session revoke -n payments session-1 --wait";

/// Revoke sessions in the cluster, which also closes their open streams
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Revoke {
    /// The sessions' IDs
    #[arg(value_name = "NAME", required = true, value_parser = flags::name)]
    names: Vec<String>,
    /// Revoke them only if they are this server's
    #[arg(short, long, value_name = "[NS/]NAME")]
    server: Option<ServerName>,
    /// Return only when every connected filter refuses them, or name the proxies that do not
    #[arg(long)]
    wait: bool,
    /// How long --wait waits
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = duration::parse, requires = "wait")]
    timeout: Millis,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    replicas: replicas::Flags,
    #[command(flatten)]
    cluster: Cluster,
}

#[derive(Default, Serialize)]
struct Revocations {
    revoked: Vec<String>,
    not_found: Vec<String>,
    /// Those of the revoked sessions whose agents can still call.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    not_stopped: Vec<NotStopped>,
    #[serde(skip_serializing_if = "Option::is_none")]
    delivery: Option<Delivery>,
}

impl Revoke {
    pub async fn run(self) -> anyhow::Result<ExitCode> {
        let mut connection = self.cluster.connect().await?;
        if let Some(namespace) = self.server.as_ref().and_then(|server| server.namespace.clone()) {
            connection.namespace = namespace;
        }
        let namespace = Some(&*connection.namespace);
        let mut done = Revocations::default();
        let patch = Patch::Merge(json!({"spec": {"revoked": true}}));
        let mut failure = None;
        let mut versions = BTreeMap::new();
        for name in &self.names {
            let path = Request::new(Kind::Session.path(namespace));
            let id = format!("{}/{name}", connection.namespace);
            let read = path.get(name, &GetParams::default())?;
            let write = path.patch(name, &PatchParams::default(), &patch)?;
            let revoke = async {
                if let Some(server) = &self.server {
                    let session = connection.client.request::<Value>(read).await?;
                    let owner = session.pointer("/spec/serverRef/name").and_then(Value::as_str);
                    if !server.matches_parts(&connection.namespace, owner.unwrap_or_default()) {
                        return Ok(None);
                    }
                }
                connection.client.request::<Value>(write).await.map(Some)
            };
            match api_server::within_time(revoke).await {
                Ok(Some(session)) => {
                    done.revoked.push(id);
                    let text = |pointer| session.pointer(pointer).and_then(Value::as_str).unwrap_or_default();
                    let server = ServerId::new(&connection.namespace, text("/spec/serverRef/name"));
                    let latest: &mut u64 = versions.entry(server).or_default();
                    *latest = text("/metadata/resourceVersion").parse().unwrap_or(u64::MAX).max(*latest);
                }
                Ok(None) => done.not_found.push(id),
                Err(error) if api_server::status_code(&error) == Some(404) => done.not_found.push(id),
                Err(error) => {
                    let cause = api_server::explain(&error, Kind::Session, namespace, "patch");
                    failure = Some(format!("{id}: {cause}"));
                    break;
                }
            }
        }
        let mut judged = Ok(());
        let names: Vec<_> = done.revoked.iter().filter_map(|id| id.rsplit('/').next()).collect();
        if !names.is_empty() {
            judged = gaps::after(&connection, &names).await.map(|found| done.not_stopped = found);
        }
        let mut found = Ok(());
        if self.wait && !versions.is_empty() {
            match self.replicas.find(&self.cluster).await {
                Ok(replicas) => {
                    done.delivery = Some(wait::for_filters(&replicas, &versions, self.timeout).await)
                }
                Err(error) => found = Err(error),
            }
        }
        self.output.show(&done, |done| {
            let revoked = done.revoked.iter().map(|id| {
                let not_stopped = done.not_stopped.iter().find(|one| one.session == *id);
                not_stopped.map_or_else(|| format!("revoked {id}\n"), NotStopped::text)
            });
            let not_found = done.not_found.iter().map(|id| format!("there is no session {id}\n"));
            revoked.chain(not_found).chain(done.delivery.as_ref().map(Delivery::text)).collect()
        })?;
        if let Some(failure) = failure {
            bail!("stopped at {failure}");
        }
        found.context("cannot wait for the filters")?;
        judged.context("cannot tell whether the agents are stopped")?;
        let calls_go_on = done.not_stopped.iter().any(|one| one.same_requests_pass);
        let is_delivered = done.delivery.as_ref().is_none_or(Delivery::is_complete);
        Ok(output::exit_code(done.not_found.is_empty() && !calls_go_on && is_delivered))
    }
}
