//! One manifest file: what reading it gave, and what of it is in force.

use std::io::{self, Read};
use std::path::Path;

use toolgate_resources::manifest::{MAX_BYTES, Manifests};
use toolgate_resources::problem::plain;

use super::layout::Stamp;
use super::writers::Writers;
use crate::disk;

/// What one attempt to read a file gave.
pub enum Content {
    Bytes(Vec<u8>),
    BeingWritten,
    Missing,
    /// It is a FIFO, a socket or a device.
    Special,
    Failed(io::Error),
}

impl Content {
    pub fn of(path: &Path, writers: &mut Writers) -> Self {
        match Self::read(path, writers) {
            Ok(content) => content,
            // A link that leads nowhere is a file that cannot be read, and not one that was deleted.
            Err(error) if error.kind() == io::ErrorKind::NotFound && !path.is_symlink() => Self::Missing,
            Err(error) => Self::Failed(error),
        }
    }

    fn read(path: &Path, writers: &mut Writers) -> io::Result<Self> {
        let Some(file) = disk::open_regular(path, std::fs::File::options().read(true))? else {
            return Ok(Self::Special);
        };
        let before = file.metadata()?;
        let mut bytes = Vec::new();
        (&file).take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
        let is_open = writers.is_writing(path);
        let after = file.metadata()?;
        let has_changed = before.len() != after.len() || before.modified()? != after.modified()?;
        Ok(if is_open || has_changed { Self::BeingWritten } else { Self::Bytes(bytes) })
    }
}

#[derive(Default)]
pub struct File {
    /// The file as it was when it was read. `None` if it must be read again, whether or not it changes.
    pub stamp: Option<Stamp>,
    pub in_force: Manifests,
    pub state: FileState,
}

#[derive(Clone, Default, PartialEq)]
pub enum FileState {
    /// Its objects are in force, each as well as it can be read.
    #[default]
    Read,
    /// It is blank, as a shell's `>` leaves it. Only its earlier restrictions are in force.
    Empty,
    /// It was not there at one look. An editor may be replacing it, so its restrictions are still in force.
    Missing,
    /// Its last good content is in force.
    BeingWritten,
    /// It cannot be read or parsed, for these reasons. Its last good content is in force.
    Unreadable(Vec<String>),
}

impl File {
    /// Returns whether anything is now different. `stamp` is for [`Self::stamp`].
    pub fn take(&mut self, path: &Path, content: Content, stamp: Option<Stamp>, namespace: &str) -> bool {
        let name = path.to_string_lossy();
        self.stamp = stamp.filter(|_| matches!(content, Content::Bytes(_) | Content::Special));
        let state = match content {
            Content::Bytes(bytes) if is_blank(&bytes) => FileState::Empty,
            Content::Bytes(bytes) => self.parse(Manifests::read_part(&name, bytes.as_slice(), namespace)),
            Content::Special => self.parse(Manifests::special_file(&name)),
            Content::BeingWritten => FileState::BeingWritten,
            Content::Missing => FileState::Missing,
            Content::Failed(error) => FileState::Unreadable(vec![format!("{}: {error}", plain(&name))]),
        };
        if matches!(state, FileState::Empty | FileState::Missing) {
            self.in_force.keep_only_restrictions();
        }
        let before = std::mem::replace(&mut self.state, state);
        self.state == FileState::Read || self.state != before
    }

    fn parse(&mut self, manifests: Manifests) -> FileState {
        // A manifest that is overwritten with something else is damaged, and its deny rules must stay.
        let is_overwritten = !self.in_force.is_empty() && manifests.is_empty() && manifests.skipped_a_file();
        if manifests.is_partial() || is_overwritten {
            let faults = manifests.diagnostics.iter().filter(|one| is_overwritten || one.problem.is_error());
            return FileState::Unreadable(faults.map(ToString::to_string).collect());
        }
        self.in_force = manifests;
        FileState::Read
    }

    /// Whether it may hold a restriction that is not in force.
    pub fn is_unknown(&self) -> bool {
        matches!(self.state, FileState::BeingWritten | FileState::Unreadable(_))
    }

    /// Whether what is in force is not what its author wrote.
    pub fn is_broken(&self) -> bool {
        match self.state {
            FileState::Read => self.in_force.has_errors(),
            FileState::Empty => !self.in_force.is_empty(),
            FileState::Missing => false,
            FileState::BeingWritten | FileState::Unreadable(_) => true,
        }
    }
}

/// A comment is content, so that a file's objects can be commented out. White space, byte-order marks and the lines
/// between documents are not. Nor is what `yq` or `jq` prints for a query that matches nothing.
fn is_blank(bytes: &[u8]) -> bool {
    const MARKS: [u8; 6] = [0xef, 0xbb, 0xbf, 0xfe, 0xff, 0];
    let is_filler = |byte: &u8| byte.is_ascii_whitespace() || b"-.".contains(byte) || MARKS.contains(byte);
    bytes.split(is_filler).all(|word| matches!(word, b"" | b"null" | b"~" | b"[]"))
}
