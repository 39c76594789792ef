//! `toolgate who-can`: asks the evaluator about each subject that the policy names.

use std::collections::{BTreeMap, BTreeSet};
use std::process::ExitCode;

use serde::Serialize;
use toolgate_policy::rules::{Principal, Rules};
use toolgate_policy::{
    Caller, Circumstances, Fact, Item, ItemKind, Membership, Millis, Reason, Server, ServerId, Visibility,
};
use toolgate_resources::problem::suggestion;

use crate::call::{Call, method_for};
use crate::output::{self, Cell, DOUBT, GOOD, Output, QUIET, table};
use crate::source::{Scope, ServerName, Source};
use crate::who;

const EXAMPLES: &str = "Examples:
  toolgate who-can delete_invoice -f policy.yaml
  toolgate who-can --server payments/payments";

/// An agent ID that no manifest can hold, for a caller who is known only by a group or a role.
const SOMEONE: &str = "\0";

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

#[derive(Serialize)]
struct Answer {
    server: ServerId,
    tools: Vec<String>,
    subjects: Vec<SubjectAccess>,
    notes: Vec<String>,
}

#[derive(Serialize)]
struct SubjectAccess {
    subject: String,
    tools: BTreeMap<String, Entry>,
}

#[derive(Serialize)]
struct Entry {
    access: Access,
    reason: Reason,
    by: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Access {
    No,
    Conditional,
    Yes,
}

impl WhoCan {
    pub async fn run(mut self) -> anyhow::Result<ExitCode> {
        self.tool = self.tool.or(self.tool_flag);
        let now = self.at.map_or_else(policy_sync::now, jiff::Timestamp::as_millisecond);
        let policy = self.source.load(Scope::Around(self.server.as_ref())).await?;
        let id = policy.find(self.server.as_ref())?;
        let rules = policy.server(&id)?.rules().clone();
        let tools =
            self.tool.clone().map_or_else(|| rules.tools.keys().cloned().collect(), |tool| vec![tool]);
        let notes = notes(&rules, &tools);
        // A session with full consent decides as no session does where none is required.
        let server = Server::new(Rules { session_required: false, ..rules }, Default::default());
        let mut subjects = rows(&server, &tools, now);
        let anyone_can = subjects.iter().any(SubjectAccess::can);
        // Of those who cannot call one tool, only the denied are news: they are exceptions to the others.
        let is_denied =
            |row: &SubjectAccess| row.tools.values().any(|entry| entry.reason == Reason::ToolDenied);
        subjects.retain(|row| self.tool.is_none() || row.can() || is_denied(row));
        let answer = Answer { server: id, tools, subjects, notes };
        self.output.show(&answer, |answer| answer.text(self.tool.is_some()))?;
        Ok(output::exit_code(anyone_can))
    }
}

fn notes(rules: &Rules, tools: &[String]) -> Vec<String> {
    let mut notes = Vec::new();
    if rules.observe {
        notes.push("policy.mode is observe, so every call is forwarded, whatever this says".to_owned());
    }
    if rules.session_required {
        notes.push("each caller also needs a live session that consents to the tool's trust".to_owned());
    }
    let everywhere = rules.auth.oauth().map(|oauth| &oauth.scopes).filter(|scopes| !scopes.is_empty());
    notes.extend(everywhere.map(|scopes| format!("every call needs a token with {}", scopes.join(", "))));
    for name in tools {
        match rules.tools.get(name) {
            Some(tool) if tool.scopes.is_empty() => {}
            Some(tool) => notes.push(format!("{name} needs a token with {}", tool.scopes.join(", "))),
            None => {
                let hint = suggestion(name, rules.tools.keys().map(String::as_str));
                notes.push(format!("the server declares no tool `{name}`{hint}"));
            }
        }
    }
    notes
}

fn rows(server: &Server, tools: &[String], now: Millis) -> Vec<SubjectAccess> {
    let (rules, anyone) = (server.rules(), [Principal::default()]);
    let mut named: BTreeSet<_> = anyone.iter().filter(|_| rules.default_allow).cloned().collect();
    for permit in rules.permits.iter().filter(|permit| permit.is_live(now)) {
        let among = permit.among.as_deref().unwrap_or(&anyone);
        named.extend(permit.to.iter().flat_map(|to| among.iter().filter_map(|among| both(to, among))));
    }
    // Visibility can admit just a part of a subject: those in the server's team, or the owner.
    let exposures =
        tools.iter().map(|name| rules.tools.get(name).map_or(&rules.exposure, |tool| &tool.exposure));
    let audiences: BTreeSet<_> = exposures
        .filter_map(|exposure| match exposure.visibility? {
            Visibility::Team => {
                Some(Principal { teams: [rules.team.as_deref()?.into()].into(), ..Principal::default() })
            }
            Visibility::Private => {
                Some(Principal { human: Some(exposure.owner.as_deref()?.into()), ..Principal::default() })
            }
            Visibility::Public => None,
        })
        .collect();
    let mut rows = BTreeMap::new();
    for principal in &named {
        let Some(whole) = SubjectAccess::of(principal, server, tools, now) else { continue };
        // Of a subject that names one team, the part that is in the server's too would only crowd the table.
        let parts =
            audiences.iter().filter(|audience| audience.teams.is_empty() || principal.teams.is_empty());
        for part in parts.filter_map(|audience| both(principal, audience)) {
            let is_unveiled = |(part, whole): (&Entry, &Entry)| {
                whole.reason == Reason::NotVisible && part.access != Access::No
            };
            let gains = |row: &SubjectAccess| row.tools.values().zip(whole.tools.values()).any(is_unveiled);
            rows.extend(
                SubjectAccess::of(&part, server, tools, now)
                    .filter(gains)
                    .map(|row| (row.subject.clone(), row)),
            );
        }
        rows.insert(whole.subject.clone(), whole);
    }
    rows.into_values().collect()
}

/// Those who are both, if anyone can be.
fn both(a: &Principal, b: &Principal) -> Option<Principal> {
    let one = |a: &Option<Box<str>>, b: &Option<Box<str>>| {
        (a.is_none() || b.is_none() || a == b).then(|| a.clone().or(b.clone()))
    };
    let all = |a: &[Box<str>], b: &[Box<str>]| {
        a.iter().chain(b).cloned().collect::<BTreeSet<_>>().into_iter().collect()
    };
    Some(Principal {
        human: one(&a.human, &b.human)?,
        agent: one(&a.agent, &b.agent)?,
        teams: all(&a.teams, &b.teams),
        groups: all(&a.groups, &b.groups),
        roles: all(&a.roles, &b.roles),
        team_role: one(&a.team_role, &b.team_role)?,
    })
}

/// The caller who is just what a principal asks for. `None` if no such caller can reach the server.
fn least_caller(principal: &Principal, rules: &Rules) -> Option<Caller> {
    let texts = |all: &[Box<str>]| all.iter().map(|text| text.to_string()).collect();
    let mut caller = Caller {
        human: principal.human.as_deref().map(str::to_owned),
        agent: principal.agent.as_deref().map(str::to_owned),
        teams: principal.teams.iter().map(|team| Membership::of(&**team)).collect(),
        groups: texts(&principal.groups),
        roles: texts(&principal.roles),
        claims: Fact::Unknown,
        ..Caller::default()
    };
    if let Some(role) = &principal.team_role {
        let id = rules.team.clone()?;
        caller.teams.retain(|team| team.id != id);
        caller.teams.insert(0, Membership { id, role: Some(role.to_string()) });
    }
    who::keep_what_arrives(&mut caller, &rules.auth).is_empty().then_some(caller)
}

impl SubjectAccess {
    fn of(principal: &Principal, server: &Server, tools: &[String], now: Millis) -> Option<Self> {
        let rules = server.rules();
        let mut caller = least_caller(principal, rules)?;
        let subject =
            Some(who::describe(&caller)).filter(|text| !text.is_empty()).unwrap_or("anyone".to_owned());
        if !caller.is_identified() {
            caller.agent = Some(SOMEONE.to_owned());
        }
        let entry = |name: &String| {
            if rules.auth.oauth().is_some() {
                caller.scopes = server.scopes_for(rules.tools.get(name)).cloned().collect();
            }
            let call = Call {
                caller: &caller,
                method: method_for(ItemKind::Tool),
                item: Some(Item::Tool(name)),
                arguments: Fact::Unknown,
                circumstances: Circumstances { now, source: Fact::Unknown, ..Circumstances::default() },
            };
            let span = call.judge(server);
            let access = match (span.worst.allowed, span.best.allowed) {
                (true, _) => Access::Yes,
                (false, true) => Access::Conditional,
                // It may hold at another time, or for some of those whom the subject stands for.
                _ if span.best.reason == Reason::ConditionFailed => Access::Conditional,
                _ => Access::No,
            };
            let by = if span.best.allowed && span.best.reason != Reason::Allowed {
                Some("policy.defaultDecision".to_owned())
            } else {
                span.best.by.map(who::object)
            };
            let reason = if access == Access::No { span.best.reason } else { span.worst.reason };
            (name.clone(), Entry { access, reason, by })
        };
        Some(Self { subject, tools: tools.iter().map(entry).collect() })
    }

    fn can(&self) -> bool {
        self.tools.values().any(|entry| entry.access != Access::No)
    }
}

impl Answer {
    fn text(&self, one_tool: bool) -> String {
        let access = |entry: &Entry| match entry.access {
            Access::Yes => Cell::styled(GOOD, "yes"),
            Access::Conditional => Cell::styled(DOUBT, "conditional"),
            Access::No if entry.reason == Reason::ToolDenied => Cell::styled(output::BAD, "denied"),
            Access::No => Cell::styled(QUIET, "-"),
        };
        let cells = |row: &SubjectAccess| {
            let by = row
                .tools
                .values()
                .filter(|_| one_tool)
                .map(|entry| Cell::of(entry.by.as_deref().unwrap_or_default()));
            [Cell::of(&row.subject)].into_iter().chain(row.tools.values().map(access)).chain(by).collect()
        };
        let headings = ["SUBJECT"]
            .into_iter()
            .chain(self.tools.iter().map(String::as_str))
            .chain(one_tool.then_some("BY"));
        let body = if self.subjects.is_empty() {
            "nobody\n".to_owned()
        } else {
            table(headings, self.subjects.iter().map(cells))
        };
        body + &output::notes(&self.notes)
    }
}
