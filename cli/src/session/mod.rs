//! `toolgate session`: create, list and revoke consented sessions.

mod create;
mod gaps;
mod revoke;
mod wait;

use std::process::ExitCode;

use serde::Serialize;
use toolgate_policy::{ServerId, Trust};
use toolgate_resources::types::{Kind, ServerSpec, non_empty};
use toolgate_service::style::{BAD, GOOD};

use crate::flags::ServerName;
use crate::output::{Cell, Output, table, time};
use crate::source::{Scope, Source};

const LIST_EXAMPLES: &str = "Examples:
  toolgate session list -n payments
  toolgate session list -A --human user-1@example.test -o json";

/// Create, list and revoke sessions
#[derive(clap::Subcommand)]
pub enum Command {
    Create(create::Create),
    List(List),
    Revoke(revoke::Revoke),
}

impl Command {
    pub async fn run(self) -> anyhow::Result<ExitCode> {
        match self {
            Self::Create(create) => create.run().await,
            Self::List(list) => list.run().await,
            Self::Revoke(revoke) => revoke.run().await,
        }
    }
}

/// List sessions, with their state and when they end
#[derive(clap::Args)]
#[command(after_help = LIST_EXAMPLES)]
pub struct List {
    /// Only this server's
    #[arg(short, long, value_name = "[NS/]NAME")]
    server: Option<ServerName>,
    /// Only this person's
    #[arg(long, value_name = "ID")]
    human: Option<String>,
    /// Only this agent's
    #[arg(long, value_name = "ID")]
    agent: Option<String>,
    /// Only this team's
    #[arg(long, value_name = "ID")]
    team: Option<String>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    source: Source,
}

#[derive(Serialize)]
struct ListedSession {
    name: String,
    server: Option<ServerId>,
    human: String,
    agent: String,
    team: String,
    trust: Trust,
    state: String,
    /// By `expiresAt` or the server's limit on a session's age, whichever comes first.
    ends: Option<String>,
}

impl List {
    async fn run(self) -> anyhow::Result<ExitCode> {
        let policy = self.source.load(Scope::Around(self.server.as_ref())).await?;
        let now = toolgate_service::now();
        let mut rows = Vec::new();
        for object in policy.catalog.all(Kind::Session, policy.namespace.as_deref()) {
            let Some(session) = policy.catalog.session(object) else { continue };
            let subject = session.subject();
            let id = object.server.as_ref();
            let is_its_server = |wanted: &ServerName| id.is_some_and(|id| wanted.matches(id));
            if !self.server.as_ref().is_none_or(is_its_server)
                || self.human.as_ref().is_some_and(|wanted| wanted != subject.human)
                || self.agent.as_ref().is_some_and(|wanted| wanted != subject.agent)
            {
                continue;
            }
            let server = id.and_then(|id| policy.catalog.server_spec(id));
            let lifetime = server.and_then(ServerSpec::session_lifetime);
            let team = Some(subject.team)
                .filter(|team| !team.is_empty())
                .or(server.and_then(|one| non_empty(&one.team_id)))
                .filter(|team| *team != toolgate_policy::Subject::ANY_TEAM);
            if self.team.is_some() && self.team.as_deref() != team {
                continue;
            }
            let report = toolgate_resources::report::of(&policy.catalog, object, now);
            let state =
                if report.problems.has_errors() { "invalid" } else { report.dormant.unwrap_or("live") };
            rows.push(ListedSession {
                name: session.name().to_owned(),
                server: id.cloned(),
                human: subject.human.to_owned(),
                agent: subject.agent.to_owned(),
                team: team.unwrap_or_default().to_owned(),
                trust: session.trust,
                state: state.to_lowercase(),
                ends: session.end(lifetime).map(time),
            });
        }
        self.output.show(&rows, |rows| {
            if rows.is_empty() {
                return "no sessions\n".to_owned();
            }
            let headings = ["NAME", "SERVER", "HUMAN", "AGENT", "TEAM", "TRUST", "STATE", "ENDS"];
            table(headings, rows.iter().map(ListedSession::cells))
        })?;
        Ok(ExitCode::SUCCESS)
    }
}

impl ListedSession {
    fn cells(&self) -> Vec<Cell> {
        let server = self.server.as_ref().map_or("", ServerId::as_str);
        let texts = [&*self.name, server, &self.human, &self.agent, &self.team, self.trust.as_str()];
        let state = Cell::styled(if self.state == "live" { GOOD } else { BAD }, &self.state);
        let ends = Cell::of(self.ends.as_deref().unwrap_or("never"));
        let cells = texts.map(|text| Cell::of(if text.is_empty() { "-" } else { text }));
        cells.into_iter().chain([state, ends]).collect()
    }
}
