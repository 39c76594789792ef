//! Deciding for a caller whose token leaves some facts unknown, such as its groups.
//!
//! A permit that may or may not apply to such a caller never allows anything. It can still refuse, because a
//! permit's rule can raise the required trust, and because on a server that allows by default only the holder
//! of a permit is held to its limits.

use super::naming::{self, Match};
use super::{Evaluator, Path, Question};
use crate::condition::Condition;
use crate::{Caller, Claim, Decision};

/// The fields of `caller` in a condition, with the fact that each holds.
const FIELDS: [(&str, Option<Claim>); 8] = [
    (".humanID", Some(Claim::Human)),
    (".agentID", Some(Claim::Agent)),
    (".teamID", Some(Claim::Teams)),
    (".teams", Some(Claim::Teams)),
    (".groups", Some(Claim::Groups)),
    (".roles", Some(Claim::Roles)),
    (".scopes", Some(Claim::Scopes)),
    (".sessionID", None),
];

/// Whether a condition could read something about the caller that is unknown. Any use of `caller` other than
/// a plain field that is known counts.
pub(super) fn may_read_an_unknown(condition: &Condition, caller: &Caller) -> bool {
    let is_known = |after: &str| match FIELDS.iter().find(|(field, _)| after.starts_with(field)) {
        Some((_, claim)) => claim.is_none_or(|claim| !caller.is_unknown(claim)),
        None => after.starts_with(".claims") && caller.withheld_claims.is_empty() && !caller.by_key,
    };
    caller.has_unknowns() && !condition.source.split("caller").skip(1).all(is_known)
}

impl<'a> Evaluator<'a> {
    /// Looks for a permit that, if it did apply, would make the action fail its limits. Returns `paths` with
    /// that permit's path added. Trying one at a time is enough: if each passes, so do all together.
    pub(super) fn refusing_case(
        &self,
        paths: &[Path<'a>],
        question: &Question<'a, '_>,
        decision: &Decision<'a>,
    ) -> Option<Vec<Path<'a>>> {
        if !self.caller.has_unknowns() {
            return None;
        }
        let possible =
            self.possible_permits.get_or_init(|| naming::permits(self.server, self.caller, Match::Possible));
        let live = possible.iter().copied().filter(|permit| permit.is_live(self.circumstances.now));
        let usable = Self::paths_of(live, question).into_iter().filter(|path| !path.cover.list_only);
        let fails = |case: &[Path<'a>]| {
            self.within_limits(case.to_vec(), question, &mut { *decision }, &mut ()).is_err()
        };
        let mut cases = usable.map(|path| [paths, &[path]].concat()).peekable();
        cases.peek()?;
        // Where the certain paths fail by themselves, they give the truer reason.
        if !paths.is_empty() && fails(paths) { None } else { cases.find(|case| fails(case)) }
    }
}
