//! Takes Envoy's audit events: each goes to the audit file as it is, and to the terminal as a readable line.

use std::io::Write;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{SyncSender, sync_channel};

use anyhow::Context;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::ChildStdout;
use tokio::sync::Notify;
use toolgate_policy::audit::{Event, Verdict};
use toolgate_resources::problem::plain;
use toolgate_service::style::{BAD, DOUBT, GOOD, QUIET};

use super::audit_file::AuditFile;

/// Lines that wait for the terminal. Past that they are dropped, so that a reader who has stopped
/// reading holds up neither the audit file nor Envoy.
const BACKLOG: usize = 10_000;

pub struct Decisions {
    file: Option<AuditFile>,
    terminal: SyncSender<String>,
}

impl Decisions {
    pub fn open(audit: Option<&Path>) -> anyhow::Result<Self> {
        let (terminal, lines) = sync_channel(BACKLOG);
        std::thread::spawn(move || lines.iter().try_for_each(|line| writeln!(anstream::stdout(), "{line}")));
        Ok(Self { file: audit.map(AuditFile::open).transpose()?, terminal })
    }

    /// Runs until Envoy has ended. If the audit file fails, this notifies `stop`, since going on would enforce with no
    /// record of it. The events that are still to come then go to standard error.
    pub async fn record(self, events: ChildStdout, stop: Arc<Notify>) -> anyhow::Result<()> {
        let mut lines = BufReader::new(events).lines();
        let mut outcome = Ok(());
        while let Some(line) = lines.next_line().await? {
            if let Some(file) = self.file.as_ref().filter(|_| line.starts_with('{')) {
                if outcome.is_ok() {
                    outcome = file.append(&line).await;
                }
                if outcome.is_err() {
                    stop.notify_one();
                    _ = toolgate_service::log::stderr().write_all(format!("{line}\n").as_bytes());
                }
            }
            if let Ok(event) = serde_json::from_str(&line) {
                _ = self.terminal.try_send(readable(&event));
            }
        }
        outcome.context("stopped, because the audit file failed. The events that it lacks are above")
    }
}

fn readable(event: &Event) -> String {
    let (verdict, loud) = match (event.decision, event.enforced) {
        (Verdict::Allow, _) => ("allow", GOOD),
        (Verdict::Deny, true) => ("deny", BAD),
        (Verdict::Deny, false) => ("would deny", DOUBT),
    };
    let mut who = String::new();
    for (kind, id) in
        [("human", &event.human_id), ("agent", &event.agent_id), ("team", &event.subject_team_id)]
    {
        if !id.is_empty() {
            who += &format!(" {kind}={}", plain(id));
        }
    }
    let server = match event.server.as_str() {
        "" => "-".to_owned(),
        name => format!("{}/{name}", event.namespace),
    };
    let item = event.item().map_or("", |item| item.name());
    let what = plain(format!("{server} {} {item}", event.rpc_method).trim_end());
    let by = match event.matched_grant.as_str() {
        "" => String::new(),
        grant => format!(" ({})", plain(grant)),
    };
    let outcome = match event.upstream_status.zip(event.duration_ms) {
        Some((status, duration)) => format!("  {status} in {duration} ms"),
        None if event.decision == Verdict::Allow => "  no reply".to_owned(),
        None => String::new(),
    };
    let clock = event.time.get(11..19).unwrap_or_default();
    format!(
        "{QUIET}{clock}{QUIET:#} {loud}{verdict:<5}{loud:#} {what}  {loud}{}{loud:#}{by}{outcome} {QUIET}{who}{QUIET:#}",
        event.reason
    )
}
