//! Recovers the restrictions from a spec that has an error, so that a mistake never lifts one.
//!
//! What can be read is kept as it is. A part that cannot be read stands for all that it might have said: an
//! unreadable name for every name, an unreadable subject for everyone, and an unreadable target for every server
//! of the namespace.
#![allow(clippy::indexing_slicing, reason = "indexing a JSON value gives null, and never panics")]

use serde::Deserialize;
use serde_json::Value;
use toolgate_policy::{ItemKind, Trust};

use crate::names::is_dns_name;
use crate::schema;
use crate::types::{
    Deny, GrantSpec, Kind, Names, PolicySpec, PromptRule, ResourceRule, RoleAction, ServerRef, ServerSpec,
    SessionSpec, Subject, TargetRef, ToolRule, Verdict, When,
};
use crate::validate::can_name_a_caller;

const EVERY_NAME: &str = "*";

/// The Services that lead to a closed server are closed with it.
pub fn server(spec: &Value) -> ServerSpec {
    let services = entries(&spec["services"]).iter().filter_map(text);
    ServerSpec { services: services.filter(|name| is_dns_name(name, 63)).collect(), ..ServerSpec::default() }
}

pub fn grant(spec: &Value) -> GrantSpec {
    let schema = schema::of_spec(Kind::Grant);
    // A field that is misspelt may hold rules of any kind.
    let strays = || unknown_fields(spec, schema).flat_map(entries).filter(|entry| is_like_a_rule(entry));
    let rules = |list: &str| {
        let written: Vec<_> = spec.get(list).into_iter().flat_map(entries).chain(strays()).collect();
        let rule_schema = &schema["properties"][list]["items"];
        let restrictions = written.iter().filter_map(|rule| Restriction::of(rule, rule_schema));
        (spec.get(list).is_some() || !written.is_empty()).then(|| restrictions.collect::<Vec<_>>())
    };
    let denies = |list| Some(rules(list)?.into_iter().filter(|rule| rule.decision == Verdict::Deny));
    GrantSpec {
        server_ref: server_ref(spec),
        subject: subject(spec),
        disabled: spec["disabled"] == true,
        expires_at: readable(&spec["expiresAt"]),
        tool_rules: rules("toolRules").map(|all| all.into_iter().map(Restriction::of_a_tool).collect()),
        prompt_rules: denies("promptRules").map(|all| all.map(Restriction::of_a_prompt).collect()),
        resource_rules: denies("resourceRules").map(|all| all.flat_map(Restriction::of_resources).collect()),
        ..GrantSpec::default()
    }
}

/// A rule that denies, or that raises the trust which a tool requires.
struct Restriction {
    name: Option<String>,
    uri: Option<String>,
    decision: Verdict,
    required_trust: Option<Trust>,
    when: Option<When>,
}

impl Restriction {
    /// `None` for a rule that does nothing but allow.
    fn of(rule: &Value, schema: &Value) -> Option<Self> {
        let decision = if rule["decision"] == "allow" { Verdict::Allow } else { Verdict::Deny };
        let required_trust = match rule.get("requiredTrust") {
            Some(level) => readable(level).or(Some(Trust::High)),
            None => unknown_fields(rule, schema).next().map(|_| Trust::High),
        };
        let name = text(&rule["name"]);
        let uri = text(&rule["uri"]);
        let restriction = Self { name, uri, decision, required_trust, when: readable(&rule["when"]) };
        (decision == Verdict::Deny || required_trust > Some(Trust::Low)).then_some(restriction)
    }

    fn of_a_tool(self) -> ToolRule {
        let Self { decision, required_trust, when, .. } = self;
        ToolRule { name: self.name.or(self.uri).unwrap_or(EVERY_NAME.into()), decision, required_trust, when }
    }

    fn of_a_prompt(self) -> PromptRule {
        let ToolRule { name, decision, when, .. } = self.of_a_tool();
        PromptRule { name, decision, when }
    }

    /// A rule that gives both a name and a URI denies both.
    fn of_resources(self) -> Vec<ResourceRule> {
        let rule = |uri, name| ResourceRule { uri, name, decision: Verdict::Deny, when: self.when.clone() };
        let by_uri = self.uri.clone().or_else(|| self.name.is_none().then(|| EVERY_NAME.into()));
        let by_name = self.name.clone().map(|name| rule(None, Some(name)));
        by_uri.map(|uri| rule(Some(uri), None)).into_iter().chain(by_name).collect()
    }
}

fn is_like_a_rule(value: &Value) -> bool {
    ["decision", "requiredTrust"].iter().any(|field| value.get(field).is_some())
}

pub fn session(spec: &Value) -> SessionSpec {
    let subject = Subject { authenticated: true, ..subject(spec) };
    SessionSpec { server_ref: server_ref(spec), subject, revoked: true, ..SessionSpec::default() }
}

pub fn policy(spec: &Value) -> PolicySpec {
    let schema = schema::of_spec(Kind::Policy);
    let strays =
        unknown_fields(spec, schema).flat_map(entries).filter(|entry| entry.get("actions").is_some());
    let denies = spec.get("deny").into_iter().flat_map(entries).chain(strays);
    PolicySpec {
        target_ref: TargetRef { name: server_name(&spec["targetRef"]), ..TargetRef::default() },
        bindings: None,
        deny: denies.map(|entry| deny(entry, &schema["properties"]["deny"]["items"])).collect(),
    }
}

fn deny(entry: &Value, schema: &Value) -> Deny {
    // An empty list of names denies every item of its kind.
    let list = |field: &str| {
        let names: Option<Vec<_>> = entries(entry.get(field)?).iter().map(text).collect();
        Some(names.unwrap_or_default())
    };
    let mut names = Names { tools: list("tools"), prompts: list("prompts"), resources: list("resources") };
    let mut actions: Vec<RoleAction> = readable(&entry["actions"]).unwrap_or_default();
    if actions.is_empty() {
        actions = RoleAction::ALL.into();
    }
    // Names with no action about their kind were still meant to be denied.
    for kind in ItemKind::ALL.into_iter().filter(|kind| names.of(*kind).is_some_and(|all| !all.is_empty())) {
        if actions.iter().all(|action| action.kind() != kind) {
            actions.push(RoleAction::using(kind));
        }
    }
    // A field that is misspelt may hold further names. An entry with no names covers them already.
    let strays: Vec<_> = unknown_fields(entry, schema).flat_map(entries).filter_map(text).collect();
    if names != Names::default() && !strays.is_empty() {
        for list in [&mut names.tools, &mut names.prompts, &mut names.resources] {
            if list.as_ref().is_none_or(|all| !all.is_empty()) {
                list.get_or_insert_default().extend(strays.iter().cloned());
            }
        }
    }
    Deny { actions, names, when: readable(&entry["when"]) }
}

fn server_ref(spec: &Value) -> ServerRef {
    let reference = &spec["serverRef"];
    let namespace = text(&reference["namespace"]).filter(|namespace| is_dns_name(namespace, 63));
    ServerRef { name: server_name(reference), namespace }
}

/// It is empty if it cannot be read.
fn server_name(reference: &Value) -> String {
    text(&reference["name"]).filter(|name| is_dns_name(name, 253)).unwrap_or_default()
}

/// An ID that cannot be read is left out, so the subject can only grow.
fn subject(spec: &Value) -> Subject {
    let written = &spec["subject"];
    let ids =
        ["humanID", "agentID", "teamID"].map(|id| text(&written[id]).filter(|id| can_name_a_caller(id)));
    let fields_read = ids.iter().flatten().count() + usize::from(written["authenticated"] == false);
    let is_whole = written.as_object().is_some_and(|fields| fields.len() == fields_read);
    let [human_id, agent_id, team_id] = ids;
    Subject { human_id, agent_id, team_id, authenticated: !is_whole }
}

fn unknown_fields<'a>(object: &'a Value, schema: &'a Value) -> impl Iterator<Item = &'a Value> {
    let fields = object.as_object().into_iter().flatten();
    fields.filter(|(name, _)| schema["properties"].get(name).is_none()).map(|(_, value)| value)
}

/// Anything but a list, even a null, counts as a list of one.
fn entries(value: &Value) -> &[Value] {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice)
}

fn text(value: &Value) -> Option<String> {
    value.as_str().filter(|text| !text.trim().is_empty()).map(str::to_owned)
}

fn readable<'a, T: Deserialize<'a>>(value: &'a Value) -> Option<T> {
    T::deserialize(value).ok()
}
