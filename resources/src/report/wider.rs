//! Notes each restriction that covers more than it did in version 0.1.0. `docs/reference/changes.md` lists them.

use toolgate_policy::{ItemKind, Trust, Visibility, uri};

use super::rules::NamedRule;
use crate::object::Spec;
use crate::problem::Problems;
use crate::types::{AuthMode, ServerSpec, Verdict, When};

const SINCE: &str = "wider than in 0.1.0";

pub(super) fn of_rules(spec: &Spec, rules: &[NamedRule<'_>], server: &ServerSpec, problems: &mut Problems) {
    let denies = || rules.iter().filter(|rule| rule.decision == Verdict::Deny);
    for NamedRule { name_field, kind, name, .. } in denies() {
        let change = match kind {
            ItemKind::Resource
                if server
                    .mcp_resources
                    .iter()
                    .any(|one| one.pattern() != *name && one.is_denied_by_name(name)) =>
            {
                Some(format!("`{name}` covers the declared resources that have such a name"))
            }
            ItemKind::Resource => of_uri(name),
            _ => name.contains('*').then(|| format!("the * in `{name}` is a wildcard")),
        };
        change.into_iter().for_each(|change| problems.note(name_field, format_args!("{SINCE}: {change}")));
    }
    let tool_rules = if let Spec::Grant(grant) = spec { grant.tool_rules.as_slice() } else { &[] };
    for (at, rule) in tool_rules.iter().enumerate().filter(|(_, rule)| rule.decision == Verdict::Allow) {
        if rule.when.is_some() && rule.required_trust > Some(Trust::Low) {
            problems.note(
                format_args!("spec.toolRules[{at}].requiredTrust"),
                format_args!("{SINCE}: it also counts when the condition cannot be evaluated"),
            );
        }
    }
    let mut conditions: Vec<(String, &When)> =
        denies().filter_map(|rule| Some((rule.field.clone(), rule.when?))).collect();
    if let Spec::Policy(policy) = spec {
        let entries = policy.deny.iter().enumerate();
        conditions
            .extend(entries.filter_map(|(at, deny)| Some((format!("spec.deny[{at}]"), deny.when.as_ref()?))));
    }
    conditions.dedup_by(|a, b| a.0 == b.0);
    for (field, when) in conditions.into_iter().filter(|_| server.auth.mode == AuthMode::OAuth) {
        let source = &when.condition.source;
        if source.contains("caller")
            && ["groups", "roles", "team", "scopes", "claims"].iter().any(|fact| source.contains(fact))
        {
            problems.note(
                format_args!("{field}.when"),
                format_args!("{SINCE}: this deny also applies if the token leaves the claim unknown"),
            );
        }
    }
}

pub(super) fn of_server(server: &ServerSpec, problems: &mut Problems) {
    let tools = server.tools.iter().enumerate().map(|(at, tool)| ("tools", at, &tool.name, &tool.details));
    let prompts = server.prompts.iter().enumerate().map(|(at, one)| ("prompts", at, &one.name, &one.details));
    for (list, at, name, details) in tools.chain(prompts) {
        if name.contains('*') && details.visibility.is_some_and(|to| to != Visibility::Public) {
            problems.note(
                format_args!("spec.{list}[{at}].visibility"),
                format_args!("{SINCE}: the * in `{name}` is a wildcard"),
            );
        }
    }
    for (at, resource) in server.mcp_resources.iter().enumerate() {
        let is_guarded = resource.details.visibility.is_some_and(|to| to != Visibility::Public);
        if let Some(change) = of_uri(resource.pattern()).filter(|_| is_guarded) {
            problems
                .note(format_args!("spec.mcpResources[{at}].visibility"), format_args!("{SINCE}: {change}"));
        }
    }
}

fn of_uri(pattern: &str) -> Option<String> {
    let literal = pattern.strip_suffix('*').unwrap_or(pattern);
    Some(match pattern.strip_suffix("/*") {
        _ if uri::is_template(pattern) => format!("`{pattern}` covers every URI that it expands to"),
        _ if literal.contains('*') => format!("each * in `{pattern}` is a wildcard"),
        Some(folder) if !folder.ends_with('/') => {
            format!("`{pattern}` also covers `{folder}`, and more spellings of the host")
        }
        _ if pattern.contains(":/") => format!("`{pattern}` covers more spellings of the host"),
        _ => return None,
    })
}
