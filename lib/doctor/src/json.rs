//! Reads other projects' JSON by path, taking a missing field for an empty one.

use serde_json::Value;

/// A path is field names with dots between them.
pub trait Json {
    fn at(&self, path: &str) -> &Value;

    fn text(&self, path: &str) -> &str {
        self.at(path).as_str().unwrap_or_default()
    }

    fn text_or<'a>(&'a self, path: &str, default: &'a str) -> &'a str {
        self.at(path).as_str().filter(|text| !text.is_empty()).unwrap_or(default)
    }

    fn items(&self, path: &str) -> &[Value] {
        self.at(path).as_array().map_or(&[], Vec::as_slice)
    }

    fn texts(&self, path: &str) -> Vec<&str> {
        self.items(path).iter().filter_map(Value::as_str).collect()
    }

    fn members(&self, path: &str) -> impl Iterator<Item = (&String, &Value)> {
        self.at(path).as_object().into_iter().flatten()
    }

    fn number(&self, path: &str) -> Option<u64> {
        self.at(path).as_u64()
    }

    fn has(&self, path: &str) -> bool {
        !self.at(path).is_null()
    }

    fn is_true(&self, path: &str) -> bool {
        self.at(path) == true
    }
}

impl Json for Value {
    fn at(&self, path: &str) -> &Value {
        path.split('.').fold(self, member)
    }
}

/// One member of an object. Unlike in a path, the name may have dots, as a label's does.
pub fn member<'a>(object: &'a Value, name: &str) -> &'a Value {
    object.get(name).unwrap_or(&Value::Null)
}

/// Whether `labels` has every label of `wanted`. It does if none is wanted.
pub fn has_labels(labels: &Value, wanted: &Value) -> bool {
    wanted.as_object().into_iter().flatten().all(|(name, value)| member(labels, name) == value)
}

/// Whether a Kubernetes label selector, with `matchLabels` and `matchExpressions`, selects `labels`.
pub fn selects(selector: &Value, labels: &Value) -> bool {
    let holds = |expression: &Value| {
        let value = member(labels, expression.text("key"));
        match expression.text("operator") {
            "In" => expression.items("values").contains(value),
            "NotIn" => !expression.items("values").contains(value),
            "Exists" => !value.is_null(),
            _ => value.is_null(),
        }
    };
    has_labels(labels, selector.at("matchLabels")) && selector.items("matchExpressions").iter().all(holds)
}

/// Whether a value is missing, or is an object or a list with nothing in it.
pub fn is_empty(value: &Value) -> bool {
    match value {
        Value::Null => true,
        Value::Object(members) => members.is_empty(),
        Value::Array(items) => items.is_empty(),
        _ => false,
    }
}

/// Whether any string in a value contains `word`.
pub fn mentions(value: &Value, word: &str) -> bool {
    match value {
        Value::String(text) => text.contains(word),
        Value::Array(items) => items.iter().any(|item| mentions(item, word)),
        Value::Object(members) => members.values().any(|member| mentions(member, word)),
        _ => false,
    }
}
