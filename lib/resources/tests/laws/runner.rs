//! Runs a property on generated manifests, from fixed seeds. Other crates' tests use this too.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use serde_json::Value;
use toolgate_resources::object::{Key, Object, ReadFrom};
use toolgate_resources::types::Kind;

const SEEDS: u32 = 4;

/// Shares the cases among several seeds. `LAW_SEEDS=N` makes the search longer, with as many cases for each of N.
pub fn for_all<S: Strategy>(cases: u32, strategy: S, test: impl Fn(S::Value)) {
    let seeds = std::env::var("LAW_SEEDS").map_or(u64::from(SEEDS), |count| count.parse().unwrap());
    for seed in 2026..2026 + seeds {
        let config = Config {
            cases: cases.div_ceil(SEEDS),
            rng_seed: RngSeed::Fixed(seed),
            failure_persistence: None,
            max_shrink_iters: 300,
            max_shrink_time: 2000,
            ..Config::default()
        };
        let outcome = TestRunner::new(config).run(&strategy, |value| {
            test(value);
            Ok(())
        });
        outcome.unwrap_or_else(|failure| {
            panic!("seed {seed}: {}", failure.to_string().split_whitespace().collect::<Vec<_>>().join(" "))
        });
    }
}

/// The generators write a null for a field that is absent. This gives the manifest that a person would write.
pub fn written(manifest: &Value) -> Value {
    match manifest {
        Value::Array(items) => items.iter().map(written).collect(),
        Value::Object(fields) => {
            let fields = fields.iter().map(|(name, value)| (name.clone(), written(value)));
            let is_absent = |(name, value): &(String, Value)| {
                value.is_null()
                    || name != "subject" && value.as_object().is_some_and(|inner| inner.is_empty())
            };
            Value::Object(fields.filter(|field| !is_absent(field)).collect())
        }
        other => other.clone(),
    }
}

pub fn read(manifest: &Value) -> Object {
    let kind = Kind::ALL.into_iter().find(|kind| manifest["kind"] == kind.name()).unwrap();
    let [namespace, name] = ["namespace", "name"].map(|field| manifest["metadata"][field].as_str().unwrap());
    let reading =
        Object::read(Key::new(kind, namespace, name), None, written(&manifest["spec"]), ReadFrom::File);
    assert!(reading.well_formed, "{:?}", reading.object.problems);
    reading.object
}
