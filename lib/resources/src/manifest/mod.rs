//! Reads manifests as people save them, and says where each fault is: file, line and field.

pub mod cases;
mod document;
mod foreign;
mod kind;
mod limits;
mod parse;
pub mod paths;
mod settle;

use std::collections::BTreeSet;
use std::fmt;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use document::FileReader;
pub use parse::commented_lines;
use parse::{Booleans, Outline};
use settle::Doubt;
use toolgate_policy::Millis;

use crate::catalog::Catalog;
use crate::object::{Key, Object, Presence};
use crate::problem::{Problem, ProblemKind, plain};
use crate::report;
use crate::types::Kind;

/// The size of the largest file that is read.
pub const MAX_BYTES: u64 = 128 << 20;
/// A problem takes far more memory than the text that causes it. A file with more is not read to its end.
const MAX_PROBLEMS: usize = 250_000;
/// How many of such a file's problems are listed.
const PROBLEMS_SHOWN: usize = 100;

#[derive(Clone, Debug)]
pub struct Diagnostic {
    /// Empty for an object in a cluster.
    pub file: Arc<str>,
    pub line: Option<u64>,
    pub object: Option<Key>,
    pub problem: Problem,
}

impl Diagnostic {
    /// A problem of a file as a whole.
    fn of_file(name: &str, line: Option<u64>, problem: Problem) -> Self {
        Self { file: plain(name).into(), line, object: None, problem }
    }

    /// A problem at the line of its field.
    fn at(file: &Arc<str>, outline: &Outline, object: Option<&Key>, problem: Problem) -> Self {
        Self { file: file.clone(), line: outline.line_of(&problem.field), object: object.cloned(), problem }
    }

    pub fn is_an_unknown_field(&self) -> bool {
        self.problem.is_error() && self.problem.message.starts_with(crate::schema::UNKNOWN_FIELD)
    }
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&*self.file, self.line) {
            ("", _) => {}
            (file, Some(line)) => write!(f, "{file}:{line}: ")?,
            (file, None) => write!(f, "{file}: ")?,
        }
        if let Some(key) = &self.object {
            write!(f, "{}: ", plain(&key.to_string()))?;
        }
        self.problem.fmt(f)
    }
}

/// An object, with where it was written.
#[derive(Clone)]
pub struct Located {
    pub object: Object,
    file: Arc<str>,
    outline: Arc<Outline>,
    provenance: Provenance,
}

#[derive(Clone, Copy, PartialEq)]
enum Provenance {
    Written,
    /// It carries the restrictions of a document whose name is missing or taken, or of a kind that cannot be read.
    StandIn,
    /// It carries the restrictions of an object whose file has been emptied.
    Leftover,
}

impl From<Object> for Located {
    fn from(object: Object) -> Self {
        let provenance =
            if object.presence == Presence::Unread { Provenance::StandIn } else { Provenance::Written };
        Self { object, file: "".into(), outline: Arc::default(), provenance }
    }
}

impl Located {
    pub fn locate(&self, problem: Problem) -> Diagnostic {
        Diagnostic::at(&self.file, &self.outline, Some(&self.object.key), problem)
    }

    /// The file and the line of its name.
    fn place(&self) -> String {
        format!("{}:{}", self.file, self.outline.line_of("metadata.name").unwrap_or_default())
    }

    /// The error for a second object of one name.
    fn repeats(&self, first: &Self) -> Diagnostic {
        let message = format!("duplicate: this is already defined at {}", first.place());
        self.locate(Problem::error("metadata.name", message))
    }
}

/// What one or more files hold.
#[derive(Clone, Default)]
pub struct Manifests {
    pub objects: Vec<Located>,
    /// What is wrong with the files as files: syntax, unknown fields, bad values, duplicates.
    pub diagnostics: Vec<Diagnostic>,
    doubts: Vec<Doubt>,
    is_partial: bool,
}

impl Manifests {
    /// A whole policy, from files and folders. `namespace` is for objects that name none.
    pub fn load(paths: &[PathBuf], namespace: &str) -> Self {
        let mut all = Self::default();
        for path in paths {
            all.append(Self::load_part(path, namespace));
        }
        all.settle();
        all
    }

    /// A whole policy, from one text.
    pub fn from_reader(name: &str, reader: impl Read, namespace: &str) -> Self {
        let mut all = Self::read_part(name, reader, namespace);
        all.settle();
        all
    }

    /// A file or folder that is a part of a policy. [`Self::settle`] must follow.
    pub fn load_part(path: &Path, namespace: &str) -> Self {
        let files = match paths::expand(path) {
            Ok(files) => files,
            Err(cause) => return Self::failed(&path.to_string_lossy(), None, cause),
        };
        let mut all = Self::default();
        for file in files {
            let name = file.to_string_lossy();
            // A pipe that is named by itself is read, as in `check <(helm template .)`.
            if file != path && paths::is_special(&file) {
                all.append(Self::special_file(&name));
                continue;
            }
            all.append(match std::fs::File::open(&file) {
                Ok(file) => Self::read_part(&name, file, namespace),
                Err(cause) => Self::failed(&name, None, cause),
            });
        }
        all
    }

    /// A text that is a part of a policy. [`Self::settle`] must follow.
    pub fn read_part(name: &str, reader: impl Read, namespace: &str) -> Self {
        let mut reading =
            FileReader { file: plain(name).into(), namespace, manifests: Self::default(), problems: 0 };
        match text(reader).and_then(|text| parse::documents(&text, Booleans::AsKubectl)) {
            Ok(documents) => reading.documents(documents),
            // Nothing is known of a file that does not parse, so it is never taken for one that is no manifest.
            Err((line, cause)) => return Self::failed(name, line, cause),
        }
        if reading.problems > MAX_PROBLEMS {
            let cause = format!("this file has more than {MAX_PROBLEMS} errors and warnings");
            let mut failed = Self::failed(name, None, cause);
            failed.diagnostics.extend(reading.manifests.diagnostics.into_iter().take(PROBLEMS_SHOWN));
            return failed;
        }
        reading.manifests
    }

    /// What a FIFO, a socket or a device in a folder stands for.
    pub fn special_file(name: &str) -> Self {
        let note = Problem::new(ProblemKind::Note, "", "skipped: this is not a regular file");
        Self { diagnostics: vec![Diagnostic::of_file(name, None, note)], ..Self::default() }
    }

    fn failed(name: &str, line: Option<u64>, cause: impl fmt::Display) -> Self {
        let diagnostics = vec![Diagnostic::of_file(name, line, Problem::error("", cause))];
        Self { diagnostics, is_partial: true, ..Self::default() }
    }

    pub fn append(&mut self, mut more: Self) {
        self.objects.append(&mut more.objects);
        self.diagnostics.append(&mut more.diagnostics);
        self.doubts.append(&mut more.doubts);
        self.is_partial |= more.is_partial;
    }

    /// Whether some text could not be taken apart into objects, so that nothing is known of what it restricts.
    pub fn is_partial(&self) -> bool {
        self.is_partial
    }

    /// Whether it holds nothing that permits or restricts.
    pub fn is_empty(&self) -> bool {
        self.objects.is_empty() && self.doubts.is_empty()
    }

    pub fn has_errors(&self) -> bool {
        self.diagnostics.iter().any(|diagnostic| diagnostic.problem.is_error())
    }

    /// Whether some file was passed over whole, as one that is no manifest.
    pub fn skipped_a_file(&self) -> bool {
        self.diagnostics.iter().any(|diagnostic| diagnostic.problem.is_note() && diagnostic.object.is_none())
    }

    /// A warning for each of ToolHive's own `MCPServer` objects that has none of ours beside it.
    pub fn missing_servers(&self, catalog: &Catalog) -> impl Iterator<Item = Diagnostic> {
        let notes = self.diagnostics.iter().filter(|diagnostic| diagnostic.problem.is_note());
        notes.filter(|note| note.problem.field == "apiVersion").filter_map(|note| {
            let Key { namespace, name, .. } = note.object.as_ref().filter(|key| catalog.get(key).is_none())?;
            let message = format!(
                "add an MCPServer of {} with this name and namespace, or toolgate will not know this server; `toolgate discover URL --name {name} -n {namespace}` writes one",
                Kind::Server.api_version()
            );
            let problem = Problem { kind: ProblemKind::Warning, message, ..note.problem.clone() };
            Some(Diagnostic { problem, ..note.clone() })
        })
    }

    /// The problems that appear when the objects are compared with the others in `catalog`. They are in
    /// addition to [`Self::diagnostics`].
    pub fn findings(&self, catalog: &Catalog, now: Millis) -> Vec<Diagnostic> {
        let errors = self.diagnostics.iter().filter(|diagnostic| diagnostic.problem.is_error());
        let malformed: BTreeSet<_> = errors.filter_map(|diagnostic| diagnostic.object.as_ref()).collect();
        let is_checked = |located: &&Located| {
            located.provenance == Provenance::Written && !malformed.contains(&located.object.key)
        };
        let of_objects = self.objects.iter().filter(is_checked).flat_map(|located| {
            let problems = report::of(catalog, &located.object, now).problems;
            problems.0.into_iter().map(|problem| located.locate(problem))
        });
        with_bounded_warnings(of_objects.chain(self.missing_servers(catalog)))
    }

    /// A warning for each allow rule that a deny always covers. This takes longer than [`Self::findings`].
    pub fn overruled_allows(&self, catalog: &Catalog) -> Vec<Diagnostic> {
        let mut found = report::overruled_allows(catalog);
        let mut warnings = Vec::new();
        for located in &self.objects {
            let problems = found.remove(&located.object.key).unwrap_or_default();
            warnings.extend(problems.0.into_iter().map(|problem| located.locate(problem)));
        }
        warnings
    }
}

/// Every error is kept.
fn with_bounded_warnings(all: impl Iterator<Item = Diagnostic>) -> Vec<Diagnostic> {
    let mut kept = Vec::new();
    let mut left_out = 0;
    for diagnostic in all {
        if kept.len() < MAX_PROBLEMS || diagnostic.problem.is_error() {
            kept.push(diagnostic);
        } else {
            left_out += 1;
        }
    }
    if left_out > 0 {
        let message = format_args!("{left_out} more warnings and notes are left out");
        kept.push(Diagnostic::of_file("", None, Problem::new(ProblemKind::Warning, "", message)));
    }
    kept
}

/// The documents of a YAML text, read as manifests are. `None` if it does not parse.
pub fn values(text: &str) -> Option<Vec<serde_json::Value>> {
    Some(parse::documents(text, Booleans::AsKubectl).ok()?.into_iter().map(|(value, _)| value).collect())
}

/// Why a file cannot be read: the line, where it is known, and the cause.
type Fault = (Option<u64>, String);

fn text(reader: impl Read) -> Result<String, Fault> {
    let failed = |cause: std::io::Error| (None, cause.to_string());
    let mut bytes = Vec::new();
    if reader.take(MAX_BYTES + 1).read_to_end(&mut bytes).map_err(failed)? as u64 > MAX_BYTES {
        return Err((None, "it is larger than the limit of 128 MiB".to_owned()));
    }
    let mut decoded = Vec::new();
    crate::text::decoded(bytes.as_slice()).read_to_end(&mut decoded).map_err(failed)?;
    let text = String::from_utf8_lossy(&decoded);
    // A character that could not be decoded may be a part of a name in a deny. YAML has no NUL, but wider encodings do.
    let is_utf8 = str::from_utf8(&bytes).is_ok();
    if let Some((before, _)) = text.split_once(|c| c == '\0' || c == char::REPLACEMENT_CHARACTER && !is_utf8)
    {
        let line = before.matches('\n').count() as u64 + 1;
        return Err((Some(line), "this is not UTF-8; save the file as UTF-8".to_owned()));
    }
    // Files that were joined keep a byte-order mark at the start of each.
    Ok(text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}').replace("\n\u{feff}", "\n"))
}
