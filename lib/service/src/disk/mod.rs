//! Reads and writes local files, so that neither a FIFO, a full disk nor a crash leaves anything stuck or half done.

mod lines;

use std::fs::{File, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::Path;

pub use lines::LineFile;
use rustix::fs::OFlags;
use tempfile::NamedTempFile;

/// What the name of a file starts with until it is whole.
pub const DRAFT: &str = ".draft-toolgate-";

/// Who may read a new file. One that replaces another keeps that one's permissions.
#[derive(Clone, Copy)]
pub enum Readers {
    Owner,
    /// Whoever the umask allows.
    Usual,
}

impl Readers {
    fn mode(self) -> u32 {
        match self {
            Self::Owner => 0o600,
            Self::Usual => 0o666,
        }
    }
}

/// Opens a file without waiting, as opening a FIFO would. `None` if it is not a regular file.
pub fn open_regular(path: &Path, options: &mut std::fs::OpenOptions) -> io::Result<Option<File>> {
    // Merely opening a device can have an effect.
    if is_special(path) {
        return Ok(None);
    }
    let file = options.custom_flags(OFlags::NONBLOCK.bits().cast_signed()).open(path)?;
    Ok(file.metadata()?.is_file().then_some(file))
}

/// As [`open_regular`], for a file that must be there. An error names it.
pub fn require_regular(path: &Path, options: &mut std::fs::OpenOptions) -> io::Result<File> {
    let opened = open_regular(path, options)
        .and_then(|file| file.ok_or_else(|| io::Error::other("it is not a regular file")));
    opened.map_err(|error| named("open", path, &error))
}

/// Writes a file in one step, so that it is either as it was or whole. A link is followed. An error names the file.
pub fn replace(path: &Path, content: &[u8], readers: Readers) -> io::Result<()> {
    let write = || {
        let real = path.canonicalize().unwrap_or_else(|_| path.to_owned());
        let draft = draft(&real, content, readers)?;
        if let Ok(old) = real.metadata() {
            draft.as_file().set_permissions(old.permissions())?;
        }
        draft.persist(real).map(drop).map_err(|failure| failure.error)
    };
    write().map_err(|error| named("write", path, &error))
}

/// As [`replace`], for a path that the user has given, which may also be a pipe or a terminal.
pub fn write_output(path: &Path, content: &[u8]) -> io::Result<()> {
    if is_special(path) || path.starts_with("/dev/fd") || path == Path::new("/dev/stdout") {
        return std::fs::write(path, content).map_err(|error| named("write", path, &error));
    }
    replace(path, content, Readers::Usual)
}

/// The text of a file that only its owner may read. If it is missing, `new` is written to it first. Programs
/// that create it at once all get the same text.
pub fn read_or_create(path: &Path, new: &str) -> io::Result<String> {
    if !path.exists() {
        create(path, new.as_bytes()).map_err(|error| named("write", path, &error))?;
    }
    let file = require_regular(path, File::options().read(true))?;
    io::read_to_string(file).map_err(|error| named("read", path, &error))
}

/// Removes the regular files of a folder whose names start with `prefix`. One that cannot be removed does no harm.
pub fn remove_drafts(folder: &Path, prefix: &str) {
    for entry in folder.read_dir().into_iter().flatten().flatten() {
        let is_regular = entry.file_type().is_ok_and(|kind| kind.is_file());
        if is_regular && entry.file_name().as_encoded_bytes().starts_with(prefix.as_bytes()) {
            _ = std::fs::remove_file(entry.path());
        }
    }
}

fn create(path: &Path, content: &[u8]) -> io::Result<()> {
    match draft(path, content, Readers::Owner)?.persist_noclobber(path) {
        Err(failure) if failure.error.kind() != ErrorKind::AlreadyExists => Err(failure.error),
        _ => Ok(()),
    }
}

/// A whole file beside `path`, which is removed when it is dropped.
fn draft(path: &Path, content: &[u8], readers: Readers) -> io::Result<NamedTempFile> {
    let mut draft = tempfile::Builder::new()
        .prefix(DRAFT)
        .permissions(Permissions::from_mode(readers.mode()))
        .tempfile_in(path.parent().unwrap_or(Path::new(".")))?;
    draft.as_file_mut().write_all(content)?;
    draft.as_file().sync_all()?;
    Ok(draft)
}

fn is_special(path: &Path) -> bool {
    path.metadata().is_ok_and(|about| !about.is_file())
}

fn named(verb: &str, path: &Path, error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("cannot {verb} {}: {error}", path.display()))
}
