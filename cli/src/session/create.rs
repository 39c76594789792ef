//! `toolgate session create`: a session that a live permit justifies, with no more trust than it gives.

use std::collections::BTreeMap;
use std::process::ExitCode;

use anyhow::{anyhow, ensure};
use serde::Serialize;
use toolgate_access::session::{self, Wanted};
use toolgate_access::who;
use toolgate_policy::{Membership, Millis, ServerId, Trust};
use toolgate_resources::duration;
use toolgate_resources::types::Kind;
use toolgate_resources::yaml::{self, Document};
use toolgate_service::random;

use crate::caller::Who;
use crate::flags::ServerName;
use crate::output::{self, Output, time};
use crate::portal_client::bearer;
use crate::source::{Scope, Source};

const EXAMPLES: &str = "Examples:
  toolgate session create --server payments/payments --human user-1@example.test --agent billing-agent --trust high
  toolgate session create -s notes --human user-1@example.test --group writers --ttl 8h > headers.txt
  toolgate session create -f policy/ --human user-1@example.test > session.yaml

The headers go to standard output, in the form that `curl -H @FILE` reads. With --policy there is no cluster
to write to, so the session's manifest is printed instead.";

/// Make or reuse a session, and print the headers to send
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Create {
    /// The MCPServer. Default: the only one
    #[arg(short, long, value_name = "[NS/]NAME")]
    server: Option<ServerName>,
    /// The trust to consent to: low, medium or high. It is capped at the permit's
    #[arg(long, default_value = "low")]
    trust: Trust,
    /// How long the session lasts, such as 8h or 7d, up to the server's maxLifetime and idleTimeout. Default: 1h
    #[arg(long, value_name = "DURATION", value_parser = duration::parse)]
    ttl: Option<Millis>,
    /// Make a session even if a live one would do
    #[arg(long)]
    new: bool,
    /// Give the session a key, which acts as its subject from anywhere. The key is shown only once
    #[arg(long)]
    key: bool,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    source: Source,
    #[command(flatten)]
    who: Who,
}

#[derive(Serialize)]
struct Created {
    name: String,
    server: ServerId,
    reused: bool,
    trust: Trust,
    ends: Option<String>,
    permit: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<String>,
    headers: BTreeMap<String, String>,
    notes: Vec<String>,
}

impl Create {
    pub async fn run(self) -> anyhow::Result<ExitCode> {
        let mut caller = self.who.caller();
        ensure!(caller.is_identified(), "name the session's subject with --human, --agent or --team");
        let policy = self.source.load(Scope::Around(self.server.as_ref())).await?;
        let id = policy.find(self.server.as_ref())?;
        let server = policy.server(&id)?;
        let now = toolgate_service::now();
        let rules = server.rules();
        ensure!(!self.key || rules.session_keys, "{id} takes no session keys: set its spec.auth.sessionKeys");
        let mut notes = who::arrive(&mut caller, rules, &policy.teams);
        // A session's subject takes the server's team, so that is who will be calling.
        if let Some(team) = rules.team.as_ref().filter(|_| caller.teams.is_empty()) {
            caller.teams.push(Membership::of(team));
            if self.key {
                notes.push(format!("the key acts as a member of {team}, since no --team is given"));
            }
        }
        let wanted = Wanted {
            trust: self.trust,
            ttl: self.ttl,
            may_reuse: !self.new,
            with_key: self.key,
            for_any_team: false,
        };
        let name = format!("session-{}{}", random::name()?, random::name()?);
        let Some(mut draft) =
            session::draft(&id, (&server, &policy.teams), &caller, wanted, name, now, random::secret)?
        else {
            if self.key {
                notes.push(
                    "a key has no groups or roles, and has an MCPTeam only if that lists its person".into(),
                );
            }
            remark_on(&notes);
            let caller = who::describe(&caller);
            output::remark(&format!("no enabled grant or role on {id} gives anything to {caller}"));
            return Ok(output::exit_code(false));
        };
        notes.append(&mut draft.notes);
        let headers = match &draft.key {
            Some(key) => bearer(key),
            None => session::headers(&id, &server, &caller, &draft.name, &mut notes)?,
        };
        let manifest = draft.manifest.map(yaml::checked).transpose();
        let manifest = manifest.map_err(|problem| anyhow!("the session would not be valid: {problem}"))?;
        let created = Created {
            name: draft.name,
            server: id,
            reused: manifest.is_none(),
            trust: draft.trust,
            ends: draft.ends.map(time),
            permit: draft.permit,
            key: draft.key,
            headers,
            notes,
        };

        match (&policy.connection, manifest) {
            (_, None) => {}
            (Some(connection), Some(manifest)) => {
                connection.create(Kind::Session, created.server.namespace(), &manifest).await?
            }
            (None, Some(mut object)) => {
                // No API server will fill this in, and the server's limits on a session's age count from it.
                yaml::set(&mut object, &["metadata", "creationTimestamp"], time(now));
                let mut comments = vec!["Add this to the policy, then send:".to_owned()];
                // The manifest is likely to be saved, so the key stays out of it.
                if created.key.is_some() {
                    for line in created.header_lines() {
                        output::remark(&line);
                    }
                    comments.push("the key that was printed on standard error".to_owned());
                } else {
                    comments.extend(created.header_lines());
                }
                comments.extend(created.notes.iter().map(|note| format!("note: {note}")));
                self.output.show_manifests(&[Document { comments, object }])?;
                return Ok(ExitCode::SUCCESS);
            }
        }
        self.output.show(&created, Created::text)?;
        Ok(ExitCode::SUCCESS)
    }
}

impl Created {
    fn header_lines(&self) -> impl Iterator<Item = String> {
        self.headers.iter().map(|(name, value)| format!("{name}: {value}"))
    }

    /// Only the headers go to standard output.
    fn text(&self) -> String {
        let Self { name, server, trust, permit, .. } = self;
        let verb = if self.reused { "reused" } else { "created" };
        let ends = self.ends.as_deref().unwrap_or("never");
        output::remark(&format!("{verb} {name} on {server}: trust {trust} by {permit}, ends {ends}"));
        remark_on(&self.notes);
        self.header_lines().map(|line| line + "\n").collect()
    }
}

fn remark_on(notes: &[String]) {
    for note in notes {
        output::remark(&format!("note: {note}"));
    }
}
