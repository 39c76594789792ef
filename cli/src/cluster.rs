//! The cluster, found by kubectl's conventions.

use std::path::PathBuf;

use anyhow::{Context, anyhow, bail};
use kube::config::{KubeConfigOptions, Kubeconfig};
use kube::{Client, Config};
use serde_json::Value;
use toolgate_policy::ServerId;
use toolgate_policy::closure::Closure;
use toolgate_resources::manifest::Manifests;
use toolgate_resources::object::{Key, Object, effect_of_unread};
use toolgate_resources::types::Kind;
use toolgate_service::api_server;

use crate::flags::label;
use crate::output;

#[derive(clap::Args)]
#[command(next_help_heading = "Cluster")]
pub struct Cluster {
    /// The namespace. Default: the context's, or `default` for manifests that name none
    #[arg(short, long, value_parser = label)]
    pub namespace: Option<String>,
    /// The kubeconfig file. Default: KUBECONFIG, then ~/.kube/config
    #[arg(long, value_name = "FILE")]
    pub kubeconfig: Option<PathBuf>,
    /// The kubeconfig's context. Default: its current one
    #[arg(long, value_name = "NAME")]
    pub context: Option<String>,
}

pub struct Connection {
    pub client: Client,
    pub namespace: String,
}

impl Cluster {
    pub async fn connect(&self) -> anyhow::Result<Connection> {
        let options = KubeConfigOptions { context: self.context.clone(), ..KubeConfigOptions::default() };
        let mut config = match (&self.kubeconfig, &self.context) {
            (Some(path), _) => {
                let read =
                    async { Config::from_custom_kubeconfig(Kubeconfig::read_from(path)?, &options).await };
                read.await.map_err(|error| anyhow!("--kubeconfig {}: {error}", path.display()))?
            }
            (None, Some(_)) => {
                Config::from_kubeconfig(&options).await.map_err(|error| anyhow!("--context: {error}"))?
            }
            (None, None) => Config::infer().await.map_err(|error| {
                anyhow!("no cluster is configured: give --kubeconfig, or see --help for ways to work without one\n{error}")
            })?,
        };
        // kubectl never sends loopback traffic to the environment's proxy.
        if matches!(config.cluster_url.host(), Some("127.0.0.1" | "localhost" | "[::1]")) {
            config.proxy_url = None;
        }
        let namespace = self.namespace.clone().unwrap_or_else(|| config.default_namespace.clone());
        Ok(Connection { client: Client::try_from(config).context("cannot use the kubeconfig")?, namespace })
    }
}

impl Connection {
    pub async fn create(&self, kind: Kind, namespace: &str, object: &Value) -> anyhow::Result<()> {
        // Without strict validation, an outdated CRD would drop a field that may be a restriction.
        let request = http::Request::post(format!("{}?fieldValidation=Strict", kind.path(Some(namespace))))
            .header(http::header::CONTENT_TYPE, "application/json")
            .body(object.to_string().into_bytes())?;
        let stored = api_server::within_time(self.client.request::<Value>(request)).await;
        stored.map_err(|error| anyhow!(api_server::explain(&error, kind, Some(namespace), "create")))?;
        Ok(())
    }

    /// The objects of one namespace or of all, with the cluster-scoped ones.
    ///
    /// It adds to `crowded_out` the servers whose status says that the limit on the whole policy has closed them.
    pub async fn read(
        &self,
        namespace: Option<&str>,
        crowded_out: &mut Vec<ServerId>,
    ) -> anyhow::Result<Manifests> {
        let mut manifests = Manifests::default();
        for kind in Kind::ALL {
            let keep = |item: api_server::Item| {
                let is_crowded_out = is_crowded_out(&item);
                let object = item.into_object(kind);
                if is_crowded_out
                    && let Some(id) = &object.server
                    && object.key == Key::of_server(id)
                {
                    crowded_out.push(id.clone());
                }
                manifests.objects.push(object.into());
            };
            let Err(error) = api_server::list(&self.client, kind, namespace, keep).await else { continue };
            let cause = api_server::explain(&error, kind, namespace, "list");
            match api_server::status_code(&error) {
                Some(404) if api_server::is_optional(kind) => {}
                // A team's admin may read only the team's namespace.
                Some(403) if !kind.is_namespaced() => {
                    let effect = effect_of_unread(kind);
                    output::remark(&format!("warning: in this answer, {effect}: {cause}"));
                    manifests.objects.extend(Object::stand_ins(kind).into_iter().map(Into::into));
                }
                _ => bail!(cause),
            }
        }
        Ok(manifests)
    }
}

fn is_crowded_out(server: &api_server::Item) -> bool {
    let mut conditions = server.status.get("conditions").and_then(Value::as_array).into_iter().flatten();
    conditions.any(|condition| {
        let message = condition.get("message").and_then(Value::as_str).unwrap_or_default();
        condition.get("reason").is_some_and(|reason| reason == "TooLarge")
            && condition.get("observedGeneration").is_some_and(|seen| *seen == server.metadata.generation)
            && message.contains(&Closure::PolicyTooLarge.to_string())
    })
}
