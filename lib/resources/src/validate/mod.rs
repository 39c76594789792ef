//! The errors and warnings that can be found in one object alone. Those that depend on other objects are in
//! `report`.

mod server;

use std::collections::BTreeSet;
use std::fmt::Display;

pub use server::server;
use toolgate_policy::{ItemKind, Sha256};

use crate::condition::CompileError;
use crate::names::is_dns_name;
use crate::problem::{ProblemKind, Problems, nearest, suggestion};
use crate::types::{
    ClusterHolding, GrantSpec, Holders, IGNORE_VISIBILITY, MCP_RUNTIME_GROUP, Names, PolicySpec, RoleAction,
    RoleSpec, ServerRef, SessionSpec, Subject, TOOLHIVE_GROUP, TargetKind, TeamRole, TeamSpec, Verdict, When,
    non_empty,
};

/// The most bytes in an ID. The limit keeps one session from making its shard very large.
const MAX_ID: usize = 1024;

pub fn grant(spec: &GrantSpec, problems: &mut Problems) {
    server_ref(&spec.server_ref, problems);
    subject(&spec.subject, spec.has_a_deny(), problems);
    condition(&spec.when, "spec", problems);
    for (at, rule) in spec.tool_rules.iter().flatten().enumerate() {
        condition(&rule.when, format_args!("spec.toolRules[{at}]"), problems);
    }
    for (at, rule) in spec.prompt_rules.iter().flatten().enumerate() {
        condition(&rule.when, format_args!("spec.promptRules[{at}]"), problems);
    }
    for (at, rule) in spec.resource_rules.iter().flatten().enumerate() {
        let field = format!("spec.resourceRules[{at}]");
        condition(&rule.when, &field, problems);
        if rule.uri.is_some() == rule.name.is_some() {
            problems.error(&field, "give either uri or name");
        }
    }
    for (kind, list) in ItemKind::ALL.into_iter().zip(["toolRules", "promptRules", "resourceRules"]) {
        if spec.verdicts(kind).is_some_and(|all| all.is_empty()) {
            problems.warn(
                format_args!("spec.{list}"),
                "is empty, so it allows nothing; to allow all of this kind, remove it",
            );
        }
    }
    let verdicts = spec.all_verdicts();
    let only_denies = !verdicts.is_empty() && !verdicts.contains(&Verdict::Allow);
    let only_connects = spec.covers.as_ref().is_some_and(Vec::is_empty);
    if spec.allowed_side_effects.is_empty() && !only_denies && !only_connects {
        problems.warn("spec.allowedSideEffects", "is empty, so this grant can never allow anything");
    }
}

pub fn session(spec: &SessionSpec, problems: &mut Problems) {
    server_ref(&spec.server_ref, problems);
    subject(&spec.subject, false, problems);
    hash(&spec.key_hash, "spec.keyHash", problems);
    if spec.upstream_token_secret_ref.is_some() {
        problems.warn(
            "spec.upstreamTokenSecretRef",
            "has no effect: toolgate reads no Secrets and adds no token",
        );
    }
}

pub fn team(spec: &TeamSpec, problems: &mut Problems) {
    let mut seen = BTreeSet::new();
    for (at, member) in spec.members.iter().enumerate() {
        let field = format_args!("spec.members[{at}].humanID");
        human(&Some(member.human_id.clone()), field, problems);
        if !seen.insert(&member.human_id) {
            problems.error(field, format_args!("`{}` is listed twice", member.human_id));
        }
    }
    if !spec.members.is_empty() && spec.members.iter().all(|member| member.role != TeamRole::Owner) {
        problems.note("spec.members", "none is an owner, so only admins can manage this team in the portal");
    }
    for (at, _) in spec.namespaces.iter().enumerate().filter(|(_, name)| !is_dns_name(name, 63)) {
        problems
            .warn(format_args!("spec.namespaces[{at}]"), "is not the name of a namespace, and is no pattern");
    }
}

/// The message never repeats the value, which may be a key that was put there by mistake.
fn hash(text: &Option<String>, field: impl Display, problems: &mut Problems) {
    // An empty text is an error too, since it may come from a template's variable that was not set.
    if let Some(Err(cause)) = text.as_deref().map(str::parse::<Sha256>) {
        problems.error(field, cause);
    }
}

pub fn role(spec: &RoleSpec, problems: &mut Problems) {
    const ACTIONS: [&str; 6] =
        ["list_tools", "call_tool", "list_prompts", "get_prompt", "list_resources", "read_resource"];
    for (at, product) in spec.product_actions.iter().enumerate() {
        let field = format!("spec.productActions[{at}]");
        for (at, name) in product.actions.iter().enumerate() {
            let field = format_args!("{field}.actions[{at}]");
            match (product.api_group.as_str(), name.as_str()) {
                (_, "*") if product.actions.len() > 1 => problems.error(field, "* must stand alone"),
                (TOOLHIVE_GROUP, "*") | (MCP_RUNTIME_GROUP, IGNORE_VISIBILITY) => {}
                (TOOLHIVE_GROUP, IGNORE_VISIBILITY) => {
                    problems.error(field, format_args!("belongs under apiGroup {MCP_RUNTIME_GROUP}"))
                }
                (TOOLHIVE_GROUP, _) if RoleAction::named(name).is_none() => {
                    problems
                        .error(field, format_args!("`{name}` is not an action{}", suggestion(name, ACTIONS)));
                }
                (MCP_RUNTIME_GROUP, _) => problems
                    .warn(field, format_args!("has no effect: the one action here is {}", IGNORE_VISIBILITY)),
                _ => {}
            }
        }
        if let Some(meant) = nearest(&product.api_group, [TOOLHIVE_GROUP, MCP_RUNTIME_GROUP])
            .filter(|meant| *meant != product.api_group)
        {
            problems.warn(
                format_args!("{field}.apiGroup"),
                format_args!("gives nothing in toolgate, which reads `{meant}`"),
            );
        }
    }
}

pub fn bindings(bindings: &[ClusterHolding], problems: &mut Problems) {
    for (at, binding) in bindings.iter().enumerate() {
        holders(&binding.holding.from, format_args!("spec.bindings[{at}].from"), problems);
    }
}

pub fn policy(spec: &PolicySpec, problems: &mut Problems) {
    if spec.target_ref.kind != TargetKind::MCPServer {
        problems.error("spec.targetRef.kind", "only MCPServer is supported");
    }
    server_name(&spec.target_ref.name, "spec.targetRef.name", problems);
    if spec.attachments().is_empty() && spec.deny.is_empty() {
        problems.error("spec", "a policy needs bindings or deny");
    }
    for (at, binding) in spec.attachments().iter().enumerate() {
        let field = format!("spec.bindings[{at}]");
        condition(&binding.when, &field, problems);
        if let Some(from) = &binding.from {
            holders(from, format_args!("{field}.from"), problems);
        }
        let is_empty = |names: &Names| ItemKind::ALL.iter().all(|kind| names.listed(*kind).is_empty());
        if binding.rule_restrictions.as_ref().is_some_and(|all| all.iter().all(is_empty)) {
            problems.warn(
                format_args!("{field}.ruleRestrictions"),
                "names nothing, so this binding can never allow anything",
            );
        }
    }
    for (at, deny) in spec.deny.iter().enumerate() {
        condition(&deny.when, format_args!("spec.deny[{at}]"), problems);
        for kind in ItemKind::ALL {
            let list = kind.plural();
            let field = format!("spec.deny[{at}].{list}");
            if !deny.names.listed(kind).is_empty() && !deny.actions.iter().any(|action| action.kind() == kind)
            {
                problems.error(
                    field,
                    format_args!("none of the actions is about {list}; add one, or remove this list"),
                );
            }
        }
    }
}

fn holders(from: &[Holders], field: impl Display, problems: &mut Problems) {
    if from.is_empty() {
        problems.warn(&field, "is empty, and so matches nobody");
    }
    for (at, _) in from.iter().enumerate().filter(|(_, entry)| entry.principal().is_none()) {
        problems.warn(
            format_args!("{field}[{at}]"),
            "asks for nothing or has an empty list, and so matches nobody",
        );
    }
    for (at, entry) in from.iter().enumerate() {
        let names =
            entry.groups.iter().chain(&entry.roles).chain(&entry.teams).flatten().chain(&entry.team_role);
        for name in names.filter(|name| name.contains('*')) {
            problems.warn(
                format_args!("{field}[{at}]"),
                format_args!(
                    "`{name}` is not a pattern, so it matches nobody; for everyone, write authenticated: true"
                ),
            );
        }
    }
}

fn condition(when: &Option<When>, owner: impl Display, problems: &mut Problems) {
    let Some(When { error: Some(CompileError { message, is_retired }), .. }) = when else { return };
    let field = format_args!("{owner}.when");
    if *is_retired {
        let message = format_args!(
            "{message}. Version 0.1.0 accepted this condition, so the rest of this object stays in force. Until it is \
             mended, an allow with it does not apply and a deny with it always does"
        );
        problems.add(ProblemKind::RetiredCondition, field, message);
    } else {
        problems.add(ProblemKind::InvalidCondition, field, message);
    }
}

fn server_ref(reference: &ServerRef, problems: &mut Problems) {
    server_name(&reference.name, "spec.serverRef.name", problems);
    if let Some(namespace) = non_empty(&reference.namespace).filter(|namespace| !is_dns_name(namespace, 63)) {
        problems
            .error("spec.serverRef.namespace", format_args!("`{namespace}` is not the name of a namespace"));
    }
}

fn server_name(name: &str, field: &str, problems: &mut Problems) {
    if !name.trim().is_empty() && !is_dns_name(name, 253) {
        problems.error(field, format_args!("`{name}` cannot be the name of an MCPServer, which has only lower-case letters, digits, dashes and dots"));
    }
}

/// An ID that matches nobody is an error where it would make a deny miss.
fn subject(subject: &Subject, is_denied: bool, problems: &mut Problems) {
    for (name, value) in
        [("humanID", &subject.human_id), ("agentID", &subject.agent_id), ("teamID", &subject.team_id)]
    {
        let field = format_args!("spec.subject.{name}");
        match non_empty(value) {
            Some(id) if id.trim().is_empty() => {}
            Some(id) if is_denied && is_deliverable(id) && !can_name_a_caller(id) => problems.error(
                field,
                format_args!("`{id}` is not one exact ID, so the deny would miss; write a grant for each ID, or authenticated: true for everyone"),
            ),
            _ if name == "humanID" => human(value, field, problems),
            _ => id(value, field, problems),
        }
    }
}

/// Whether some caller could have exactly this ID, and it is not meant as a pattern, a list or a template's variable.
pub fn can_name_a_caller(id: &str) -> bool {
    // An LDAP name has commas of its own.
    let is_a_list = id.contains([',', ';']) && !id.contains('=');
    let has_invisible = id.escape_debug().to_string().contains("\\u{");
    let is_a_pattern = ["*", "${", "{{"].iter().any(|mark| id.contains(mark));
    is_deliverable(id) && id.trim() == id && !has_invisible && !is_a_list && !is_a_pattern
}

/// Whether an ID may go into a shard, and from there into a header.
pub fn is_deliverable(id: &str) -> bool {
    id.len() <= MAX_ID && !id.contains(char::is_control)
}

fn id(id: &Option<String>, field: impl Display, problems: &mut Problems) {
    match non_empty(id) {
        Some(id) if !is_deliverable(id) => {
            problems.error(field, format_args!("has a control character, or more than {MAX_ID} bytes"))
        }
        Some(id) if id.contains('*') => problems.warn(
            field,
            format_args!(
                "`{id}` is not a pattern, so it matches nobody; leave the field out to match any ID"
            ),
        ),
        Some(id) if id.contains(char::is_whitespace) => {
            problems.warn(field, format_args!("`{id}` has white space, and IDs match exactly"))
        }
        _ => {}
    }
}

fn human(human: &Option<String>, field: impl Display, problems: &mut Problems) {
    id(human, &field, problems);
    let Some(address) = non_empty(human) else { return };
    let Some((local, domain)) = address.split_once('@') else { return };
    let is_label = |label: &str| !label.is_empty() && label.chars().all(|c| c.is_alphanumeric() || c == '-');
    if local.is_empty() || !domain.contains('.') || !domain.trim_end().split('.').all(is_label) {
        problems.warn(field, format_args!("`{address}` looks like a malformed e-mail address"));
    } else if address.contains(char::is_uppercase) {
        problems.warn(field, format_args!("`{address}` has upper-case letters, and IDs match exactly"));
    }
}
