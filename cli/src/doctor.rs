//! `toolgate doctor`: the flags of the checks that `lib/doctor` makes.

use std::process::ExitCode;

use anyhow::ensure;
use toolgate_doctor::{Diagnosis, Examination};
use url::Url;

use crate::cluster::Cluster;
use crate::flags::{self, http_url};
use crate::output::Output;

const EXAMPLES: &str = "Examples:
  toolgate doctor --context prod
  toolgate doctor --admin http://127.0.0.1:15000
  toolgate doctor --call https://mcp.example.test/notes/mcp -H \"Authorization: Bearer $TOKEN\"

Exit codes:
  0  no check failed
  1  a check failed
  2  none failed, but something could not be read";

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
        let headers = flags::headers(&self.header)?;
        let cluster = if self.no_cluster { None } else { Some(self.cluster.connect().await?.client) };
        let Self { admin, policy_sync, call, .. } = self;
        let diagnosis = Examination { cluster, admin, policy_sync, call, headers }.run().await?;
        self.output.show(&diagnosis, Diagnosis::text)?;
        Ok(diagnosis.exit_code(self.strict))
    }
}
