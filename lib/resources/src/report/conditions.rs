//! Warns of conditions that cannot do what they say on this server.

use toolgate_policy::condition::{Expr, Function, Variable};

use crate::object::Spec;
use crate::problem::{Problems, suggestion};
use crate::types::{ListClaim, ServerSpec, When};

pub(super) fn check(spec: &Spec, server: &ServerSpec, problems: &mut Problems) {
    for (owner, when) in conditions(spec) {
        let field = format!("{owner}.when");
        let expr = &when.condition.expr;
        if *expr == Expr::Bool(false) {
            problems.warn(&field, "never holds");
        }
        if let Some(why) = expr.parts().find_map(|part| missing_fact(part, server)) {
            problems.warn(&field, why);
        }
        // For a prompt or a resource, `tool` is its name or URI.
        let names =
            || server.tools.iter().map(|tool| &*tool.name).chain(server.prompts.iter().map(|one| &*one.name));
        let is_unknown = |name: &&str| !name.contains(':') && names().all(|known| known != *name);
        if let Some(name) = expr.parts().flat_map(compared_with_tool).find(is_unknown) {
            let hint = suggestion(name, names());
            problems.warn(&field, format_args!("the server declares no tool `{name}`{hint}"));
        }
    }
}

/// Each with the field that holds it.
fn conditions(spec: &Spec) -> Vec<(String, &When)> {
    fn within<'a>(list: &str, all: impl Iterator<Item = &'a Option<When>>) -> Vec<(String, &'a When)> {
        all.enumerate()
            .filter_map(|(at, when)| Some((format!("spec.{list}[{at}]"), when.as_ref()?)))
            .collect()
    }
    match spec {
        Spec::Grant(grant) => [
            grant.when.iter().map(|when| ("spec".to_owned(), when)).collect(),
            within("toolRules", grant.tool_rules.iter().flatten().map(|rule| &rule.when)),
            within("promptRules", grant.prompt_rules.iter().flatten().map(|rule| &rule.when)),
            within("resourceRules", grant.resource_rules.iter().flatten().map(|rule| &rule.when)),
        ]
        .concat(),
        Spec::Policy(policy) => [
            within("bindings", policy.attachments().iter().map(|binding| &binding.when)),
            within("deny", policy.deny.iter().map(|deny| &deny.when)),
        ]
        .concat(),
        Spec::Server(_) | Spec::Session(_) | Spec::Role(_) | Spec::Bindings(_) | Spec::Team(_) => Vec::new(),
    }
}

fn missing_fact(expr: &Expr, server: &ServerSpec) -> Option<&'static str> {
    let Expr::Call(Function::Index | Function::Has, operands) = expr else { return None };
    let [Expr::Variable(Variable::Caller), Expr::Text(fact)] = &**operands else { return None };
    let lacks = |list| !server.auth.can_state(list) && !server.auth.omits_empty.contains(&list);
    match &**fact {
        _ if server.auth.mode.has_token() => None,
        "groups" if lacks(ListClaim::Groups) => Some(
            "caller.groups is never given here, so a deny that reads it applies to everyone: groups need a token, or the server's auth.groupsHeader",
        ),
        "roles" if lacks(ListClaim::Roles) => Some(
            "caller.roles is never given here, so a deny that reads it applies to everyone: roles need a token, or the server's auth.rolesHeader",
        ),
        "scopes" | "claims" => Some("callers have no scopes or claims here, since only a token gives them"),
        _ => None,
    }
}

fn compared_with_tool(expr: &Expr) -> Vec<&str> {
    let Expr::Call(Function::Equal | Function::NotEqual | Function::In, operands) = expr else {
        return Vec::new();
    };
    let others = match &**operands {
        [Expr::Variable(Variable::Tool), Expr::List(items)] => items,
        [Expr::Variable(Variable::Tool), other] | [other, Expr::Variable(Variable::Tool)] => {
            std::slice::from_ref(other)
        }
        _ => &[],
    };
    others
        .iter()
        .filter_map(|other| if let Expr::Text(name) = other { Some(&**name) } else { None })
        .collect()
}
