//! Who can call what: asks the evaluator about each subject that a server's policy names.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;
use toolgate_policy::rules::{Permit, Principal, Rules};
use toolgate_policy::teams::{Team, Teams};
use toolgate_policy::{
    Caller, Cause, Circumstances, Fact, Item, Membership, Millis, Reason, Server, ServerId, Visibility,
};
use toolgate_resources::problem::suggestion;

use crate::call::Call;
use crate::explain::Explanation;
use crate::who;

/// An agent ID that no manifest can hold, for a caller who is known only by a group or a role.
const SOMEONE: &str = "\0";

#[derive(Serialize)]
pub struct Matrix {
    pub server: ServerId,
    pub tools: Vec<String>,
    pub subjects: Vec<SubjectAccess>,
    pub notes: Vec<String>,
    /// The server, with no session required.
    #[serde(skip)]
    judged: Server,
    #[serde(skip)]
    now: Millis,
}

#[derive(Serialize)]
pub struct SubjectAccess {
    pub subject: String,
    #[serde(skip)]
    caller: Caller,
    pub tools: BTreeMap<String, Entry>,
}

#[derive(Serialize)]
pub struct Entry {
    pub access: Access,
    pub reason: Reason,
    pub by: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Access {
    No,
    Conditional,
    Yes,
}

impl Matrix {
    /// `tools` must be sorted.
    pub fn of(id: ServerId, rules: Rules, teams: &Teams, tools: Vec<String>, now: Millis) -> Self {
        let rules = rules.with_bindings_copied();
        let notes = notes(&rules, &tools).into_iter().chain(members(&rules, teams)).collect();
        // A session with full consent decides as no session does where none is required.
        let judged = Server::new(
            Rules { session_required: false, consent_by_link: false, ..rules },
            Default::default(),
        );
        Self { server: id, subjects: rows(&judged, teams, &tools, now), tools, notes, judged, now }
    }

    /// The checks behind one cell.
    pub fn why(&self, subject: &str, tool: &str) -> Option<Explanation> {
        let caller =
            with_scopes(&self.subjects.iter().find(|row| row.subject == subject)?.caller, &self.judged, tool);
        let explanation =
            Explanation::of(&self.server, Ok(&self.judged), call(&caller, tool, self.now), Vec::new());
        Some(Explanation { caller: subject.to_owned(), ..explanation })
    }
}

fn with_scopes(caller: &Caller, server: &Server, tool: &str) -> Caller {
    let rules = server.rules();
    let scopes = server.scopes_for(rules.tools.get(tool)).filter(|_| rules.auth.oauth().is_some());
    Caller { scopes: scopes.cloned().collect(), ..caller.clone() }
}

fn call<'a>(caller: &'a Caller, tool: &'a str, now: Millis) -> Call<'a> {
    let circumstances = Circumstances { now, source: Fact::Unknown, ..Circumstances::default() };
    Call::described(caller, Some(Item::Tool(tool)), None, None, circumstances)
}

fn notes(rules: &Rules, tools: &[String]) -> Vec<String> {
    let mut notes = Vec::new();
    if rules.observe {
        notes.push("policy.mode is observe, so every call is forwarded, whatever this says".to_owned());
    }
    if rules.session_required {
        notes.push("each caller also needs a live session that consents to the tool's trust".to_owned());
    }
    if let Some(oauth) = rules.auth.oauth().filter(|oauth| !oauth.scopes.is_empty()) {
        notes.push(format!("every call needs a token with {}", oauth.scopes.join(", ")));
    }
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

/// A note on each `MCPTeam` that the rules name.
fn members<'a>(rules: &'a Rules, teams: &'a Teams) -> impl Iterator<Item = String> {
    const MOST: usize = 10;
    rules.teams.iter().filter_map(|id| {
        let Team { members, issuer, .. } = teams.get(id)?;
        let mut names: Vec<_> = members.keys().take(MOST).map(ToString::to_string).collect();
        if members.len() > MOST {
            names.push(format!("and {} more", members.len() - MOST));
        }
        let names = if names.is_empty() { "nobody".to_owned() } else { names.join(", ") };
        let issuer = issuer.as_ref().map(|issuer| format!(", who count only on tokens from {issuer}"));
        Some(format!("MCPTeam/{id} lists {names}{}", issuer.unwrap_or_default()))
    })
}

fn rows(server: &Server, teams: &Teams, tools: &[String], now: Millis) -> Vec<SubjectAccess> {
    let rules = server.rules();
    let anyone = [Principal::default()];
    let mut named = BTreeSet::new();
    if rules.default_allow {
        named.insert(Principal::default());
    }
    let counts = |permit: &&Permit| permit.is_live(now) && (rules.default_allow || !permit.is_broken());
    for permit in rules.permits.iter().filter(counts) {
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
        let Some(whole) = SubjectAccess::of(principal, server, teams, tools, now) else { continue };
        // Of a subject that names one team, the part that is in the server's too would only crowd the table.
        let parts =
            audiences.iter().filter(|audience| audience.teams.is_empty() || principal.teams.is_empty());
        for part in parts.filter_map(|audience| both(principal, audience)) {
            let is_unveiled = |(part, whole): (&Entry, &Entry)| {
                whole.reason == Reason::NotVisible && part.access != Access::No
            };
            let Some(row) = SubjectAccess::of(&part, server, teams, tools, now) else { continue };
            if row.tools.values().zip(whole.tools.values()).any(is_unveiled) {
                rows.insert(row.subject.clone(), row);
            }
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
    who::keep_what_arrives(&mut caller, rules).is_empty().then_some(caller)
}

impl SubjectAccess {
    fn of(
        principal: &Principal,
        server: &Server,
        teams: &Teams,
        tools: &[String],
        now: Millis,
    ) -> Option<Self> {
        let rules = server.rules();
        let mut caller = least_caller(principal, rules)?;
        let described = who::describe(&caller);
        let subject = if described.is_empty() { "anyone".to_owned() } else { described };
        if !caller.is_identified() {
            caller.agent = Some(SOMEONE.to_owned());
        }
        let caller = teams.extend(rules, &caller, rules.auth.only_issuer()).unwrap_or(caller);
        let entry = |name: &String| {
            let caller = with_scopes(&caller, server, name);
            let span = call(&caller, name, now).judge(server);
            let access = match (span.worst.allowed, span.best.allowed) {
                (true, _) => Access::Yes,
                (false, true) => Access::Conditional,
                // It may hold at another time, or for some of those whom the subject stands for.
                _ if span.best.reason == Reason::ConditionFailed
                    && span.best.cause != Some(Cause::BrokenObject) =>
                {
                    Access::Conditional
                }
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
        Some(Self { subject, tools: tools.iter().map(entry).collect(), caller })
    }

    pub fn can(&self) -> bool {
        self.tools.values().any(|entry| entry.access != Access::No)
    }
}
