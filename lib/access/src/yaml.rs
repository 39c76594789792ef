//! Prints manifests. Text is left bare only where YAML 1.1, which kubectl reads, and 1.2 both keep it text.

use serde_json::{Value, json};
use toolgate_resources::manifest::Manifests;
use toolgate_resources::problem::{is_visible, plain};
use toolgate_resources::types::Kind;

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
    let mut metadata = json!({"name": name, "namespace": kind.is_namespaced().then_some(namespace)});
    prune(&mut metadata);
    json!({"apiVersion": kind.api_version(), "kind": kind.name(), "metadata": metadata, "spec": spec})
}

/// Sets a field, and makes the mappings on the way to it.
pub fn set(object: &mut Value, path: &[&str], value: impl Into<Value>) {
    let Some((first, rest)) = path.split_first() else { return *object = value.into() };
    if !object.is_object() {
        *object = json!({});
    }
    if let Some(members) = object.as_object_mut() {
        set(members.entry(*first).or_insert(Value::Null), rest, value);
    }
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

/// Reads an object back as policy-sync would, and fails with its first error.
pub fn checked(object: Value) -> Result<Value, String> {
    let read = Manifests::from_reader("", object.to_string().as_bytes(), "default");
    let problems = read.objects.iter().flat_map(|located| &located.object.problems.0);
    let mut problems = problems.chain(read.diagnostics.iter().map(|diagnostic| &diagnostic.problem));
    problems.find(|problem| problem.is_error()).map_or(Ok(object), |problem| Err(problem.to_string()))
}

pub fn text(documents: &[Document]) -> String {
    let mut out = String::new();
    for Document { comments, object } in documents {
        out += "---\n";
        out.extend(comments.iter().map(|comment| format!("# {}\n", plain(comment))));
        out.extend(lines(object).into_iter().map(|line| line + "\n"));
    }
    out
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
        _ if is_visible(c) => c.to_string(),
        ..='\u{ffff}' => format!("\\u{:04x}", u32::from(c)),
        _ => format!("\\U{:08x}", u32::from(c)),
    });
    format!("\"{}\"", escaped.collect::<String>())
}
