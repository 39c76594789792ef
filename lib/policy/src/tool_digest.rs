//! The digest that pins what a tool tells the model.

use serde_json::{Map, Value};

use crate::Sha256;
use crate::json::Reader;

/// The members of `_meta` in which MCP Apps says which page a tool shows, and who may call the tool. The second is an
/// earlier spelling, which hosts still obey.
const UI_MEMBERS: [&str; 2] = ["ui", "ui/resourceUri"];

/// The canonical form is made from a tree, which can take 90 times the memory of its text. These limits bound it.
pub const MAX_BYTES: usize = 1 << 20;
/// Keys and escapes count as values.
const MAX_VALUES: usize = 100_000;

/// The SHA-256 of what [`keep_covered`] leaves of a tool's definition, in the canonical form of RFC 8785.
///
/// `None` if the definition is not a JSON object, is too large, or repeats a key. A client could read either of the
/// two values.
pub fn of(definition: &str) -> Option<Sha256> {
    let mut reader = Reader::new(definition);
    if definition.len() > MAX_BYTES || reader.skip().is_err() || reader.parts() > MAX_VALUES {
        return None;
    }
    Reader::new(definition).skip_without_repeated_keys().ok()?;
    let mut members: Map<String, Value> = serde_json::from_str(definition).ok()?;
    keep_covered(&mut members);
    serde_json_canonicalizer::to_vec(&members).ok().map(Sha256::of)
}

/// Removes what a digest does not cover: all of `_meta` but its members about the tool's page.
pub fn keep_covered(definition: &mut Map<String, Value>) {
    let Some(Value::Object(mut meta)) = definition.remove("_meta") else { return };
    meta.retain(|key, value| UI_MEMBERS.contains(&key.as_str()) && !value.is_null());
    if !meta.is_empty() {
        definition.insert("_meta".to_owned(), meta.into());
    }
}

#[cfg(test)]
mod tests {
    use wasm_bindgen_test::wasm_bindgen_test;

    use super::*;

    #[wasm_bindgen_test(unsupported = test)]
    fn only_the_meaning_of_a_definition_counts() {
        let canonical = r#"{"description":"é","inputSchema":{"_meta":1,"maximum":100},"name":"a"}"#;
        let respelled = r#" { "name": "a", "_meta": {"x": 1}, "inputSchema": {"maximum": 1.0e2, "_meta": 1}, "description": "\u00e9" }"#;
        assert_eq!(of(respelled), Some(Sha256::of(canonical)));
        assert_ne!(of(&canonical.replace(r#""_meta":1"#, r#""_meta":2"#)), of(canonical));
        assert_eq!(of(r#"{"name":"a","description":"x","description":"y"}"#), None);
        assert_eq!(of("[]"), None);
    }

    #[wasm_bindgen_test(unsupported = test)]
    fn a_definition_past_a_limit_has_no_digest() {
        let of_bytes = |bytes: usize| of(&format!(r#"{{"a":"{}"}}"#, "a".repeat(bytes - 8))).is_some();
        assert_eq!([MAX_BYTES, MAX_BYTES + 1].map(of_bytes), [true, false]);
        let of_values = |values: usize| of(&format!(r#"{{"a":[{}0]}}"#, "0,".repeat(values - 4))).is_some();
        assert_eq!([MAX_VALUES, MAX_VALUES + 1].map(of_values), [true, false]);
    }
}
