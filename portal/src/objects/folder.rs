//! Objects in YAML files. A new one gets a file of its own in the state folder. One that is annotated as editable
//! is changed where it is, and the other documents of its file keep their text.

use std::collections::BTreeSet;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::PathBuf;

use serde_json::Value;
use toolgate_resources::manifest::{self, Manifests, paths};
use toolgate_resources::object::Key;
use toolgate_resources::types::Kind;
use toolgate_resources::{duration, yaml};
use toolgate_service::disk::{self, Readers};

use super::{Error, Target, is_editable};

/// It does not end in `.yaml`, so it is not read as policy.
const API_KEYS: &str = "api-keys.secret";

pub struct Folder {
    pub state: PathBuf,
    /// The other files and folders of the policy.
    pub policy: Vec<PathBuf>,
    /// For manifests that name none.
    pub namespace: String,
}

/// An object, and where its document is in its file.
struct Found {
    path: PathBuf,
    text: String,
    span: Range<usize>,
    object: Value,
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::Refused(error.to_string())
    }
}

impl Folder {
    /// Removes what a portal that was killed in the middle of a write has left.
    pub fn remove_drafts(&self) {
        // While this is held, no other portal on the folder has a draft. Its first write reports a failure to lock.
        let Ok(_lock) = self.lock() else { return };
        disk::remove_drafts(&self.state, ".draft-");
        let files = self.policy.iter().flat_map(|root| paths::expand(root).unwrap_or_default());
        let folders: BTreeSet<_> =
            files.filter_map(|file| Some(file.canonicalize().ok()?.parent()?.to_owned())).collect();
        for folder in folders {
            disk::remove_drafts(&folder, disk::DRAFT);
        }
    }

    /// The lock is released when the file is closed. It also keeps out another portal on the same folder.
    fn lock(&self) -> io::Result<File> {
        let file =
            disk::require_regular(&self.state.join(".lock"), File::options().create(true).append(true))?;
        file.lock()?;
        Ok(file)
    }

    fn own_path(&self, target: &Target) -> PathBuf {
        self.state.join(match target {
            Target::Resource(key) => format!("{}_{}_{}.yaml", key.kind.plural(), key.namespace, key.name),
            Target::ApiKeys => API_KEYS.to_owned(),
        })
    }

    pub(super) fn get(&self, target: &Target) -> Result<Option<Value>, Error> {
        Ok(self.find(target)?.map(|found| found.object))
    }

    fn find(&self, target: &Target) -> io::Result<Option<Found>> {
        if let Some(found) = self.find_in_own_file(target) {
            return Ok(Some(found));
        }
        let Some(key) = target.key() else { return Ok(None) };
        for root in self.policy.iter().chain([&self.state]) {
            if let Some(found) =
                paths::expand(root)?.into_iter().find_map(|path| self.find_in(path, Some(key)))
            {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    fn find_in_own_file(&self, target: &Target) -> Option<Found> {
        self.find_in(self.own_path(target), target.key())
    }

    /// An object inside a list is not found, since it has no document of its own to replace.
    fn find_in(&self, path: PathBuf, key: Option<&Key>) -> Option<Found> {
        let file = disk::open_regular(&path, File::options().read(true)).ok()??;
        let text = io::read_to_string(file).ok()?;
        let (span, object) = documents(&text).into_iter().find_map(|span| {
            let document = text.get(span.clone())?;
            if key.is_some_and(|key| !document.contains(&*key.name)) {
                return None;
            }
            let [object] = <[_; 1]>::try_from(manifest::values(document)?).ok()?;
            let is_it = key.is_none_or(|key| {
                let read = Manifests::from_reader("", document.as_bytes(), &self.namespace);
                object.get("spec").is_some() && read.objects.iter().any(|located| located.object.key == *key)
            });
            is_it.then_some((span, object))
        })?;
        Some(Found { path, text, span, object })
    }

    pub(super) fn write(
        &self,
        target: &Target,
        before: Option<&Value>,
        after: Option<&Value>,
    ) -> Result<Option<Value>, Error> {
        let _lock = self.lock()?;
        // A new object has a random name, or has just been looked for. So only another request can have made it,
        // and reading every file again would make each new session slower than the last.
        let found = if before.is_some() { self.find(target)? } else { self.find_in_own_file(target) };
        if found.as_ref().map(|found| &found.object) != before {
            return Err(Error::Conflict);
        }
        let mut after = after.cloned();
        let Some(Found { path, mut text, span, object }) = found else {
            if let Some(new) = &mut after {
                yaml::set(new, &["metadata", "creationTimestamp"], duration::time(toolgate_service::now()));
            }
            disk::replace(&self.own_path(target), document(after.clone(), "").as_bytes(), Readers::Owner)?;
            return Ok(after);
        };
        if !path.starts_with(&self.state) && !is_editable(&object)
            || path.extension().is_some_and(|ending| ending == "json")
        {
            return Err(Error::ReadOnly);
        }
        let new = document(after.clone(), text.get(span.clone()).unwrap_or_default());
        text.replace_range(span, &new);
        if text.lines().all(|line| matches!(line.trim(), "" | "---")) {
            std::fs::remove_file(&path)
                .map_err(|error| Error::Refused(format!("cannot remove {}: {error}", path.display())))?;
        } else {
            disk::replace(&path, text.as_bytes(), Readers::Owner)?;
        }
        Ok(after)
    }

    pub(super) fn approved_by(&self, approver: &str) -> Result<Vec<Key>, Error> {
        let session_in = |file: &str| {
            let rest = file.strip_prefix(Kind::Session.plural())?.strip_prefix('_')?.strip_suffix(".yaml")?;
            let (namespace, name) = rest.split_once('_')?;
            (name.rsplit('-').next() == Some(approver)).then(|| Key::new(Kind::Session, namespace, name))
        };
        let mut keys = Vec::new();
        for entry in self.state.read_dir()? {
            keys.extend(entry?.file_name().to_str().and_then(session_in));
        }
        Ok(keys)
    }
}

/// Where each document is. It begins at its line of dashes, if it has one.
fn documents(text: &str) -> Vec<Range<usize>> {
    let mut spans = Vec::new();
    let mut start = 0;
    let mut at = 0;
    for line in text.split_inclusive('\n') {
        let rest = line.strip_prefix("---");
        if at > 0 && rest.is_some_and(|rest| rest.is_empty() || rest.starts_with(char::is_whitespace)) {
            spans.push(start..at);
            start = at;
        }
        at += line.len();
    }
    spans.push(start..at);
    spans
}

/// The object is written anew, so the lines of `old` that have a comment are kept above it.
fn document(object: Option<Value>, old: &str) -> String {
    let mut comments = Vec::new();
    for line in manifest::commented_lines(old).into_iter().map(str::trim) {
        let comment = line.strip_prefix('#').unwrap_or(line).trim_start().to_owned();
        if !comments.contains(&comment) {
            comments.push(comment);
        }
    }
    yaml::text(object.map(|object| yaml::Document { comments, object }).as_slice())
}
