//! Prints manifests. Text is left bare only where YAML 1.1, which kubectl reads, and 1.2 both keep it text.

use serde_json::{Value, json};
use toolgate_resources::problem::plain;
use toolgate_resources::types::Kind;

use crate::output::{self, Output};

/// These keys lead, and the rest follow by the alphabet.
const LEADING: [&str; 10] = [
    "apiVersion",
    "kind",
    "metadata",
    "name",
    "uri",
    "serverRef",
    "subject",
    "humanID",
    "sideEffect",
    "maxTrust",
];

pub struct Document {
    pub comments: Vec<String>,
    pub object: Value,
}

impl From<Value> for Document {
    fn from(object: Value) -> Self {
        Self { comments: Vec::new(), object }
    }
}

/// Nulls are left out, and so are empty lists that mean the same as none.
pub fn object(kind: Kind, namespace: &str, name: &str, mut spec: Value) -> Value {
    prune(&mut spec);
    json!({"apiVersion": kind.api_version(), "kind": kind.name(), "metadata": {"name": name, "namespace": namespace}, "spec": spec})
}

fn prune(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(prune),
        Value::Object(members) => {
            members.retain(|name, member| match member {
                Value::Array(all) => !all.is_empty() || matches!(name.as_str(), "covers" | "arguments"),
                _ => !member.is_null(),
            });
            members.values_mut().for_each(prune);
        }
        _ => {}
    }
}

/// As YAML, or as a JSON `List` with the comments on standard error. kubectl applies either.
pub fn show(output: Output, documents: &[Document]) -> anyhow::Result<()> {
    if output.is_json() {
        documents.iter().flat_map(|document| &document.comments).for_each(|comment| output::remark(comment));
    }
    let items: Vec<_> = documents.iter().map(|document| &document.object).collect();
    output.show(&json!({"apiVersion": "v1", "kind": "List", "items": items}), |_| {
        let mut out = String::new();
        for Document { comments, object } in documents {
            out += "---\n";
            out.extend(comments.iter().map(|comment| format!("# {}\n", plain(comment))));
            out.extend(lines(object).into_iter().map(|line| line + "\n"));
        }
        out
    })
}

fn lines(value: &Value) -> Vec<String> {
    let mut out = Vec::new();
    match (inline(value), value) {
        (None, Value::Array(items)) => {
            for item in items {
                let marks = ["- "].into_iter().chain(std::iter::repeat("  "));
                out.extend(marks.zip(lines(item)).map(|(mark, line)| format!("{mark}{line}")));
            }
        }
        (None, Value::Object(members)) => {
            let mut members: Vec<_> = members.iter().collect();
            members
                .sort_by_key(|(key, _)| LEADING.iter().position(|one| one == key).unwrap_or(LEADING.len()));
            for (key, member) in members {
                match inline(member) {
                    Some(text) => out.push(format!("{}: {text}", scalar(key))),
                    None => {
                        out.push(format!("{}:", scalar(key)));
                        out.extend(lines(member).into_iter().map(|line| format!("  {line}")));
                    }
                }
            }
        }
        (text, _) => out.extend(text),
    }
    out
}

fn inline(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(scalar(text)),
        Value::Array(items) => {
            let texts: Option<Vec<_>> = items.iter().map(|item| item.as_str().map(scalar)).collect();
            Some(format!("[{}]", texts?.join(", ")))
        }
        Value::Object(members) if !members.is_empty() => None,
        other => Some(other.to_string()),
    }
}

fn scalar(text: &str) -> String {
    const NOT_TEXT: [&str; 12] =
        ["y", "n", "yes", "no", "on", "off", "true", "false", "null", "nan", "inf", "infinity"];
    if text.starts_with(|c: char| c.is_ascii_alphabetic())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "_-./@".contains(c))
        && !NOT_TEXT.iter().any(|word| word.eq_ignore_ascii_case(text))
    {
        return text.to_owned();
    }
    let escaped = text.chars().map(|c| match c {
        '"' | '\\' => format!("\\{c}"),
        _ if c == '\'' || c.escape_debug().len() == 1 => c.to_string(),
        ..='\u{ffff}' => format!("\\u{:04x}", u32::from(c)),
        _ => format!("\\U{:08x}", u32::from(c)),
    });
    format!("\"{}\"", escaped.collect::<String>())
}
