//! Prints manifests in the format that a command was asked for.

use serde_json::json;
pub use toolgate_resources::yaml::{Document, object};

use crate::output::{self, Output};

/// As YAML, or as a JSON `List` with the comments on standard error. kubectl applies either.
pub fn show(output: Output, documents: &[Document]) -> anyhow::Result<()> {
    if output.is_json() {
        for comment in documents.iter().flat_map(|document| &document.comments) {
            output::remark(comment);
        }
    }
    let items: Vec<_> = documents.iter().map(|document| &document.object).collect();
    output.show(&json!({"apiVersion": "v1", "kind": "List", "items": items}), |_| {
        toolgate_resources::yaml::text(documents)
    })
}
