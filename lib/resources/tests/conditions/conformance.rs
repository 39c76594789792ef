//! Compares conditions with cel-go and Kubernetes' libraries, on CEL's conformance suite and on generated expressions.

use std::io::{Seek, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use serde_json::{Value, json};
use toolgate_policy::condition::{Departure, Inspection};
use toolgate_resources::condition::compile_expression;

use crate::NOW;
use crate::generate::Generator;

fn repo(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").join(path)
}

fn oracle(arguments: &[&str], input: Stdio) -> Vec<Value> {
    let output = Command::new(repo(".tools/bin/cel-oracle")).args(arguments).stdin(input).output();
    let output = output.expect("cel-oracle is missing: run `make peers`");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::Deserializer::from_slice(&output.stdout).into_iter().map(Result::unwrap).collect()
}

#[derive(Default)]
struct Counts {
    same_value: usize,
    /// Among the same values, those that cel-go gives only without Kubernetes' type checker.
    unchecked: usize,
    both_fail: usize,
    refused: usize,
    /// Among the refused, those to which Kubernetes gives a value.
    refused_but_valid: usize,
    stricter: usize,
    mixed_arithmetic: usize,
    different: Vec<String>,
}

impl Counts {
    /// Each case is an expression and the JSON of its arguments.
    fn of(cases: &[(String, String)]) -> Self {
        let mut questions = tempfile::tempfile().unwrap();
        for (source, arguments) in cases {
            let question = json!({"source": source, "arguments": arguments, "now": NOW});
            questions.write_all(question.to_string().as_bytes()).unwrap();
        }
        questions.rewind().unwrap();
        let answers = oracle(&["evaluate"], questions.into());
        assert_eq!(answers.len(), cases.len());
        let mut counts = Self::default();
        cases
            .iter()
            .zip(answers)
            .for_each(|((source, arguments), answer)| counts.add(source, arguments, &answer));
        counts
    }

    fn add(&mut self, source: &str, arguments: &str, answer: &Value) {
        let (theirs, is_unchecked) = (answer.get("value"), answer["unchecked"] == true);
        let expr = match compile_expression(source) {
            Ok(expr) => expr,
            Err(error) => {
                assert!(!error.contains("cannot be parsed"), "the compiler panicked on {source}");
                self.refused += 1;
                self.refused_but_valid += usize::from(theirs.is_some() && !is_unchecked);
                return;
            }
        };
        // The expression travels to the filter as JSON.
        let delivered = serde_json::from_str(&serde_json::to_string(&expr).unwrap()).unwrap();
        let Inspection { value, departures } = Inspection::of(&delivered, arguments, NOW);
        // The evaluator says where it departed from CEL. Strictness excuses only a failure on our side, and mixed
        // arithmetic only a failure on theirs. Nothing excuses two different values.
        match (&value, theirs) {
            (Some(ours), Some(theirs)) if ours == theirs => {
                self.same_value += 1;
                self.unchecked += usize::from(is_unchecked);
            }
            (None, None) => self.both_fail += 1,
            (None, Some(_)) if departures.iter().any(|one| *one != Departure::MixedArithmetic) => {
                self.stricter += 1
            }
            (Some(_), None) if departures.contains(&Departure::MixedArithmetic) => self.mixed_arithmetic += 1,
            _ => self
                .different
                .push(format!("{source}\n  on {arguments}\n  ours: {value:?}\n  theirs: {answer}")),
        }
    }

    fn assert_published(&self, column: usize, foreign: usize) {
        assert!(self.different.is_empty(), "{} differ:\n{}", self.different.len(), self.different.join("\n"));
        let rows = [
            ("Same value", self.same_value),
            ("… of which Kubernetes' type checker refuses", self.unchecked),
            ("Same: both fail to evaluate", self.both_fail),
            ("Refused at compile time", self.refused),
            ("… of which Kubernetes gives a value", self.refused_but_valid),
            ("Different: stricter, as listed above", self.stricter),
            ("Different: arithmetic on an integer and a double", self.mixed_arithmetic),
            ("Different in any other way", self.different.len()),
            ("Not run", foreign),
        ];
        let page = std::fs::read_to_string(repo("docs/reference/conditions.md")).unwrap();
        let published = rows.map(|(name, _)| {
            let cells = page.lines().find_map(|line| line.strip_prefix(&format!("| {name} |")));
            (name, cells.and_then(|cells| cells.split('|').nth(column)?.trim().replace(',', "").parse().ok()))
        });
        let measured = rows.map(|(name, count)| (name, Some(count)));
        assert_eq!(published, measured, "the counts in docs/reference/conditions.md are stale");
    }
}

#[test]
fn the_conformance_suite_gives_the_counts_in_the_manual() {
    let folder = repo(".tools/src/cel-spec/tests/simple/testdata");
    let suite = oracle(&["suite", folder.to_str().unwrap()], Stdio::null());
    let ours = suite.iter().filter(|case| case["foreign"] == false);
    let cases: Vec<_> =
        ours.map(|case| (case["source"].as_str().unwrap().to_owned(), "{}".to_owned())).collect();
    Counts::of(&cases).assert_published(0, suite.len() - cases.len());
}

/// `CEL_SEED` and `CEL_CASES` make a longer search, which checks only that nothing differs.
#[test]
fn generated_expressions_give_the_counts_in_the_manual() {
    let [seed, count] =
        ["CEL_SEED", "CEL_CASES"].map(|name| std::env::var(name).ok().map(|text| text.parse().unwrap()));
    let mut generator = Generator(seed.unwrap_or(2026));
    let counts = Counts::of(&Vec::from_iter((0..count.unwrap_or(3000)).map(|_| generator.case())));
    if seed.is_none() && count.is_none() {
        counts.assert_published(1, 0);
    }
    assert!(
        counts.different.is_empty(),
        "{} differ:\n{}",
        counts.different.len(),
        counts.different.join("\n")
    );
}
