//! Reads manifests as people save them, and says where each fault is: file, line and field.

mod decode;
pub mod paths;
mod yaml;

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde_json::{Map, Value};
use toolgate_policy::Millis;

use crate::catalog::Catalog;
use crate::object::{Key, Object, Origin};
use crate::problem::{Problem, Problems, nearest, plain, suggestion};
use crate::report;
use crate::resources::{Kind, Time};
use yaml::Outline;

/// For one file.
pub const MAX_BYTES: u64 = 128 << 20;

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

#[derive(Clone, Debug)]
pub struct Diagnostic {
    /// Empty for an object in a cluster.
    pub file: Arc<str>,
    pub line: Option<u64>,
    pub object: Option<Key>,
    pub problem: Problem,
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&*self.file, self.line) {
            ("", _) => {}
            (file, Some(line)) => write!(f, "{file}:{line}: ")?,
            (file, None) => write!(f, "{file}: ")?,
        }
        self.object.iter().try_for_each(|key| write!(f, "{}: ", plain(&key.to_string())))?;
        self.problem.fmt(f)
    }
}

/// An object, with where it was written.
#[derive(Clone)]
pub struct Located {
    pub object: Object,
    file: Arc<str>,
    outline: Arc<Outline>,
}

impl From<Object> for Located {
    fn from(object: Object) -> Self {
        Self { object, file: "".into(), outline: Arc::default() }
    }
}

impl Located {
    pub fn locate(&self, problem: Problem) -> Diagnostic {
        Diagnostic {
            file: self.file.clone(),
            line: self.outline.line_of(&problem.field),
            object: Some(self.object.key.clone()),
            problem,
        }
    }

    /// The error for a second object of one name.
    pub fn repeats(&self, first: &Self) -> Diagnostic {
        let line = first.outline.line_of("metadata.name").unwrap_or_default();
        self.locate(error(
            "metadata.name",
            format_args!("duplicate: this is already defined at {}:{line}", first.file),
        ))
    }
}

/// What one or more files hold.
#[derive(Clone, Default)]
pub struct Manifests {
    pub objects: Vec<Located>,
    /// What is wrong with the files as files: syntax, unknown fields, bad values, duplicates.
    pub diagnostics: Vec<Diagnostic>,
}

impl Manifests {
    /// Files and folders. `namespace` is for objects that name none.
    pub fn load(paths: &[PathBuf], namespace: &str) -> Self {
        let mut all = Self::default();
        for path in paths {
            match paths::expand(path) {
                Ok(files) => files.iter().for_each(|file| all.append(Self::from_file(file, namespace))),
                Err(cause) => all.append(Self::failed(&path.to_string_lossy(), None, cause)),
            }
        }
        all
    }

    pub fn from_file(path: &Path, namespace: &str) -> Self {
        let name = path.to_string_lossy();
        match std::fs::File::open(path) {
            Ok(file) => Self::from_reader(&name, file, namespace),
            Err(cause) => Self::failed(&name, None, cause),
        }
    }

    pub fn from_reader(name: &str, reader: impl std::io::Read, namespace: &str) -> Self {
        let mut bytes = Vec::new();
        let documents = match std::io::Read::read_to_end(&mut reader.take(MAX_BYTES + 1), &mut bytes) {
            Ok(size) if size as u64 > MAX_BYTES => {
                return Self::failed(name, None, "it is larger than the limit of 128 MiB");
            }
            Ok(_) => decode::text(&bytes).and_then(|text| yaml::documents(&text)),
            Err(cause) => return Self::failed(name, None, cause),
        };
        let mut reading = Reading { file: plain(name).into(), namespace, manifests: Self::default() };
        match documents {
            Ok(documents) => {
                documents.into_iter().for_each(|(value, outline)| reading.document(value, outline, None))
            }
            Err((line, cause)) => return Self::failed(name, line, cause),
        }
        reading.manifests
    }

    fn failed(name: &str, line: Option<u64>, cause: impl fmt::Display) -> Self {
        Self {
            objects: Vec::new(),
            diagnostics: vec![Diagnostic {
                file: plain(name).into(),
                line,
                object: None,
                problem: error("", cause),
            }],
        }
    }

    pub fn append(&mut self, mut more: Self) {
        self.objects.append(&mut more.objects);
        self.diagnostics.append(&mut more.diagnostics);
    }

    /// Keeps the first object of each name, with an error for each later one.
    pub fn drop_duplicates(&mut self) {
        let mut first = BTreeMap::<Key, usize>::new();
        for located in std::mem::take(&mut self.objects) {
            match first.get(&located.object.key).and_then(|at| self.objects.get(*at)) {
                // One file reached by two paths is no duplicate.
                Some(earlier) if earlier.file == located.file && earlier.outline == located.outline => {}
                Some(earlier) => self.diagnostics.push(located.repeats(earlier)),
                None => {
                    first.insert(located.object.key.clone(), self.objects.len());
                    self.objects.push(located);
                }
            }
        }
    }

    pub fn has_errors(&self) -> bool {
        self.diagnostics.iter().any(|diagnostic| diagnostic.problem.is_error())
    }

    /// What the objects show among the others in `catalog`, beyond [`Self::diagnostics`].
    pub fn findings(&self, catalog: &Catalog, now: Millis) -> Vec<Diagnostic> {
        let malformed: std::collections::BTreeSet<_> = self
            .diagnostics
            .iter()
            .filter(|diagnostic| diagnostic.problem.is_error())
            .filter_map(|diagnostic| diagnostic.object.as_ref())
            .collect();
        let readable = self.objects.iter().filter(|located| !malformed.contains(&located.object.key));
        readable
            .flat_map(|located| {
                report::of(catalog, &located.object, now)
                    .problems
                    .0
                    .into_iter()
                    .map(|problem| located.locate(problem))
            })
            .collect()
    }
}

fn error(field: &str, message: impl fmt::Display) -> Problem {
    Problem {
        kind: crate::problem::ProblemKind::Invalid,
        field: field.to_owned(),
        message: plain(&message.to_string()),
    }
}

struct Reading<'a> {
    file: Arc<str>,
    namespace: &'a str,
    manifests: Manifests,
}

impl Reading<'_> {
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
        if let Some(listed) = named.strip_suffix("List").filter(|_| fields.contains_key("items")) {
            let implied = Kind::ALL.into_iter().find(|kind| {
                kind.name() == listed
                    && fields.get("apiVersion").is_some_and(|version| *version == kind.api_version())
            });
            if let Some(Value::Array(items)) =
                fields.get_mut("items").map(Value::take).filter(|_| listed_is_ours(&fields, implied))
            {
                self.items(items, outline.into_child("items"), implied);
            }
            return;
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
        // A field that has slipped out of `spec` may be a restriction, so it too stops the object from permitting.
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

/// The items of another kind's list carry no kind, and are none of our business.
fn listed_is_ours(list: &Map<String, Value>, implied: Option<Kind>) -> bool {
    implied.is_some() || list.get("kind").is_some_and(|kind| kind == "List")
}

/// `None` for another product's kind. One that only looks like ours is an error, since it may be a deny.
fn kind_of(fields: &Map<String, Value>, problems: &mut Problems) -> Option<Kind> {
    let [name, api_version] =
        ["kind", "apiVersion"].map(|field| fields.get(field).and_then(Value::as_str).unwrap_or_default());
    let group = api_version.split('/').next().unwrap_or_default();
    let our_group = Kind::ALL.iter().any(|kind| strsim::osa_distance(kind.group(), group) <= 2);
    match Kind::ALL.into_iter().find(|kind| kind.name() == name) {
        Some(kind) if api_version == kind.api_version() => return Some(kind),
        // Several products have a kind of this name.
        Some(Kind::Server) if !our_group && group.contains('.') => {
            problems.warn(
                "apiVersion",
                format_args!("skipped: toolgate reads the MCPServer of {}", Kind::Server.api_version()),
            );
        }
        Some(kind) => {
            problems.error("apiVersion", format_args!("the apiVersion of {kind} is {}", kind.api_version()))
        }
        None if name.is_empty() => {
            problems.error("kind", "this field is required; is this a Kubernetes object?")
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

/// Kubernetes' rule for names. Only those longer than a label's 63 characters may have dots.
pub fn is_dns_name(name: &str, longest: usize) -> bool {
    let is_label = |label: &str| {
        !label.is_empty()
            && label.trim_matches('-') == label
            && label.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'))
    };
    name.len() <= longest && if longest > 63 { name.split('.').all(is_label) } else { is_label(name) }
}
