//! Keeps `tests/data/rendered.jsonl`, which the evaluator's own tests read, equal to what the renderer gives.

#![cfg(test)]

use serde_json::Value;
use toolgate_resources::catalog::Catalog;
use toolgate_resources::manifest::Manifests;

const RENDERED: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/data/rendered.jsonl");

#[test]
fn the_reference_policies_render_to_the_committed_bytes() {
    let mut rendered = String::new();
    for line in include_str!("../../../tests/data/decisions.jsonl").lines() {
        let manifests = serde_json::from_str::<Value>(line).unwrap()["manifests"].to_string();
        let manifests = Manifests::from_reader("case", manifests.as_bytes(), "default");
        let catalog =
            Catalog::new(Default::default(), manifests.objects.into_iter().map(|located| located.object));
        let server = catalog.server(catalog.server_ids().next().unwrap()).unwrap();
        rendered += &serde_json::to_string(&(
            server.rules().with_bindings_copied(),
            server.sessions.iter().collect::<Vec<_>>(),
        ))
        .unwrap();
        rendered.push('\n');
    }
    if std::env::var_os("UPDATE_RENDERED").is_some() {
        std::fs::write(RENDERED, &rendered).unwrap();
    }
    assert!(
        rendered == std::fs::read_to_string(RENDERED).unwrap(),
        "it has drifted: see tests/data/README.md"
    );
}
