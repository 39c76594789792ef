//! Takes the objects out of one YAML document, and checks all of it that lies outside `spec`.

use std::sync::Arc;

use serde_json::{Map, Value};
use toolgate_policy::Millis;

use super::kind::{self, Recognized};
use super::parse::Outline;
use super::settle::{self, Doubt, Namespace, Reach};
use super::{Diagnostic, Located, MAX_PROBLEMS, Manifests, Provenance, cases, foreign};
use crate::names::is_dns_name;
use crate::object::{Key, Object, ReadFrom};
use crate::problem::{Problems, nearest, suggestion};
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
    /// How many problems the diagnostics and the objects hold.
    pub problems: usize,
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
        for (value, outline) in all {
            self.document(value, outline, None);
        }
    }

    /// `implied` is the kind of the list that holds the document, whose items need not repeat it.
    fn document(&mut self, value: Value, outline: Outline, implied: Option<Kind>) {
        if self.problems > MAX_PROBLEMS {
            return;
        }
        let mut problems = Problems::default();
        let fields = match value {
            Value::Null => return,
            Value::Array(items) => return self.items(items, outline, None),
            Value::Object(fields) => fields,
            _ => {
                problems.error("", "this is not a Kubernetes object");
                self.manifests.is_partial = true;
                return self.record(problems, None, &outline);
            }
        };
        let named = fields.get("kind").and_then(Value::as_str).unwrap_or_default();
        // The name of an object's kind may end in `List` too, as in `MCPDenyList`.
        let may_be_a_list = named == "List" || fields.contains_key("items") || !fields.contains_key("spec");
        if let Some(listed) = named.strip_suffix("List").filter(|_| may_be_a_list).map(str::to_owned) {
            return self.list(&listed, fields, outline);
        }
        if let Some(key) = self.toolhive_server(&fields) {
            problems.note("apiVersion", "skipped: this is ToolHive's own kind, which toolgate does not read");
            return self.record(problems, Some(&key), &outline);
        }
        let recognized = match implied {
            Some(kind) if !fields.contains_key("kind") => Recognized::Ours(kind),
            _ => kind::recognize(&fields, &mut problems),
        };
        // This may be a piece of another document, or the start of one that was cut short.
        let is_a_fragment = !fields.contains_key("metadata") && !fields.contains_key("spec");
        if is_a_fragment && problems.has_errors() {
            self.manifests.is_partial = true;
            return self.record(problems, None, &outline);
        }
        match recognized {
            Recognized::Ours(kind) => return self.object(kind, fields, outline, problems),
            Recognized::Unknown => {
                let namespace = self.namespace_of(&fields, &mut problems);
                let names = fields.get("spec").map(kind::server_names).unwrap_or_default();
                self.doubt(Reach::Servers(namespace, names), &outline);
            }
            Recognized::Foreign => {}
        }
        self.record(problems, None, &outline);
    }

    /// `problems` are those of the document's `kind` and `apiVersion`.
    fn object(&mut self, kind: Kind, fields: Map<String, Value>, outline: Outline, mut problems: Problems) {
        let metadata = fields.get("metadata").unwrap_or(&Value::Null);
        unknown_fields(&fields, &TOP_FIELDS, "", &mut problems);
        if let Some(metadata) = metadata.as_object() {
            unknown_fields(metadata, &METADATA_FIELDS, "metadata.", &mut problems);
        }
        let name = dns_name(&metadata["name"], "metadata.name", 253, &mut problems).map(str::to_owned);
        let namespace = if kind.is_namespaced() {
            self.namespace_of(&fields, &mut problems)
        } else {
            Namespace::Known(String::new())
        };
        let created = creation_time(metadata, &mut problems);
        let is_terminating = !metadata["deletionTimestamp"].is_null();
        let spec = Gathered::from(fields, &mut problems);

        let is_placed = matches!(namespace, Namespace::Known(_));
        let is_lost = !is_placed || !spec.is_whole;
        let its_servers = || Reach::Servers(namespace.clone(), kind::server_names(&spec.value));
        let in_doubt = match kind {
            Kind::Grant | Kind::Policy => is_lost.then(its_servers),
            // A session is found by its name, so it restricts nothing under another.
            Kind::Session => (is_lost || name.is_none()).then(its_servers),
            Kind::Binding => (!is_placed).then_some(Reach::ServersThatAllowByDefault),
            Kind::Role => name.is_none().then_some(Reach::BuiltInRoles),
            Kind::Team => name.is_none().then_some(Reach::ServersThatNameTeams),
            Kind::Server | Kind::ClusterBinding => None,
        };
        if let Some(reach) = in_doubt {
            self.doubt(reach, &outline);
        }
        let namespace = match namespace {
            Namespace::Known(namespace) if name.is_some() || !kind.is_found_by_name() => namespace,
            _ => return self.record(problems, None, &outline),
        };

        let key = Key::new(kind, &namespace, name.as_deref().unwrap_or("unnamed"));
        let reading = Object::read(key, created, spec.value, ReadFrom::File);
        let mut object = if is_terminating { reading.object.terminating() } else { reading.object };
        let is_malformed = problems.has_errors() || !reading.well_formed;
        // The fields that were moved into the spec have been reported where they stand.
        let was_moved = |field: &str| spec.moved.iter().any(|moved| moved == field);
        object.problems.0.retain(|problem| !problem.field_of_the_spec().is_some_and(was_moved));
        for problem in problems.0.extract_if(.., |problem| problem.is_error()) {
            settle::disable(&mut object, problem);
        }
        if is_malformed {
            problems = object.problems.clone();
        } else {
            self.problems += object.problems.0.len();
        }
        self.record(problems, name.as_ref().map(|_| &object.key), &outline);
        let mut located = Located {
            object,
            file: self.file.clone(),
            outline: Arc::new(outline),
            provenance: Provenance::Written,
        };
        if name.is_none() {
            located.give_a_spare_name();
        }
        self.manifests.objects.push(located);
    }

    fn doubt(&mut self, reach: Reach, outline: &Outline) {
        let place = format!("{}:{}", self.file, outline.line_of("").unwrap_or_default());
        self.manifests.doubts.push(Doubt { place, reach });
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
        let mut problems = Problems::default();
        let mut implied = None;
        if !listed.is_empty() {
            fields.insert("kind".to_owned(), listed.into());
            match kind::recognize(&fields, &mut problems) {
                Recognized::Ours(kind) => implied = Some(kind),
                Recognized::Unknown => {}
                Recognized::Foreign => return self.record(problems, None, &outline),
            }
        }
        match fields.remove("items") {
            Some(Value::Array(items)) => {
                self.record(problems, None, &outline);
                return self.items(items, outline.into_child("items"), implied);
            }
            Some(Value::Null) => {}
            _ => {
                problems.error("items", "a List needs its objects in a list of this name");
                self.manifests.is_partial = true;
            }
        }
        self.record(problems, None, &outline);
    }

    fn items(&mut self, items: Vec<Value>, outline: Outline, implied: Option<Kind>) {
        for (item, outline) in items.into_iter().zip(outline.into_children()) {
            self.document(item, outline, implied);
        }
    }

    fn namespace_of(&self, fields: &Map<String, Value>, problems: &mut Problems) -> Namespace {
        let likely = |value: &Value| value.as_str().map(|text| text.trim().to_lowercase());
        let Some(metadata) = fields.get("metadata").and_then(Value::as_object).filter(|all| !all.is_empty())
        else {
            let misplaced = fields.values().find_map(|value| value.get("namespace"));
            return Namespace::Unknown { likely: fields.get("namespace").or(misplaced).and_then(likely) };
        };
        let Some(written) = metadata.get("namespace") else {
            // An unknown field that holds a text may be this one, misspelt, unless it must be the name.
            let mut unknown = metadata.iter().filter(|(name, _)| !METADATA_FIELDS.contains(&name.as_str()));
            let misspelt = unknown.find(|(_, value)| value.is_string() && metadata.contains_key("name"));
            return match fields.get("namespace").or(misspelt.map(|(_, value)| value)) {
                Some(value) => Namespace::Unknown { likely: likely(value) },
                None => Namespace::Known(self.namespace.to_owned()),
            };
        };
        if written.is_null() || written == "" {
            problems.error("metadata.namespace", "has no value; name the namespace, or remove this field");
            return Namespace::Unknown { likely: None };
        }
        match dns_name(written, "metadata.namespace", 63, problems) {
            Some(namespace) => Namespace::Known(namespace.to_owned()),
            None => Namespace::Unknown { likely: likely(written) },
        }
    }

    fn record(&mut self, problems: Problems, key: Option<&Key>, outline: &Outline) {
        self.problems += problems.0.len();
        let locate = |problem| Diagnostic::at(&self.file, outline, key, problem);
        self.manifests.diagnostics.extend(problems.0.into_iter().map(locate));
    }
}

/// A document's spec, with the fields that stand beside it. Those may be restrictions that are wrongly indented.
struct Gathered {
    value: Value,
    /// The names of the fields that stood beside it.
    moved: Vec<String>,
    /// False if the spec is missing, or a field that stood beside it had to be left out.
    is_whole: bool,
}

impl Gathered {
    fn from(mut fields: Map<String, Value>, problems: &mut Problems) -> Self {
        let written = fields.remove("spec").filter(|spec| !spec.is_null());
        let is_written = written.is_some();
        if !is_written {
            problems.error("spec", "this field is required");
        }
        fields.retain(|name, _| !TOP_FIELDS.contains(&name.as_str()));
        let misspelt = fields.keys().find(|name| nearest(name, TOP_FIELDS) == Some("spec")).cloned();
        let mut value = written.or_else(|| fields.remove(&misspelt?)).unwrap_or_else(|| Map::new().into());
        let Some(spec) = value.as_object_mut() else {
            return Self { value, moved: Vec::new(), is_whole: false };
        };
        let mut moved = Vec::new();
        let mut is_whole = true;
        for (name, field) in fields {
            if spec.contains_key(&name) {
                is_whole = false;
            } else {
                spec.insert(name.clone(), field);
                moved.push(name);
            }
        }
        // If the reference is not there, the whole spec may be under a name that says nothing.
        is_whole &= spec.contains_key("serverRef")
            || spec.contains_key("targetRef")
            || is_written && !spec.is_empty();
        Self { value, moved, is_whole }
    }
}

fn creation_time(metadata: &Value, problems: &mut Problems) -> Option<Millis> {
    let created = <Option<Time> as serde::Deserialize>::deserialize(&metadata["creationTimestamp"]);
    if created.is_err() {
        problems
            .error("metadata.creationTimestamp", "is not a time with a zone, such as 2030-01-31T17:00:00Z");
    }
    created.ok().flatten().map(Time::millis)
}

fn unknown_fields(fields: &Map<String, Value>, known: &[&str], prefix: &str, problems: &mut Problems) {
    for name in fields.keys().filter(|name| !known.contains(&name.as_str())) {
        let hint = suggestion(name, known.iter().copied());
        let hint = if hint.is_empty() { "; should it be indented under spec?" } else { &hint };
        problems.error(format_args!("{prefix}{name}"), format_args!("unknown field{hint}"));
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
