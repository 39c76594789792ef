//! Check 11: the trust that the permits and the session give, against the trust that is required.

use super::{Path, require};
use crate::{Assume, Decision, Reason, Trust};

/// The most trust that a set of paths gives, and the most that its rules require.
#[derive(Clone, Copy)]
struct Levels<'p, 'a> {
    most_trusted: &'p Path<'a>,
    required: Trust,
}

impl<'p, 'a> Levels<'p, 'a> {
    fn with(so_far: Option<Self>, path: &'p Path<'a>) -> Self {
        let alone = Self { most_trusted: path, required: path.required_trust() };
        let Some(so_far) = so_far else { return alone };
        let higher =
            if path.permit.max_trust > so_far.most_trusted.permit.max_trust { alone } else { so_far };
        Self { required: alone.required.max(so_far.required), ..higher }
    }
}

/// `least` is the trust that is required whichever of the paths apply.
pub(super) fn suffices<'a>(
    paths: &[Path<'a>],
    least: Trust,
    consent: Trust,
    assume: Assume,
    decision: &mut Decision<'a>,
) -> Result<(), Reason> {
    let certain =
        paths.iter().filter(|path| path.certain).fold(None, |so_far, path| Some(Levels::with(so_far, path)));

    let effective = |levels: &Levels<'_, '_>| levels.most_trusted.permit.max_trust.min(consent);
    let passes = |levels: &Levels<'_, '_>| effective(levels) >= levels.required.max(least);
    // A path whose condition is unknown can raise both the trust that is given and the trust that is
    // required. Adding such paths one at a time finds both the best case and the worst.
    let with_one_more = paths.iter().filter(|path| !path.certain).map(|path| Levels::with(certain, path));
    let mut cases = certain.into_iter().chain(with_one_more);
    let assumed = cases.clone().find(|case| passes(case) == (assume == Assume::Best));
    let levels = assumed.or_else(|| cases.next()).ok_or(Reason::ConditionFailed)?;

    decision.by = Some(&levels.most_trusted.permit.origin);
    decision.admin_trust = Some(levels.most_trusted.permit.max_trust);
    decision.effective_trust = Some(effective(&levels));
    decision.required_trust = Some(levels.required.max(least));
    require(passes(&levels), Reason::TrustTooLow)
}
