//! A log of lines that outlasts a full disk and rotation: no line is ever joined to half of another.

use std::fs::File;
use std::io::{self, Seek, SeekFrom, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use super::{Readers, is_special, named, open_regular, require_regular};

pub struct LineFile {
    file: File,
    path: PathBuf,
    /// Who may read the file that follows a rotation. `None` for an output that cannot be rotated.
    readers: Option<Readers>,
    /// Whether it ends in the middle of a line.
    is_torn: bool,
}

impl LineFile {
    /// Appends to a regular file. If that is renamed or removed, the next line goes to a new one at `path`.
    pub fn regular(path: &Path, readers: Readers) -> io::Result<Self> {
        let file = require_regular(path, File::options().create(true).append(true).mode(readers.mode()))?;
        Ok(Self { file, path: path.to_owned(), readers: Some(readers), is_torn: ends_in_a_line(path) })
    }

    /// As [`Self::regular`], for a path that the user has given, which may also be a pipe or a terminal.
    pub fn output(path: &Path, readers: Readers) -> io::Result<Self> {
        if !is_special(path) {
            return Self::regular(path, readers);
        }
        let file = File::options().append(true).open(path).map_err(|error| named("open", path, &error))?;
        Ok(Self { file, path: path.to_owned(), readers: None, is_torn: false })
    }

    pub fn standard_output() -> io::Result<Self> {
        let file = io::stdout().as_fd().try_clone_to_owned()?.into();
        Ok(Self { file, path: "standard output".into(), readers: None, is_torn: false })
    }

    pub fn name(&self) -> String {
        self.path.display().to_string()
    }

    /// `line` has no line break. An error names the file, and the same line may then be tried again.
    pub fn append(&mut self, line: &str) -> io::Result<()> {
        if let Some(readers) = self.readers.filter(|_| self.was_rotated()) {
            *self = Self::regular(&self.path, readers)?;
        }
        let text = format!("{}{line}\n", if self.is_torn { "\n" } else { "" });
        let mut rest = text.as_bytes();
        while !rest.is_empty() {
            let error = match self.file.write(rest) {
                Ok(0) => io::ErrorKind::WriteZero.into(),
                Ok(count) => {
                    rest = rest.get(count..).unwrap_or_default();
                    continue;
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                Err(error) => error,
            };
            let written = text.len() - rest.len();
            self.is_torn |= written > 0 && self.take_back(written as u64).is_err();
            return Err(named("write", &self.path, &error));
        }
        self.is_torn = false;
        Ok(())
    }

    fn was_rotated(&self) -> bool {
        let identity = |about: std::fs::Metadata| (about.dev(), about.ino());
        self.path.metadata().map(identity).ok() != self.file.metadata().map(identity).ok()
    }

    /// Cuts off the bytes that were just written, unless another program has written after them.
    fn take_back(&mut self, count: u64) -> io::Result<()> {
        let end = self.file.stream_position()?;
        let is_last = self.file.metadata()?.len() == end;
        let start = end.checked_sub(count).filter(|_| is_last).ok_or(io::ErrorKind::Other)?;
        self.file.set_len(start)?;
        self.file.seek(SeekFrom::Start(start)).map(drop)
    }
}

/// Whether the file has bytes after its last line break. One that may not be read is taken to have none.
fn ends_in_a_line(path: &Path) -> bool {
    let Ok(Some(file)) = open_regular(path, File::options().read(true)) else { return false };
    let mut last = [b'\n'];
    if let Some(at) = file.metadata().ok().and_then(|about| about.len().checked_sub(1)) {
        _ = file.read_at(&mut last, at);
    }
    last != *b"\n"
}
