//! The two ways in which evaluating a condition can end without a value, and where that departs from CEL.

use crate::json;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Stop {
    /// The condition is faulty for these facts, or the budget has run out.
    Error,
    /// The answer depends on a fact that is not known.
    Unknown,
}

/// A place where conditions depart from Kubernetes' CEL on purpose. `docs/reference/conditions.md` lists
/// them. All but the last make the evaluation fail where CEL may give a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Departure {
    UnexpectedType,
    AmbiguousKey,
    AmbiguousNumber,
    AmbiguousCharacter,
    AmbiguousPath,
    OutsideTimeZone,
    OverBudget,
    /// Arithmetic on an integer and a double gives a double, where CEL fails.
    MixedArithmetic,
}

impl Departure {
    pub const ALL: [Self; 8] = [
        Self::UnexpectedType,
        Self::AmbiguousKey,
        Self::AmbiguousNumber,
        Self::AmbiguousCharacter,
        Self::AmbiguousPath,
        Self::OutsideTimeZone,
        Self::OverBudget,
        Self::MixedArithmetic,
    ];
}

impl From<json::Error> for Stop {
    fn from(_: json::Error) -> Self {
        Self::Error
    }
}
