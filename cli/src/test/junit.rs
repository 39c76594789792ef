//! A test report as JUnit XML, with one suite for each file of cases.

use super::report::{CaseResult, TestRun};

/// With `strict`, the warnings make a failed case, so that the report agrees with the exit code.
pub fn write(report: &TestRun, strict: bool) -> String {
    let mut suites = String::new();
    for cases in report.cases.chunk_by(|a, b| a.file == b.file) {
        let name = cases.first().map_or("", |case| &case.file);
        let failures = cases.iter().filter(|case| !case.passed).count();
        suites += &suite(name, cases.len(), failures, &cases.iter().map(case).collect::<String>());
    }
    let lines = report.warning_lines().into_iter();
    let warnings: String = lines.map(|(place, message)| escape(&format!("{place}{message}\n"))).collect();
    let failing = usize::from(strict && !warnings.is_empty());
    if failing > 0 {
        let body = format!(
            "    <testcase name=\"no warnings\" classname=\"warnings\">\n      <failure message=\"there are warnings, and --strict is set\">{warnings}</failure>\n    </testcase>\n"
        );
        suites += &suite("warnings", 1, 1, &body);
    } else if !warnings.is_empty() {
        suites += &suite("warnings", 0, 0, &format!("    <system-out>{warnings}</system-out>\n"));
    }
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites name=\"toolgate test\" tests=\"{}\" failures=\"{}\" errors=\"0\">\n{suites}</testsuites>\n",
        report.cases.len() + failing,
        report.failed + failing,
    )
}

fn suite(name: &str, tests: usize, failures: usize, body: &str) -> String {
    format!(
        "  <testsuite name=\"{}\" tests=\"{tests}\" failures=\"{failures}\" errors=\"0\">\n{body}  </testsuite>\n",
        escape(name)
    )
}

fn case(case: &CaseResult) -> String {
    let name = escape(&case.name);
    let file = escape(&case.file);
    let head =
        format!("    <testcase name=\"{name}\" classname=\"{file}\" file=\"{file}\" line=\"{}\"", case.line);
    let Some(failure) = &case.failure else { return head + "/>\n" };
    let trace = anstream::adapter::strip_str(&crate::explain::text(&case.explanation)).to_string();
    let failure = format!("<failure message=\"{}\">{}</failure>", escape(failure), escape(&trace));
    format!("{head}>\n      {failure}\n    </testcase>\n")
}

/// XML cannot hold most control characters even as references, so they become the escapes of a terminal.
fn escape(text: &str) -> String {
    let mut out = String::new();
    for c in text.chars() {
        match c {
            '&' => out += "&amp;",
            '<' => out += "&lt;",
            '>' => out += "&gt;",
            '"' => out += "&quot;",
            '\n' | '\'' | '\\' => out.push(c),
            _ => out.extend(c.escape_debug()),
        }
    }
    out
}
