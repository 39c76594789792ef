//! `toolgate suggest`: the narrowest grants for what observe mode saw, each proved by the evaluator.

mod grants;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::ensure;
use grants::Need;
use serde_json::{Value, json};
use toolgate_policy::audit::Event;
use toolgate_policy::auth::fits_a_header;
use toolgate_policy::rules::Rules;
use toolgate_policy::teams::Teams;
use toolgate_policy::{Item, Reason, Server, SideEffect, Trust};
use toolgate_resources::manifest::Manifests;
use toolgate_resources::types::Kind;
use toolgate_resources::yaml::{self, Document};
use toolgate_service::style::counted;

use crate::audit::{self, Sessions, log};
use crate::flags::{Selection, ServerName};
use crate::output::{self, Cell, Output, table};
use crate::source::{Scope, Source, catalog_of};

const EXAMPLES: &str = "Examples:
  toolgate suggest audit.log --policy policy/ > suggested.yaml
  cat suggested.yaml >> policy/grants.yaml

With --policy, --kubeconfig or --context, the grants are proved against that policy and leave out what it
allows already, so add them to your earlier grants and do not replace those. Without any of these flags, the
servers are taken to be as the audit describes them.";

/// Distinct calls, whatever their times and session IDs.
const MAX_CALLS: usize = 100_000;

/// Write the narrowest grants that allow what was seen in observe mode
#[derive(clap::Args)]
#[command(after_help = EXAMPLES, mut_arg("policy", |arg| arg.help("Manifests to prove the grants against (repeatable)")))]
pub struct Suggest {
    /// Logs that hold audit events, or - for standard input
    #[arg(value_name = "AUDIT", required = true)]
    logs: Vec<PathBuf>,
    /// Look only at this server's calls (repeatable)
    #[arg(short, long, value_name = "[NS/]NAME")]
    server: Vec<ServerName>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    source: Source,
}

/// The last event of a kind, and how many there were.
type Seen = (Event, u64);

/// The calls that no grant could allow: server, caller, action and why, with a count.
#[derive(Default)]
struct Leftovers(BTreeMap<[String; 4], u64>);

impl Suggest {
    pub async fn run(self) -> anyhow::Result<ExitCode> {
        let has_policy = self.source.is_named();
        let (given, namespace) = if has_policy {
            let policy = self.source.load(Scope::of(self.server.iter().map(Some))).await?;
            (Some(policy.manifests), policy.namespace)
        } else {
            // As with a policy, a server that is named with its namespace is looked for there.
            let is_placed = self.server.iter().any(|server| server.namespace.is_some());
            (None, self.source.cluster.namespace.clone().filter(|_| !is_placed))
        };
        let seen = self.observed(Selection { namespace: namespace.as_deref(), servers: &self.server })?;
        let manifests = given.unwrap_or_else(|| servers_as_recorded(&seen));

        let mut needs = Vec::new();
        let mut leftovers = Leftovers::default();
        let mut servers = render(&manifests);
        let mut granted_since = 0;
        let teams = toolgate_resources::render::teams::all(&catalog_of(&manifests));
        for (event, count) in &seen {
            match need_of(event, *count, servers.get_mut(&event.destination()), &teams, has_policy) {
                Ok(None) if has_policy && event.reason != Reason::Allowed => granted_since += count,
                Ok(need) => needs.extend(need),
                Err(why) => leftovers.add(event, *count, why),
            }
        }
        // A call that is still refused with the new grants cannot be allowed by any grant, so it is left out
        // of them.
        let mut trial = manifests;
        trial.append(read(grants::write(&needs).into_iter().map(|document| document.object).collect()));
        let mut servers = render(&trial);
        needs.retain(|need| {
            let server = servers.get_mut(&need.event.destination());
            let Some(why) = server.and_then(|server| obstacle(need.event, server, &teams)) else {
                return true;
            };
            leftovers.add(need.event, need.count, why);
            false
        });

        let documents: Vec<Document> = grants::write(&needs);
        self.output.show_manifests(&documents)?;
        let calls: u64 = needs.iter().map(|need| need.count).sum();
        output::remark(&format!("{} for {}", counted(documents.len(), "grant"), counted(calls, "call")));
        if granted_since > 0 {
            let calls = counted(granted_since, "other call");
            output::remark(&format!(
                "note: the policy already allows {calls}, so keep its grants and add to them"
            ));
        }
        leftovers.tell();
        Ok(output::exit_code(leftovers.0.is_empty()))
    }

    /// Enforced refusals are left out: a grant for each would undo the policy.
    fn observed(&self, selection: Selection<'_>) -> anyhow::Result<Vec<Seen>> {
        let mut seen = BTreeMap::<Event, Seen>::new();
        let lines = log::read(&self.logs, &self.source.policy, |event| {
            if selection.includes(&event.namespace, &event.server) && !event.enforced {
                let kind = kind_of(&event);
                let count = seen.get(&kind).map_or(0, |(_, count)| *count);
                seen.insert(kind, (event, count + 1));
            }
            ensure!(
                seen.len() <= MAX_CALLS,
                "there are more than {MAX_CALLS} distinct calls; take one --server at a time"
            );
            Ok(())
        })?;
        if lines.damaged > 0 {
            output::remark(&format!("warning: {} skipped", counted(lines.damaged, "damaged event")));
        }
        ensure!(
            !seen.is_empty(),
            "of {}, none is from a server in observe mode that was asked for; set spec.policy.mode to observe",
            counted(lines.events, "event")
        );
        Ok(seen.into_values().collect())
    }
}

/// An event without the fields that have no bearing on the grant that its call needs.
fn kind_of(event: &Event) -> Event {
    Event {
        time: String::new(),
        request_id: String::new(),
        session_id: String::new(),
        matched_session: String::new(),
        matched_role: None,
        risk_level: String::new(),
        admin_trust: String::new(),
        effective_trust: String::new(),
        policy_version: String::new(),
        ..event.clone()
    }
}

fn read(objects: Vec<Value>) -> Manifests {
    let mut all = Manifests::default();
    for object in objects {
        all.append(Manifests::from_reader("suggestion", object.to_string().as_bytes(), "default"));
    }
    all
}

/// With the default at deny, since what only the default allows needs a grant too.
fn render(manifests: &Manifests) -> BTreeMap<String, Server> {
    let catalog = catalog_of(manifests);
    let strict = |id| {
        let server = catalog.server(id)?;
        let rules = Rules { default_allow: false, ..server.rules().clone() };
        Some((format!("{id}"), Server::new(rules, server.sessions)))
    };
    catalog.server_ids().filter_map(strict).collect()
}

/// Each server with the team and the tools that its events show.
fn servers_as_recorded(seen: &[Seen]) -> Manifests {
    let mut servers = BTreeMap::<_, (&str, BTreeMap<&str, (SideEffect, Trust)>)>::new();
    let mut in_order: Vec<_> = seen.iter().map(|(event, _)| event).filter(|event| !event.truncated).collect();
    in_order.sort_by_key(|event| event.millis());
    for event in in_order {
        let (team, tools) = servers.entry((&event.namespace, &event.server)).or_default();
        *team = &event.team_id;
        if let (Ok(effect), Ok(trust)) =
            (event.required_side_effect.parse(), event.required_trust.parse::<Trust>())
        {
            // A grant's rule can raise the recorded trust above the tool's own.
            let least = tools.get(&*event.tool_name).map_or(trust, |(_, other)| trust.min(*other));
            tools.insert(&event.tool_name, (effect, least));
        }
    }
    let objects = servers.into_iter().map(|((namespace, name), (team, tools))| {
        let tool =
            |(name, (effect, trust))| json!({"name": name, "sideEffect": effect, "requiredTrust": trust});
        let tools: Vec<_> = tools.into_iter().map(tool).collect();
        // Only a token can carry all that a recorded caller may have, such as several teams.
        let auth = json!({"mode": "oauth", "issuerURL": "https://issuer.invalid", "audience": name});
        yaml::object(Kind::Server, namespace, name, json!({"teamID": team, "tools": tools, "auth": auth}))
    });
    read(objects.collect())
}

/// `None` for a call that is allowed already. An error says why no grant could help.
fn need_of<'a>(
    event: &'a Event,
    count: u64,
    server: Option<&mut Server>,
    teams: &Teams,
    has_policy: bool,
) -> Result<Option<Need<'a>>, String> {
    use Reason::*;
    if event.truncated {
        return Err("the event was cut short, so its names are not the real ones".to_owned());
    }
    let a_grant_could_help = matches!(
        event.reason,
        NoMatchingGrant
            | ToolNotGranted
            | PromptNotGranted
            | ResourceNotGranted
            | SideEffectNotAllowed
            | ConditionFailed
            | TrustTooLow
    );
    match event.reason {
        reason if event.precedes_the_rules() => return Err(advice(reason)),
        _ if has_policy || a_grant_could_help => {}
        Allowed => return Ok(None),
        reason => return Err(advice(reason)),
    }
    let server = server.ok_or_else(|| advice(UnknownServer))?;
    let (allowed, effect, trust) = audit::rejudge(event, server, teams, Sessions::Recorded, |_, span| {
        // A call that a condition let through was allowed, whatever its arguments were.
        let allowed = span.worst.allowed || span.best.allowed && event.reason == Allowed;
        let trust = span.best.required_trust.max(span.worst.required_trust);
        (allowed, span.worst.tool.map(|tool| tool.effect), trust)
    });
    if allowed {
        return Ok(None);
    }
    if let Some(Item::Resource(uri)) = event.item()
        && uri.ends_with('*')
    {
        return Err("the URI ends in *, which a rule would take for a wildcard".to_owned());
    }
    let caller = event.caller();
    let own_team = server.rules().team.as_deref();
    let team = own_team.filter(|team| caller.acts_in(team)).or(caller.team()).map(str::to_owned);
    if let (None, Some(own)) = (&team, own_team) {
        return Err(format!("the caller sent no team ID, and a grant with none takes the server's, {own}"));
    }
    if ![&event.human_id, &event.agent_id].into_iter().chain(&team).all(|id| fits_a_header(id)) {
        return Err("a grant's subject cannot hold this caller's IDs".to_owned());
    }
    let recorded = event.required_trust.parse().ok().filter(|_| !has_policy);
    Ok(Some(Need { event, count, team, effect, trust: trust.max(recorded).unwrap_or_default() }))
}

fn obstacle(event: &Event, server: &mut Server, teams: &Teams) -> Option<String> {
    let refusal = audit::rejudge(event, server, teams, Sessions::Recorded, |_, span| {
        (!span.best.allowed).then_some(span.best.reason)
    });
    // A server known only from its events has no allowedMethods, but then the record would have said so.
    refusal.filter(|reason| *reason != Reason::MethodNotAllowed || event.reason == *reason).map(advice)
}

fn advice(reason: Reason) -> String {
    let what = match reason {
        Reason::ToolSideEffectUnknown => "declare the tool in the MCPServer",
        Reason::TrustTooLow => "the session consents to less trust than the tool needs",
        Reason::ToolDenied | Reason::PromptDenied | Reason::ResourceDenied => {
            "a deny rule outweighs every grant"
        }
        Reason::NotVisible => "its visibility shuts the caller out",
        Reason::MethodNotAllowed => "list a JSON-RPC method in policy.allowedMethods",
        Reason::InsufficientScope => "the token lacks a scope",
        Reason::UnknownServer => "the policy has no such MCPServer, or it has an error",
        Reason::RpcInspectionFailed => "the message could not be read",
        Reason::MissingSession
        | Reason::SessionNotFound
        | Reason::SessionRevoked
        | Reason::SessionExpired => "the caller needs a live session",
        other if other.status() == 401 => "the caller was not identified",
        other => other.advice(),
    };
    format!("{reason}: {what}")
}

impl Leftovers {
    fn add(&mut self, event: &Event, count: u64, why: String) {
        *self.0.entry([event.destination(), audit::who(event), event.action(), why]).or_default() += count;
    }

    fn tell(&self) {
        if self.0.is_empty() {
            return;
        }
        let mut rows = Vec::new();
        for (cells, count) in &self.0 {
            rows.push([Cell::of(count)].into_iter().chain(cells.iter().map(Cell::of)).collect());
        }
        let text =
            format!("\nNo grant can allow:\n{}", table(["CALLS", "SERVER", "CALLER", "ACTION", "WHY"], rows));
        _ = std::io::Write::write_all(&mut anstream::stderr(), text.as_bytes());
    }
}
