//! Streams the audit events out of a log that holds other lines too.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;
use toolgate_resources::text::decoded;

use super::Event;
use super::export::{self, MAX_RECORD};
use super::record::{self, Record};
use crate::source::is_stdin;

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
        "there is no audit event in the log ({} other lines, {} damaged){}",
        lines.other,
        lines.damaged,
        if lines.damaged > 0 { "; if this is from a log store, export it as JSON" } else { "" }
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
    let mut reader = BufReader::with_capacity(1 << 16, decoded(progress.wrap_read(input)));
    ensure!(
        !reader.fill_buf()?.starts_with(&[0x1f, 0x8b]),
        "this is compressed; pipe it through zcat, and name - as the log"
    );
    read_lines(&mut reader, &mut |record| {
        match record {
            Record::Event(event) => {
                lines.events += 1;
                each(*event)?;
            }
            Record::Damaged => lines.damaged += 1,
            Record::Other => lines.other += 1,
        }
        Ok(())
    })
}

fn read_lines(
    reader: &mut impl BufRead,
    count: &mut impl FnMut(Record) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let mut line = Vec::new();
    let mut parts = String::new();
    while reader.by_ref().take(MAX_RECORD).read_until(b'\n', &mut line)? > 0 {
        let is_cut = line.len() as u64 == MAX_RECORD && !line.ends_with(b"\n");
        let text = String::from_utf8_lossy(&line);
        if opens_an_export(text.trim(), is_cut) {
            let mut whole = line.as_slice().chain(&mut *reader);
            if !export::read(&mut whole, &mut |value| count(record::of_json(value)))? {
                count(Record::Damaged)?;
            }
        } else if is_cut {
            reader.skip_until(b'\n')?;
            count(record::unreadable(&text))?;
        } else if let Some(event) = record::plain_event(&text) {
            count(event)?;
        } else if text.trim_start().starts_with('{') {
            if !export::read(&mut text.as_bytes(), &mut |value| count(record::of_json(value)))? {
                count(record::unreadable(&text))?;
            }
        } else {
            match cri_part(&text) {
                Some(("P", part)) if ((parts.len() + part.len()) as u64) < MAX_RECORD => parts += part,
                Some((_, last)) if !parts.is_empty() => {
                    count(record::of_line(&(std::mem::take(&mut parts) + last)))?
                }
                _ => count(record::of_line(&text))?,
            }
        }
        line.clear();
    }
    if parts.is_empty() { Ok(()) } else { count(record::of_line(&parts)) }
}

/// Whether a line starts JSON that may go on past what has been read. An event that was cut short does not,
/// so that it cannot take the next line with it.
fn opens_an_export(line: &str, is_cut: bool) -> bool {
    let is_list = line.strip_prefix('[').is_some_and(|rest| rest.trim_start().starts_with('{'));
    is_list || matches!(line, "[" | "{") || is_cut && line.starts_with('{')
}

/// The tag and the text of a line that a container runtime wrote for standard output. It splits a long line
/// into parts, and tags all but the last with `P`.
fn cri_part(line: &str) -> Option<(&str, &str)> {
    let (tag, text) = line.split_once(' ')?.1.strip_prefix("stdout ")?.split_once(' ')?;
    Some((tag, text.trim_end_matches(['\r', '\n'])))
}
