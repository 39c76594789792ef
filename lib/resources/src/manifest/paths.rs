//! Finds the manifest files that a path stands for.

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};

use walkdir::WalkDir;

const MAX_FILES: usize = 100_000;

/// A file stands for itself. A folder stands for the YAML and JSON files anywhere under it, in order.
///
/// Links are followed and hidden names are skipped, so a mounted ConfigMap gives each file once. Ask [`is_special`]
/// before opening one.
pub fn expand(root: &Path) -> io::Result<Vec<PathBuf>> {
    if !root.metadata()?.is_dir() {
        return Ok(vec![root.to_owned()]);
    }
    let mut files = Vec::new();
    let mut seen = BTreeSet::new();
    let mut is_new = |path: &Path| path.canonicalize().map_or(true, |real| seen.insert(real));
    let mut entries = WalkDir::new(root).follow_links(true).sort_by_file_name().into_iter();
    while let Some(entry) = entries.next() {
        let file = match entry {
            Ok(folder) if folder.file_type().is_dir() => {
                if folder.depth() > 0 && is_skipped(folder.path()) || !is_new(folder.path()) {
                    entries.skip_current_dir();
                }
                continue;
            }
            Ok(file) => file.into_path(),
            Err(error) => match (error.path(), error.io_error()) {
                // A link leads back to a folder that is being read.
                (_, None) => continue,
                // A broken link counts as a file, so that reading it reports the fault.
                (Some(link), _) if link.is_symlink() && !link.is_dir() => link.to_owned(),
                (Some(path), _) if error.depth() > 0 && is_skipped(path) => continue,
                (path, Some(cause)) => {
                    return Err(io::Error::other(format!("{}: {cause}", path.unwrap_or(root).display())));
                }
            },
        };
        if !is_skipped(&file) && is_manifest(&file) && is_new(&file) {
            files.push(file);
        }
        if files.len() > MAX_FILES {
            return Err(io::Error::other(format!("there are more than {MAX_FILES} files")));
        }
    }
    Ok(files)
}

/// Whether it is a FIFO, a socket or a device. Reading one may never end, so in a folder it is passed over.
pub fn is_special(path: &Path) -> bool {
    path.metadata().is_ok_and(|about| !about.is_file() && !about.is_dir())
}

fn is_skipped(path: &Path) -> bool {
    let name = lower_case_name(path);
    name.starts_with('.') || name.starts_with("kustomization.")
}

fn is_manifest(path: &Path) -> bool {
    let name = lower_case_name(path);
    [".yaml", ".yml", ".json"].iter().any(|ending| name.ends_with(ending))
}

fn lower_case_name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().to_lowercase()
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::expand;

    #[test]
    fn links_that_loop_repeat_or_lead_nowhere_do_not_stop_the_search() {
        let folder = tempfile::tempdir().unwrap();
        let root = folder.path().join(".hidden-root");
        for name in ["a/one.yaml", "a/.git/no.yaml", "a/kustomization.yaml", "a.YML", "notes.txt"] {
            std::fs::create_dir_all(root.join(name).parent().unwrap()).unwrap();
            std::fs::write(root.join(name), "").unwrap();
        }
        let links =
            [("..", "a/up"), ("a", "b"), ("gone", "broken.yaml"), ("gone", ".#lock.yaml"), ("gone", "c")];
        for (target, name) in links {
            symlink(target, root.join(name)).unwrap();
        }
        assert_eq!(
            expand(&root).unwrap(),
            ["a/one.yaml", "a.YML", "broken.yaml"].map(|name| root.join(name))
        );
    }
}
