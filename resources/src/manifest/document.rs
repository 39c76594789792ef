//! Takes the objects out of one YAML document, and checks all of it that lies outside `spec`.

use std::sync::Arc;

use serde_json::{Map, Value};
use toolgate_policy::Millis;

use super::yaml::Outline;
use super::{Diagnostic, Located, Manifests, cases, foreign};
use crate::names::is_dns_name;
use crate::object::{Key, Object, Origin};
use crate::problem::{Problem, Problems, nearest, suggestion};
use crate::types::{Kind, Time};

/// The API group of ToolHive's operator, which has an `MCPServer` of its own.
const TOOLHIVE_OPERATOR: &str = "toolhive.stacklok.dev/";
const TOP_FIELDS: [&str; 5] = ["apiVersion", "kind", "metadata", "spec", "status"];
const METADATA_FIELDS: [&str; 15] = [
    "name",
    "namespace",
    "labels",
    "annotations",
    "creationTimestamp",
    "deletionGracePeriodSeconds",
    "deletionTimestamp",
    "finalizers",
    "generateName",
    "generation",
    "managedFields",
    "ownerReferences",
    "resourceVersion",
    "selfLink",
    "uid",
];

pub(super) struct FileReader<'a> {
    pub file: Arc<str>,
    pub namespace: &'a str,
    pub manifests: Manifests,
}

impl FileReader<'_> {
    /// A file is skipped only as a whole. Beside a manifest, a document that is none may be a part of it that
    /// a stray `---` has cut off.
    pub fn documents(&mut self, mut all: Vec<(Value, Outline)>) {
        all.retain(|(value, _)| !value.is_null() && value.as_array().is_none_or(|items| !items.is_empty()));
        let mut notes = Problems::default();
        if all.extract_if(.., |(value, _)| cases::is_only_cases(value)).count() > 0 {
            notes.note(cases::CASES, "skipped: these are for `toolgate test`");
        }
        if !all.is_empty() && all.iter().all(|(value, _)| foreign::is_no_manifest(value)) {
            notes.note("", "skipped: this file is not a Kubernetes manifest");
            all.clear();
        }
        self.record(notes, None, &Outline::default());
        all.into_iter().for_each(|(value, outline)| self.document(value, outline, None));
    }

    /// `implied` is the kind of the list that holds the document, whose items need not repeat it.
    fn document(&mut self, value: Value, outline: Outline, implied: Option<Kind>) {
        let mut problems = Problems::default();
        let mut fields = match value {
            Value::Null => return,
            Value::Array(items) => return self.items(items, outline, None),
            Value::Object(fields) => fields,
            _ => {
                problems.error("", "this is not a Kubernetes object");
                return self.record(problems, None, &outline);
            }
        };
        let named = fields.get("kind").and_then(Value::as_str).unwrap_or_default();
        if let Some(listed) = named.strip_suffix("List").map(str::to_owned) {
            return self.list(&listed, fields, outline);
        }
        if let Some(key) = self.toolhive_server(&fields) {
            problems.note("apiVersion", "skipped: this is ToolHive's own kind, which toolgate does not read");
            return self.record(problems, Some(&key), &outline);
        }
        let kind = if fields.contains_key("kind") {
            kind_of(&fields, &mut problems)
        } else {
            implied.or_else(|| kind_of(&fields, &mut problems))
        };
        let Some((key, created)) = kind.and_then(|kind| self.identity(kind, &fields, &mut problems)) else {
            return self.record(problems, None, &outline);
        };
        let spec = fields.remove("spec").filter(|spec| !spec.is_null()).unwrap_or_else(|| {
            problems.error("spec", "this field is required");
            Map::new().into()
        });
        let mut reading = Object::read(key, created, spec, Origin::File);
        // A field that is wrongly indented outside `spec` may be a restriction, so it also stops the object
        // from permitting.
        if problems.has_errors() || !reading.well_formed {
            reading.object.problems.0.append(&mut problems.0);
            problems = reading.object.problems.clone();
        }
        self.record(problems, Some(&reading.object.key), &outline);
        self.manifests.objects.push(Located {
            object: reading.object,
            file: self.file.clone(),
            outline: Arc::new(outline),
        });
    }

    /// The key that our `MCPServer` would have, if this object is ToolHive's kind of that name.
    fn toolhive_server(&self, fields: &Map<String, Value>) -> Option<Key> {
        let text = |name| fields.get(name).and_then(Value::as_str).unwrap_or_default();
        let metadata = fields.get("metadata")?;
        let namespace = metadata["namespace"].as_str().unwrap_or(self.namespace);
        let name =
            metadata["name"].as_str().filter(|name| is_dns_name(name, 253) && is_dns_name(namespace, 63))?;
        (text("kind") == Kind::Server.name() && text("apiVersion").starts_with(TOOLHIVE_OPERATOR))
            .then(|| Key::new(Kind::Server, namespace, name))
    }

    /// A `List`, or a list of one kind as the API server sends it.
    fn list(&mut self, listed: &str, mut fields: Map<String, Value>, outline: Outline) {
        let (mut problems, mut implied) = (Problems::default(), None);
        if !listed.is_empty() {
            fields.insert("kind".to_owned(), listed.into());
            implied = kind_of(&fields, &mut problems);
        }
        match fields.remove("items") {
            // This is a list of another product's kind, so its items are skipped.
            _ if implied.is_none() && !listed.is_empty() => {}
            Some(Value::Array(items)) => return self.items(items, outline.into_child("items"), implied),
            Some(Value::Null) => {}
            _ => problems.error("items", "a List needs its objects in a list of this name"),
        }
        self.record(problems, None, &outline);
    }

    fn items(&mut self, items: Vec<Value>, outline: Outline, implied: Option<Kind>) {
        items
            .into_iter()
            .zip(outline.into_children())
            .for_each(|(item, outline)| self.document(item, outline, implied));
    }

    fn identity(
        &self,
        kind: Kind,
        fields: &Map<String, Value>,
        problems: &mut Problems,
    ) -> Option<(Key, Option<Millis>)> {
        let metadata = fields.get("metadata").unwrap_or(&Value::Null);
        unknown_fields(fields, &TOP_FIELDS, "", problems);
        metadata
            .as_object()
            .into_iter()
            .for_each(|metadata| unknown_fields(metadata, &METADATA_FIELDS, "metadata.", problems));
        let name = dns_name(&metadata["name"], "metadata.name", 253, problems);
        let namespace = match &metadata["namespace"] {
            unset if unset.is_null() || unset == "" || !kind.is_namespaced() => Some(self.namespace),
            namespace => dns_name(namespace, "metadata.namespace", 63, problems),
        };
        let created = <Option<Time> as serde::Deserialize>::deserialize(&metadata["creationTimestamp"]);
        let created = created.inspect_err(|_| {
            problems.error(
                "metadata.creationTimestamp",
                "is not a time with a zone, such as 2030-01-31T17:00:00Z",
            )
        });
        Some((Key::new(kind, namespace?, name?), created.ok().flatten().map(Time::millis)))
    }

    fn record(&mut self, problems: Problems, key: Option<&Key>, outline: &Outline) {
        let locate = |problem: Problem| Diagnostic {
            file: self.file.clone(),
            line: outline.line_of(&problem.field),
            object: key.cloned(),
            problem,
        };
        self.manifests.diagnostics.extend(problems.0.into_iter().map(locate));
    }
}

/// `None` for another product's kind. One that only looks like ours is an error, since it may be a deny.
fn kind_of(fields: &Map<String, Value>, problems: &mut Problems) -> Option<Kind> {
    let [name, api_version] =
        ["kind", "apiVersion"].map(|field| fields.get(field).and_then(Value::as_str).unwrap_or_default());
    let group = api_version.split('/').next().unwrap_or_default();
    let our_group = Kind::ALL.iter().any(|kind| strsim::osa_distance(kind.group(), group) <= 2);
    // If the API group is missing or has no dots, a kind that is spelled almost like ours is taken for a
    // misspelling.
    let our_group = our_group
        || !group.contains('.') && Kind::ALL.iter().any(|kind| strsim::osa_distance(kind.name(), name) <= 2);
    match Kind::ALL.into_iter().find(|kind| kind.name() == name) {
        Some(kind) if api_version == kind.api_version() => return Some(kind),
        // Several products have a kind of this name.
        Some(Kind::Server) if !our_group && group.contains('.') => {
            problems.warn(
                "apiVersion",
                format_args!(
                    "skipped: toolgate reads only the MCPServer of {}; `toolgate discover` writes one",
                    Kind::Server.api_version()
                ),
            );
        }
        Some(kind) => {
            problems.error("apiVersion", format_args!("the apiVersion of {kind} is {}", kind.api_version()))
        }
        None if name.is_empty() => {
            problems.error("kind", "this field is required; is this a Kubernetes object?")
        }
        None if !name.bytes().all(|byte| byte.is_ascii_alphanumeric()) && our_group => {
            let hint = suggestion(name, Kind::ALL.map(Kind::name));
            problems.error(
                "kind",
                format_args!("`{name}` is not a kind, which has only ASCII letters and digits{hint}"),
            )
        }
        None if our_group => match nearest(name, Kind::ALL.map(Kind::name)).filter(|meant| {
            3 * strsim::osa_distance(&meant.to_lowercase(), &name.to_lowercase()) <= meant.len() + 3
        }) {
            Some(meant) => {
                problems.error("kind", format_args!("unknown kind `{name}`; did you mean `{meant}`?"))
            }
            None => problems.warn("kind", format_args!("skipped: toolgate does not read `{name}`")),
        },
        None => {}
    }
    if let Some(kind) = fields.get("spec").and_then(foreign::kind_by_rules).filter(|_| !problems.has_errors())
    {
        problems.0.clear();
        problems.error(
            "kind",
            format_args!("`{name}` is not read, yet it has the rules of a {kind} of {}", kind.api_version()),
        );
    }
    None
}

fn unknown_fields(fields: &Map<String, Value>, known: &[&str], prefix: &str, problems: &mut Problems) {
    for name in fields.keys().filter(|name| !known.contains(&name.as_str())) {
        let hint = Some(suggestion(name, known.iter().copied())).filter(|hint| !hint.is_empty());
        problems.error(
            format_args!("{prefix}{name}"),
            format_args!("unknown field{}", hint.as_deref().unwrap_or("; should it be indented under spec?")),
        );
    }
}

fn dns_name<'a>(value: &'a Value, field: &str, longest: usize, problems: &mut Problems) -> Option<&'a str> {
    let name = value.as_str().filter(|name| is_dns_name(name, longest));
    match value {
        _ if name.is_some() => {}
        Value::Null => problems.error(field, "this field is required"),
        Value::String(text) => problems.error(
            field,
            format_args!(
                "`{text}` is not a Kubernetes name: at most {longest} lower-case letters, digits and dashes"
            ),
        ),
        other => problems
            .error(field, format_args!("expected a string, but this reads as `{other}`; put it in quotes")),
    }
    name
}
