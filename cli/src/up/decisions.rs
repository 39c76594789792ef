//! Takes Envoy's audit events: each goes to the audit file as it is, and to the terminal as a readable line.

use std::io::Write;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{SyncSender, sync_channel};

use anstyle::{AnsiColor, Style};
use anyhow::Context;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::ChildStdout;
use tokio::sync::Notify;
use toolgate_policy::audit::{Event, Verdict};
use toolgate_resources::problem::plain;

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
    let (verdict, colour) = match (event.decision == Verdict::Allow, event.enforced) {
        (true, _) => ("allow", AnsiColor::Green),
        (false, true) => ("deny", AnsiColor::Red),
        (false, false) => ("would deny", AnsiColor::Yellow),
    };
    let (loud, quiet) = (Style::new().bold().fg_color(Some(colour.into())), Style::new().dimmed());
    let ids = [("human", &event.human_id), ("agent", &event.agent_id), ("team", &event.subject_team_id)];
    let who: String = ids
        .iter()
        .filter(|(_, id)| !id.is_empty())
        .map(|(kind, id)| format!(" {kind}={}", plain(id)))
        .collect();
    let server = if event.server.is_empty() {
        "-".to_owned()
    } else {
        format!("{}/{}", event.namespace, event.server)
    };
    let what = plain(
        format!("{server} {} {}", event.rpc_method, event.item().map_or("", |item| item.name())).trim_end(),
    );
    let by = if event.matched_grant.is_empty() {
        String::new()
    } else {
        format!(" ({})", plain(&event.matched_grant))
    };
    let outcome = match event.upstream_status.zip(event.duration_ms) {
        Some((status, duration)) => format!("  {status} in {duration} ms"),
        None if event.decision == Verdict::Allow => "  no reply".to_owned(),
        None => String::new(),
    };
    let clock = event.time.get(11..19).unwrap_or_default();
    format!(
        "{quiet}{clock}{quiet:#} {loud}{verdict:<5}{loud:#} {what}  {loud}{}{loud:#}{by}{outcome} {quiet}{who}{quiet:#}",
        event.reason
    )
}
