//! `toolgate replay`: which recorded calls another policy would decide differently.

mod tally;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::ExitCode;

use tally::{Comparison, Tally, Treatment};
use toolgate_access::who;
use toolgate_policy::audit::Event;
use toolgate_policy::teams::Teams;
use toolgate_policy::{Matter, Reason, Server};

use crate::audit::{self, Sessions, log};
use crate::flags::{Selection, ServerName};
use crate::output::{self, Output};
use crate::source::{Scope, Source};

const EXAMPLES: &str = "Examples:
  toolgate replay audit.log --policy policy/
  toolgate replay audit.log --policy policy/ --server payments/payments --fail-on breaks
  kubectl -n gateways logs deploy/mcp | toolgate replay - --policy policy/ -o json";

/// Show which recorded calls a policy would decide differently
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Replay {
    /// Logs that hold audit events, or - for standard input
    #[arg(value_name = "AUDIT", required = true)]
    logs: Vec<PathBuf>,
    /// Replay only this server's calls (repeatable)
    #[arg(short, long, value_name = "[NS/]NAME")]
    server: Vec<ServerName>,
    /// What makes the exit code 1
    #[arg(long, value_name = "WHAT", default_value = "changes")]
    fail_on: FailOn,
    /// Where sessions are looked up
    #[arg(long, value_name = "WHERE", default_value = "recorded")]
    sessions: Sessions,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    source: Source,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum FailOn {
    /// A call that was forwarded would be refused
    Breaks,
    /// Any call would be decided differently
    Changes,
    /// That, or a call is undecided, or an event is damaged
    Undecided,
}

impl Replay {
    pub async fn run(self) -> anyhow::Result<ExitCode> {
        let policy = self.source.load(Scope::of(self.server.iter().map(Some))).await?;
        let rendered =
            policy.catalog.server_ids().filter_map(|id| Some((id.clone(), policy.server(id).ok()?)));
        let mut servers: BTreeMap<_, _> = rendered.collect();
        let mut tally = Tally::default();
        let selection = Selection { namespace: policy.namespace.as_deref(), servers: &self.server };
        let lines = log::read(&self.logs, &self.source.policy, |event| {
            let comparison = if selection.includes(&event.namespace, &event.server) {
                compare(&event, servers.get_mut(&*event.destination()), &policy.teams, self.sessions)
            } else {
                Comparison::OtherServer
            };
            tally.add(&event, comparison);
            Ok(())
        })?;
        let report = tally.report(lines);
        anyhow::ensure!(
            report.counts.other_servers < report.lines.events,
            "every event in the log is for a server or a namespace that was not asked for"
        );
        self.output.show(&report, tally::Differences::text)?;
        let failing = match self.fail_on {
            FailOn::Breaks => report.counts.broken,
            FailOn::Changes => report.counts.changed,
            FailOn::Undecided => report.counts.changed + report.counts.undecided + report.lines.damaged,
        };
        Ok(output::exit_code(failing == 0))
    }
}

fn compare(event: &Event, server: Option<&mut Server>, teams: &Teams, sessions: Sessions) -> Comparison {
    let before = Treatment::of(event.was_allowed(), event.enforced);
    let against = |after, reason, by| {
        if after == before { Comparison::Same } else { Comparison::Changed { after, reason, by } }
    };
    if event.precedes_the_rules() && event.enforced {
        return Comparison::BeforeTheRules;
    }
    let Some(server) = server else { return against(Treatment::Deny, Reason::UnknownServer, None) };
    let enforces = server.rules().enforces(Matter::ToolCall);
    let is_limited = matches!(event.reason, Reason::RateLimited | Reason::RateLimitUnavailable);
    if is_limited && !server.rules().limits.is_empty() {
        return Comparison::Undecided("it was over a limit, and a replay counts no calls");
    }
    if event.precedes_the_rules() && !is_limited {
        if !enforces {
            return Comparison::BeforeTheRules;
        }
        // Only observe mode let it through. A server that takes identity from headers and judges only calls is
        // the one that forwards other messages from a caller with no identity.
        let reason = if event.reason == Reason::Allowed { Reason::MissingIdentity } else { event.reason };
        let is_forwarded = reason.status() == 401
            && !server.rules().needs_an_identity(Matter::Other)
            && audit::rejudge(event, server, teams, sessions, |_, span| !span.governed);
        return if is_forwarded {
            against(Treatment::Allow, Reason::Allowed, None)
        } else {
            against(Treatment::Deny, reason, None)
        };
    }
    if event.truncated {
        return Comparison::Undecided("the event was cut short");
    }
    audit::rejudge(event, server, teams, sessions, |call, span| {
        if !span.is_decided() {
            Comparison::Undecided("a condition reads arguments, claims or the source address")
        } else if span.best.allowed && span.governed && call.hides_its_items() {
            Comparison::Undecided("the audit does not hold all that the message named")
        } else {
            against(
                Treatment::of(span.best.allowed, enforces),
                span.best.reason,
                span.best.by.map(who::object),
            )
        }
    })
}
