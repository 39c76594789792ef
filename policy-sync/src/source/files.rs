//! The file source. It polls, which works alike on bind mounts, network disks and ConfigMap links.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use toolgate_resources::manifest::{Diagnostic, Manifests, paths};
use toolgate_resources::problem::ProblemKind;

use crate::now;
use crate::store::{Event, Feed, Store};

/// How often the files are checked. A file is read only when two checks in a row find it the same, so that a
/// half-written file is not taken for the policy.
const LOOK_EVERY: Duration = Duration::from_millis(100);

/// Enough to tell that a file has changed: inode, size and change time.
type Stamp = Option<(u64, u64, i64, i64)>;

pub struct Files {
    roots: Vec<PathBuf>,
    namespace: String,
    /// The last good content of each file.
    good: BTreeMap<PathBuf, (Stamp, Manifests)>,
    /// The files as they were when last read, and when last looked at.
    read: BTreeMap<PathBuf, Stamp>,
    seen: BTreeMap<PathBuf, Stamp>,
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
            read: BTreeMap::new(),
            seen: BTreeMap::new(),
            told: BTreeSet::new(),
            position: 0,
        };
        files.seen = files.look()?;
        let faults: Vec<_> = files.reload().iter().map(Diagnostic::to_string).collect();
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
        let stamps = self.look();
        store.set_contact(&Feed::Files, stamps.is_err().then(Instant::now));
        match stamps {
            Ok(stamps) if stamps != self.seen => self.seen = stamps,
            Ok(stamps) if stamps != self.read => {
                let faults = self.reload();
                store.metrics.source_errors.inc_by(faults.len() as u64);
                self.publish(store, &faults);
            }
            Ok(_) => {}
            Err(error) if self.told.insert(error.to_string()) => {
                tracing::error!("cannot look for manifests: {error}")
            }
            Err(_) => {}
        }
    }

    fn look(&self) -> std::io::Result<BTreeMap<PathBuf, Stamp>> {
        let mut stamps = BTreeMap::new();
        for root in self.roots.iter().filter(|root| root.try_exists().unwrap_or(true)) {
            for file in paths::expand(root)? {
                let stamp = file
                    .metadata()
                    .ok()
                    .map(|about| (about.ino(), about.size(), about.ctime(), about.ctime_nsec()));
                stamps.insert(file, stamp);
            }
        }
        Ok(stamps)
    }

    /// Takes each changed file that parses and repeats no other's object, and returns the faults of the rest.
    fn reload(&mut self) -> Vec<Diagnostic> {
        self.read = self.seen.clone();
        self.good.retain(|path, _| self.seen.contains_key(path));
        let changed = self
            .seen
            .iter()
            .filter(|(path, stamp)| self.good.get(*path).is_none_or(|(good, _)| good != *stamp));
        let mut fresh: BTreeMap<_, _> = changed
            .map(|(path, stamp)| (path.clone(), (*stamp, Manifests::from_file(path, &self.namespace))))
            .collect();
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
        faults
    }

    fn publish(&mut self, store: &Store, faults: &[Diagnostic]) {
        let all = || self.good.values().map(|(_, manifests)| manifests);
        let objects =
            all().flat_map(|manifests| &manifests.objects).map(|located| Box::new(located.object.clone()));
        self.position = (self.position + 1).max(now().unsigned_abs());
        store.apply(&Feed::Files, self.position, [Event::Replace(objects.collect())]);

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
