//! `toolgate doctor`: checks an install, and says how to fix each fault.
//!
//! `read` and `admin::snapshot` gather the facts, `model` interprets them, and each check is a function of that.

mod admin;
mod call;
mod checks;
mod json;
mod model;
mod read;
mod report;
#[cfg(test)]
mod tests;

use std::process::ExitCode;

use admin::snapshot::Snapshot;
use admin::{Envoy, Unread};
use anyhow::ensure;
use kube::Client;
use model::site::Site;
use report::Report;
use sha2::{Digest, Sha256};
use url::Url;

use crate::cluster::Cluster;
use crate::fetch::{self, Origin, http_url};
use crate::output::Output;

const EXAMPLES: &str = "Examples:
  toolgate doctor --context prod
  toolgate doctor --admin http://127.0.0.1:15000
  toolgate doctor --call https://mcp.example.test/notes/mcp -H \"Authorization: Bearer $TOKEN\"

Exit codes:
  0  no check failed
  1  a check failed
  2  none failed, but something could not be read";

const MODULE_LIMIT_MIB: usize = 64;

/// Check an install, and find the ways round the filter that are in the cluster
#[derive(clap::Args)]
#[command(after_help = EXAMPLES, mut_arg("namespace", |namespace| namespace.hide(true)))]
pub struct Doctor {
    /// A proxy's admin address, to check what Envoy really runs (repeatable)
    #[arg(long, value_name = "URL", value_parser = http_url)]
    admin: Vec<Url>,
    /// policy-sync's port 9711, to compare modules with. Default: reached through the API server
    #[arg(long, value_name = "URL", value_parser = http_url, requires = "admin")]
    policy_sync: Option<Url>,
    /// Send one JSON-RPC ping to this MCP endpoint, and say who answered
    #[arg(long, value_name = "URL", value_parser = http_url)]
    call: Option<Url>,
    /// A header to send with --call (repeatable)
    #[arg(short = 'H', long, value_name = "NAME: VALUE", requires = "call")]
    header: Vec<String>,
    /// Read no cluster, and make only the checks of --admin and --call
    #[arg(long, conflicts_with_all = ["kubeconfig", "context"])]
    no_cluster: bool,
    /// Exit with 1 on warnings too
    #[arg(long)]
    strict: bool,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    cluster: Cluster,
}

impl Doctor {
    pub async fn run(self) -> anyhow::Result<ExitCode> {
        ensure!(
            self.cluster.namespace.is_none(),
            "doctor takes no --namespace: a way round the filter can be in any namespace, so it reads them all"
        );
        ensure!(
            !self.no_cluster || self.call.is_some() || !self.admin.is_empty(),
            "--no-cluster leaves nothing to check without --admin or --call"
        );
        let headers = call::headers(&self.header)?;
        let mut secrets = call::secrets(&headers);

        let client = if self.no_cluster { None } else { Some(self.cluster.connect().await?.client) };
        let objects = match &client {
            Some(client) => read::objects(client).await?,
            None => Default::default(),
        };
        let mut site = Site::new(&objects)?;
        let mut outcomes = Vec::new();
        if let Some(client) = &client {
            for install in &site.installs {
                site.reviews.push(read::access_review(client, install).await);
            }
            outcomes = checks::run(&site);
        }

        let (mut envoys, mut unread) = (Vec::new(), Vec::new());
        for url in &self.admin {
            match Snapshot::take(url).await {
                Ok(snapshot) => {
                    let served_module = self.served_module(client.as_ref(), &site, &snapshot).await;
                    envoys.push(Envoy { name: fetch::shown(url), snapshot, served_module });
                }
                Err(cause) => unread.push(Unread { name: fetch::shown(url), cause }),
            }
        }
        if client.is_some() || !self.admin.is_empty() {
            outcomes.extend(admin::run(&site, &envoys, &unread));
        }

        let mut answer = None;
        if let Some(url) = &self.call {
            let sent = call::send(url, headers).await;
            outcomes.push(call::outcome(url, &sent));
            answer = sent.ok().map(serde_json::to_value).transpose()?;
        }

        let in_envoys =
            envoys.iter().flat_map(|envoy| envoy.snapshot.dump.plugins()).map(|plugin| &plugin.settings);
        let settings = site.proxies.iter().map(|proxy| &proxy.settings).chain(in_envoys);
        secrets.extend(settings.filter_map(|settings| settings.token()).map(str::to_owned));
        let mut report = Report::new(outcomes, &secrets);
        report.call = answer;
        self.output.show(&report, Report::text)?;
        Ok(report.exit_code(self.strict))
    }

    /// The SHA-256 of the module that this Envoy's policy-sync was built with.
    async fn served_module(
        &self,
        client: Option<&Client>,
        site: &Site<'_>,
        snapshot: &Snapshot,
    ) -> Result<String, String> {
        let host = snapshot.dump.plugins().find_map(|plugin| plugin.settings.sync_host());
        let module = match (&self.policy_sync, client.zip(host.and_then(|host| site.install_at(host)))) {
            (Some(url), _) => Origin::new(url)?.get("filter.wasm", None, MODULE_LIMIT_MIB).await?,
            (None, Some((client, install))) => read::module(client, install, MODULE_LIMIT_MIB).await?,
            (None, None) => return Err("its address is not known".to_owned()),
        };
        Ok(Sha256::digest(module).iter().map(|byte| format!("{byte:02x}")).collect())
    }
}
