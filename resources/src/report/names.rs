//! Warns of rules whose names match less than their author probably meant, or nothing at all.

use toolgate_policy::sync::glob_matches;
use toolgate_policy::{ItemKind, uri};

use super::NOTHING;
use super::rules::NamedRule;
use crate::problem::{Problems, suggestion};
use crate::types::{ServerSpec, Verdict};

const MOST_HINTS: usize = 8;
/// Trying a pattern on every tool is slow, so only this many in one object are tried.
const MOST_PATTERNS: usize = 64;

pub(super) fn check(rules: &[NamedRule<'_>], server: &ServerSpec, problems: &mut Problems) {
    let tools = || server.tools.iter().map(|tool| tool.name.as_str());
    let prompts = || server.prompts.iter().map(|prompt| prompt.name.as_str());
    let mut patterns = 0;
    for NamedRule { name_field: field, kind, name, decision, .. } in rules {
        let is_pattern = name.contains('*');
        match (kind, decision) {
            (ItemKind::Tool, _) if *name == NOTHING || tools().any(|tool| tool == *name) => {}
            (ItemKind::Tool | ItemKind::Prompt, Verdict::Allow) if is_pattern => problems.warn(
                field,
                format_args!(
                    "`{name}` is not a pattern in an allow, where names match exactly. To allow all that fit it, \
                     name none, and give the grant or binding when: '{}'",
                    condition_for(name)
                ),
            ),
            (ItemKind::Tool, _) if is_pattern => {
                patterns += 1;
                if patterns <= MOST_PATTERNS && !tools().any(|tool| glob_matches(name, tool)) {
                    problems.warn(field, format_args!("`{name}` matches no tool that the server declares"));
                }
            }
            (ItemKind::Tool, _) => {
                let hint = suggestion(name, tools().filter(|_| problems.0.len() < MOST_HINTS));
                problems.warn(field, format_args!("the server declares no tool `{name}`{hint}"));
            }
            // Prompts need not be declared, so only a name that is close to a declared one is reported.
            (ItemKind::Prompt, _) if prompts().all(|prompt| prompt != *name) && problems.0.len() < MOST_HINTS => {
                let hint = suggestion(name, prompts());
                if !hint.is_empty() && !is_pattern {
                    problems.warn(field, format_args!("the server declares no prompt `{name}`{hint}"));
                }
            }
            (ItemKind::Resource, Verdict::Allow) => literal_uri(name, field, rules, problems),
            _ => {}
        }
    }
}

fn literal_uri(name: &str, field: &str, rules: &[NamedRule<'_>], problems: &mut Problems) {
    let literal = name.strip_suffix('*').unwrap_or(name);
    let Some((stem, _)) = literal.split_once(['*', '{']) else { return };
    if literal.contains('*') {
        problems.warn(
            field,
            format_args!("`{name}` is not a pattern: in an allow, * is a wildcard only at the end"),
        );
    }
    // A completion names the template itself, so such a rule is of use beside one for its expansions.
    let allows_expansions = |other: &NamedRule<'_>| {
        other.decision == Verdict::Allow && other.name != name && other.name.starts_with(stem)
    };
    if uri::is_template(literal) && !rules.iter().any(allows_expansions) {
        problems.warn(
            field,
            format_args!(
                "`{name}` allows only that exact text, and no URI that it expands to; write `{stem}*`"
            ),
        );
    }
}

/// The condition that holds for the names that `pattern` would match in a deny.
fn condition_for(pattern: &str) -> String {
    let quoted = |text: &str| serde_json::Value::from(text).to_string().replace('\'', "''");
    match pattern.split('*').collect::<Vec<_>>().as_slice() {
        [start, ""] => format!("tool.startsWith({})", quoted(start)),
        ["", end] => format!("tool.endsWith({})", quoted(end)),
        ["", middle, ""] => format!("tool.contains({})", quoted(middle)),
        parts => {
            let escaped =
                |c: char| if r"\.+?()|[]{}^$".contains(c) { format!("\\{c}") } else { c.to_string() };
            let parts: Vec<String> = parts.iter().map(|part| part.chars().map(escaped).collect()).collect();
            format!("tool.matches({})", quoted(&format!("^{}$", parts.join(".*"))))
        }
    }
}
