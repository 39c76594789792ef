//! What `toolgate test` found, and its form on a terminal.

use serde::Serialize;
use toolgate_access::explain::{Explanation, Ruling};
use toolgate_policy::Reason;
use toolgate_resources::problem::plain;
use toolgate_service::style::{BAD, DOUBT, GOOD, counted, paint};

use super::coverage::{Coverage, Unreached};

#[derive(Serialize)]
pub struct TestRun {
    pub passed: usize,
    pub failed: usize,
    pub cases: Vec<CaseResult>,
    #[serde(flatten)]
    pub coverage: Coverage,
    /// Those that are about no one case.
    pub warnings: Vec<String>,
}

#[derive(Serialize)]
pub struct CaseResult {
    pub name: String,
    pub file: String,
    pub line: u64,
    pub passed: bool,
    pub expected: Expected,
    pub failure: Option<String>,
    pub warnings: Vec<String>,
    pub explanation: Explanation,
}

#[derive(Clone, Copy, Serialize)]
pub struct Expected {
    pub decision: Ruling,
    pub reason: Option<Reason>,
}

impl std::fmt::Display for Expected {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(if self.decision == Ruling::Allow { "allow" } else { "deny" })?;
        match self.reason {
            Some(Reason::Allowed) | None => Ok(()),
            Some(reason) => write!(f, " ({reason})"),
        }
    }
}

impl TestRun {
    /// Every warning, as a place that may be empty and a message.
    pub fn warning_lines(&self) -> Vec<(String, String)> {
        let of_cases = self.cases.iter().flat_map(|case| {
            case.warnings.iter().map(|warning| (format!("{}:{}: ", case.file, case.line), plain(warning)))
        });
        let of_rules = self.coverage.unreached.iter().map(|Unreached { file, line, object, field, rule }| {
            let place = file.iter().zip(line).map(|(file, line)| format!("{file}:{line}: ")).collect();
            (place, plain(&format!("{object}: {field}: no case reached this rule ({rule})")))
        });
        let others = self.warnings.iter().map(|warning| (String::new(), plain(warning)));
        of_cases.chain(of_rules).chain(others).collect()
    }

    pub fn text(&self) -> String {
        let mut out = String::new();
        for case in &self.cases {
            let Some(failure) = &case.failure else { continue };
            let CaseResult { name, file, line, explanation, .. } = case;
            out += &format!("{file}:{line}: {}: {}\n{failure}\n\n", paint(BAD, "FAIL"), plain(name));
            out += &(crate::explain::text(explanation) + "\n");
        }
        for (place, message) in self.warning_lines() {
            out += &format!("{place}{}: {message}\n", paint(DOUBT, "warning"));
        }
        let summary = format!(
            "{}: {} passed, {} failed; {} of {} reached",
            counted(self.cases.len(), "case"),
            self.passed,
            self.failed,
            self.coverage.rules - self.coverage.unreached.len(),
            counted(self.coverage.rules, "rule"),
        );
        out + &paint(if self.failed == 0 { GOOD } else { BAD }, &summary) + "\n"
    }
}
