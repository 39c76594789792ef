//! Deciding on a request whose server is known: asking the evaluator, auditing, and choosing the refusal.

mod finding;
pub(crate) mod governed;
pub mod judge;
mod wording;
