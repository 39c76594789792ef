//! The file source. It polls, which works alike on bind mounts, network disks and ConfigMap links.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use toolgate_resources::manifest::{Diagnostic, Manifests};
use toolgate_resources::problem::ProblemKind;

use super::layout::{Layout, Stamp};
use crate::now;
use crate::store::{Event, Feed, Store};

/// How often the files are checked. They are read only when two checks in a row find them the same, so that a
/// half-written file is not taken for the policy. What was read counts only if a third check agrees too, so
/// that it is all of one moment.
const LOOK_EVERY: Duration = Duration::from_millis(100);
/// Files that keep changing for this long count as unreachable.
const LONGEST_UNREST: Duration = Duration::from_secs(5);

/// What the changed files hold.
type Fresh = BTreeMap<PathBuf, (Stamp, Manifests)>;

pub struct Files {
    roots: Vec<PathBuf>,
    namespace: String,
    /// The last good content of each file.
    good: BTreeMap<PathBuf, (Stamp, Manifests)>,
    /// The files as they were when last read, and when last looked at.
    read: Layout,
    seen: Layout,
    /// When the store last had the files as they are.
    current: Instant,
    /// The files that broke while others changed. The others' changes may rely on a deny rule in them.
    broken_in_a_change: BTreeSet<PathBuf>,
    /// The problems that have been logged and are still there, so that they are not logged again.
    told: BTreeSet<String>,
    position: u64,
}

impl Files {
    /// Reads the files into the store. If any does not parse, nothing is read, and the error lists the faults.
    pub fn open(roots: Vec<PathBuf>, namespace: &str, store: &Store) -> anyhow::Result<Self> {
        for root in &roots {
            root.metadata().map_err(|error| anyhow::anyhow!("{}: {error}", root.display()))?;
        }
        let mut files = Self {
            roots,
            namespace: namespace.to_owned(),
            good: BTreeMap::new(),
            read: Layout::default(),
            seen: Layout::default(),
            current: Instant::now(),
            broken_in_a_change: BTreeSet::new(),
            told: BTreeSet::new(),
            position: 0,
        };
        let fresh = loop {
            files.seen = Layout::of(&files.roots)?;
            if let Some(fresh) = files.read_changed() {
                break fresh;
            }
            anyhow::ensure!(files.current.elapsed() < 12 * LONGEST_UNREST, "the files do not stop changing");
            std::thread::sleep(LOOK_EVERY / 10);
        };
        let faults: Vec<_> = files.take(fresh).iter().map(Diagnostic::to_string).collect();
        anyhow::ensure!(faults.is_empty(), "the policy does not parse:\n{}", faults.join("\n"));
        files.publish(store, &[]);
        Ok(files)
    }

    /// Follows edits for ever.
    pub async fn follow(mut self, store: Arc<Store>) {
        let mut ticks = tokio::time::interval(LOOK_EVERY);
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            ticks.tick().await;
            tokio::task::block_in_place(|| self.step(&store));
        }
    }

    fn step(&mut self, store: &Store) {
        match Layout::of(&self.roots) {
            Ok(layout) if layout != self.seen => self.seen = layout,
            Ok(layout) if layout == self.read => self.confirm(store),
            Ok(_) => {
                if let Some(fresh) = self.read_changed() {
                    self.confirm(store);
                    let faults = self.take(fresh);
                    store.metrics.source_errors.inc_by(faults.len() as u64);
                    self.publish(store, &faults);
                    store.metrics.broken_files.set(self.not_taken().count() as i64);
                }
            }
            Err(error) => {
                store.set_contact(&Feed::Files, Some(self.current));
                if self.told.insert(error.to_string()) {
                    tracing::error!("cannot look for manifests: {error}");
                }
            }
        }
        if self.current.elapsed() > LONGEST_UNREST && self.seen != self.read {
            store.set_contact(&Feed::Files, Some(self.current));
        }
    }

    fn confirm(&mut self, store: &Store) {
        self.current = Instant::now();
        store.set_contact(&Feed::Files, None);
    }

    /// Reads the files that have changed. `None` if any file changed again meanwhile.
    fn read_changed(&self) -> Option<Fresh> {
        let read = |path: &PathBuf| Manifests::from_file(path, &self.namespace);
        let fresh = self.not_taken().map(|(path, stamp)| (path.clone(), (*stamp, read(path)))).collect();
        (!self.seen.is_being_updated && Layout::of(&self.roots).ok()? == self.seen).then_some(fresh)
    }

    /// Takes each changed file that parses and repeats no other's object, and returns the faults of the rest.
    fn take(&mut self, mut fresh: Fresh) -> Vec<Diagnostic> {
        let before = std::mem::replace(&mut self.read, self.seen.clone()).files;
        let paths = before.keys().chain(self.seen.files.keys());
        let changed: BTreeSet<_> =
            paths.filter(|path| before.get(*path) != self.seen.files.get(*path)).collect();
        self.good.retain(|path, _| self.seen.files.contains_key(path));
        for (path, (_, manifests)) in &mut fresh {
            // A manifest that is overwritten with something else is damaged, and its deny rules must stay.
            let had_objects = self.good.get(path).is_some_and(|(_, good)| !good.objects.is_empty());
            if had_objects && manifests.objects.is_empty() && manifests.skipped_a_file() {
                for Diagnostic { problem, .. } in &mut manifests.diagnostics {
                    problem.kind = ProblemKind::Invalid;
                }
            }
        }
        let mut faults = Vec::new();
        // A rejected file keeps its last good content, which may in turn repeat an object of another changed
        // file. So this repeats until no duplicates are left.
        loop {
            let turned_down = fresh.extract_if(.., |_, (_, manifests)| manifests.has_errors());
            faults.extend(
                turned_down
                    .flat_map(|(_, (_, manifests))| manifests.diagnostics)
                    .filter(|fault| fault.problem.is_error()),
            );
            let kept = self
                .good
                .iter()
                .filter(|(path, _)| !fresh.contains_key(*path))
                .flat_map(|(_, (_, manifests))| &manifests.objects);
            let mut first: BTreeMap<_, _> = kept.map(|located| (&located.object.key, located)).collect();
            let mut clashes = Vec::new();
            for (path, located) in fresh.iter().flat_map(|(path, (_, manifests))| {
                manifests.objects.iter().map(move |located| (path, located))
            }) {
                clashes.extend(
                    first
                        .insert(&located.object.key, located)
                        .map(|earlier| (path.clone(), located.repeats(earlier))),
                );
            }
            if clashes.is_empty() {
                break;
            }
            for (path, clash) in clashes {
                fresh.entry(path).and_modify(|(_, manifests)| manifests.diagnostics.push(clash));
            }
        }
        self.good.append(&mut fresh);
        if changed.len() > 1 {
            self.broken_in_a_change.extend(changed.into_iter().cloned());
        }
        let broken: BTreeSet<_> = self.not_taken().map(|(path, _)| path.clone()).collect();
        self.broken_in_a_change.retain(|path| broken.contains(path));
        faults
    }

    /// The files whose present content is not the one in force.
    fn not_taken(&self) -> impl Iterator<Item = (&PathBuf, &Stamp)> {
        let files = self.seen.files.iter();
        files.filter(|(path, stamp)| self.good.get(*path).is_none_or(|(good, _)| good != *stamp))
    }

    fn publish(&mut self, store: &Store, faults: &[Diagnostic]) {
        let all = || self.good.values().map(|(_, manifests)| manifests);
        let objects =
            all().flat_map(|manifests| &manifests.objects).map(|located| Box::new(located.object.clone()));
        self.position = (self.position + 1).max(now().unsigned_abs());
        let is_incomplete = !self.broken_in_a_change.is_empty();
        if is_incomplete {
            store.set_incomplete(&Feed::Files, true);
            tracing::error!(
                "a file broke while others changed, so changes that allow more wait until it is mended"
            );
        }
        store.apply(&Feed::Files, self.position, [Event::Replace(objects.collect())]);
        store.set_incomplete(&Feed::Files, is_incomplete);

        let findings: Vec<_> = all()
            .flat_map(|manifests| {
                [manifests.diagnostics.clone(), manifests.findings(&store.lock().catalog, now())].concat()
            })
            .collect();
        let before = std::mem::take(&mut self.told);
        for fault in faults {
            tracing::error!("{fault} (the file keeps its last good content)");
        }
        for finding in findings {
            let line = finding.to_string();
            match (before.contains(&line), finding.problem.is_error()) {
                (true, _) => {}
                (false, true) => tracing::error!("{line}"),
                (false, false) if finding.problem.is_note() => tracing::info!("{line}"),
                (false, false) => tracing::warn!("{line}"),
            }
            self.told.insert(line);
        }
    }
}
