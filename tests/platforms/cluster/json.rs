//! Reading Kubernetes objects as plain JSON, where a missing field counts as empty.

use serde_json::Value;

pub fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

pub fn members(value: &Value) -> impl Iterator<Item = (&String, &Value)> {
    value.as_object().into_iter().flatten()
}

/// Whether `labels` has every one of `wanted`.
pub fn selects(wanted: &Value, labels: &Value) -> bool {
    members(wanted).all(|(name, value)| labels[name] == *value)
}
