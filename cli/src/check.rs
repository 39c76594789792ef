//! `toolgate check`: every error and warning, with its file, line and field.

use std::path::PathBuf;
use std::process::ExitCode;

use serde::Serialize;
use toolgate_resources::manifest::Diagnostic;
use toolgate_resources::object::Key;
use toolgate_resources::problem::{Problem, ProblemKind, plain};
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
struct Summary {
    objects: usize,
    errors: usize,
    warnings: usize,
    notes: usize,
    findings: Vec<Entry>,
}

#[derive(Default, Serialize)]
struct Entry {
    severity: &'static str,
    file: Option<String>,
    line: Option<u64>,
    object: Option<String>,
    field: String,
    message: String,
}

impl From<&Diagnostic> for Entry {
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
        let mut all = manifests.findings(&catalog, toolgate_service::now());
        for located in &manifests.objects {
            if let Some(id) = &located.object.server
                && let Some(limit) = too_large.get(id)
                && located.object.key == Key::of_server(id)
            {
                let message = format!("the server is closed: {limit}");
                all.push(located.locate(Problem {
                    kind: ProblemKind::Invalid,
                    field: String::new(),
                    message,
                }));
            }
        }
        all.extend(manifests.overruled_allows(&catalog));
        all.extend(manifests.diagnostics);
        // An object whose server does not exist may have been meant for this one.
        all.retain(|diagnostic| {
            let server = diagnostic.object.as_ref().and_then(|key| catalog.get(key)?.server.as_ref());
            let server = server.filter(|id| catalog.get(&Key::of_server(id)).is_some());
            only.as_ref().zip(server).is_none_or(|(only, server)| only == server)
        });
        all.sort_by(|a, b| (&a.file, a.line).cmp(&(&b.file, b.line)));
        let mut findings: Vec<_> = all.iter().map(Entry::from).collect();
        let errors = all.iter().filter(|diagnostic| diagnostic.problem.is_error()).count();
        if catalog.is_empty() && errors == 0 {
            let message = "there is no object of toolgate's kinds here".to_owned();
            findings.push(Entry { severity: "warning", message, ..Entry::default() });
        }
        let notes = all.iter().filter(|diagnostic| diagnostic.problem.is_note()).count();
        let warnings = findings.len() - errors - notes;
        let summary = Summary { objects: catalog.len(), errors, warnings, notes, findings };
        self.output.show(&summary, text)?;
        Ok(output::exit_code(errors == 0 && !(self.strict && summary.warnings > 0)))
    }
}

fn text(summary: &Summary) -> String {
    let mut out = String::new();
    for Entry { severity, file, line, object, field, message } in &summary.findings {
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
    let Summary { objects, errors, warnings, .. } = *summary;
    let counts = [counted(objects, "object"), counted(errors, "error"), counted(warnings, "warning")];
    out + &paint(if errors == 0 { GOOD } else { BAD }, &counts.join(", ")) + "\n"
}
