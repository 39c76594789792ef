//! The allow and deny rules of a grant or an authorization policy in one form, so that each check on rules is
//! written once.

use std::collections::BTreeSet;

use toolgate_policy::ItemKind;

use crate::object::Spec;
use crate::types::{GrantSpec, PolicySpec, ServerSpec, Verdict, When};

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

/// The exact names that an object denies with no condition.
pub(super) struct FirmDenies<'a>(BTreeSet<(&'static str, &'a str)>);

impl<'a> FirmDenies<'a> {
    pub fn among(rules: &[NamedRule<'a>]) -> Self {
        let firm = rules.iter().filter(|rule| rule.decision == Verdict::Deny && rule.when.is_none());
        Self(firm.map(|rule| (plural(rule.kind), rule.name)).collect())
    }

    pub fn contradict(&self, rule: &NamedRule<'a>) -> bool {
        self.0.contains(&(plural(rule.kind), rule.name))
    }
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
        Spec::Grant(grant) => of_grant(grant, server).collect(),
        Spec::Policy(policy) => of_policy(policy).collect(),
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
    let mut denied = BTreeSet::new();
    let resources = grant.resource_rules.iter().flatten().enumerate().flat_map(move |(at, one)| {
        let key = if one.uri.is_some() { "uri" } else { "name" };
        let mut patterns = one.patterns(server);
        // Each deny may stand for all the server's resources. One that repeats another adds nothing to a report.
        patterns.retain(|pattern| {
            one.decision == Verdict::Allow || denied.insert((*pattern, one.when.is_some()))
        });
        patterns.into_iter().map(move |pattern| {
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
