//! Reads the files of expected decisions that `toolgate test` runs. They may lie among the manifests.

use std::net::IpAddr;
use std::sync::{Arc, LazyLock};

use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Map, Value};
use toolgate_policy::auth::fits_a_header;
use toolgate_policy::{Claim, Reason};

use super::parse::{self, Booleans, Outline};
use super::{Diagnostic, Fault};
use crate::problem::{Problem, Problems, plain, suggestion, within};
use crate::schema;
use crate::types::{Time, Verdict};

/// The field that marks a document as one of cases.
pub(crate) const CASES: &str = "cases";

#[derive(Deserialize, JsonSchema)]
struct Suite {
    /// Each case gets a copy, so it is limited to the longest `NAMESPACE/NAME`.
    #[schemars(length(max = 317))]
    server: Option<String>,
    at: Option<Time>,
    #[schemars(length(min = 1))]
    cases: Vec<Case>,
}

#[derive(Deserialize, JsonSchema)]
pub struct Case {
    #[schemars(length(min = 1))]
    pub name: Option<String>,
    /// `[NAMESPACE/]NAME`.
    pub server: Option<String>,
    pub at: Option<Time>,
    pub caller: Caller,
    pub call: Call,
    pub expect: Expectation,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Caller {
    pub human: Option<String>,
    pub agent: Option<String>,
    pub teams: Vec<String>,
    pub team_role: Option<String>,
    /// `None` stands for a token without the claim, here and in `roles`.
    pub groups: Option<Vec<String>>,
    pub roles: Option<Vec<String>>,
    pub scopes: Vec<String>,
    pub token_team: Option<String>,
    pub unknown: Vec<Claim>,
    pub session: Option<String>,
    pub claims: Option<Map<String, Value>>,
    #[serde(rename = "sourceIP")]
    pub source_ip: Option<IpAddr>,
}

#[derive(Deserialize, JsonSchema)]
pub struct Call {
    pub tool: Option<String>,
    pub prompt: Option<String>,
    pub resource: Option<String>,
    pub method: Option<String>,
    pub arguments: Option<Map<String, Value>>,
}

#[derive(Clone, Copy, Deserialize, JsonSchema)]
pub struct Expectation {
    decision: Option<Verdict>,
    #[schemars(with = "Option<String>")]
    pub reason: Option<Reason>,
}

impl Expectation {
    /// A reason alone implies its decision, so that a server's default cannot allow the call unnoticed.
    pub fn allows(self) -> bool {
        self.decision.map_or(self.reason == Some(Reason::Allowed), |decision| decision == Verdict::Allow)
    }
}

/// A case, with where it was written. Its `server` and `at` are the file's where it has none.
pub struct LocatedCase {
    pub case: Case,
    pub file: Arc<str>,
    pub line: u64,
}

/// What one or more files hold.
#[derive(Default)]
pub struct Cases {
    pub cases: Vec<LocatedCase>,
    pub errors: Vec<Diagnostic>,
}

impl Cases {
    /// Adds the cases of one file, and passes over its other documents.
    pub fn read(&mut self, name: &str, reader: impl std::io::Read) {
        let file: Arc<str> = plain(name).into();
        if let Err((line, cause)) = super::text(reader).and_then(|text| self.add_all(&file, &text)) {
            self.errors.push(Diagnostic::of_file(name, line, Problem::error("", cause)));
        }
    }

    fn add_all(&mut self, file: &Arc<str>, text: &str) -> Result<(), Fault> {
        let documents = parse::documents(text, Booleans::TrueAndFalse)?;
        if !documents.iter().any(|(document, _)| resembles_cases(document)) {
            return Ok(());
        }
        let mut as_kubectl = parse::documents(text, Booleans::AsKubectl)?.into_iter();
        for (document, outline) in documents {
            let mut problems = Problems::default();
            let (other_reading, _) = as_kubectl.next().unwrap_or_default();
            check_booleans(&document, &other_reading, &mut String::new(), &mut problems);
            // Beside cases, a document that is no object may be a part of them that a stray `---` has cut off.
            if resembles_cases(&document) || !document.is_null() && document.get("kind").is_none() {
                self.add(file, document, &outline, problems);
            }
        }
        Ok(())
    }

    fn add(&mut self, file: &Arc<str>, document: Value, outline: &Outline, mut problems: Problems) {
        if let Some(Suite { server, at, cases }) = parse(&document, &mut problems) {
            for (position, case) in cases.into_iter().enumerate() {
                let field = format!("{CASES}[{position}]");
                validate(&case, &field, &mut problems);
                let case = Case { server: case.server.or(server.clone()), at: case.at.or(at), ..case };
                let line = outline.line_of(&field).unwrap_or_default();
                self.cases.push(LocatedCase { case, file: file.clone(), line });
            }
        }
        let locate = |problem| Diagnostic::at(file, outline, None, problem);
        self.errors.extend(problems.0.into_iter().map(locate));
    }
}

/// Whether a document has nothing but the fields of a file of cases, and so cannot be a manifest.
pub(super) fn is_only_cases(document: &Value) -> bool {
    let is_case = |case: &Value| case.get("expect").is_some();
    document.get(CASES).and_then(Value::as_array).is_some_and(|cases| cases.iter().all(is_case))
        && document
            .as_object()
            .is_some_and(|fields| fields.keys().all(|name| [CASES, "server", "at"].contains(&name.as_str())))
}

/// Whether a document is meant as cases. A misspelt `cases` must cause an error, and not leave them unrun.
fn resembles_cases(document: &Value) -> bool {
    let is_case = |value: &Value| {
        ["caller", "call", "expect"].iter().filter(|name| value.get(**name).is_some()).count() > 1
    };
    let holds_cases =
        |value: &Value| is_case(value) || value.as_array().is_some_and(|items| items.iter().any(is_case));
    let mut fields = document.as_object().into_iter().flatten();
    holds_cases(document)
        || fields.any(|(name, value)| name.eq_ignore_ascii_case(CASES) || holds_cases(value))
}

fn parse(document: &Value, problems: &mut Problems) -> Option<Suite> {
    static SCHEMA: LazyLock<Value> = LazyLock::new(schema::structural::<Suite>);
    let mut checked = document.clone();
    let cases = checked.get_mut(CASES).and_then(Value::as_array_mut).into_iter().flatten();
    for (position, case) in cases.enumerate() {
        // These two may hold anything, which the schema cannot say.
        for free in ["/call/arguments", "/caller/claims"] {
            if let Some(Value::Object(members)) = case.pointer_mut(free) {
                members.clear();
            }
        }
        check_texts(case, &format!("{CASES}[{position}]"), problems);
    }
    check_blanks(&checked, &mut String::new(), problems);
    if !problems.0.iter().any(|problem| problem.message == BLANK) {
        schema::check(&SCHEMA, &mut checked, &mut String::new(), problems);
    }
    for problem in &mut problems.0 {
        problem.field = problem.field.trim_start_matches('.').to_owned();
    }
    if problems.has_errors() {
        return None;
    }
    Suite::deserialize(document).inspect_err(|error| problems.error(CASES, error)).ok()
}

/// Arguments and claims have no schema to say whether `NO` or `on` is text, and versions of YAML disagree.
fn check_booleans(value: &Value, as_kubectl: &Value, field: &mut String, problems: &mut Problems) {
    match (value, as_kubectl) {
        (Value::String(text), Value::Bool(meaning)) => {
            problems.error(field, format_args!("`{text}` is ambiguous; put it in quotes, or write {meaning}"))
        }
        (Value::Array(items), Value::Array(others)) => {
            for (position, (item, other)) in items.iter().zip(others).enumerate() {
                within(field, format_args!("[{position}]"), |field| {
                    check_booleans(item, other, field, problems)
                });
            }
        }
        (Value::Object(members), Value::Object(others)) => {
            for (name, member) in members {
                // A key such as `on` or `n` is a boolean too in the other reading.
                let is_true = ["y", "yes", "on"].iter().any(|word| word.eq_ignore_ascii_case(name));
                let other = others.get(name).or_else(|| others.get(&is_true.to_string()));
                let other = other.unwrap_or(member);
                within(field, format_args!(".{name}"), |field| {
                    check_booleans(member, other, field, problems)
                });
            }
        }
        _ => {}
    }
}

const BLANK: &str = "has no value; give it one, or remove it";

/// A field that is left blank would otherwise count as absent, and the case would test less than it seems to.
fn check_blanks(value: &Value, field: &mut String, problems: &mut Problems) {
    match value {
        Value::Null => problems.error(field, BLANK),
        Value::String(text) if text.is_empty() => problems.error(field, BLANK),
        Value::String(text) if !field.ends_with(".name") && (text.trim() != text || !fits_a_header(text)) => {
            problems.error(field, format_args!("`{text}` has a control character, or white space at an end"))
        }
        Value::Array(items) => {
            for (position, item) in items.iter().enumerate() {
                within(field, format_args!("[{position}]"), |field| check_blanks(item, field, problems));
            }
        }
        Value::Object(members) => {
            for (name, member) in members {
                within(field, format_args!(".{name}"), |field| check_blanks(member, field, problems));
            }
        }
        _ => {}
    }
}

fn check_texts(case: &Value, field: &str, problems: &mut Problems) {
    let text = |pointer| case.pointer(pointer).and_then(Value::as_str);
    let reasons = || Reason::ALL.iter().map(|reason| reason.as_str());
    if let Some(reason) = text("/expect/reason").filter(|text| !reasons().any(|known| known == *text)) {
        let message = format!("`{reason}` is not a reason{}", suggestion(reason, reasons()));
        problems.error(format_args!("{field}.expect.reason"), message);
    }
    if let Some(address) = text("/caller/sourceIP").filter(|text| text.parse::<IpAddr>().is_err()) {
        problems
            .error(format_args!("{field}.caller.sourceIP"), format_args!("`{address}` is not an IP address"));
    }
}

fn validate(Case { caller, call, expect, .. }: &Case, field: &str, problems: &mut Problems) {
    let actions = [&call.tool, &call.prompt, &call.resource, &call.method];
    let faults = [
        (actions.into_iter().flatten().count() != 1, "call", "give one of tool, prompt, resource and method"),
        (
            call.arguments.is_some() && (call.resource.is_some() || call.method.is_some()),
            "call.arguments",
            "only a tool or a prompt has arguments",
        ),
        (caller.team_role.is_some() && caller.teams.is_empty(), "caller.teamRole", "needs a team in teams"),
        (expect.decision.is_none() && expect.reason.is_none(), "expect", "give a decision, a reason or both"),
        (
            !expect.allows() && expect.reason == Some(Reason::Allowed),
            "expect.reason",
            "a call that is denied never has the reason `allowed`",
        ),
    ];
    for (_, within, message) in faults.into_iter().filter(|(applies, ..)| *applies) {
        problems.error(format_args!("{field}.{within}"), message);
    }
}
