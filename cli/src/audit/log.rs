//! Streams the audit events out of a log that holds other lines too.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use encoding_rs_io::DecodeReaderBytesBuilder;
use indicatif::{ProgressBar, ProgressStyle};
use serde::{Deserialize, Serialize};

use super::Event;
use crate::source::is_stdin;

/// Twice the largest event that the filter writes.
const MAX_LINE: u64 = 2 << 20;
/// A smaller file is read before a bar could be.
const LARGE: u64 = 4 << 20;

#[derive(Default, Serialize)]
pub struct Lines {
    pub events: u64,
    pub other: u64,
    /// Lines that start as an event and cannot be read, as a rotated log may have.
    pub damaged: u64,
}

/// A log with no event is an error, since the wrong file must not pass for one that shows nothing.
pub fn read(
    paths: &[PathBuf],
    policy: &[PathBuf],
    mut each: impl FnMut(Event) -> anyhow::Result<()>,
) -> anyhow::Result<Lines> {
    let from_stdin = paths.iter().chain(policy).filter(|path| is_stdin(path)).count();
    ensure!(from_stdin < 2, "standard input can be read only once");
    let mut lines = Lines::default();
    for path in paths {
        read_one(path, &mut lines, &mut each).with_context(|| path.display().to_string())?;
    }
    ensure!(
        lines.events > 0,
        "there is no audit event in the log ({} other lines, {} damaged)",
        lines.other,
        lines.damaged
    );
    Ok(lines)
}

fn read_one(
    path: &Path,
    lines: &mut Lines,
    each: &mut impl FnMut(Event) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let (input, size): (Box<dyn Read>, _) = if is_stdin(path) {
        (Box::new(std::io::stdin().lock()), None)
    } else {
        let file = File::open(path)?;
        let size = file.metadata().ok().filter(|about| about.is_file()).map(|about| about.len());
        (Box::new(file), size)
    };
    // It draws only where standard error is a terminal.
    let progress = match size {
        Some(..LARGE) => ProgressBar::hidden(),
        Some(size) => ProgressBar::new(size)
            .with_style(ProgressStyle::with_template("{wide_bar} {bytes}/{total_bytes}, {eta} left")?),
        None => ProgressBar::no_length().with_style(ProgressStyle::with_template("{spinner} {bytes} read")?),
    };
    let progress = progress.with_finish(indicatif::ProgressFinish::AndClear);
    let decoded =
        DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(progress.wrap_read(input));
    let (mut reader, mut line) = (BufReader::with_capacity(1 << 16, decoded), Vec::new());
    ensure!(
        !reader.fill_buf()?.starts_with(&[0x1f, 0x8b]),
        "this is compressed; pipe it through zcat, and name - as the log"
    );
    while reader.by_ref().take(MAX_LINE).read_until(b'\n', &mut line)? > 0 {
        if line.len() as u64 == MAX_LINE && !line.ends_with(b"\n") {
            reader.skip_until(b'\n')?;
        }
        let text = String::from_utf8_lossy(&line);
        match event_in(&text) {
            Some(event) => {
                lines.events += 1;
                each(event)?;
            }
            None if text.contains(r#"{"time":""#) && text.contains(r#"","request_id":""#) => {
                lines.damaged += 1
            }
            None => lines.other += 1,
        }
        line.clear();
    }
    Ok(())
}

/// After any prefix, such as `kubectl logs --timestamps` adds, or in the `log` field of Docker's and Fluent Bit's lines.
fn event_in(line: &str) -> Option<Event> {
    #[derive(Deserialize)]
    struct Wrapped {
        log: String,
    }

    let json = line.get(line.find('{')?..)?;
    let unwrapped = || serde_json::from_str(&serde_json::from_str::<Wrapped>(json).ok()?.log).ok();
    serde_json::from_str(json).ok().or_else(unwrapped).filter(|event: &Event| event.millis().is_some())
}
