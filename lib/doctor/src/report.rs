//! The result of each check, and how the results are printed.

use std::fmt::Display;
use std::process::ExitCode;

use serde::Serialize;
use toolgate_resources::problem::plain;
use toolgate_service::style::{BAD, DOUBT, GOOD, QUIET, counted, paint};

/// The text shows this many findings of one check. JSON has them all.
const MOST_SHOWN: usize = 20;
/// A shorter secret could not be told from an ordinary word.
const SHORTEST_SECRET: usize = 6;

/// From best to worst. A check has the worst status of its findings.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    Ok,
    /// The check cannot be made with what was given.
    Skipped,
    Warning,
    /// Something that the check needs could not be read.
    Error,
    Failed,
}

#[derive(Debug, PartialEq, Serialize)]
pub struct Finding {
    pub status: Status,
    pub object: String,
    pub message: String,
    pub fix: String,
}

#[derive(Default)]
pub struct Findings(Vec<Finding>);

impl Findings {
    pub fn add(&mut self, status: Status, object: impl Display, message: impl Display, fix: impl Display) {
        let object = object.to_string();
        self.0.push(Finding { status, object, message: message.to_string(), fix: fix.to_string() });
    }

    pub fn fail(&mut self, object: impl Display, message: impl Display, fix: impl Display) {
        self.add(Status::Failed, object, message, fix);
    }

    pub fn warn(&mut self, object: impl Display, message: impl Display, fix: impl Display) {
        self.add(Status::Warning, object, message, fix);
    }

    pub fn skip(&mut self, object: impl Display, message: impl Display, fix: impl Display) {
        self.add(Status::Skipped, object, message, fix);
    }

    pub fn error(&mut self, object: impl Display, message: impl Display, fix: impl Display) {
        self.add(Status::Error, object, message, fix);
    }
}

#[derive(Debug, Serialize)]
pub struct CheckResult {
    pub id: &'static str,
    pub title: &'static str,
    pub status: Status,
    pub findings: Vec<Finding>,
}

impl CheckResult {
    pub fn new(id: &'static str, title: &'static str, Findings(mut findings): Findings) -> Self {
        findings.sort_by(|a, b| (b.status, &a.object, &a.message).cmp(&(a.status, &b.object, &b.message)));
        findings.dedup();
        Self { id, title, status: findings.first().map_or(Status::Ok, |worst| worst.status), findings }
    }
}

/// The counts are of checks, not of findings.
#[derive(Serialize)]
pub struct Diagnosis {
    failed: usize,
    warnings: usize,
    errors: usize,
    skipped: usize,
    checks: Vec<CheckResult>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) call: Option<serde_json::Value>,
}

impl Diagnosis {
    /// Findings quote other programs' messages, so each of `secrets` is taken out of them.
    pub(crate) fn new(mut checks: Vec<CheckResult>, secrets: &[String]) -> Self {
        for finding in checks.iter_mut().flat_map(|check| &mut check.findings) {
            finding.message = without_secrets(&finding.message, secrets);
        }
        let count = |status| checks.iter().filter(|check| check.status == status).count();
        Self {
            failed: count(Status::Failed),
            warnings: count(Status::Warning),
            errors: count(Status::Error),
            skipped: count(Status::Skipped),
            checks,
            call: None,
        }
    }

    pub fn exit_code(&self, strict: bool) -> ExitCode {
        if self.failed > 0 || (strict && self.warnings > 0) {
            ExitCode::from(1)
        } else if self.errors > 0 {
            ExitCode::from(2)
        } else {
            ExitCode::SUCCESS
        }
    }

    pub fn text(&self) -> String {
        let width = self.checks.iter().map(|check| check.id.len()).max().unwrap_or(0);
        let mut out = String::new();
        for CheckResult { id, title, status, findings } in &self.checks {
            let (style, word) = match status {
                Status::Ok => (GOOD, "ok"),
                Status::Skipped => (QUIET, "skipped"),
                Status::Warning => (DOUBT, "warning"),
                Status::Error => (BAD, "error"),
                Status::Failed => (BAD, "FAILED"),
            };
            out += &format!("{} {id:width$}  {title}\n", paint(style, &format!("{word:7}")));
            for Finding { object, message, fix, .. } in findings.iter().take(MOST_SHOWN) {
                out += &format!("        {}: {}\n", plain(object), plain(message));
                if !fix.is_empty() {
                    out += &format!("          {} {}\n", paint(QUIET, "fix:"), plain(fix));
                }
            }
            if findings.len() > MOST_SHOWN {
                out += &format!("        and {} more, which -o json lists\n", findings.len() - MOST_SHOWN);
            }
        }
        let summary = format!(
            "{}: {} failed, {} with warnings, {} not made",
            counted(self.checks.len(), "check"),
            self.failed,
            self.warnings,
            self.errors + self.skipped
        );
        format!("{out}\n{}\n", paint(if self.failed + self.errors == 0 { GOOD } else { BAD }, &summary))
    }
}

pub fn without_secrets(text: &str, secrets: &[String]) -> String {
    let secrets = secrets.iter().filter(|secret| secret.len() >= SHORTEST_SECRET);
    secrets.fold(text.to_owned(), |text, secret| text.replace(secret, "(hidden)"))
}
