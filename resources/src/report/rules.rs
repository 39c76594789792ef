//! The allow and deny rules of a grant or an authorization policy in one form, so that each check on rules is
//! written once.

use toolgate_policy::ItemKind;

use crate::object::Spec;
use crate::types::{GrantSpec, PolicySpec, ServerSpec, Verdict, When};

/// policy-sync holds its store's lock while it makes a report, so the search for warnings in one object is
/// limited.
const MOST_RULES: usize = 2048;

/// One name or URI pattern that an object allows or denies.
pub(super) struct NamedRule<'a> {
    /// The rule, or the list entry that holds the name.
    pub field: String,
    /// Where the name itself is written.
    pub name_field: String,
    pub kind: ItemKind,
    pub name: &'a str,
    pub decision: Verdict,
    /// A grant's rule has a condition of its own. In a policy, the condition belongs to the whole entry.
    pub when: Option<&'a When>,
}

/// `tools`, `prompts` or `resources`.
pub(super) fn plural(kind: ItemKind) -> &'static str {
    match kind {
        ItemKind::Tool => "tools",
        ItemKind::Prompt => "prompts",
        ItemKind::Resource => "resources",
    }
}

pub(super) fn of<'a>(spec: &'a Spec, server: &'a ServerSpec) -> Vec<NamedRule<'a>> {
    match spec {
        Spec::Grant(grant) => of_grant(grant, server).take(MOST_RULES).collect(),
        Spec::Policy(policy) => of_policy(policy).take(MOST_RULES).collect(),
        _ => Vec::new(),
    }
}

fn of_grant<'a>(grant: &'a GrantSpec, server: &'a ServerSpec) -> impl Iterator<Item = NamedRule<'a>> {
    let rule = |field: String, key: &str, kind, name, decision, when: &'a Option<When>| NamedRule {
        name_field: format!("{field}.{key}"),
        field,
        kind,
        name,
        decision,
        when: when.as_ref(),
    };
    let tools = grant.tool_rules.iter().flatten().enumerate().map(move |(at, one)| {
        rule(format!("spec.toolRules[{at}]"), "name", ItemKind::Tool, &*one.name, one.decision, &one.when)
    });
    let prompts = grant.prompt_rules.iter().flatten().enumerate().map(move |(at, one)| {
        rule(format!("spec.promptRules[{at}]"), "name", ItemKind::Prompt, &*one.name, one.decision, &one.when)
    });
    let resources = grant.resource_rules.iter().flatten().enumerate().flat_map(move |(at, one)| {
        let key = if one.uri.is_some() { "uri" } else { "name" };
        one.patterns(server).into_iter().map(move |pattern| {
            rule(
                format!("spec.resourceRules[{at}]"),
                key,
                ItemKind::Resource,
                pattern,
                one.decision,
                &one.when,
            )
        })
    });
    tools.chain(prompts).chain(resources)
}

fn of_policy(policy: &PolicySpec) -> impl Iterator<Item = NamedRule<'_>> {
    let allows = policy.attachments().iter().enumerate().flat_map(|(at, binding)| {
        let restrictions = binding.rule_restrictions.iter().flatten().enumerate();
        restrictions.map(move |(position, names)| {
            (format!("spec.bindings[{at}].ruleRestrictions[{position}]"), names, Verdict::Allow)
        })
    });
    let denies = policy
        .deny
        .iter()
        .enumerate()
        .map(|(at, deny)| (format!("spec.deny[{at}]"), &deny.names, Verdict::Deny));
    allows.chain(denies).flat_map(|(entry, names, decision)| {
        let all = ItemKind::ALL
            .into_iter()
            .flat_map(|kind| names.listed(kind).iter().enumerate().map(move |one| (kind, one)));
        all.map(move |(kind, (at, name))| {
            let field = format!("{entry}.{}[{at}]", plural(kind));
            NamedRule { name_field: field.clone(), field, kind, name, decision, when: None }
        })
    })
}
