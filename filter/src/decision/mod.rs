//! Deciding on a request whose server is known: asking the evaluator, auditing, and choosing the refusal.

mod answer;
pub(crate) mod earlier;
mod finding;
pub(crate) mod governed;
pub(crate) mod ongoing;
mod wording;
