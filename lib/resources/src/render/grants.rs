//! Renders a grant as one permit, and forbids for its deny rules.

use toolgate_policy::closure::MAX_RULES_BYTES;
use toolgate_policy::rules::{Cover, Forbid, Origin, Permit, Principal, Rule};
use toolgate_policy::{Effects, ItemKind, Trust, glob_matches};

use super::builder::{RulesBuilder, SizeLimit, holding_back};
use super::denied_names::meant_by;
use super::{Closed, rules_naming, sorted};
use crate::auth::key_sources;
use crate::condition;
use crate::object::Object;
use crate::types::{GrantSpec, ServerSpec, Subject, Time, Verdict, When, non_empty};

pub(super) fn render(
    object: &Object,
    grant: &GrantSpec,
    server: &ServerSpec,
    builder: &mut RulesBuilder,
) -> Result<(), Closed> {
    // A subject that is empty on a server with no team allows nobody, but a deny must not miss for that.
    let restricted = restricted(&grant.subject, server).unwrap_or_default();
    let origin = Origin {
        name: (*object.key.name).into(),
        role: None,
        version: non_empty(&grant.policy_version).map(Box::from),
    };
    let expires = grant.expires_at.map(Time::millis);
    let allows_by_default = builder.rules.default_allow;
    let mut cover = |kind| {
        let rules = rules_of(grant, server, kind)?;
        let with =
            |wanted| rules.iter().filter(move |(decision, _)| *decision == wanted).map(|(_, rule)| rule);
        let (conditional, always): (Vec<_>, Vec<_>) =
            with(Verdict::Deny).filter(|_| !grant.disabled).partition(|rule| rule.when.is_some());
        for denied in [always.as_slice()].into_iter().chain(conditional.chunks(1)) {
            let Some(Rule { when, .. }) = denied.first() else { continue };
            builder.forbid(Forbid {
                origin: origin.clone(),
                to: restricted.clone(),
                kind,
                list_only: false,
                only: Some(denied.iter().flat_map(|rule| meant_by(&rule.name, kind)).collect()),
                expires,
                // A broken condition always applies too, and lets the refusal say that the grant has an error.
                when: when.clone().or_else(|| (!object.is_sound()).then(condition::broken)),
            })?;
        }
        let only = grant.verdicts(kind).map(|_| sorted(with(Verdict::Allow).cloned()));
        let cover = Cover { list_only: false, effects: grant.allowed_side_effects.clone().into(), only };
        // Where the server allows by default, a kind that is left uncovered would escape the grant's limits.
        let is_covered = grant.can_cover(kind) || allows_by_default && grant.covers.is_none();
        Ok(is_covered.then_some(cover))
    };
    let mut permit = Permit {
        tools: cover(ItemKind::Tool)?.map(|tools| within_the_share(tools, grant, server)),
        prompts: cover(ItemKind::Prompt)?,
        resources: cover(ItemKind::Resource)?,
        origin,
        to: principal(&grant.subject, server).into_iter().collect(),
        disabled: grant.disabled,
        expires,
        when: grant.when.as_ref().map(|when| when.condition.clone()),
        max_trust: grant.max_trust,
        ..Permit::default()
    };
    if permit.to.is_empty() {
        return Ok(());
    }
    if !object.is_sound() {
        let held =
            Permit { disabled: grant.disabled, expires, ..holding_back(permit.origin, [restricted].into()) };
        builder.permit(held.clone(), false)?;
        let Some(tools) = trust_requirements(grant, server)? else { return Ok(()) };
        return builder.permit(Permit { tools: Some(tools), prompts: None, resources: None, ..held }, true);
    }
    if allows_by_default {
        refuse_what_is_emptied(&mut permit, grant);
    }
    builder.permit(permit, grant.shares.as_ref().is_none_or(|shares| shares.is_in_force(server)))
}

/// An empty list allows nothing. On a server that allows by default, that takes a cover which fits every item and
/// allows no side effect.
fn refuse_what_is_emptied(permit: &mut Permit, grant: &GrantSpec) {
    // With no side effects either, an empty `covers` marks a grant that is there only to deny or to connect.
    let covers_nothing =
        grant.covers.as_ref().is_some_and(Vec::is_empty) && !grant.allowed_side_effects.is_empty();
    for (kind, cover) in
        ItemKind::ALL.into_iter().zip([&mut permit.tools, &mut permit.prompts, &mut permit.resources])
    {
        if covers_nothing || grant.verdicts(kind).is_some_and(|all| all.is_empty()) {
            *cover = Some(Cover { list_only: false, effects: Effects::default(), only: None });
        }
    }
}

/// A tool with a visibility of its own is shared apart from its server, with limits of its own.
fn within_the_share(tools: Cover, grant: &GrantSpec, server: &ServerSpec) -> Cover {
    let shares_the_server = grant.shares.as_ref().is_some_and(|shares| shares.tool.is_none());
    if !shares_the_server || tools.only.is_some() {
        return tools;
    }
    let inheriting = server.tools.iter().filter(|tool| tool.details.visibility.is_none());
    Cover { only: Some(rules_naming(inheriting.map(|tool| &tool.name))), ..tools }
}

/// A rule raises the trust that its tool requires, whichever permit allows the call. These are the rules that go
/// on doing so while their grant has an error. A name that could not be read is a `*`, and stands for every tool.
fn trust_requirements(grant: &GrantSpec, server: &ServerSpec) -> Result<Option<Cover>, Closed> {
    let mut only = Vec::new();
    let mut limit = SizeLimit(MAX_RULES_BYTES);
    for (decision, rule) in rules_of(grant, server, ItemKind::Tool)? {
        if decision == Verdict::Deny || rule.trust == Trust::Low {
            continue;
        }
        for tool in server.tools.iter().filter(|tool| glob_matches(&rule.name, &tool.name)) {
            let rule = Rule { name: tool.name.as_str().into(), ..rule.clone() };
            limit.take(&rule)?;
            only.push(rule);
        }
    }
    if only.is_empty() {
        return Ok(None);
    }
    Ok(Some(Cover { list_only: false, effects: Effects::ALL, only: Some(sorted(only.into_iter())) }))
}

/// Whom the grant's denies are for. A person or an agent cannot leave them behind by coming with another team, so
/// the server's team is taken only by a subject that names nobody.
fn restricted(subject: &Subject, server: &ServerSpec) -> Option<Principal> {
    let names_someone = subject.human_id.is_some() || subject.agent_id.is_some();
    // The first issuer's IDs arrive with no issuer before them, and so do all that the issuers share.
    let issuers = key_sources(&server.auth);
    let plain_issuers = issuers.iter().take(if server.auth.shared_subjects { issuers.len() } else { 1 });
    let plain = |id: &Option<String>| {
        let id = id.as_deref()?;
        let own = plain_issuers.clone().find_map(|source| id.strip_prefix(&source.issuer)?.strip_prefix('#'));
        Some(own.unwrap_or(id).to_owned())
    };
    let subject = Subject {
        human_id: plain(&subject.human_id),
        agent_id: plain(&subject.agent_id),
        team_id: plain(&subject.team_id),
        authenticated: subject.authenticated || names_someone,
    };
    principal(&subject, server)
}

/// `None` for a subject that matches nobody.
pub(crate) fn principal(subject: &Subject, server: &ServerSpec) -> Option<Principal> {
    let default_team = non_empty(&server.team_id).filter(|_| !subject.authenticated);
    let principal = Principal {
        human: non_empty(&subject.human_id).map(Box::from),
        agent: non_empty(&subject.agent_id).map(Box::from),
        teams: non_empty(&subject.team_id).or(default_team).map(Box::from).into_iter().collect(),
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
    let mut rules = Vec::new();
    match kind {
        ItemKind::Tool => {
            for one in grant.tool_rules.iter().flatten() {
                rules.push((one.decision, rule(&one.name, one.required_trust, &one.when)));
            }
        }
        ItemKind::Prompt => {
            for one in grant.prompt_rules.iter().flatten() {
                rules.push((one.decision, rule(&one.name, None, &one.when)));
            }
        }
        ItemKind::Resource => {
            // A name may stand for many declared resources.
            let mut limit = SizeLimit(MAX_RULES_BYTES);
            for one in grant.resource_rules.iter().flatten() {
                let patterns = one.patterns(server);
                limit.take(&patterns)?;
                for pattern in patterns {
                    rules.push((one.decision, rule(pattern, None, &one.when)));
                }
            }
        }
    }
    Ok(rules)
}
