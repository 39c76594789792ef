//! Warns of a condition on an argument that the tools it is about do not have.

use std::collections::BTreeSet;

use toolgate_policy::{ItemKind, glob_matches};

use crate::condition::argument_names;
use crate::object::Spec;
use crate::problem::{Problems, suggestion};
use crate::types::{RoleAction, ServerSpec, Verdict, When};

pub(super) fn check(spec: &Spec, server: &ServerSpec, problems: &mut Problems) {
    if server.tools.iter().all(|tool| tool.arguments.is_none()) {
        return;
    }
    let mut check = |owner: String, when: &Option<When>, is_about: &dyn Fn(&str) -> bool| {
        if let Some(when) = when {
            condition(&owner, when, is_about, server, problems);
        }
    };
    match spec {
        Spec::Grant(grant) => {
            let rules = grant.tool_rules.as_deref().unwrap_or_default();
            let is_allowed = |tool: &str| {
                grant.can_cover(ItemKind::Tool)
                    && (grant.tool_rules.is_none()
                        || rules.iter().any(|rule| rule.decision == Verdict::Allow && rule.name == tool))
            };
            // Prompts have arguments too, and theirs are not declared.
            if grant.prompt_rules.iter().flatten().all(|rule| rule.decision == Verdict::Deny) {
                check("spec".to_owned(), &grant.when, &is_allowed);
            }
            for (at, rule) in rules.iter().enumerate() {
                let names = |tool: &str| {
                    rule.name == tool || rule.decision == Verdict::Deny && glob_matches(&rule.name, tool)
                };
                check(format!("spec.toolRules[{at}]"), &rule.when, &names);
            }
        }
        Spec::Policy(policy) => {
            for (at, binding) in policy.attachments().iter().enumerate() {
                let restrictions = binding.rule_restrictions.as_deref();
                let is_allowed = |tool: &str| {
                    restrictions.is_none_or(|all| {
                        all.iter().flat_map(|names| names.listed(ItemKind::Tool)).any(|name| name == tool)
                    })
                };
                if restrictions.into_iter().flatten().all(|names| names.listed(ItemKind::Prompt).is_empty()) {
                    check(format!("spec.bindings[{at}]"), &binding.when, &is_allowed);
                }
            }
            let about_calls = |actions: &[RoleAction]| {
                actions.contains(&RoleAction::CallTool) && !actions.contains(&RoleAction::GetPrompt)
            };
            for (at, deny) in policy.deny.iter().enumerate().filter(|(_, deny)| about_calls(&deny.actions)) {
                let is_denied = |tool: &str| {
                    deny.names == Default::default()
                        || deny.names.listed(ItemKind::Tool).iter().any(|name| glob_matches(name, tool))
                };
                check(format!("spec.deny[{at}]"), &deny.when, &is_denied);
            }
        }
        Spec::Server(_) | Spec::Session(_) | Spec::Role(_) | Spec::Bindings(_) | Spec::Team(_) => {}
    }
}

fn condition(
    owner: &str,
    when: &When,
    is_about: &dyn Fn(&str) -> bool,
    server: &ServerSpec,
    problems: &mut Problems,
) {
    let named = argument_names(&when.condition);
    let tools: Vec<_> =
        server.tools.iter().filter(|tool| !named.is_empty() && is_about(&tool.name)).collect();
    // If any of the tools does not declare its arguments, it may have the one that is named.
    let Some(declared) = tools.iter().map(|tool| tool.arguments.as_ref()).collect::<Option<Vec<_>>>() else {
        return;
    };
    let known: BTreeSet<_> = declared.into_iter().flatten().map(String::as_str).collect();
    let subject = match tools.as_slice() {
        [] => return,
        [only] => format!("`{}` has no", only.name),
        _ => "none of these tools has an".to_owned(),
    };
    for name in named.iter().filter(|name| !known.contains(name.as_str())) {
        let hint = suggestion(name, known.iter().copied());
        problems.warn(format_args!("{owner}.when"), format_args!("{subject} argument `{name}`{hint}"));
    }
}
