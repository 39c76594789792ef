//! `toolgate who-can`: asks the evaluator about each subject that the policy names.

use std::process::ExitCode;

use toolgate_access::matrix::{Access, Entry, Matrix, SubjectAccess};
use toolgate_policy::Reason;
use toolgate_service::style::{BAD, DOUBT, GOOD, QUIET};

use crate::flags::ServerName;
use crate::output::{self, Cell, Output, table};
use crate::source::{Scope, Source};

const EXAMPLES: &str = "Examples:
  toolgate who-can delete_invoice -f policy.yaml
  toolgate who-can --server payments/payments";

/// Show who may call a tool, or each of a server's tools
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct WhoCan {
    /// The tool. Without it, a table of subjects against tools
    tool: Option<String>,
    /// The same as TOOL
    #[arg(long = "tool", value_name = "NAME", conflicts_with = "tool")]
    tool_flag: Option<String>,
    /// When the calls are made, such as 2030-01-31T17:00:00Z. Default: now
    #[arg(long, value_name = "TIME")]
    at: Option<jiff::Timestamp>,
    /// The MCPServer. Default: the only one
    #[arg(short, long, value_name = "[NS/]NAME")]
    server: Option<ServerName>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    source: Source,
}

impl WhoCan {
    pub async fn run(mut self) -> anyhow::Result<ExitCode> {
        self.tool = self.tool.or(self.tool_flag);
        let now = self.at.map_or_else(toolgate_service::now, jiff::Timestamp::as_millisecond);
        let policy = self.source.load(Scope::Around(self.server.as_ref())).await?;
        let id = policy.find(self.server.as_ref())?;
        let rules = policy.server(&id)?.rules().clone();
        let tools =
            self.tool.clone().map_or_else(|| rules.tools.keys().cloned().collect(), |tool| vec![tool]);
        let mut matrix = Matrix::of(id, rules, &policy.teams, tools, now);
        let anyone_can = matrix.subjects.iter().any(SubjectAccess::can);
        // Of those who cannot call one tool, only the denied are news: they are exceptions to the others.
        let is_denied =
            |row: &SubjectAccess| row.tools.values().any(|entry| entry.reason == Reason::ToolDenied);
        matrix.subjects.retain(|row| self.tool.is_none() || row.can() || is_denied(row));
        self.output.show(&matrix, |matrix| text(matrix, self.tool.is_some()))?;
        Ok(output::exit_code(anyone_can))
    }
}

fn text(matrix: &Matrix, one_tool: bool) -> String {
    let access = |entry: &Entry| match entry.access {
        Access::Yes => Cell::styled(GOOD, "yes"),
        Access::Conditional => Cell::styled(DOUBT, "conditional"),
        Access::No if entry.reason == Reason::ToolDenied => Cell::styled(BAD, "denied"),
        Access::No => Cell::styled(QUIET, "-"),
    };
    let cells = |row: &SubjectAccess| {
        let mut cells = vec![Cell::of(&row.subject)];
        cells.extend(row.tools.values().map(access));
        if one_tool {
            cells.extend(row.tools.values().map(|entry| Cell::of(entry.by.as_deref().unwrap_or_default())));
        }
        cells
    };
    let mut headings = vec!["SUBJECT"];
    headings.extend(matrix.tools.iter().map(String::as_str));
    if one_tool {
        headings.push("BY");
    }
    let body = if matrix.subjects.is_empty() {
        "nobody\n".to_owned()
    } else {
        table(headings, matrix.subjects.iter().map(cells))
    };
    body + &output::notes(&matrix.notes)
}
