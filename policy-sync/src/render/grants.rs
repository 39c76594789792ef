//! Renders a grant as one permit, and a forbid for its deny rules.

use toolgate_policy::rules::{Cover, Forbid, Origin, Permit, Principal, Rule};
use toolgate_policy::{ItemKind, Trust};

use super::sorted;
use crate::object::Key;
use crate::resources::{GrantSpec, ServerSpec, Subject, Time, Verdict, When, set};

/// Empty if the subject matches nobody.
pub(super) fn render(
    key: &Key,
    grant: &GrantSpec,
    server: &ServerSpec,
    forbids: &mut Vec<Forbid>,
) -> Vec<Permit> {
    let Some(to) = principal(&grant.subject, server) else { return Vec::new() };
    let origin =
        Origin { name: (*key.name).into(), role: None, version: set(&grant.policy_version).map(Box::from) };
    let expires = grant.expires_at.map(Time::millis);
    let [tools, prompts, resources] = [ItemKind::Tool, ItemKind::Prompt, ItemKind::Resource].map(|kind| {
        let rules = rules_of(grant, server, kind);
        let with =
            |wanted| rules.iter().filter(move |(decision, _)| *decision == wanted).map(|(_, rule)| rule);
        let forbid = |only, when| Forbid {
            origin: origin.clone(),
            to: to.clone(),
            kind,
            list_only: false,
            only: Some(only),
            expires,
            when,
        };
        if !grant.disabled {
            let always: Box<[_]> = with(Verdict::Deny)
                .filter(|rule| rule.when.is_none())
                .map(|rule| rule.name.clone())
                .collect();
            forbids.extend((!always.is_empty()).then(|| forbid(always, None)));
            forbids.extend(
                with(Verdict::Deny)
                    .filter(|rule| rule.when.is_some())
                    .map(|rule| forbid([rule.name.clone()].into(), rule.when.clone())),
            );
        }
        let only = (!rules.is_empty()).then(|| sorted(with(Verdict::Allow).cloned()));
        Some(Cover { list_only: false, effects: grant.allowed_side_effects.clone().into(), only })
    });
    vec![Permit {
        origin,
        to: [to].into(),
        among: None,
        disabled: grant.disabled,
        expires,
        when: grant.when.as_ref().map(|when| when.condition.clone()),
        max_trust: grant.max_trust,
        ignore_visibility: false,
        tools,
        prompts,
        resources,
    }]
}

fn principal(subject: &Subject, server: &ServerSpec) -> Option<Principal> {
    let principal = Principal {
        human: set(&subject.human_id).map(Box::from),
        agent: set(&subject.agent_id).map(Box::from),
        teams: set(&subject.team_id).or(set(&server.team_id)).map(Box::from).into_iter().collect(),
        ..Principal::default()
    };
    (principal != Principal::default()).then_some(principal)
}

fn rules_of(grant: &GrantSpec, server: &ServerSpec, kind: ItemKind) -> Vec<(Verdict, Rule)> {
    let rule = |name: &str, trust: Option<Trust>, when: &Option<When>| Rule {
        name: name.into(),
        trust: trust.unwrap_or_default(),
        when: when.as_ref().map(|when| when.condition.clone()),
    };
    match kind {
        ItemKind::Tool => grant
            .tool_rules
            .iter()
            .map(|one| (one.decision, rule(&one.name, one.required_trust, &one.when)))
            .collect(),
        ItemKind::Prompt => {
            grant.prompt_rules.iter().map(|one| (one.decision, rule(&one.name, None, &one.when))).collect()
        }
        ItemKind::Resource => {
            let mut rules = Vec::new();
            for one in &grant.resource_rules {
                let declared =
                    server.mcp_resources.iter().filter(|resource| Some(&resource.name) == one.name.as_ref());
                let mut patterns: Vec<_> = declared.map(|resource| resource.pattern()).collect();
                patterns.extend(
                    one.name.as_deref().filter(|_| patterns.is_empty()).into_iter().chain(one.uri.as_deref()),
                );
                rules.extend(
                    patterns.into_iter().map(|pattern| (one.decision, rule(pattern, None, &one.when))),
                );
            }
            rules
        }
    }
}
