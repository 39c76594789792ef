//! `enforceOn: call_tool` leaves every message but a tool call alone, so a restriction on those would do nothing.
//! While a server has one, every message to it is judged.

use toolgate_policy::{ItemKind, Visibility};

use crate::object::{Object, Spec};
use crate::types::{Attachment, Names, RoleAction, ServerSpec, non_empty};

pub(crate) fn asks_to_judge_only_calls(server: &ServerSpec) -> bool {
    non_empty(&server.policy.enforce_on) == Some("call_tool")
}

/// Whether the object restricts prompts, resources or lists.
pub(crate) fn restricts_more_than_calls(object: &Object) -> bool {
    match &object.spec {
        Spec::Server(server) => of_server(server),
        Spec::Grant(grant) => grant.prompt_rules.is_some() || grant.resource_rules.is_some(),
        Spec::Policy(policy) => {
            let names_others = |names: &Names| names.prompts.is_some() || names.resources.is_some();
            let is_narrowed = |one: &Attachment| {
                one.has_an_empty_list() || one.rule_restrictions.iter().flatten().any(names_others)
            };
            let mut denied = policy.deny.iter().flat_map(|deny| &deny.actions);
            !object.is_sound()
                || denied.any(|action| *action != RoleAction::CallTool)
                || policy.attachments().iter().any(is_narrowed)
        }
        Spec::Session(_) | Spec::Role(_) | Spec::Bindings(_) | Spec::Team(_) => false,
    }
}

fn of_server(server: &ServerSpec) -> bool {
    let tools = server.tools.iter().map(|tool| tool.details.visibility);
    let prompts = server.prompts.iter().map(|prompt| prompt.details.visibility);
    let resources = server.mcp_resources.iter().map(|resource| resource.details.visibility);
    let mut visibilities = tools.chain(prompts).chain(resources).chain([server.visibility]).flatten();
    visibilities.any(|visibility| visibility != Visibility::Public)
        || server.tools.iter().any(|tool| tool.digest.is_some())
        || server.kinds_declared_empty().any(|kind| kind != ItemKind::Tool)
}
