//! Renders a grant as one permit, and a forbid for its deny rules.

use std::sync::Arc;

use toolgate_policy::condition::{Condition, Expr};
use toolgate_policy::rules::{Cover, Forbid, Origin, Permit, Principal, Rule};
use toolgate_policy::{ItemKind, Trust};

use super::builder::{MAX_RULES_BYTES, RulesBuilder, SizeLimit};
use super::{Closed, sorted};
use crate::object::Object;
use crate::types::{GrantSpec, ServerSpec, Subject, Time, Verdict, When, set};

pub(super) fn render(
    object: &Object,
    grant: &GrantSpec,
    server: &ServerSpec,
    builder: &mut RulesBuilder,
) -> Result<(), Closed> {
    let Some(to) = principal(&grant.subject, server) else { return Ok(()) };
    let origin = Origin {
        name: (*object.key.name).into(),
        role: None,
        version: set(&grant.policy_version).map(Box::from),
    };
    let expires = grant.expires_at.map(Time::millis);
    let mut cover = |kind| {
        let rules = rules_of(grant, server, kind)?;
        let with =
            |wanted| rules.iter().filter(move |(decision, _)| *decision == wanted).map(|(_, rule)| rule);
        let (conditional, always): (Vec<_>, Vec<_>) =
            with(Verdict::Deny).filter(|_| !grant.disabled).partition(|rule| rule.when.is_some());
        for denied in [always.as_slice()].into_iter().chain(conditional.chunks(1)) {
            let Some(Rule { when, .. }) = denied.first() else { continue };
            let only = Some(denied.iter().map(|rule| rule.name.clone()).collect());
            builder.forbid(Forbid {
                origin: origin.clone(),
                to: to.clone(),
                kind,
                list_only: false,
                only,
                expires,
                when: when.clone(),
            })?;
        }
        let only = (!rules.is_empty()).then(|| sorted(with(Verdict::Allow).cloned()));
        let cover = Cover { list_only: false, effects: grant.allowed_side_effects.clone().into(), only };
        Ok(grant.can_cover(kind).then_some(cover))
    };
    let permit = Permit {
        tools: cover(ItemKind::Tool)?.map(|tools| within_the_share(tools, grant, server)),
        prompts: cover(ItemKind::Prompt)?,
        resources: cover(ItemKind::Resource)?,
        origin,
        to: [to].into(),
        among: None,
        disabled: grant.disabled,
        expires,
        when: grant.when.as_ref().map(|when| when.condition.clone()),
        max_trust: grant.max_trust,
        ignore_visibility: false,
    };
    let requirements = trust_requirements(&permit).filter(|_| object.is_sound());
    let is_in_force = grant.shares.as_ref().is_none_or(|shares| shares.is_in_force(server));
    builder.permit(permit, object.is_sound() && is_in_force)?;
    requirements.map_or(Ok(()), |requirements| builder.permit(requirements, true))
}

/// A tool with a visibility of its own is shared apart from its server, with limits of its own.
fn within_the_share(tools: Cover, grant: &GrantSpec, server: &ServerSpec) -> Cover {
    let shares_the_server = grant.shares.as_ref().is_some_and(|shares| shares.tool.is_none());
    if !shares_the_server || tools.only.is_some() {
        return tools;
    }
    let inheriting = server.tools.iter().filter(|tool| tool.details.visibility.is_none());
    Cover {
        only: Some(sorted(
            inheriting.map(|tool| Rule { name: tool.name.as_str().into(), ..Rule::default() }),
        )),
        ..tools
    }
}

/// A rule that applies also raises the trust that its tool requires, whichever permit allows the call. A rule under
/// a condition that no longer compiles never applies, so this permit keeps its requirement in force. It gives only
/// the lowest trust, which is too little for each of its rules, so it allows nothing itself.
fn trust_requirements(permit: &Permit) -> Option<Permit> {
    let is_broken =
        |when: &Option<Arc<Condition>>| when.as_ref().is_some_and(|when| when.expr == Expr::Broken);
    let working = |when: &Option<Arc<Condition>>| when.clone().filter(|_| !is_broken(when));
    let tools = permit.tools.as_ref()?;
    let rules = tools.only.iter().flatten();
    let lost =
        rules.filter(|rule| rule.trust > Trust::Low && (is_broken(&permit.when) || is_broken(&rule.when)));
    let only: Box<[_]> = lost.map(|rule| Rule { when: working(&rule.when), ..rule.clone() }).collect();
    (!only.is_empty()).then(|| Permit {
        when: working(&permit.when),
        max_trust: Trust::Low,
        tools: Some(Cover { only: Some(only), ..tools.clone() }),
        prompts: None,
        resources: None,
        ..permit.clone()
    })
}

/// `None` for a subject that matches nobody.
pub(crate) fn principal(subject: &Subject, server: &ServerSpec) -> Option<Principal> {
    let default_team = set(&server.team_id).filter(|_| !subject.authenticated);
    let principal = Principal {
        human: set(&subject.human_id).map(Box::from),
        agent: set(&subject.agent_id).map(Box::from),
        teams: set(&subject.team_id).or(default_team).map(Box::from).into_iter().collect(),
        ..Principal::default()
    };
    (subject.authenticated || principal != Principal::default()).then_some(principal)
}

fn rules_of(grant: &GrantSpec, server: &ServerSpec, kind: ItemKind) -> Result<Vec<(Verdict, Rule)>, Closed> {
    let rule = |name: &str, trust: Option<Trust>, when: &Option<When>| Rule {
        name: name.into(),
        trust: trust.unwrap_or_default(),
        when: when.as_ref().map(|when| when.condition.clone()),
    };
    Ok(match kind {
        ItemKind::Tool => grant
            .tool_rules
            .iter()
            .map(|one| (one.decision, rule(&one.name, one.required_trust, &one.when)))
            .collect(),
        ItemKind::Prompt => {
            grant.prompt_rules.iter().map(|one| (one.decision, rule(&one.name, None, &one.when))).collect()
        }
        ItemKind::Resource => {
            // A name may stand for many declared resources.
            let (mut rules, mut limit) = (Vec::new(), SizeLimit(MAX_RULES_BYTES));
            for one in &grant.resource_rules {
                let patterns = one.patterns(server);
                limit.take(&patterns)?;
                rules.extend(
                    patterns.into_iter().map(|pattern| (one.decision, rule(pattern, None, &one.when))),
                );
            }
            rules
        }
    })
}
