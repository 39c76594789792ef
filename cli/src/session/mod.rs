//! `toolgate session`: create, list and revoke consented sessions.

mod create;

use std::process::ExitCode;

use anyhow::bail;
use kube::api::{GetParams, Patch, PatchParams};
use kube::core::Request;
use policy_sync::api_server;
use serde::Serialize;
use serde_json::{Value, json};
use toolgate_policy::condition::parse_duration;
use toolgate_policy::{ServerId, Trust};
use toolgate_resources::object::Spec;
use toolgate_resources::report::server_spec;
use toolgate_resources::types::{Kind, set};

use crate::cluster::{self, Cluster};
use crate::output::{self, BAD, Cell, GOOD, Output, table, time};
use crate::source::{Scope, ServerName, Source};

const LIST_EXAMPLES: &str = "Examples:
  toolgate session list -n payments
  toolgate session list -A --human user-1@example.test -o json";

const REVOKE_EXAMPLES: &str = "Examples:
  toolgate session revoke -n payments session-1 session-2";

/// Create, list and revoke sessions
#[derive(clap::Subcommand)]
pub enum Command {
    Create(create::Create),
    List(List),
    Revoke(Revoke),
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
    /// By `expiresAt` or the server's `maxLifetime`, whichever comes first.
    ends: Option<String>,
}

impl List {
    async fn run(self) -> anyhow::Result<ExitCode> {
        let (policy, now) =
            (self.source.load(Scope::Around(self.server.as_ref())).await?, policy_sync::now());
        let mut rows = Vec::new();
        for object in policy.catalog.all(Kind::Session, policy.namespace.as_deref()) {
            let Spec::Session(session) = &object.spec else { continue };
            let (subject, id) = (session.subject(), object.server.as_ref());
            if self
                .server
                .as_ref()
                .is_some_and(|wanted| !id.is_some_and(|id| wanted.matches(id.namespace(), id.name())))
                || self.human.as_ref().is_some_and(|wanted| wanted != subject.human)
                || self.agent.as_ref().is_some_and(|wanted| wanted != subject.agent)
            {
                continue;
            }
            let server = id.and_then(|id| server_spec(&policy.catalog, id));
            let lifetime =
                server.and_then(|server| set(&server.session.max_lifetime)).and_then(parse_duration);
            let team = Some(subject.team)
                .filter(|team| !team.is_empty())
                .or(server.and_then(|one| set(&one.team_id)));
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
            table(
                ["NAME", "SERVER", "HUMAN", "AGENT", "TEAM", "TRUST", "STATE", "ENDS"],
                rows.iter().map(ListedSession::cells),
            )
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
        texts
            .map(|text| Cell::of(if text.is_empty() { "-" } else { text }))
            .into_iter()
            .chain([state, ends])
            .collect()
    }
}

/// Revoke sessions in the cluster, which also closes their open streams
#[derive(clap::Args)]
#[command(after_help = REVOKE_EXAMPLES)]
pub struct Revoke {
    /// The sessions' IDs
    #[arg(value_name = "NAME", required = true, value_parser = cluster::name)]
    names: Vec<String>,
    /// Revoke them only if they are this server's
    #[arg(short, long, value_name = "[NS/]NAME")]
    server: Option<ServerName>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    cluster: Cluster,
}

#[derive(Default, Serialize)]
struct Revocations {
    revoked: Vec<String>,
    not_found: Vec<String>,
}

impl Revoke {
    async fn run(self) -> anyhow::Result<ExitCode> {
        let mut connection = self.cluster.connect().await?;
        if let Some(namespace) = self.server.as_ref().and_then(|server| server.namespace.clone()) {
            connection.namespace = namespace;
        }
        let (namespace, mut done) = (Some(&*connection.namespace), Revocations::default());
        let (patch, mut failure) = (Patch::Merge(json!({"spec": {"revoked": true}})), None);
        for name in &self.names {
            let (path, id) =
                (Request::new(Kind::Session.path(namespace)), format!("{}/{name}", connection.namespace));
            let (read, write) =
                (path.get(name, &GetParams::default())?, path.patch(name, &PatchParams::default(), &patch)?);
            let revoke = async {
                if let Some(server) = &self.server {
                    let session = connection.client.request::<Value>(read).await?;
                    let owner = session.pointer("/spec/serverRef/name").and_then(Value::as_str);
                    if !server.matches(&connection.namespace, owner.unwrap_or_default()) {
                        return Ok(false);
                    }
                }
                connection.client.request::<Value>(write).await.map(|_| true)
            };
            match api_server::within_time(revoke).await {
                Ok(true) => done.revoked.push(id),
                Ok(false) => done.not_found.push(id),
                Err(error) if api_server::status_code(&error) == Some(404) => done.not_found.push(id),
                Err(error) => {
                    failure = Some(format!(
                        "{id}: {}",
                        api_server::explain(&error, Kind::Session, namespace, "patch")
                    ));
                    break;
                }
            }
        }
        self.output.show(&done, |done| {
            let revoked = done.revoked.iter().map(|id| format!("revoked {id}\n"));
            revoked.chain(done.not_found.iter().map(|id| format!("there is no session {id}\n"))).collect()
        })?;
        if let Some(failure) = failure {
            bail!("stopped at {failure}");
        }
        Ok(output::exit_code(done.not_found.is_empty()))
    }
}
