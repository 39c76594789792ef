//! Finds the manifest files that a path stands for.

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};

const MAX_FILES: usize = 100_000;

/// A file stands for itself. A folder stands for the YAML and JSON files anywhere under it, in order.
///
/// Links are followed and hidden names skipped, so a mounted ConfigMap gives each file once.
pub fn expand(path: &Path) -> io::Result<Vec<PathBuf>> {
    if !path.metadata()?.is_dir() {
        return Ok(vec![path.to_owned()]);
    }
    let (mut files, mut seen) = (Vec::new(), BTreeSet::new());
    walk(path, &mut files, &mut seen)?;
    Ok(files)
}

fn walk(folder: &Path, files: &mut Vec<PathBuf>, seen: &mut BTreeSet<PathBuf>) -> io::Result<()> {
    let in_context = |error: io::Error| io::Error::other(format!("{}: {error}", folder.display()));
    if !seen.insert(folder.canonicalize().map_err(in_context)?) {
        return Ok(());
    }
    let entries = folder
        .read_dir()
        .and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect::<io::Result<BTreeSet<_>>>());
    for path in entries.map_err(in_context)? {
        let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
        if name.starts_with('.') || name.starts_with("kustomization.") {
            continue;
        }
        if path.is_dir() {
            walk(&path, files, seen)?;
        } else if [".yaml", ".yml", ".json"].iter().any(|ending| name.ends_with(ending))
            && path.canonicalize().map_or(true, |real| seen.insert(real))
        {
            files.push(path);
        }
        if files.len() > MAX_FILES {
            return Err(io::Error::other(format!("there are more than {MAX_FILES} files")));
        }
    }
    Ok(())
}
