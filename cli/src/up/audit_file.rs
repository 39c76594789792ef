//! The file for `--audit`. A thread of its own writes it, so that a pipe which nobody reads is noticed.

use std::io;
use std::path::Path;
use std::sync::mpsc::{Sender, channel};
use std::time::Duration;

use anyhow::Context;
use tokio::sync::oneshot;
use toolgate_service::disk::{LineFile, Readers};

const LONGEST_WRITE: Duration = Duration::from_secs(10);

pub struct AuditFile {
    lines: Sender<(String, oneshot::Sender<io::Result<()>>)>,
    name: String,
}

impl AuditFile {
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let mut file = LineFile::output(path, Readers::Owner).context("--audit")?;
        let (sender, lines) = channel();
        let opened = Self { lines: sender, name: file.name() };
        std::thread::spawn(move || {
            for (line, outcome) in lines {
                _ = outcome.send(file.append(&line));
            }
        });
        Ok(opened)
    }

    pub async fn append(&self, line: &str) -> anyhow::Result<()> {
        let (outcome, written) = oneshot::channel();
        _ = self.lines.send((line.to_owned(), outcome));
        let late = || format!("{} has taken no line for {} seconds", self.name, LONGEST_WRITE.as_secs());
        Ok(tokio::time::timeout(LONGEST_WRITE, written).await.ok().with_context(late)???)
    }
}
