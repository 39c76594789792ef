//! `toolgate grant create`: a grant from flags.

use std::process::ExitCode;

use anyhow::anyhow;
use clap::builder::NonEmptyStringValueParser as NonEmpty;
use serde_json::json;
use toolgate_access::grant::{self, Wanted};
use toolgate_policy::{Millis, SideEffect, Trust};
use toolgate_resources::duration;
use toolgate_resources::types::Kind;
use toolgate_resources::yaml::Document;
use toolgate_service::random;

use crate::flags::{self, ServerName};
use crate::output::{self, Output, time};
use crate::source::{Scope, Source};

const EXAMPLES: &str = "Examples:
  toolgate grant create --server payments/payments --team support --tool list_invoices --ttl 1d
  toolgate grant create -f policy/ --human user-1@example.test --side-effect read,write --ttl never > grant.yaml

With --policy there is no cluster to write to, so the grant's manifest is printed instead.";

/// Give access to a server
#[derive(clap::Subcommand)]
pub enum Command {
    /// Make a grant that allows what the flags name, and nothing else
    #[command(after_help = EXAMPLES)]
    Create(Create),
}

#[derive(clap::Args)]
pub struct Create {
    /// The MCPServer. Default: the only one
    #[arg(short, long, value_name = "[NS/]NAME")]
    server: Option<ServerName>,
    /// The grant's name. Default: a random one
    #[arg(long, value_parser = flags::name)]
    name: Option<String>,
    /// A tool to allow (repeatable). Without it, the grant covers every tool, prompt and resource
    #[arg(long, value_name = "NAME")]
    tool: Vec<String>,
    /// The side effects to allow: read, write or destructive. Default: those of the tools, or else read
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    side_effect: Vec<SideEffect>,
    /// The most trust to give: low, medium or high. Default: what the tools require
    #[arg(long)]
    trust: Option<Trust>,
    /// How long the grant lasts, such as 8h or 7d, or never
    #[arg(long, value_name = "DURATION", default_value = "1d", value_parser = lifetime)]
    ttl: Lifetime,
    /// Print the manifest, and write nothing to the cluster
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    source: Source,
    #[command(flatten)]
    subject: Subject,
}

#[derive(clap::Args)]
#[group(required = true, multiple = true)]
#[command(next_help_heading = "Subject")]
struct Subject {
    /// The person's ID
    #[arg(long, value_name = "ID", value_parser = NonEmpty::new())]
    human: Option<String>,
    /// The agent's ID
    #[arg(long, value_name = "ID", value_parser = NonEmpty::new())]
    agent: Option<String>,
    /// The team's ID. Default: the server's
    #[arg(long, value_name = "ID", value_parser = NonEmpty::new())]
    team: Option<String>,
    /// Ask for no team. With no other flag, the grant is for everyone who is identified
    #[arg(long, conflicts_with = "team")]
    authenticated: bool,
}

/// `None` is for ever.
#[derive(Clone)]
struct Lifetime(Option<Millis>);

fn lifetime(text: &str) -> Result<Lifetime, &'static str> {
    Ok(Lifetime(if text == "never" { None } else { Some(duration::parse(text)?) }))
}

impl Command {
    pub async fn run(self) -> anyhow::Result<ExitCode> {
        let Self::Create(create) = self;
        let policy = create.source.load(Scope::Around(create.server.as_ref())).await?;
        let id = policy.find(create.server.as_ref())?;
        let server = policy.server(&id)?;
        let Subject { human, agent, team, authenticated } = create.subject;
        let expires = create.ttl.0.map(|ttl| toolgate_service::now().saturating_add(ttl));
        let wanted = Wanted {
            human,
            agent,
            team,
            authenticated,
            tools: create.tool,
            effects: create.side_effect,
            trust: create.trust,
            expires,
        };
        let name = create.name.map_or_else(|| random::name().map(|name| format!("grant-{name}")), Ok)?;
        let object = grant::draft(&id, server.rules(), &name, &wanted).map_err(|cause| anyhow!(cause))?;
        let notes = grant::cautions(server.rules(), &wanted);
        let Some(connection) = policy.connection.filter(|_| !create.dry_run) else {
            let comments = notes.iter().map(|note| format!("note: {note}")).collect();
            return create
                .output
                .show_manifests(&[Document { comments, object }])
                .map(|()| ExitCode::SUCCESS);
        };
        connection.create(Kind::Grant, id.namespace(), &object).await?;
        let ends = expires.map(time);
        create.output.show(&json!({"name": name, "server": id, "ends": ends, "notes": notes}), |_| {
            let ends = ends.as_deref().unwrap_or("never");
            format!("created {name} on {id}, ends {ends}\n{}", output::notes(&notes))
        })?;
        Ok(ExitCode::SUCCESS)
    }
}
