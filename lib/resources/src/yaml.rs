//! Builds new manifests, and prints them as YAML.

use serde::{Serialize, Serializer};
use serde_json::{Value, json};
use serde_saphyr::{DoubleQuoted, FlowSeq};

use crate::manifest::{self, Manifests};
use crate::problem::{is_visible, plain};
use crate::types::Kind;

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
    let Some((first, rest)) = path.split_first() else {
        *object = value.into();
        return;
    };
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
    match problems.find(|problem| problem.is_error()) {
        Some(problem) => Err(problem.to_string()),
        None => Ok(object),
    }
}

pub fn text(documents: &[Document]) -> String {
    let mut out = String::new();
    for Document { comments, object } in documents {
        out += "---\n";
        for comment in comments {
            out += &format!("# {}\n", plain(comment));
        }
        out += &print(object);
    }
    out
}

fn print(object: &Value) -> String {
    let options = serde_saphyr::ser_options! { compact_list_indent: false, prefer_block_scalars: false };
    let Ok(printed) = serde_saphyr::to_string_with_options(&Styled(object), options) else {
        // JSON is YAML too.
        return format!("{object:#}\n");
    };
    // An escape works only between quotes, and the library may leave a key bare.
    let escaped = escape_invisible(&printed);
    let means_the_same = escaped == printed || manifest::values(&escaped) == Some(vec![object.clone()]);
    if means_the_same { escaped } else { printed }
}

/// The library escapes control characters, but not those that hide or reorder text on a screen.
fn escape_invisible(printed: &str) -> String {
    let mut out = String::new();
    for c in printed.chars() {
        match c {
            _ if c == '\n' || is_visible(c) => out.push(c),
            ..='\u{ffff}' => out += &format!("\\u{:04x}", u32::from(c)),
            _ => out += &format!("\\U{:08x}", u32::from(c)),
        }
    }
    out
}

/// A value in the style of our manifests: the leading keys come first, a list of texts takes one line, and a text is
/// in quotes unless it is a word.
struct Styled<'a>(&'a Value);

impl Serialize for Styled<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            Value::String(text) if !is_a_word(text) => DoubleQuoted(text).serialize(serializer),
            Value::Array(items) if items.iter().all(Value::is_string) => {
                FlowSeq(Vec::from_iter(items.iter().map(Styled))).serialize(serializer)
            }
            Value::Array(items) => serializer.collect_seq(items.iter().map(Styled)),
            Value::Object(members) => {
                let rank = |key: &str| LEADING.iter().position(|one| *one == key).unwrap_or(LEADING.len());
                let mut members = Vec::from_iter(members);
                members.sort_by_key(|(key, _)| rank(key));
                serializer.collect_map(members.into_iter().map(|(key, member)| (key, Styled(member))))
            }
            other => other.serialize(serializer),
        }
    }
}

/// The library itself quotes the words that some reader would not take for text, such as `no` and `null`. It misses
/// only `infinity`.
fn is_a_word(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_alphabetic())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "_-./@".contains(c))
        && !text.eq_ignore_ascii_case("infinity")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_text_reads_back_as_it_was() {
        let long = "a b ".repeat(400);
        let odd =
            ["", " a", "a\nb", "a: b", "#", "<<", "---", "\"\\", "\u{1b}\u{85}\u{2028}", "a\u{202e}", &long];
        for one in ["y", "No", "ON", "null", "~", "1e3", "0o7", "1:20", "2030-01-31"].into_iter().chain(odd) {
            let as_value =
                json!({"a": one, "b": [one], "c": [{"d": [one], "e": [], "f": {}}, [one], [1, one]]});
            for object in [as_value, json!({one: {one: one}})] {
                let printed = text(&[object.clone().into()]);
                assert_eq!(manifest::values(&printed), Some(vec![object]), "{printed}");
            }
        }
    }

    #[test]
    fn what_kubectl_or_a_screen_would_misread_is_quoted_or_escaped() {
        let object = json!({"n": ["y", "Off", "NaN", "Infinity", "a\u{202e}\u{e0041}", "word"]});
        let expected = r#""n": ["y", "Off", "NaN", "Infinity", "a\u202e\U000e0041", word]"#;
        assert_eq!(print(&object).trim_end(), expected);
    }
}
