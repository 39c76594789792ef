//! Acts on a verdict: counts the calls against their limits, and makes the header edits or the refusal.

mod answer;
mod count;
mod forward;

pub use answer::response;
pub use count::{ServiceAnswer, count_calls, read_service_answer};
pub use forward::vouch_for_the_caller;
