//! One entry of the lists of faults in this folder. The quick tests of `toolgate doctor` include this file too.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::Value;

/// `faults.yaml` describes the fields.
#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Fault {
    pub check: String,
    pub says: Option<String>,
    pub add: Vec<Value>,
    pub set: BTreeMap<String, BTreeMap<String, Value>>,
    pub remove: Vec<String>,
    pub only: Option<String>,
    pub admin: Option<String>,
}

impl Fault {
    pub fn list(yaml: &str) -> Vec<Self> {
        serde_json::from_value(serde_saphyr::from_str(yaml).unwrap()).unwrap()
    }

    /// Whether the `checks` of doctor's JSON are what this fault should bring about.
    pub fn is_shown_by(&self, checks: &Value) -> bool {
        let check = checks.as_array().unwrap().iter().find(|check| check["id"] == *self.check);
        let Some(check) = check else { return false };
        let Some(words) = &self.says else { return check["status"] == "ok" };
        check["findings"].as_array().unwrap().iter().any(|finding| {
            let line =
                format!("{}: {}", finding["object"].as_str().unwrap(), finding["message"].as_str().unwrap());
            line.contains(words)
                && finding["fix"] != ""
                && (finding["status"] == "failed" || finding["status"] == "warning")
        })
    }
}

/// Sets values by JSON pointer. Null removes a field, and the index after a list's last adds to it.
pub fn set(object: &mut Value, values: &BTreeMap<String, Value>) {
    for (pointer, value) in values {
        let (parent, last) = pointer.rsplit_once('/').unwrap();
        match object.pointer_mut(parent).unwrap_or_else(|| panic!("there is no {parent}")) {
            Value::Array(items) if last == items.len().to_string() => items.push(value.clone()),
            Value::Array(items) => items[last.parse::<usize>().unwrap()] = value.clone(),
            Value::Object(fields) if value.is_null() => _ = fields.remove(last).unwrap(),
            parent => parent[last] = value.clone(),
        }
    }
}
