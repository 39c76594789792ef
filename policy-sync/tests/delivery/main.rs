//! Tests of delivery from policy-sync's store to the filter's, with no network between them.

#![cfg(test)]

mod bindings;
mod closed;
mod limits;
#[path = "../../../lib/resources/tests/laws/runner.rs"]
mod runner;
mod snapshot;
mod updates;
#[allow(dead_code, reason = "these tests need only a part of it")]
#[path = "../../../lib/resources/tests/laws/world.rs"]
mod world;
