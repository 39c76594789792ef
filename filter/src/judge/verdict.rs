//! What was found for each message of a request, and which refusal answers them all.

use toolgate_mcp::judge::Judge;
use toolgate_policy::{Decision, Item, Reason};

use super::wording;
use crate::refusal::Refusal;

pub struct Verdict<'a> {
    /// It is empty for a request that the server leaves unjudged.
    pub findings: Vec<Finding<'a>>,
    /// One refusal refuses the whole request.
    pub refusal: Option<Refusal>,
    /// If this is false, the request is forwarded in spite of any refusal.
    pub enforced: bool,
}

/// The decision about one message. `refusal` is there exactly if the decision is a refusal.
pub struct Finding<'a> {
    /// The JSON-RPC method, `reply`, the HTTP method if no message could be read, or else empty.
    pub method: &'a str,
    pub item: Option<Item<'a>>,
    pub decision: Decision<'a>,
    pub refusal: Option<Refusal>,
}

impl<'a> Verdict<'a> {
    pub(super) fn of(findings: Vec<Finding<'a>>) -> Self {
        let refusal = refusal_to_send(findings.iter().filter_map(|finding| finding.refusal.as_ref()));
        let enforced = findings.iter().all(|finding| finding.decision.enforced);
        Self { findings, refusal, enforced }
    }

    /// An enforced refusal of these methods and items. It has a finding even if there are none.
    pub fn refusing_all(
        messages: impl Iterator<Item = (&'a str, Option<Item<'a>>)>,
        refusal: &Refusal,
    ) -> Self {
        let mut findings: Vec<_> =
            messages.map(|(method, item)| Finding::refused(method, item, refusal.clone())).collect();
        if findings.is_empty() {
            findings.push(Finding::refused("", None, refusal.clone()));
        }
        Self { findings, refusal: Some(refusal.clone()), enforced: true }
    }

    /// The refusal that stops the request.
    pub fn stop(&self) -> Option<&Refusal> {
        self.refusal.as_ref().filter(|_| self.enforced)
    }
}

impl<'a> Finding<'a> {
    pub(super) fn of(
        method: &'a str,
        item: Option<Item<'a>>,
        decision: Decision<'a>,
        judge: &Judge<'_>,
    ) -> Self {
        Self { method, item, decision, refusal: wording::refusal(judge, &decision) }
    }

    pub(super) fn refused(method: &'a str, item: Option<Item<'a>>, refusal: Refusal) -> Self {
        Self { method, item, decision: Decision::refused(refusal.reason), refusal: Some(refusal) }
    }

    /// The tool, if the message calls one.
    pub fn tool(&self) -> Option<&'a str> {
        if let Some(Item::Tool(name)) = self.item { Some(name) } else { None }
    }

    /// Refuses a message that the evaluator allowed, and keeps what it found for the audit.
    pub(super) fn overrule(&mut self, refusal: &Refusal) {
        self.decision = Decision { allowed: false, reason: refusal.reason, ..self.decision };
        self.refusal = Some(refusal.clone());
    }
}

/// Chooses the refusal for a batch. It is the first one that is not about scopes. If all are about scopes, it
/// names every scope that the batch needs.
fn refusal_to_send<'a>(refusals: impl Iterator<Item = &'a Refusal> + Clone) -> Option<Refusal> {
    let first = refusals.clone().next()?;
    if let Some(other) = refusals.clone().find(|refusal| refusal.reason != Reason::InsufficientScope) {
        return Some(other.clone());
    }
    let mut scopes: Vec<_> = refusals.flat_map(|refusal| refusal.scopes.clone()).collect();
    scopes.sort_unstable();
    scopes.dedup();
    Some(Refusal { scopes, ..first.clone() })
}
