//! What was found for each message of a request, and which refusal answers them all.

use toolgate_mcp::judge::Judge;
use toolgate_mcp::rpc::{Intent, Message};
use toolgate_policy::{Decision, Item, Reason};

use super::wording::Wording;
use crate::refusal::Refusal;

/// One message's outcome. `refusal` is there exactly if the decision is a refusal.
pub(super) struct Finding<'a> {
    pub method: &'a str,
    pub item: Option<Item<'a>>,
    pub decision: Decision<'a>,
    pub refusal: Option<Refusal>,
}

impl<'a> Finding<'a> {
    pub fn of(method: &'a str, item: Option<Item<'a>>, decision: Decision<'a>, judge: &Judge<'_>) -> Self {
        Self { method, item, decision, refusal: judge.refusal(&decision) }
    }

    /// The tool, if the message calls one.
    pub fn tool(&self) -> Option<&'a str> {
        if let Some(Item::Tool(name)) = self.item { Some(name) } else { None }
    }

    /// Refuses a message that the evaluator allowed, and keeps what it found for the audit.
    pub fn overrule(&mut self, refusal: &Refusal) {
        self.decision = Decision { allowed: false, reason: refusal.reason, ..self.decision };
        self.refusal = Some(refusal.clone());
    }

    /// There is one even if no message was judged.
    pub fn all_refused(findings: &[Self], refusal: &Refusal) -> Vec<Self> {
        let about = findings
            .iter()
            .map(|one| (one.method, one.item))
            .chain(findings.is_empty().then_some(("", None)));
        about.map(|(method, item)| Self::refused(method, item, refusal.clone())).collect()
    }

    pub fn refused(method: &'a str, item: Option<Item<'a>>, refusal: Refusal) -> Self {
        Self { method, item, decision: Decision::refused(refusal.reason), refusal: Some(refusal) }
    }
}

pub(super) fn method_of<'a>(message: &'a Message<'_>) -> &'a str {
    message.method.as_deref().unwrap_or("reply")
}

pub(super) fn item_of<'a>(message: &'a Message<'_>) -> Option<Item<'a>> {
    if let Intent::Use { kind, name, .. } = &message.intent { Some(Item::new(*kind, name)) } else { None }
}

/// Chooses the refusal for a batch. It is the first one that is not about scopes. If all are about scopes, it
/// names every scope that the batch needs.
pub(super) fn refusal_to_send<'a>(refusals: impl Iterator<Item = &'a Refusal> + Clone) -> Option<Refusal> {
    let first = refusals.clone().next()?;
    if let Some(other) = refusals.clone().find(|refusal| refusal.reason != Reason::InsufficientScope) {
        return Some(other.clone());
    }
    let mut scopes: Vec<_> = refusals.flat_map(|refusal| refusal.scopes.clone()).collect();
    scopes.sort_unstable();
    scopes.dedup();
    Some(Refusal { scopes, ..first.clone() })
}
