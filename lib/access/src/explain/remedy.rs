//! What would have to change for the failed check to pass.

use toolgate_policy::rules::Permit;
use toolgate_policy::{Caller, Cause, Evaluator, Item, ItemKind, Membership, Reason};
use toolgate_resources::problem::suggestion;

use super::Case;
use crate::who;

pub(super) fn of(case: &Case<'_>) -> String {
    let decision = &case.decision;
    let by = case.by();
    let server = format!("MCPServer/{}", case.id.name());
    let name = case.call.item.map_or(case.call.method, Item::name);
    match decision.reason {
        _ if decision.cause == Some(Cause::BrokenObject) => {
            "correct the errors that `toolgate check` reports".to_owned()
        }
        _ if decision.cause.is_some() => "remove the doubt that the note below describes".to_owned(),
        Reason::MissingSession
        | Reason::SessionNotFound
        | Reason::SessionRevoked
        | Reason::SessionExpired => {
            let header = &case.server.rules().auth.headers.session;
            format!(
                "send the ID of a live session of this caller in {header}; `toolgate session create` makes one"
            )
        }
        Reason::ConsentRequired => {
            let trust = decision.required_trust.unwrap_or_default();
            format!("have the person approve this agent in the portal, with {trust} trust")
        }
        Reason::NotVisible => {
            format!("widen the visibility in {server}, or give the caller a role with ignore_visibility")
        }
        Reason::ToolDenied | Reason::PromptDenied | Reason::ResourceDenied => {
            format!("remove or narrow the deny in {by}; no grant outweighs it")
        }
        Reason::NoMatchingGrant => unnamed(case),
        Reason::ToolNotGranted | Reason::PromptNotGranted | Reason::ResourceNotGranted => {
            uncovered(case, name)
        }
        Reason::ToolSideEffectUnknown => {
            let hint = suggestion(name, case.server.rules().tools.keys().map(String::as_str));
            format!("declare `{name}` with its sideEffect in spec.tools of {server}{hint}")
        }
        Reason::SideEffectNotAllowed if is_role(case) => {
            format!("widen the toolHintFilter of {by} to {} tools, or add a grant", case.effect())
        }
        Reason::SideEffectNotAllowed => format!("add {} to spec.allowedSideEffects of {by}", case.effect()),
        Reason::ConditionFailed => {
            format!("meet or change the condition: {by} applies only{}", case.conditions())
        }
        Reason::TrustTooLow => {
            let needed = decision.required_trust.unwrap_or_default();
            let mut steps = Vec::new();
            if decision.admin_trust.is_some_and(|given| given < needed) {
                steps.push(format!("raise maxTrust of {by} to {needed}"));
            }
            if decision.session.is_some_and(|session| session.trust < needed) {
                steps.push(format!("use a session with consentedTrust {needed}"));
            }
            steps.join(", and ")
        }
        Reason::InsufficientScope => {
            format!("use a token that has {}", case.trace.missing_scopes.join(", "))
        }
        Reason::MethodNotAllowed => format!("add `{name}` to spec.policy.allowedMethods of {server}"),
        Reason::MissingIdentity => "name the caller with --human, --agent or --team".to_owned(),
        other => other.advice().to_owned(),
    }
}

fn is_role(case: &Case<'_>) -> bool {
    case.decision.by.is_some_and(|origin| origin.role.is_some())
}

fn unnamed(case: &Case<'_>) -> String {
    if let Some(dormant) = case.trace.permits.first() {
        return format!("enable or renew {}", who::object(&dormant.origin));
    }
    // The commonest surprise: a subject with no teamID takes the server's.
    if let Some(team) = &case.server.rules().team {
        let member = Caller { teams: vec![Membership::of(team)], ..case.call.caller.clone() };
        if let Some(permit) = Evaluator::new(case.server, &member, case.call.circumstances).permits().first()
        {
            let object = who::object(&permit.origin);
            return format!(
                "call as a member of the team {team}, which {object} asks for, or add a grant for the caller's own team"
            );
        }
        if case.call.caller.teams.is_empty() {
            return format!(
                "send a team ID and add an MCPAccessGrant for it, or bind a role: every grant here has a team, {team} unless it names another"
            );
        }
    }
    format!(
        "add an MCPAccessGrant for {}, or bind a role that the caller holds",
        who::describe(case.call.caller)
    )
}

fn uncovered(case: &Case<'_>, name: &str) -> String {
    let (live, dormant): (Vec<&Permit>, Vec<_>) =
        case.trace.permits.iter().copied().partition(|permit| permit.is_live(case.call.circumstances.now));
    let kind = case.call.item.map_or(ItemKind::Tool, Item::kind);
    let list = match kind {
        ItemKind::Tool => "toolRules",
        ItemKind::Prompt => "promptRules",
        ItemKind::Resource => "resourceRules",
    };
    let object = |permit: &&Permit| who::object(&permit.origin);
    if let Some(grant) = live.iter().find(|permit| permit.origin.role.is_none()) {
        let by = object(grant);
        if case.call.item.is_some() && grant.cover(kind).is_none() {
            format!("add {} to spec.covers of {by}, with an allow rule for `{name}`", kind.plural())
        } else {
            format!("add an allow rule for `{name}` to spec.{list} of {by}")
        }
    } else if let Some(role) = live.first() {
        format!("widen the actions or ruleRestrictions of {}, or add a grant for `{name}`", object(role))
    } else {
        format!("enable or renew {}", dormant.first().map(object).unwrap_or_default())
    }
}
