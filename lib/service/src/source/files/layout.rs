//! Looks at a set of files without reading them, to tell whether any has changed.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use toolgate_resources::manifest::paths;

/// In a mounted ConfigMap, the link to the folder that holds the current version.
const CURRENT_VERSION: &str = "..data";

/// Enough to tell that a file has changed: inode, size and change time.
pub type Stamp = Option<(u64, u64, i64, i64)>;

/// If two layouts are equal, then between them no file changed and no link to one was moved, even there and back.
#[derive(Clone, Default, PartialEq)]
pub struct Layout {
    pub files: BTreeMap<PathBuf, Stamp>,
    /// Every link on the way to a file.
    pub links: BTreeMap<PathBuf, Stamp>,
    /// A mounted ConfigMap has a new version, and not yet a link to each of its files.
    pub is_being_updated: bool,
}

impl Layout {
    pub fn of(roots: &[PathBuf]) -> std::io::Result<Self> {
        let mut layout = Self::default();
        let mut visited = BTreeSet::new();
        for root in roots.iter().filter(|root| root.try_exists().unwrap_or(true)) {
            for file in paths::expand(root)? {
                layout.follow(&file, &mut visited);
                layout.files.insert(file.clone(), stamp(file.metadata()));
            }
        }
        let mounts = layout.links.keys().filter(|link| link.ends_with(CURRENT_VERSION));
        layout.is_being_updated = mounts.into_iter().any(|link| lacks_a_link(link));
        Ok(layout)
    }

    /// Stamps the links that a path goes through, and those that their targets go through.
    fn follow(&mut self, path: &Path, visited: &mut BTreeSet<PathBuf>) {
        let mut waiting = vec![path.to_owned()];
        while let Some(path) = waiting.pop() {
            for step in path.ancestors() {
                if !visited.insert(step.to_owned()) {
                    break;
                }
                let Ok(target) = step.read_link() else { continue };
                self.links.insert(step.to_owned(), stamp(step.symlink_metadata()));
                // The folder is resolved, so that a loop of links comes back to a path that has been visited.
                let folder =
                    step.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."));
                waiting.extend(folder.canonicalize().map(|folder| folder.join(target)));
            }
        }
    }
}

fn stamp(about: std::io::Result<Metadata>) -> Stamp {
    let about = about.ok()?;
    // A FIFO's time changes with each write to it, and it is never read.
    if !about.is_file() && !about.is_symlink() {
        return Some((about.ino(), 0, 0, 0));
    }
    Some((about.ino(), about.size(), about.ctime(), about.ctime_nsec()))
}

/// Whether the folder behind a ConfigMap's link has a file that is not yet to be seen beside the link.
fn lacks_a_link(link: &Path) -> bool {
    let mut entries = link.read_dir().into_iter().flatten().flatten();
    entries.any(|entry| link.with_file_name(entry.file_name()).symlink_metadata().is_err())
}
