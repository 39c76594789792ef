//! Warns of a grant that allows nothing, or more than it seems to.

use std::collections::BTreeMap;

use toolgate_policy::{ItemKind, SideEffect};

use super::rules::{FirmDenies, NamedRule};
use crate::problem::Problems;
use crate::render::grants::principal;
use crate::types::{GrantSpec, Resource, ServerSpec, Tool, Verdict};

pub(super) fn check(
    grant: &GrantSpec,
    rules: &[NamedRule<'_>],
    server: &ServerSpec,
    problems: &mut Problems,
) {
    if principal(&grant.subject, server).is_none() {
        let denies = if grant.has_a_deny() { ", and its deny rules apply to everyone" } else { "" };
        problems.warn(
            "spec.subject",
            format_args!("is empty and the server has no teamID, so this grant matches nobody{denies}"),
        );
    }
    if let Some(shares) = grant.shares.as_ref().filter(|shares| !shares.is_in_force(server)) {
        problems.warn(
            "spec.shares",
            format_args!("the item's visibility is not {}, so this grant allows nothing", shares.visibility),
        );
    }
    let denies = FirmDenies::among(rules);
    let tools: BTreeMap<_, _> = server.tools.iter().map(|tool| (tool.name.as_str(), tool)).collect();
    // A grant's tool rules come first in `rules`, in their own order.
    for (at, rule) in rules.iter().enumerate().filter(|(_, rule)| rule.decision == Verdict::Allow) {
        if let Some(obstacle) = obstacle(grant, at, rule, &denies, &tools) {
            problems.warn(&rule.field, format_args!("this rule can never allow `{}`: {obstacle}", rule.name));
        }
    }
    let within_reach = |tool: &Tool| {
        grant.allowed_side_effects.contains(&tool.side_effect)
            && tool.required_trust.unwrap_or_default() <= grant.max_trust
    };
    let reaches_a_tool = server.tools.iter().any(within_reach);
    if grant.tool_rules.is_none()
        && grant.can_cover(ItemKind::Tool)
        && !grant.allowed_side_effects.is_empty()
        && !server.tools.is_empty()
        && !reaches_a_tool
    {
        problems.warn(
            "spec.allowedSideEffects",
            "with this maxTrust, this grant can never allow any of the server's tools",
        );
    }
    for (at, rule) in grant.resource_rules.iter().flatten().enumerate() {
        let Some(name) = &rule.name else { continue };
        let gives_its_uri = |resource: &Resource| resource.name == *name && resource.pattern().contains(':');
        if !name.contains([':', '*']) && !server.mcp_resources.iter().any(gives_its_uri) {
            problems.warn(
                format_args!("spec.resourceRules[{at}].name"),
                format_args!("`{name}` is neither a URI nor a resource declared with one"),
            );
        }
    }
    let only_denies =
        grant.verdicts(ItemKind::Tool).is_some_and(|all| !all.is_empty() && !all.contains(&Verdict::Allow));
    if server.policy.default_decision == Verdict::Allow
        && only_denies
        && grant.can_cover(ItemKind::Tool)
        && server.tools.iter().any(|tool| !within_reach(tool))
        && !grant.allowed_side_effects.is_empty()
    {
        problems.warn(
            "spec.toolRules",
            "has only denies, so the server's default allows every other tool, whatever allowedSideEffects and \
             maxTrust say; put the denies in a grant of their own",
        );
    }
    other_kinds(grant, server, problems);
}

/// What in the grant itself keeps an allow rule from ever allowing.
fn obstacle<'a>(
    grant: &GrantSpec,
    at: usize,
    rule: &NamedRule<'a>,
    denies: &FirmDenies<'a>,
    tools: &BTreeMap<&str, &Tool>,
) -> Option<String> {
    let (effect, required) = match rule.kind {
        ItemKind::Tool => {
            let tool = tools.get(rule.name)?;
            (tool.side_effect, tool.required_trust.max(grant.tool_rules.as_ref()?.get(at)?.required_trust))
        }
        _ => (SideEffect::Read, None),
    };
    let effects = &grant.allowed_side_effects;
    let required = required.unwrap_or_default();
    if denies.contradict(rule) {
        Some("another rule denies it".to_owned())
    } else if !grant.can_cover(rule.kind) {
        Some(format!("covers lacks {}", rule.kind.plural()))
    } else if !effects.contains(&effect) && !effects.is_empty() {
        Some(format!("allowedSideEffects lacks {effect}"))
    } else {
        (required > grant.max_trust)
            .then(|| format!("it needs {required} trust and maxTrust is {}", grant.max_trust))
    }
}

/// A grant that only denies some tools allows no tool, and yet every prompt and resource, which surprises people.
fn other_kinds(grant: &GrantSpec, server: &ServerSpec, problems: &mut Problems) {
    let is_open = |kind: &ItemKind| grant.verdicts(*kind).is_none() && grant.can_cover(*kind);
    let open: Vec<_> =
        [ItemKind::Prompt, ItemKind::Resource].into_iter().filter(is_open).map(ItemKind::plural).collect();
    let reads = grant.allowed_side_effects.contains(&SideEffect::Read)
        && server.policy.default_decision == Verdict::Deny;
    if grant.tool_rules.is_some() && grant.covers.is_none() && reads && !open.is_empty() {
        problems.warn(
            "spec.toolRules",
            format_args!(
                "has only denies, so allowedSideEffects allows no tool, and all {}; to allow none, remove allowedSideEffects",
                open.join(" and ")
            ),
        );
    }
}
