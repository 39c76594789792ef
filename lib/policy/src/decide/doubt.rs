//! Deciding for a caller whose token leaves some facts unknown, such as its groups.
//!
//! A permit that may or may not apply to such a caller never allows anything. It can still refuse, because a
//! permit's rule can raise the required trust, and because on a server that allows by default only the holder
//! of a permit is held to its limits.

use std::sync::Arc;

use super::naming::{self, Match};
use super::readings::Readings;
use super::{Evaluator, Path, Question};
use crate::condition::{Condition, Departure, Facts, Memo, Truth};
use crate::{Caller, Cause, Claim, Decision, Fact};

/// Each reading of the caller gives conditions other values, and so has a memo of its own.
#[derive(Default)]
pub(super) struct Memos {
    pub doubted: Memo,
    split: Memo,
    unqualified: Memo,
}

/// Whether a condition could read something about the caller that is unknown.
fn may_read_an_unknown(condition: &Condition, caller: &Caller) -> bool {
    let is_withheld = |name: &str| caller.by_key || caller.withheld_claims.iter().any(|claim| claim == name);
    caller.unknown.iter().any(|claim| condition.reads(*claim))
        || (caller.by_key || !caller.withheld_claims.is_empty())
            && condition.reads_from_the_token(is_withheld)
}

impl<'a> Evaluator<'a> {
    /// The caller, with all that is in doubt about it marked as unknown.
    pub(super) fn doubted(&self) -> &Caller {
        self.readings.doubted.as_ref().unwrap_or(self.caller)
    }

    /// Tests the condition of a permit.
    pub(super) fn test(&self, when: &Option<Arc<Condition>>, question: &Question<'a, '_>) -> Truth {
        let Some(condition) = when else { return Truth::Holds };
        if condition.is_broken() {
            self.cause.set(Some(Cause::BrokenObject));
        }
        // For such a caller, the condition's tree may be searched several times for what it reads.
        let Readings { doubted, split, unqualified } = &self.readings;
        if self.caller.has_unknowns() || doubted.is_some() || split.is_some() || unqualified.is_some() {
            self.work.add(condition.source.len());
        }
        let truth = match condition.test(&question.facts, &self.budget) {
            Truth::Unknown if may_read_an_unknown(condition, self.doubted()) => {
                self.note_doubt(|claim| condition.reads(claim) || condition.reads_from_the_token(|_| true));
                Truth::InDoubt
            }
            Truth::Error if self.budget.has_recorded(Departure::AmbiguousPath) => {
                self.cause.set(Some(Cause::AmbiguousPath));
                Truth::Error
            }
            truth => truth,
        };
        let with_parts = self.also_as(split, |memos| &memos.split, truth, condition, question);
        if with_parts != truth {
            self.cause.set(Some(Cause::JoinedNames));
        }
        with_parts
    }

    /// Tests the condition of a forbid, which also knows a caller by the names that its own issuer uses.
    pub(super) fn test_broadly(&self, when: &Option<Arc<Condition>>, question: &Question<'a, '_>) -> Truth {
        let Some(condition) = when else { return Truth::Holds };
        let truth = self.test(when, question);
        self.also_as(&self.readings.unqualified, |memos| &memos.unqualified, truth, condition, question)
    }

    /// Tests a condition again for another reading of the caller. If the answers differ, it is in doubt.
    fn also_as(
        &self,
        reading: &Option<Caller>,
        its_memo: fn(&Memos) -> &Memo,
        truth: Truth,
        condition: &Condition,
        question: &Question<'a, '_>,
    ) -> Truth {
        let is_open = matches!(truth, Truth::Holds | Truth::Fails | Truth::Unknown);
        let reads_names = || Claim::ALL.iter().any(|claim| condition.reads(*claim));
        let Some(caller) = reading.as_ref().filter(|_| is_open && reads_names()) else { return truth };
        let facts =
            Facts::new(caller, self.session, &self.circumstances, question.item.name(), question.arguments)
                .with_memo(self.memos.get().map(|memos| its_memo(memos)));
        match (truth, condition.test(&facts, &self.budget)) {
            (first, second) if first == second => first,
            (Truth::Unknown, _) => Truth::Unknown,
            (_, Truth::Unknown) if question.arguments == Fact::Unknown => Truth::Unknown,
            _ => Truth::InDoubt,
        }
    }

    /// Records why a rule that `depends_on` some facts is in doubt, if that is for a missing claim or a typed name.
    pub(super) fn note_doubt(&self, depends_on: impl Fn(Claim) -> bool) {
        let mut doubts =
            self.doubted().unknown.iter().copied().filter(|claim| !self.caller.is_unknown(*claim));
        match doubts.find(|claim| depends_on(*claim)) {
            Some(Claim::Agent) => self.cause.set(Some(Cause::TypedAgent)),
            Some(list) => self.cause.set(Some(Cause::MissingClaim(list))),
            None => {}
        }
    }

    /// Looks for a permit that, if it did apply, would make the action fail its limits. Returns `paths` with
    /// that permit's path added. Trying one at a time is enough: if each passes, so do all together.
    pub(super) fn refusing_case(
        &self,
        paths: &[Path<'a>],
        question: &Question<'a, '_>,
        decision: &Decision<'a>,
    ) -> Option<Vec<Path<'a>>> {
        let caller = self.readings.split.as_ref().unwrap_or(self.doubted());
        if !caller.has_unknowns() && self.readings.split.is_none() {
            return None;
        }
        let possible =
            self.possible_permits.get_or_init(|| naming::permits(self.server, caller, Match::Possible));
        let live = possible.iter().copied().filter(|permit| permit.is_live(self.circumstances.now));
        let possible_paths = self.paths_of(live, &self.indexes.possible_paths, question);
        let usable = possible_paths.into_iter().filter(|path| !path.cover.list_only);
        let fails = |case: &[Path<'a>]| {
            self.work.add(4 + case.len());
            self.within_limits(case.to_vec(), question, &mut { *decision }, &mut ()).is_err()
        };
        let mut cases = usable.map(|path| [paths, &[path]].concat()).peekable();
        cases.peek()?;
        // Where the certain paths fail by themselves, they give the truer reason.
        if !paths.is_empty() && fails(paths) {
            return None;
        }
        let case = cases.find(|case| fails(case))?;
        let permit = case.last()?.permit;
        self.note_doubt(|claim| permit.principals().any(|principal| principal.asks_for(claim)));
        Some(case)
    }
}
