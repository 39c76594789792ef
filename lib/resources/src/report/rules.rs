//! The allow and deny rules of a grant or an authorization policy in one form, so that each check on rules is
//! written once.

use std::collections::BTreeSet;

use toolgate_policy::ItemKind;

use crate::object::Spec;
use crate::types::{GrantSpec, Names, PolicySpec, ServerSpec, Verdict, When};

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
pub(super) struct FirmDenies<'a>(BTreeSet<(ItemKind, &'a str)>);

impl<'a> FirmDenies<'a> {
    pub fn among(rules: &[NamedRule<'a>]) -> Self {
        let firm = rules.iter().filter(|rule| rule.decision == Verdict::Deny && rule.when.is_none());
        Self(firm.map(|rule| (rule.kind, rule.name)).collect())
    }

    pub fn contradict(&self, rule: &NamedRule<'a>) -> bool {
        self.0.contains(&(rule.kind, rule.name))
    }
}

pub(super) fn of<'a>(spec: &'a Spec, server: &'a ServerSpec) -> Vec<NamedRule<'a>> {
    match spec {
        Spec::Grant(grant) => of_grant(grant, server),
        Spec::Policy(policy) => of_policy(policy),
        Spec::Server(_) | Spec::Session(_) | Spec::Role(_) | Spec::Bindings(_) | Spec::Team(_) => Vec::new(),
    }
}

fn of_grant<'a>(grant: &'a GrantSpec, server: &'a ServerSpec) -> Vec<NamedRule<'a>> {
    let mut all = Vec::new();
    let mut add = |field: String, key: &str, kind, name: &'a str, decision, when: &'a Option<When>| {
        let name_field = format!("{field}.{key}");
        all.push(NamedRule { field, name_field, kind, name, decision, when: when.as_ref() });
    };
    for (at, one) in grant.tool_rules.iter().flatten().enumerate() {
        add(format!("spec.toolRules[{at}]"), "name", ItemKind::Tool, &one.name, one.decision, &one.when);
    }
    for (at, one) in grant.prompt_rules.iter().flatten().enumerate() {
        add(format!("spec.promptRules[{at}]"), "name", ItemKind::Prompt, &one.name, one.decision, &one.when);
    }
    let mut denied = BTreeSet::new();
    for (at, one) in grant.resource_rules.iter().flatten().enumerate() {
        let key = if one.uri.is_some() { "uri" } else { "name" };
        for pattern in one.patterns(server) {
            // Each deny may stand for all the server's resources. One that repeats another adds nothing to a report.
            if one.decision == Verdict::Allow || denied.insert((pattern, one.when.is_some())) {
                let field = format!("spec.resourceRules[{at}]");
                add(field, key, ItemKind::Resource, pattern, one.decision, &one.when);
            }
        }
    }
    all
}

fn of_policy<'a>(policy: &'a PolicySpec) -> Vec<NamedRule<'a>> {
    let mut all = Vec::new();
    let mut add = |entry: String, names: &'a Names, decision| {
        for kind in ItemKind::ALL {
            for (at, name) in names.listed(kind).iter().enumerate() {
                let field = format!("{entry}.{}[{at}]", kind.plural());
                all.push(NamedRule { name_field: field.clone(), field, kind, name, decision, when: None });
            }
        }
    };
    for (at, binding) in policy.attachments().iter().enumerate() {
        for (position, names) in binding.rule_restrictions.iter().flatten().enumerate() {
            add(format!("spec.bindings[{at}].ruleRestrictions[{position}]"), names, Verdict::Allow);
        }
    }
    for (at, deny) in policy.deny.iter().enumerate() {
        add(format!("spec.deny[{at}]"), &deny.names, Verdict::Deny);
    }
    all
}
