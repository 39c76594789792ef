//! Asks each replica of policy-sync which filters it has heard from.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use futures::{AsyncReadExt, future};
use k8s_openapi::api::core::v1::{Pod, Secret};
use kube::api::ListParams;
use kube::{Api, Client, ResourceExt};
use policy_sync::filters::{Filter, FleetReport, PATH, TOKEN_HEADER};
use policy_sync::token_for_listing;
use toolgate_filter::settings::TOKEN_VARIABLE;
use toolgate_resources::cluster::POLICY_SYNC_LABELS;
use toolgate_service::api_server::{status_code, within_time};
use toolgate_service::fetch;
use toolgate_service::style::counted;
use url::Url;

use crate::cluster::Cluster;
use crate::flags::{self, http_url};

const HEALTH_PORT: u16 = 9711;
const MAX_REPORT_BYTES: usize = 64 << 20;
const TIMEOUT: Duration = Duration::from_secs(5);
const WITHOUT_THE_API_SERVER: &str = "or forward each pod's port 9711 and give --policy-sync";

#[derive(clap::Args)]
#[command(next_help_heading = "policy-sync")]
pub struct Flags {
    /// One replica's port 9711 (repeatable). Default: every replica, reached through the API server
    #[arg(long, value_name = "URL", value_parser = http_url)]
    policy_sync: Vec<Url>,
    /// With --policy-sync, a file whose first line is a token for it. Default: the variable TOOLGATE_SYNC_TOKEN
    #[arg(long, value_name = "FILE", requires = "policy_sync")]
    token_file: Option<PathBuf>,
    /// The namespace in which policy-sync runs
    #[arg(long, value_name = "NAME", default_value = "toolgate-system", value_parser = flags::label, conflicts_with = "policy_sync")]
    sync_namespace: String,
}

pub struct Replica {
    pub name: String,
    token: String,
    way: Way,
}

enum Way {
    Direct(Url),
    /// The path of the API server's proxy to the pod.
    Proxied(Client, String),
}

impl Flags {
    pub async fn find(&self, cluster: &Cluster) -> anyhow::Result<Vec<Replica>> {
        if self.policy_sync.is_empty() {
            return in_cluster(cluster.connect().await?.client, &self.sync_namespace).await;
        }
        let tokens = match &self.token_file {
            Some(path) => {
                std::fs::read_to_string(path).with_context(|| format!("--token-file {}", path.display()))?
            }
            None => std::env::var(TOKEN_VARIABLE).unwrap_or_default(),
        };
        let replica = |url: &Url| Replica {
            name: fetch::shown(url),
            token: first_of(&tokens),
            way: Way::Direct(url.clone()),
        };
        Ok(self.policy_sync.iter().map(replica).collect())
    }
}

fn first_of(tokens: &str) -> String {
    tokens.split_ascii_whitespace().next().unwrap_or_default().to_owned()
}

/// The API server reaches a pod without TLS, so each is sent a token that only lists filters, made from its own.
async fn in_cluster(client: Client, namespace: &str) -> anyhow::Result<Vec<Replica>> {
    let refused = |what: &str, error: kube::Error| match status_code(&error) {
        Some(403) => anyhow!(
            "no permission to {what} in the namespace {namespace}; ask for it, {WITHOUT_THE_API_SERVER}"
        ),
        _ => anyhow!("cannot {what} in the namespace {namespace}: {}", fetch::root_cause(&error)),
    };
    let pods = Api::<Pod>::namespaced(client.clone(), namespace);
    let secrets = Api::<Secret>::namespaced(client.clone(), namespace);
    let pods = within_time(pods.list(&ListParams::default().labels(POLICY_SYNC_LABELS))).await;
    let mut replicas = Vec::new();
    for pod in pods.map_err(|error| refused("list pods", error))? {
        // That release takes only the token itself.
        let is_of_0_2 =
            pod.labels().get("app.kubernetes.io/version").is_some_and(|version| version == "0.2.0");
        let is_running = pod.status.and_then(|status| status.phase).is_some_and(|phase| phase == "Running");
        let mut volumes = pod.spec.into_iter().flat_map(|spec| spec.volumes).flatten();
        let secret =
            volumes.find(|volume| volume.name == "token").and_then(|volume| volume.secret?.secret_name);
        let Some((name, secret)) = pod.metadata.name.zip(secret).filter(|_| is_running) else { continue };
        let secret = within_time(secrets.get(&secret)).await;
        let secret = secret.map_err(|error| refused("get the token's Secret", error))?;
        let tokens = secret.data.and_then(|mut data| data.remove("token")).unwrap_or_default().0;
        let token = first_of(&String::from_utf8_lossy(&tokens));
        let path = format!("/api/v1/namespaces/{namespace}/pods/{name}:{HEALTH_PORT}/proxy");
        replicas.push(Replica {
            name,
            token: if is_of_0_2 { token } else { token_for_listing(&token) },
            way: Way::Proxied(client.clone(), path),
        });
    }
    ensure!(
        !replicas.is_empty(),
        "no pod of policy-sync runs in the namespace {namespace}; name its own with --sync-namespace"
    );
    Ok(replicas)
}

impl Replica {
    async fn ask(&self, query: &str) -> Result<FleetReport, String> {
        let answer = async {
            match &self.way {
                Way::Direct(url) => self.ask_directly(url, query).await,
                Way::Proxied(client, path) => self.ask_through(client, path, query).await,
            }
        };
        let late = || match self.way {
            Way::Direct(_) => format!("no answer within {TIMEOUT:?}"),
            Way::Proxied(..) => format!(
                "no answer within {TIMEOUT:?}; admit the API server in its NetworkPolicy, {WITHOUT_THE_API_SERVER}"
            ),
        };
        let body = tokio::time::timeout(TIMEOUT, answer).await.map_err(|_| late())??;
        serde_json::from_slice(&body).map_err(|_| "its answer is not a list of filters".to_owned())
    }

    async fn ask_directly(&self, url: &Url, query: &str) -> Result<Vec<u8>, String> {
        let request = fetch::client(url)?.get(fetch::page(url, PATH, Some(query)));
        let response = request.header(TOKEN_HEADER, &self.token).send().await.map_err(fetch::cause)?;
        match response.status().as_u16() {
            200 => fetch::body(response, MAX_REPORT_BYTES).await,
            status => Err(meaning_of(status)),
        }
    }

    async fn ask_through(&self, client: &Client, path: &str, query: &str) -> Result<Vec<u8>, String> {
        let request = http::Request::get(format!("{path}{PATH}?{query}")).header(TOKEN_HEADER, &self.token);
        let request = request.body(Vec::new()).map_err(|_| "the token does not fit into a header")?;
        let cause = |error| status_code(&error).map_or_else(|| fetch::root_cause(&error), meaning_of);
        let stream = client.request_stream(request).await.map_err(cause)?;
        let mut stream = std::pin::pin!(stream.take(MAX_REPORT_BYTES as u64));
        let mut body = Vec::new();
        stream.read_to_end(&mut body).await.map_err(|error| error.to_string())?;
        Ok(body)
    }
}

fn meaning_of(status: u16) -> String {
    match status {
        401 => format!(
            "it refused the token (--token-file, or {TOKEN_VARIABLE}), which is missing, wrong or for other namespaces; if policy-sync has no tokens, ask at its --listen address"
        ),
        403 => format!("no permission to get pods/proxy; ask for it, {WITHOUT_THE_API_SERVER}"),
        404 => "it does not list its filters; check the address, or upgrade policy-sync".to_owned(),
        status => format!("the answer is {status}"),
    }
}

/// Each replica's name, with its answer or the reason why there is none.
pub type Reports = Vec<(String, Result<FleetReport, String>)>;

pub async fn ask_all(replicas: &[Replica], query: &str) -> Reports {
    future::join_all(replicas.iter().map(async |replica| (replica.name.clone(), replica.ask(query).await)))
        .await
}

/// Each filter as the replica that heard from it last describes it, with that replica's report.
pub fn latest(reports: &Reports) -> BTreeMap<&str, (&Filter, &FleetReport)> {
    let mut latest = BTreeMap::new();
    for report in reports.iter().flat_map(|(_, report)| report) {
        for filter in &report.filters {
            let known = latest.entry(&*filter.id).or_insert((filter, report));
            if filter.silent_ms < known.0.silent_ms {
                *known = (filter, report);
            }
        }
    }
    latest
}

/// How many filters were known before a replica restarted, and are now known to none. `reports` must be
/// the answers to an empty query.
pub fn missing_filters(reports: &Reports) -> usize {
    let expected = reports.iter().flat_map(|(_, report)| report).map(|report| report.expected_filters).max();
    expected.unwrap_or(0).saturating_sub(latest(reports).len())
}

/// Says that `count` filters are missing.
pub fn not_back(count: usize) -> String {
    let filters = counted(count, "filter");
    format!("{filters} did not come back after policy-sync restarted, and may have an old policy")
}

/// The name by which a filter's proxy is shown. A filter that gave no node ID is known only by its address.
pub fn proxy_of(filter: &Filter) -> String {
    if filter.node.is_empty() {
        filter.address.clone()
    } else {
        format!("{} ({})", filter.node, filter.address)
    }
}
