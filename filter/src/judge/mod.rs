//! Gives the verdict on a governed request. Nothing here calls Envoy, counts or audits.

mod body;
pub mod consented;
pub mod earlier;
mod head;
pub mod ongoing;
mod standing;
mod verdict;
mod wording;

pub use body::Posted;
pub use head::Admission;
pub use standing::{Standing, while_connected};
pub use verdict::Verdict;
