//! What Envoy is to do with the body that it holds.

use crate::refusal::Response;

pub enum Step {
    Go,
    /// Go on, with this in place of the body. It has the same length.
    Replace(Vec<u8>),
    Hold,
    /// Drop it, and wait for the rest.
    Discard,
    Respond(Response),
}
