//! Runs a property on generated manifests, with a fixed seed. policy-sync's delivery tests use this too.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use serde_json::Value;
use toolgate_resources::object::{Key, Object, Origin};
use toolgate_resources::types::Kind;

pub fn for_all<S: Strategy>(cases: u32, strategy: S, test: impl Fn(S::Value)) {
    let config = Config {
        cases,
        rng_seed: RngSeed::Fixed(2026),
        failure_persistence: None,
        max_shrink_iters: 300,
        ..Config::default()
    };
    let outcome = TestRunner::new(config).run(&strategy, |value| {
        test(value);
        Ok(())
    });
    outcome.unwrap_or_else(|failure| {
        panic!("{}", failure.to_string().split_whitespace().collect::<Vec<_>>().join(" "))
    });
}

pub fn read(manifest: &Value) -> Object {
    let kind = Kind::ALL.into_iter().find(|kind| manifest["kind"] == kind.name()).unwrap();
    let [namespace, name] = ["namespace", "name"].map(|field| manifest["metadata"][field].as_str().unwrap());
    let reading = Object::read(Key::new(kind, namespace, name), None, manifest["spec"].clone(), Origin::File);
    assert!(reading.well_formed, "{:?}", reading.object.problems);
    reading.object
}
