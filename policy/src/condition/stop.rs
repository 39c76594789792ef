//! The two ways in which evaluating a condition can end without a value.

use crate::json;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Stop {
    /// The condition is faulty for these facts, or the budget has run out.
    Error,
    /// The answer depends on a fact that is not known.
    Unknown,
}

impl From<json::Error> for Stop {
    fn from(_: json::Error) -> Self {
        Self::Error
    }
}
