//! `toolgate report`: who called what, from audit logs.

mod csv;
mod html;
mod tables;
mod tally;

use std::path::PathBuf;
use std::process::ExitCode;

use tally::{By, Tally};
use toolgate_policy::Millis;
use toolgate_resources::duration;
use toolgate_service::style::counted;

use crate::audit::log;
use crate::flags::{Selection, ServerName};
use crate::output;
use crate::source::{Scope, Source};

const EXAMPLES: &str = "Examples:
  toolgate report audit.log --by tool --since 7d
  toolgate report audit.log --by team -f policy/ -o html > report.html
  kubectl -n gateways logs deploy/mcp | toolgate report - --unused -A -o csv

Grants and sessions that nobody used are listed only if a policy is read: with --policy, or from the cluster
with --unused.";

const POLICY_HELP: &str =
    "A manifest file or a folder of them (repeatable), to list the grants and sessions that nobody used";

/// Count calls and refusals in audit logs, and find grants and sessions that nobody used
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
#[command(mut_arg("policy", |policy| policy.help(POLICY_HELP)))]
pub struct UsageReport {
    /// Logs that hold audit events, or - for standard input
    #[arg(value_name = "AUDIT", required = true)]
    logs: Vec<PathBuf>,
    /// What to count by
    #[arg(long, value_name = "WHAT", default_value = "server")]
    by: By,
    /// Count from this time on: a date, a time such as 2030-01-31T17:00:00Z, or an age such as 7d
    #[arg(long, value_name = "TIME", value_parser = time)]
    since: Option<Millis>,
    /// Count what came before this time, in the same forms. A date stands for its start in UTC
    #[arg(long, value_name = "TIME", value_parser = time)]
    until: Option<Millis>,
    /// Count only this server's calls (repeatable)
    #[arg(short, long, value_name = "[NS/]NAME")]
    server: Vec<ServerName>,
    /// Read the cluster's policy, to list the grants and sessions that nobody used
    #[arg(long)]
    unused: bool,
    /// How to print the report
    #[arg(short, long, value_name = "FORMAT", default_value = "table")]
    output: Format,
    #[command(flatten)]
    source: Source,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    #[value(alias = "text")]
    Table,
    Json,
    Csv,
    Html,
}

/// A date stands for its start in UTC.
fn time(text: &str) -> Result<Millis, &'static str> {
    let time =
        text.parse().or_else(|_| format!("{text}T00:00:00Z").parse()).map(jiff::Timestamp::as_millisecond);
    let age = || duration::parse(text).map(|age| toolgate_service::now().saturating_sub(age));
    time.or_else(|_| age())
        .map_err(|_| "expected a date, a time such as 2030-01-31T17:00:00Z, or an age such as 7d")
}

impl UsageReport {
    pub async fn run(self) -> anyhow::Result<ExitCode> {
        let period = self.since.unwrap_or(Millis::MIN)..self.until.unwrap_or(Millis::MAX);
        anyhow::ensure!(!period.is_empty(), "--since must be before --until");
        let mut tally = Tally::new(self.by, period);
        let mut namespace = self.source.cluster.namespace.clone();
        if self.unused || self.source.is_named() {
            let policy = self.source.load(Scope::of(self.server.iter().map(Some))).await?;
            for server in &self.server {
                policy.find(Some(server))?;
            }
            namespace = policy.namespace;
            tally
                .watch(&policy.catalog, Selection { namespace: namespace.as_deref(), servers: &self.server });
        }
        let selection = Selection { namespace: namespace.as_deref(), servers: &self.server };
        let lines = log::read(&self.logs, &self.source.policy, |event| {
            if selection.includes(&event.namespace, &event.server) {
                tally.add(&event);
            }
            Ok(())
        })?;
        let usage = tally.finish(lines);
        // The other formats say these things themselves.
        if matches!(self.output, Format::Csv) {
            if usage.lines.damaged > 0 {
                output::remark(&format!(
                    "warning: {} skipped",
                    counted(usage.lines.damaged, "damaged event")
                ));
            }
            if usage.is_cut {
                output::remark("warning: a list is full, and its further groups are counted as (others)");
            }
        }
        output::print(&match self.output {
            Format::Table => tables::text(&usage),
            Format::Json => output::json(&usage)?,
            Format::Csv => csv::write(&usage)?,
            Format::Html => html::page(&usage),
        })?;
        Ok(ExitCode::SUCCESS)
    }
}
