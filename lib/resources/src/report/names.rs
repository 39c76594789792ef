//! Warns of rules whose names match less than their author probably meant, or nothing at all.

use std::collections::BTreeSet;

use toolgate_policy::{ItemKind, glob_matches, uri};

use super::NOTHING;
use super::rules::NamedRule;
use crate::problem::{Problems, suggestion};
use crate::types::{ServerSpec, Verdict};

const MOST_HINTS: usize = 8;
/// policy-sync holds its store's lock while it makes a report. So in one object, patterns and undeclared prompts are
/// compared with this many names at most.
const MOST_COMPARISONS: usize = 2_000_000;

pub(super) fn check(rules: &[NamedRule<'_>], server: &ServerSpec, problems: &mut Problems) {
    if rules.is_empty() {
        return;
    }
    let tools: BTreeSet<_> = server.tools.iter().map(|tool| tool.name.as_str()).collect();
    let prompts: BTreeSet<_> = server.prompts.iter().map(|prompt| prompt.name.as_str()).collect();
    let allows = rules.iter().filter(|rule| rule.decision == Verdict::Allow);
    let allowed: BTreeSet<_> = allows.map(|rule| rule.name).collect();
    let mut budget = Budget { comparisons: 0 };
    for NamedRule { name_field: field, kind, name, decision, .. } in rules {
        let is_pattern = name.contains('*');
        match (kind, decision) {
            (ItemKind::Tool, _) if *name == NOTHING || tools.contains(name) => {}
            (ItemKind::Tool | ItemKind::Prompt, Verdict::Allow) if is_pattern => problems.warn(
                field,
                format_args!(
                    "`{name}` is not a pattern in an allow, where names match exactly. To allow all that fit it, \
                     name none, and give the grant or binding when: '{}'",
                    condition_for(name)
                ),
            ),
            (ItemKind::Tool, _) if is_pattern => {
                let is_checked = budget.spend(tools.len(), field, problems);
                if is_checked && !tools.iter().any(|tool| glob_matches(name, tool)) {
                    problems.warn(field, format_args!("`{name}` matches no tool that the server declares"));
                }
            }
            (ItemKind::Tool, _) => {
                let known = server.tools.iter().map(|tool| tool.name.as_str());
                let hint = if problems.0.len() < MOST_HINTS { suggestion(name, known) } else { String::new() };
                problems.warn(field, format_args!("the server declares no tool `{name}`{hint}"));
            }
            // Prompts need not be declared, so only a name that is close to a declared one is reported.
            (ItemKind::Prompt, _) if !is_pattern && !prompts.contains(name) => {
                let is_checked = budget.spend(prompts.len(), field, problems);
                let hint = if is_checked { suggestion(name, prompts.iter().copied()) } else { String::new() };
                if !hint.is_empty() {
                    problems.warn(field, format_args!("the server declares no prompt `{name}`{hint}"));
                }
            }
            (ItemKind::Resource, Verdict::Allow) => literal_uri(name, field, &allowed, problems),
            _ => {}
        }
    }
}

struct Budget {
    comparisons: usize,
}

impl Budget {
    /// Whether the rule may be checked. The first that may not draws a warning, so that none passes in silence.
    fn spend(&mut self, comparisons: usize, field: &str, problems: &mut Problems) -> bool {
        let had_room = self.comparisons <= MOST_COMPARISONS;
        self.comparisons = self.comparisons.saturating_add(comparisons);
        let has_room = self.comparisons <= MOST_COMPARISONS;
        if had_room && !has_room {
            problems.warn(
                field,
                "from here on, there are too many patterns and undeclared prompts to check; split this object",
            );
        }
        has_room
    }
}

/// `allowed` are the names in all the object's allow rules.
fn literal_uri(name: &str, field: &str, allowed: &BTreeSet<&str>, problems: &mut Problems) {
    let literal = name.strip_suffix('*').unwrap_or(name);
    let Some((stem, _)) = literal.split_once(['*', '{']) else { return };
    if literal.contains('*') {
        problems.warn(
            field,
            format_args!("`{name}` is not a pattern: in an allow, * is a wildcard only at the end"),
        );
    }
    // A completion names the template itself, so such a rule is of use beside one for its expansions.
    let mut under_the_stem = allowed.range(stem..).take_while(|other| other.starts_with(stem));
    if uri::is_template(literal) && !under_the_stem.any(|other| *other != name) {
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
