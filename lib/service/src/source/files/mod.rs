//! The file source. It polls, which works alike on bind mounts, network disks and ConfigMap links.

mod file;
mod layout;
mod writers;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use toolgate_resources::manifest::{Diagnostic, Manifests, paths};
use toolgate_resources::problem::plain;

use self::file::{Content, File, FileState};
use self::layout::{Layout, Stamp};
use self::writers::Writers;
use super::{Event, Feed, Source};
use crate::now;

/// How often the files are checked. A change is read once two checks in a row find the files the same, so that a
/// change to several files is taken whole.
const LOOK_EVERY: Duration = Duration::from_millis(100);
/// Files that keep changing are read anyway after this long, so that no writer can hold up another's change.
const LONGEST_WAIT: Duration = Duration::from_millis(400);
/// How often such files are then read again, in the hope of getting them all as of one moment.
const ATTEMPTS: usize = 3;
/// Files that cannot be read for this long count as unreachable.
const LONGEST_UNREST: Duration = Duration::from_secs(5);
const LONGEST_START: Duration = Duration::from_secs(60);

/// The files that there were, and the content of those that had changed.
struct Reading {
    layout: Layout,
    contents: BTreeMap<PathBuf, (Stamp, Content)>,
}

pub struct Files {
    roots: Vec<PathBuf>,
    namespace: String,
    files: BTreeMap<PathBuf, File>,
    writers: Writers,
    /// The files as they were at the last look.
    seen: Layout,
    /// When the source last had all that could be read of the files.
    current: Instant,
    /// The problems that have been logged and are still there, so that they are not logged again.
    told: BTreeSet<String>,
    position: u64,
}

impl Files {
    /// Reads the files into the source. If one cannot be read or parsed, nothing is known of what it restricts. So
    /// then nothing is read, and the error lists the faults.
    pub fn open(roots: Vec<PathBuf>, namespace: &str, source: &Source) -> anyhow::Result<Self> {
        let writers = Writers::new();
        for root in &roots {
            root.metadata().map_err(|error| anyhow::anyhow!("{}: {error}", root.display()))?;
            anyhow::ensure!(
                !paths::is_special(root),
                "{} is neither a regular file nor a folder",
                root.display()
            );
            writers.watch(root);
        }
        let mut files = Self {
            roots,
            namespace: namespace.to_owned(),
            files: BTreeMap::new(),
            writers,
            seen: Layout::default(),
            current: Instant::now(),
            told: BTreeSet::new(),
            position: 0,
        };
        loop {
            files.seen = Layout::of(&files.roots)?;
            let earlier = files.seen.clone();
            if let Some(reading) = files.read_changed(true)? {
                files.take(reading, &earlier);
                if files.files.values().all(|file| file.state != FileState::BeingWritten) {
                    break;
                }
            }
            anyhow::ensure!(files.current.elapsed() < LONGEST_START, "the files do not stop changing");
            std::thread::sleep(LOOK_EVERY / 10);
        }
        let faults: Vec<_> = files.faults().collect();
        anyhow::ensure!(faults.is_empty(), "the policy does not parse:\n{}", faults.join("\n"));
        files.publish(source);
        files.current = Instant::now();
        source.pulse(&Feed::Files);
        Ok(files)
    }

    /// Fails if a manifest has an unknown field. This is for a start at a terminal, where the mistake can be
    /// corrected at once. A service starts anyway, or one typo would keep every other change from its filters.
    pub fn refuse_unknown_fields(&self) -> anyhow::Result<()> {
        let all = self.files.values().flat_map(|file| &file.in_force.diagnostics);
        let unknown = all.filter(|one| one.is_an_unknown_field()).map(Diagnostic::to_string);
        let unknown: Vec<_> = unknown.collect();
        anyhow::ensure!(unknown.is_empty(), "the policy does not parse:\n{}", unknown.join("\n"));
        Ok(())
    }

    /// Follows edits for ever.
    pub async fn follow(mut self, source: Arc<Source>) {
        let mut ticks = tokio::time::interval(LOOK_EVERY);
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            ticks.tick().await;
            tokio::task::block_in_place(|| self.step(&source));
        }
    }

    fn step(&mut self, source: &Source) {
        let started = Instant::now();
        match self.look(source) {
            Ok(true) => {
                self.current = started;
                source.set_contact(&Feed::Files, None);
            }
            Ok(false) if self.current.elapsed() < LONGEST_UNREST => {}
            Ok(false) => source.set_contact(&Feed::Files, Some(self.current)),
            Err(error) => {
                source.set_contact(&Feed::Files, Some(self.current));
                if self.told.insert(error.to_string()) {
                    source.count_error();
                    tracing::error!("cannot look for manifests: {error}");
                }
            }
        }
        source.pulse(&Feed::Files);
    }

    /// Returns whether the source now has all that can be read of the files.
    fn look(&mut self, source: &Source) -> io::Result<bool> {
        self.writers.catch_up();
        let earlier = std::mem::replace(&mut self.seen, Layout::of(&self.roots)?);
        let has_news = self.seen.is_being_updated
            || self.seen.files.len() != self.files.len()
            || self.seen.files.iter().any(|(path, stamp)| self.is_unread(path, *stamp));
        if !has_news {
            return Ok(true);
        }
        let is_overdue = self.current.elapsed() >= LONGEST_WAIT;
        if earlier != self.seen && !is_overdue {
            return Ok(false);
        }
        let Some(reading) = self.read_changed(is_overdue)? else { return Ok(false) };
        if self.take(reading, &earlier) {
            self.publish(source);
        }
        Ok(true)
    }

    fn is_unread(&self, path: &Path, stamp: Stamp) -> bool {
        self.files.get(path).is_none_or(|file| file.stamp != Some(stamp))
    }

    /// Reads the files that have changed. `None` if some file changed meanwhile, unless the reading `is_overdue`.
    /// Then it is enough that no link was moved, since moving one replaces many files in one step.
    fn read_changed(&mut self, is_overdue: bool) -> io::Result<Option<Reading>> {
        let mut contents = BTreeMap::new();
        for attempt in 1..=ATTEMPTS {
            if self.seen.is_being_updated {
                break;
            }
            contents.retain(|path, (stamp, content)| {
                self.seen.files.get(path) == Some(&*stamp) && matches!(content, Content::Bytes(_))
            });
            for (path, stamp) in &self.seen.files {
                if self.is_unread(path, *stamp) && !contents.contains_key(path) {
                    contents.insert(path.clone(), (*stamp, Content::of(path, &mut self.writers)));
                }
            }
            let layout = std::mem::replace(&mut self.seen, Layout::of(&self.roots)?);
            let has_same_links = layout.links == self.seen.links;
            if layout == self.seen || attempt == ATTEMPTS && has_same_links {
                return Ok(Some(Reading { layout, contents }));
            }
            if !is_overdue {
                break;
            }
            if !has_same_links {
                contents.clear();
            }
        }
        Ok(None)
    }

    /// Returns whether anything is now different. `earlier` is the look before the reading.
    fn take(&mut self, Reading { layout, contents }: Reading, earlier: &Layout) -> bool {
        let count = self.files.len();
        self.files.retain(|path, _| layout.files.contains_key(path) || earlier.files.contains_key(path));
        let mut is_different = self.files.len() != count;
        for (path, file) in self.files.iter_mut().filter(|(path, _)| !layout.files.contains_key(*path)) {
            is_different |= file.take(path, Content::Missing, None, &self.namespace);
        }
        for (path, (stamp, content)) in contents {
            // Two writes within one tick of the file system's clock can leave the same stamp.
            let lasting = Some(stamp).filter(|stamp| earlier.files.get(&path) == Some(stamp));
            let file = self.files.entry(path.clone()).or_default();
            is_different |= file.take(&path, content, lasting, &self.namespace);
        }
        is_different
    }

    /// Why files cannot be read or parsed.
    fn faults(&self) -> impl Iterator<Item = &str> {
        let faults = self.files.values().flat_map(|file| match &file.state {
            FileState::Unreadable(faults) => faults.as_slice(),
            _ => &[],
        });
        faults.map(String::as_str)
    }

    fn publish(&mut self, source: &Source) {
        let mut all = Manifests::default();
        for file in self.files.values() {
            all.append(file.in_force.clone());
        }
        all.settle();
        let objects = all.objects.iter().map(|located| Arc::new(located.object.clone()));
        self.position = (self.position + 1).max(now().unsigned_abs());
        let is_incomplete = self.files.values().any(File::is_unknown);
        if is_incomplete {
            source.set_incomplete(&Feed::Files, Some(self.current));
        }
        source.apply(&Feed::Files, self.position, [Event::Replace(objects.collect())]);
        if !is_incomplete {
            source.set_incomplete(&Feed::Files, None);
        }

        let broken = self.files.iter().filter(|(_, file)| file.is_broken());
        let mut broken: BTreeSet<_> = broken.map(|(path, _)| plain(&path.to_string_lossy())).collect();
        // A duplicate is a fault of no file taken alone.
        let errors = all.diagnostics.iter().filter(|one| one.problem.is_error());
        broken.extend(errors.map(|one| one.file.to_string()));
        source.broken_files.store(broken.len(), Ordering::Relaxed);
        self.log(&all, source);
    }

    fn log(&mut self, all: &Manifests, source: &Source) {
        let before = std::mem::take(&mut self.told);
        let mut told = BTreeSet::new();
        let mut is_news = |line: &str| told.insert(line.to_owned()) && !before.contains(line);
        for fault in self.faults().filter(|fault| is_news(fault)) {
            source.count_error();
            tracing::error!(
                "{fault} (the file keeps its last good content). Until it is corrected, changes that allow more wait, and the policy grows stale"
            );
        }
        for (path, file) in &self.files {
            let trouble = match file.state {
                FileState::Empty if file.in_force.is_empty() => "is empty",
                FileState::Empty => {
                    "is empty, so it permits nothing. Its restrictions stay until it has content or is deleted"
                }
                FileState::BeingWritten => {
                    "is still being written. Its earlier content and restrictions stay until it is closed"
                }
                _ => continue,
            };
            let line = format!("{} {trouble}", plain(&path.to_string_lossy()));
            if is_news(&line) {
                tracing::warn!("{line}");
            }
        }
        let findings = all.findings(&source.lock().catalog, now());
        for finding in all.diagnostics.iter().chain(&findings) {
            let line = finding.to_string();
            match &finding.problem {
                _ if !is_news(&line) => {}
                problem if problem.is_error() => tracing::error!("{line}"),
                problem if problem.is_note() => tracing::info!("{line}"),
                _ => tracing::warn!("{line}"),
            }
        }
        self.told = told;
    }
}

#[cfg(test)]
mod tests;
