//! `toolgate check`: every error and warning, with its file, line and field.

use std::path::PathBuf;
use std::process::ExitCode;

use serde::Serialize;
use toolgate_resources::manifest::Diagnostic;
use toolgate_resources::object::Key;
use toolgate_resources::problem::{Problem, ProblemKind, plain};
use toolgate_resources::types::Kind;
use toolgate_service::style::{BAD, DOUBT, GOOD, QUIET, counted, paint};

use crate::flags::ServerName;
use crate::output::{self, Output};
use crate::source::{Policy, Scope, Source};

const EXAMPLES: &str = "Examples:
  toolgate check policy/
  helm template ./my-chart | toolgate check -
  toolgate check --context prod -n payments";

/// Find errors and likely mistakes in manifests
#[derive(clap::Args)]
#[command(after_help = EXAMPLES, mut_arg("policy", |arg| arg.help("The same as PATH (repeatable)")))]
pub struct Check {
    /// Manifest files, folders of them, or - for standard input. Without any, the cluster is read
    #[arg(value_name = "PATH", conflicts_with_all = ["kubeconfig", "context"])]
    paths: Vec<PathBuf>,
    /// Leave out what is found in other servers and in their grants, sessions and policies
    #[arg(short, long, value_name = "[NS/]NAME")]
    server: Option<ServerName>,
    /// Exit with 1 on warnings too
    #[arg(long)]
    strict: bool,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    source: Source,
}

#[derive(Serialize)]
struct Report {
    objects: usize,
    errors: usize,
    warnings: usize,
    notes: usize,
    findings: Vec<Finding>,
}

#[derive(Serialize)]
struct Finding {
    severity: &'static str,
    file: Option<String>,
    line: Option<u64>,
    object: Option<String>,
    field: String,
    message: String,
}

impl From<&Diagnostic> for Finding {
    fn from(diagnostic: &Diagnostic) -> Self {
        Self {
            severity: diagnostic.problem.severity(),
            file: (!diagnostic.file.is_empty()).then(|| diagnostic.file.to_string()),
            line: diagnostic.line,
            object: diagnostic.object.as_ref().map(ToString::to_string),
            field: diagnostic.problem.field.clone(),
            message: diagnostic.problem.message.clone(),
        }
    }
}

impl Check {
    pub async fn run(mut self) -> anyhow::Result<ExitCode> {
        self.source.policy.splice(..0, self.paths);
        let policy = self.source.read(Scope::Around(self.server.as_ref())).await?;
        // A file that does not parse may be the one that holds the server, so its errors come first.
        let wanted = self.server.as_ref().filter(|_| !policy.manifests.has_errors());
        let only = wanted.map(|server| policy.find(Some(server))).transpose()?;
        let Policy { manifests, catalog, too_large, .. } = policy;
        let findings = manifests.findings(&catalog, toolgate_service::now());
        let closed = manifests.objects.iter().filter(|located| located.object.key.kind == Kind::Server);
        let closed = closed.filter_map(|located| {
            let message =
                format!("the server is closed: {}", too_large.get(located.object.server.as_ref()?)?);
            Some(located.locate(Problem { kind: ProblemKind::Invalid, field: String::new(), message }))
        });
        let mut all =
            [findings, closed.collect(), manifests.overruled_allows(&catalog), manifests.diagnostics]
                .concat();
        // An object whose server does not exist may have been meant for this one.
        all.retain(|diagnostic| {
            let server = diagnostic.object.as_ref().and_then(|key| catalog.get(key)?.server.as_ref());
            let server = server.filter(|id| catalog.get(&Key::of_server(id)).is_some());
            only.as_ref().zip(server).is_none_or(|(only, server)| only == server)
        });
        all.sort_by(|a, b| (&a.file, a.line).cmp(&(&b.file, b.line)));
        let mut findings: Vec<_> = all.iter().map(Finding::from).collect();
        let errors = all.iter().filter(|diagnostic| diagnostic.problem.is_error()).count();
        if catalog.is_empty() && errors == 0 {
            let message = "there is no object of toolgate's kinds here".to_owned();
            findings.push(Finding {
                severity: "warning",
                file: None,
                line: None,
                object: None,
                field: String::new(),
                message,
            });
        }
        let notes = all.iter().filter(|diagnostic| diagnostic.problem.is_note()).count();
        let warnings = findings.len() - errors - notes;
        let report = Report { objects: catalog.len(), errors, warnings, notes, findings };
        self.output.show(&report, text)?;
        Ok(output::exit_code(errors == 0 && !(self.strict && report.warnings > 0)))
    }
}

fn text(report: &Report) -> String {
    let mut out = String::new();
    for Finding { severity, file, line, object, field, message } in &report.findings {
        let place =
            file.as_ref().map(|file| line.map_or_else(|| file.clone(), |line| format!("{file}:{line}")));
        let style = match *severity {
            "error" => BAD,
            "warning" => DOUBT,
            _ => QUIET,
        };
        let parts = [
            place,
            Some(paint(style, severity)),
            object.as_deref().map(plain),
            (!field.is_empty()).then(|| field.clone()),
            Some(message.clone()),
        ];
        out += &(parts.into_iter().flatten().collect::<Vec<_>>().join(": ") + "\n");
    }
    let [objects, errors, warnings] =
        [(report.objects, "object"), (report.errors, "error"), (report.warnings, "warning")]
            .map(|(count, noun)| counted(count, noun));
    out + &paint(if report.errors == 0 { GOOD } else { BAD }, &format!("{objects}, {errors}, {warnings}"))
        + "\n"
}
