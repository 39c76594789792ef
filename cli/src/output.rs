//! What commands print: tables that keep users' text inert, colour on a terminal, and JSON.

use std::io::{ErrorKind, Write};
use std::process::ExitCode;

use anstyle::Style;
use anyhow::Context;
use serde::Serialize;
use serde_json::json;
use toolgate_policy::Millis;
use toolgate_resources::problem::plain;
use toolgate_resources::yaml::{self, Document};
use toolgate_service::style::{DOUBT, paint};
use unicode_width::UnicodeWidthStr;

const HEADING: Style = Style::new().bold();

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Format {
    Text,
    Json,
}

#[derive(Clone, Copy, clap::Args)]
pub struct Output {
    /// How to print the answer
    #[arg(short, long = "output", value_name = "FORMAT", default_value = "text")]
    output: Format,
}

impl Output {
    fn is_json(self) -> bool {
        self.output == Format::Json
    }

    pub fn show<T: Serialize>(self, answer: &T, text: impl FnOnce(&T) -> String) -> anyhow::Result<()> {
        print(&if self.is_json() { json(answer)? } else { text(answer) })
    }

    /// As YAML, or as a JSON `List` with the comments on standard error. kubectl applies either.
    pub fn show_manifests(self, documents: &[Document]) -> anyhow::Result<()> {
        if self.is_json() {
            for comment in documents.iter().flat_map(|document| &document.comments) {
                remark(comment);
            }
        }
        let items: Vec<_> = documents.iter().map(|document| &document.object).collect();
        self.show(&json!({"apiVersion": "v1", "kind": "List", "items": items}), |_| yaml::text(documents))
    }
}

/// All in ASCII, since JSON would leave C1 controls and direction marks as they are.
pub fn json(answer: &impl Serialize) -> serde_json::Result<String> {
    let mut out = String::new();
    for unit in serde_json::to_string_pretty(answer)?.encode_utf16() {
        match u8::try_from(unit) {
            Ok(byte @ ..0x7f) => out.push(byte.into()),
            _ => out += &format!("\\u{unit:04x}"),
        }
    }
    Ok(out + "\n")
}

/// A reader that has left, as `head` does, changes neither the answer nor the exit code.
pub fn print(text: &str) -> anyhow::Result<()> {
    let mut out = anstream::stdout().lock();
    match out.write_all(text.as_bytes()).and_then(|()| out.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        written => written.context("cannot write to standard output"),
    }
}

/// One line on standard error.
pub fn remark(text: &str) {
    _ = writeln!(std::io::stderr(), "{}", plain(text));
}

/// Reports that a command could not answer.
pub fn failure(error: &anyhow::Error) -> ExitCode {
    for line in format!("toolgate: {error:#}").lines() {
        remark(&plain(line));
    }
    ExitCode::from(2)
}

pub fn exit_code(is_fine: bool) -> ExitCode {
    ExitCode::from(u8::from(!is_fine))
}

pub fn note(text: &str) -> String {
    format!("{} {}\n", paint(DOUBT, "note:"), plain(text))
}

pub fn notes(notes: &[String]) -> String {
    notes.iter().map(|text| note(text)).collect()
}

pub fn time(millis: Millis) -> String {
    toolgate_resources::types::Time::at(millis).0.to_string()
}

pub struct Cell(Style, String);

impl Cell {
    pub fn styled(style: Style, text: impl ToString) -> Self {
        Self(style, plain(&text.to_string()))
    }

    pub fn of(text: impl ToString) -> Self {
        Self::styled(Style::new(), text)
    }
}

pub fn table<'a>(
    headings: impl IntoIterator<Item = &'a str>,
    rows: impl IntoIterator<Item = Vec<Cell>>,
) -> String {
    let headings: Vec<_> = headings.into_iter().map(|heading| Cell::styled(HEADING, heading)).collect();
    let mut widths = vec![0; headings.len()];
    let rows: Vec<_> = [headings].into_iter().chain(rows).collect();
    for row in &rows {
        for (width, Cell(_, text)) in widths.iter_mut().zip(row) {
            *width = text.width().max(*width);
        }
    }
    let mut out = String::new();
    for row in &rows {
        let mut padding = 0;
        for (Cell(style, text), width) in row.iter().zip(&widths) {
            if !text.is_empty() {
                out += &format!("{}{style}{text}{style:#}", " ".repeat(std::mem::take(&mut padding)));
            }
            padding += width - text.width() + 2;
        }
        out.push('\n');
    }
    out
}
