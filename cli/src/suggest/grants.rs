//! Turns needs into one grant for each subject and server.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};
use toolgate_access::call::LISTEN;
use toolgate_policy::audit::Event;
use toolgate_policy::{Item, ItemKind, Reason, Sha256, SideEffect, Trust};
use toolgate_resources::types::Kind;
use toolgate_resources::yaml::{self, Document};
use toolgate_service::style::counted;

use crate::audit;
use crate::flags::slug;

/// The most `resourceRules` that a grant may have.
const MAX_NEEDS: usize = 1024;

/// What one kind of call needs of a grant.
pub struct Need<'a> {
    pub event: &'a Event,
    pub count: u64,
    /// The team that the subject must name.
    pub team: Option<String>,
    pub effect: Option<SideEffect>,
    pub trust: Trust,
}

pub fn write(needs: &[Need<'_>]) -> Vec<Document> {
    let mut by_subject = BTreeMap::<_, Vec<_>>::new();
    for need in needs {
        let Event { namespace, server, human_id, agent_id, .. } = need.event;
        by_subject.entry((namespace, server, human_id, agent_id, &need.team)).or_default().push(need);
    }
    let all = by_subject.values().flat_map(|needs| needs.chunks(MAX_NEEDS)).filter_map(grant);
    // Two parts of a long list can come out the same.
    let mut names = BTreeSet::new();
    all.filter(|document| names.insert(document.object.get("metadata").map(Value::to_string))).collect()
}

fn grant(needs: &[&Need<'_>]) -> Option<Document> {
    let Need { event, team, .. } = needs.first()?;
    let effect_of = |need: &&Need<'_>| match need.event.item()? {
        Item::Tool(_) => need.effect,
        _ => Some(SideEffect::Read),
    };
    let effects: BTreeSet<_> = needs.iter().filter_map(effect_of).collect();
    let rules = |kind, key: &str| {
        let items = needs.iter().filter_map(|need| need.event.item()).filter(|item| item.kind() == kind);
        let names: BTreeSet<_> = items.map(Item::name).collect();
        names.into_iter().map(|name| json!({key: name, "decision": "allow"})).collect::<Vec<_>>()
    };
    // A grant with no rules at all, for a caller who only connected, would otherwise cover everything.
    let kinds = [(ItemKind::Tool, "tools"), (ItemKind::Prompt, "prompts"), (ItemKind::Resource, "resources")];
    let covered = kinds.into_iter().filter(|(kind, _)| !rules(*kind, "name").is_empty());
    let covers: Vec<_> = covered.map(|(_, name)| name).collect();
    let human = Some(&event.human_id).filter(|id| !id.is_empty());
    let agent = Some(&event.agent_id).filter(|id| !id.is_empty());
    let spec = json!({
        "serverRef": {"name": event.server},
        "subject": {"humanID": human, "agentID": agent, "teamID": team},
        "maxTrust": needs.iter().map(|need| need.trust).max(),
        "allowedSideEffects": effects,
        "covers": covers,
        "toolRules": rules(ItemKind::Tool, "name"),
        "promptRules": rules(ItemKind::Prompt, "name"),
        "resourceRules": rules(ItemKind::Resource, "uri"),
    });

    let calls: u64 = needs.iter().map(|need| need.count).sum();
    let mut comments = vec![format!("For {} by {}.", counted(calls, "call"), audit::who(event))];
    let reach = match (human, agent) {
        (Some(_), Some(_)) => None,
        (Some(_), None) => Some("No agent ID was sent, so this holds for any agent of this person."),
        (None, Some(_)) => Some("No human ID was sent, so this holds for anyone who uses this agent."),
        (None, None) => Some("REVIEW: only a team ID was sent, so this holds for the whole team."),
    };
    comments.extend(reach.map(str::to_owned));
    if needs.iter().any(|need| need.event.reason == Reason::ConditionFailed) {
        comments.push("REVIEW: this allows calls that another permit's condition refused.".to_owned());
    }
    if needs.iter().any(|need| need.event.rpc_method == LISTEN) {
        comments.push("REVIEW: the audit does not hold every URI of a subscriptions/listen.".to_owned());
    }
    let name = name(&event.server, human.or(agent).or(team.as_ref())?, &spec);
    Some(Document { comments, object: yaml::object(Kind::Grant, &event.namespace, &name, spec) })
}

/// It ends in a digest of the whole grant, so that a later suggestion never replaces an earlier one.
fn name(server: &str, id: &str, spec: &Value) -> String {
    let readable = slug(&format!("{server}-{}", id.split('@').next().unwrap_or_default()), 50);
    format!("{readable}-{:.12}", Sha256::of(spec.to_string()).hex())
}
