//! `toolgate session create`: a session that a live permit justifies, with no more trust than it gives.

use std::collections::BTreeMap;
use std::process::ExitCode;

use anyhow::{anyhow, bail, ensure};
use kube::api::PostParams;
use kube::core::Request;
use policy_sync::api_server;
use serde::Serialize;
use serde_json::{Value, json};
use toolgate_policy::auth::{Mode, fits_a_header};
use toolgate_policy::condition::Expr;
use toolgate_policy::rules::Permit;
use toolgate_policy::{
    Caller, Circumstances, Effects, Evaluator, Membership, Millis, Server, ServerId, Session, Subject, Trust,
};
use toolgate_resources::manifest::Manifests;
use toolgate_resources::problem::plain;
use toolgate_resources::types::Kind;

use crate::duration;
use crate::output::{self, Output, time};
use crate::source::{Scope, ServerName, Source};
use crate::who::{self, Who};
use crate::yaml::{self, Document};

const EXAMPLES: &str = "Examples:
  toolgate session create --server payments/payments --human user-1@example.test --agent billing-agent --trust high
  toolgate session create -s notes --human user-1@example.test --group writers --ttl 8h > headers.txt
  toolgate session create -f policy/ --human user-1@example.test > session.yaml

The headers go to standard output, in the form that `curl -H @FILE` reads. With --policy there is no cluster
to write to, so the session's manifest is printed instead.";

const DEFAULT_TTL: Millis = 60 * 60_000;
/// Without `--ttl`, a session with less left than this, or than half of a new one's lifetime, is not reused.
const WORTH_REUSING: Millis = 5 * 60_000;
/// With `--ttl`, a session is reused only if it ends at most this much, or a tenth, before a new one would.
const NEAR_ENOUGH: Millis = 60_000;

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
    /// How long the session lasts, such as 8h or 7d, up to the server's maxLifetime. Default: 1h
    #[arg(long, value_name = "DURATION", value_parser = duration::parse)]
    ttl: Option<Millis>,
    /// Make a session even if a live one would do
    #[arg(long)]
    new: bool,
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
    headers: BTreeMap<String, String>,
    notes: Vec<String>,
}

impl Create {
    pub async fn run(self) -> anyhow::Result<ExitCode> {
        let mut caller = self.who.caller();
        ensure!(caller.is_identified(), "name the session's subject with --human, --agent or --team");
        let policy = self.source.load(Scope::Around(self.server.as_ref())).await?;
        let id = policy.find(self.server.as_ref())?;
        let (server, now) = (policy.server(&id)?, policy_sync::now());
        let rules = server.rules();
        // A session's subject takes the server's team, so that is who will be calling.
        if caller.teams.is_empty() {
            caller.teams.extend(rules.team.iter().map(Membership::of));
        }
        let mut notes = who::keep_what_arrives(&mut caller, &rules.auth);
        let evaluator = Evaluator::new(&server, &caller, Circumstances { now, ..Circumstances::default() });
        let usable =
            evaluator.permits().iter().rev().filter(|permit| permit.is_live(now) && gives_something(permit));
        let Some(permit) = usable.max_by_key(|permit| permit.max_trust) else {
            notes.iter().for_each(|note| output::remark(&format!("note: {note}")));
            output::remark(&format!(
                "no enabled grant or role on {id} gives anything to {}",
                who::describe(&caller)
            ));
            return Ok(output::exit_code(false));
        };

        let (trust, by) = (self.trust.min(permit.max_trust), who::object(&permit.origin));
        let asked = self.ttl.unwrap_or(DEFAULT_TTL);
        let ttl = asked.min(rules.session_lifetime.unwrap_or(Millis::MAX));
        notes.extend((trust < self.trust).then(|| format!("trust is capped at {trust} by {by}")));
        notes.extend((ttl < asked).then(|| "the lifetime is capped by the server's maxLifetime".to_owned()));
        let [human, agent] = [&caller.human, &caller.agent].map(|id| id.as_deref().unwrap_or_default());
        let subject = Subject { human, agent, team: caller.team().unwrap_or_default() };
        let end = |session: &Session| session.end(rules.session_lifetime).unwrap_or(Millis::MAX);
        let will_do = |session: &&Session| {
            !self.new
                && !session.revoked
                && session.trust == trust
                && server.subject_of(session) == subject
                && end(session) > now + WORTH_REUSING.min(ttl / 2)
        };
        let new_end = now.saturating_add(ttl);
        let lasts_as_asked = |session: &&Session| {
            self.ttl.is_none() || (new_end - NEAR_ENOUGH.min(ttl / 10)..=new_end).contains(&end(session))
        };
        let live = || server.sessions.iter().filter(will_do);
        let reused = live().filter(lasts_as_asked).max_by_key(|session| end(session));
        if let Some(other) = live().max_by_key(|session| end(session)).filter(|_| reused.is_none()) {
            let ends = other.end(rules.session_lifetime).map_or("never".to_owned(), time);
            notes.push(format!("{} has another lifetime (ends {ends}), and stays live", other.name()));
        }
        let (name, ends) = match reused {
            Some(session) => (session.name().to_owned(), session.end(rules.session_lifetime)),
            None => (format!("session-{:016x}{:016x}", getrandom::u64()?, getrandom::u64()?), Some(new_end)),
        };
        let headers = headers(&id, &server, &caller, &name, &mut notes)?;
        let created = Created {
            name,
            server: id,
            reused: reused.is_some(),
            trust,
            ends: ends.map(time),
            permit: by,
            headers,
            notes,
        };

        match (&policy.connection, created.reused) {
            (_, true) => {}
            (Some(connection), false) => {
                let namespace = Some(created.server.namespace());
                let body = created.manifest(&caller)?.to_string().into_bytes();
                let request =
                    Request::new(Kind::Session.path(namespace)).create(&PostParams::default(), body)?;
                let stored = api_server::within_time(connection.client.request::<Value>(request)).await;
                stored.map_err(|error| {
                    anyhow!(api_server::explain(&error, Kind::Session, namespace, "create"))
                })?;
            }
            (None, false) => {
                let comments = ["Add this to the policy, then send:".to_owned()]
                    .into_iter()
                    .chain(created.header_lines());
                let comments =
                    comments.chain(created.notes.iter().map(|note| format!("note: {note}"))).collect();
                yaml::show(self.output, &[Document { comments, object: created.manifest(&caller)? }])?;
                return Ok(ExitCode::SUCCESS);
            }
        }
        self.output.show(&created, Created::text)?;
        Ok(ExitCode::SUCCESS)
    }
}

/// A grant that only denies, or that has an error, justifies no trust.
fn gives_something(permit: &Permit) -> bool {
    let mut covers = [&permit.tools, &permit.prompts, &permit.resources].into_iter().flatten();
    let denies_only = permit.tools.as_ref().is_some_and(|cover| cover.effects == Effects::default())
        && permit.origin.role.is_none();
    !denies_only
        && permit.when.as_ref().is_none_or(|when| when.expr != Expr::Broken)
        && covers.any(|cover| cover.only.as_ref().is_none_or(|rules| !rules.is_empty()))
}

/// Under the server's own names for them.
fn headers(
    id: &ServerId,
    server: &Server,
    caller: &Caller,
    session: &str,
    notes: &mut Vec<String>,
) -> anyhow::Result<BTreeMap<String, String>> {
    let (auth, mut headers) = (&server.rules().auth, Vec::new());
    let names = &auth.headers;
    match &auth.mode {
        Mode::Header => {
            let ids = [caller.human.as_deref(), caller.agent.as_deref(), caller.team(), Some(session)];
            headers.extend(names.ids().into_iter().zip(ids).filter_map(|(name, id)| Some((name, id?.to_owned()))));
            let lists = [(&names.groups, &caller.groups), (&names.roles, &caller.roles)];
            let lists = lists.into_iter().filter(|(_, list)| !list.is_empty());
            headers.extend(lists.filter_map(|(name, list)| Some((name.as_deref()?, list.join(",")))));
        }
        Mode::OAuth(oauth) => {
            headers.push((&names.session, session.to_owned()));
            notes.push(format!("also send this caller's bearer token in {}", oauth.token_header));
        }
        Mode::Mtls { trust_domain } => notes.push(format!(
            "no header counts here: connect with a certificate for spiffe://{trust_domain}/ns/{}/session/{session}",
            id.namespace()
        )),
    }
    if let Some((name, value)) = headers.iter().find(|(_, value)| !fits_a_header(value)) {
        bail!(
            "`{}` cannot be sent in {name}: it has a control character, or white space at an end",
            plain(value)
        );
    }
    Ok(headers.into_iter().map(|(name, value)| (name.to_owned(), value)).collect())
}

impl Created {
    /// Read back as policy-sync would, which takes a session with an error to be revoked.
    fn manifest(&self, caller: &Caller) -> anyhow::Result<Value> {
        let spec = json!({
            "serverRef": {"name": self.server.name()},
            "subject": {"humanID": caller.human, "agentID": caller.agent, "teamID": caller.team()},
            "consentedTrust": self.trust,
            "expiresAt": self.ends,
        });
        let object = yaml::object(Kind::Session, self.server.namespace(), &self.name, spec);
        let read = Manifests::from_reader("session", object.to_string().as_bytes(), self.server.namespace());
        match read
            .objects
            .iter()
            .flat_map(|located| &located.object.problems.0)
            .find(|problem| problem.is_error())
        {
            Some(problem) => bail!("the session would not be valid: {problem}"),
            None => Ok(object),
        }
    }

    fn header_lines(&self) -> impl Iterator<Item = String> {
        self.headers.iter().map(|(name, value)| format!("{name}: {value}"))
    }

    /// Only the headers go to standard output.
    fn text(&self) -> String {
        let Self { name, server, trust, permit, .. } = self;
        let (verb, ends) =
            (if self.reused { "reused" } else { "created" }, self.ends.as_deref().unwrap_or("never"));
        output::remark(&format!("{verb} {name} on {server}: trust {trust} by {permit}, ends {ends}"));
        self.notes.iter().for_each(|note| output::remark(&format!("note: {note}")));
        self.header_lines().map(|line| line + "\n").collect()
    }
}
