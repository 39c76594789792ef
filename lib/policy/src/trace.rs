//! The record of how a decision was reached, check by check.
//!
//! The evaluator reports to a [`Tracer`]. The filter passes `()`, which records nothing and compiles to
//! nothing. `toolgate explain` passes a [`Trace`], and prints it.

use crate::Reason;
use crate::condition::Condition;
use crate::rules::{Exposure, Permit};

/// The checks, in the order in which they run. `docs/concepts/decisions.md` describes each under its number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Check {
    ServerKnown = 1,
    CallerIdentified,
    SessionLive,
    /// For a method that MCP does not define, this is the check that the server allows the method.
    Visible,
    NotForbidden,
    PermitNamesCaller,
    PermitCoversItem,
    EffectDeclared,
    EffectAllowed,
    ConditionsHold,
    TrustSuffices,
    HasScopes,
}

impl Check {
    pub const ALL: [Self; 12] = [
        Self::ServerKnown,
        Self::CallerIdentified,
        Self::SessionLive,
        Self::Visible,
        Self::NotForbidden,
        Self::PermitNamesCaller,
        Self::PermitCoversItem,
        Self::EffectDeclared,
        Self::EffectAllowed,
        Self::ConditionsHold,
        Self::TrustSuffices,
        Self::HasScopes,
    ];
}

/// What became of one check.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CheckResult {
    Passed,
    /// It failed, and the request is refused for this reason.
    Failed(Reason),
    /// It failed, but the server allows by default, or a permit lets the caller list the item without using it.
    Waived(Reason),
    /// It does not apply to this action, or it follows a check that was waived.
    Skipped,
    /// An earlier check failed.
    NotReached,
}

/// The outcome of each check in one decision, and the parts of the policy that the checks read.
#[derive(Clone, Debug, Default)]
pub struct Trace<'a> {
    /// The checks that ran, in the order in which they did.
    ran: Vec<(Check, CheckResult)>,
    /// The visibility and owner that apply to the item, or else to the server.
    pub exposure: Option<&'a Exposure>,
    /// The permits that name the caller, including those that are disabled or have expired.
    pub permits: Vec<&'a Permit>,
    /// The conditions that the deciding permit or forbid puts on the item.
    pub conditions: Vec<&'a Condition>,
    /// The scopes that the action needs and the caller's token lacks.
    pub missing_scopes: Vec<&'a str>,
}

impl Trace<'_> {
    pub fn outcome(&self, check: Check) -> CheckResult {
        match self.failure() {
            Some((failed, reason)) if failed == check => CheckResult::Failed(reason),
            Some((failed, _)) if failed < check => CheckResult::NotReached,
            _ => {
                let ran = self.ran.iter().find(|(ran, _)| *ran == check);
                ran.map_or(CheckResult::Skipped, |(_, outcome)| *outcome)
            }
        }
    }

    /// The check that refused the request, and its reason.
    pub fn failure(&self) -> Option<(Check, Reason)> {
        self.ran.iter().rev().find_map(|(check, outcome)| match outcome {
            CheckResult::Failed(reason) => Some((*check, *reason)),
            _ => None,
        })
    }

    /// Records that the request goes on in spite of the check that has just failed.
    pub(crate) fn waive(&mut self) {
        for (_, outcome) in &mut self.ran {
            if let CheckResult::Failed(reason) = *outcome {
                *outcome = CheckResult::Waived(reason);
            }
        }
    }
}

/// Receives the outcome of each check as the evaluator runs it.
pub trait Tracer<'a> {
    /// The trace to write to, if one is wanted.
    fn trace(&mut self) -> Option<&mut Trace<'a>>;

    /// Records the result of a check, and gives it back.
    #[inline]
    fn check<T>(&mut self, check: Check, result: Result<T, Reason>) -> Result<T, Reason> {
        if let Some(trace) = self.trace() {
            let outcome =
                if let Err(reason) = result { CheckResult::Failed(reason) } else { CheckResult::Passed };
            trace.ran.push((check, outcome));
        }
        result
    }
}

impl<'a> Tracer<'a> for () {
    #[inline]
    fn trace(&mut self) -> Option<&mut Trace<'a>> {
        None
    }
}

impl<'a> Tracer<'a> for Trace<'a> {
    fn trace(&mut self) -> Option<&mut Trace<'a>> {
        Some(self)
    }
}
