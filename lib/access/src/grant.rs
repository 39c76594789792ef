//! Drafts a grant that gives what was asked for and nothing else.

use serde_json::{Value, json};
use toolgate_policy::rules::Rules;
use toolgate_policy::{Effects, Millis, ServerId, SideEffect, Trust};
use toolgate_resources::duration::time;
use toolgate_resources::problem::suggestion;
use toolgate_resources::types::Kind;
use toolgate_resources::yaml;

#[derive(Default)]
pub struct Wanted {
    pub human: Option<String>,
    pub agent: Option<String>,
    pub team: Option<String>,
    pub authenticated: bool,
    /// With none, the grant covers every tool, prompt and resource.
    pub tools: Vec<String>,
    /// Default: those of the tools, or else `read`.
    pub effects: Vec<SideEffect>,
    /// Default: the most that the tools require, or else `low`.
    pub trust: Option<Trust>,
    pub expires: Option<Millis>,
}

/// The error says what is wrong with `wanted`.
pub fn draft(id: &ServerId, rules: &Rules, name: &str, wanted: &Wanted) -> Result<Value, String> {
    let Wanted { human, agent, team, authenticated, .. } = wanted;
    if [human, agent, team].iter().any(|id| id.as_deref() == Some("")) {
        return Err("an ID is empty".to_owned());
    }
    if human.is_none() && agent.is_none() && team.is_none() && !authenticated {
        return Err("name a person, an agent or a team".to_owned());
    }
    let declared = |name: &String| {
        let hint = || suggestion(name, rules.tools.keys().map(String::as_str));
        rules.tools.get(name).ok_or_else(|| format!("the server declares no tool `{name}`{}", hint()))
    };
    let tools = wanted.tools.iter().map(declared).collect::<Result<Vec<_>, _>>()?;
    let effects: Effects = match (&*wanted.effects, &*tools) {
        ([], []) => [SideEffect::Read].into_iter().collect(),
        ([], tools) => tools.iter().map(|tool| tool.effect).collect(),
        (effects, _) => effects.iter().copied().collect(),
    };
    let trust = wanted.trust.or(tools.iter().map(|tool| tool.trust).max()).unwrap_or_default();
    let mut named = wanted.tools.iter().zip(&tools);
    if let Some((name, tool)) = named.find(|(_, tool)| !effects.contains(tool.effect) || tool.trust > trust) {
        return Err(format!("`{name}` needs the side effect {} and {} trust", tool.effect, tool.trust));
    }
    let spec = json!({
        "serverRef": {"name": id.name()},
        "subject": {"humanID": human, "agentID": agent, "teamID": team, "authenticated": authenticated.then_some(true)},
        "maxTrust": trust,
        "allowedSideEffects": effects,
        "covers": (!tools.is_empty()).then_some(["tools"]),
        "toolRules": Vec::from_iter(wanted.tools.iter().map(|name| json!({"name": name, "decision": "allow"}))),
        "expiresAt": wanted.expires.map(time),
    });
    yaml::checked(yaml::object(Kind::Grant, id.namespace(), name, spec))
}

/// What will keep the grant from doing as it seems to.
pub fn cautions(rules: &Rules, wanted: &Wanted) -> Vec<String> {
    let mut notes = Vec::new();
    let team = wanted.team.as_ref().or(rules.team.as_ref().filter(|_| !wanted.authenticated));
    if let Some(team) = team.filter(|_| wanted.team.is_none()) {
        notes.push(format!("it applies only to callers in the server's team, {team}"));
    }
    let exposures =
        wanted.tools.iter().filter_map(|name| Some((format!("`{name}`"), &rules.tools.get(name)?.exposure)));
    let of_server = wanted.tools.is_empty().then(|| ("the server".to_owned(), &rules.exposure));
    for (item, exposure) in exposures.chain(of_server) {
        let audience = match exposure.visibility {
            Some(toolgate_policy::Visibility::Private) if wanted.human != exposure.owner => "its owner",
            Some(toolgate_policy::Visibility::Team) if team != rules.team.as_ref() => "the server's team",
            _ => continue,
        };
        notes.push(format!(
            "{item} is visible only to {audience}, so nobody else can use it until its visibility is public"
        ));
    }
    if rules.default_allow {
        notes.push("the server allows by default whatever no grant covers".to_owned());
    }
    notes
}
