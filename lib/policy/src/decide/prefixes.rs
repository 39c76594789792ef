//! An index of entries by the text with which a name must start to match them.

use std::collections::BTreeMap;

use super::work::Work;
use crate::index::distinct;

pub(super) struct Prefixes<'a, T> {
    entries: Vec<T>,
    /// The positions of the entries whose prefix is empty.
    unkeyed: Vec<usize>,
    /// Sorted.
    keys: Vec<Key<'a>>,
}

struct Key<'a> {
    prefix: &'a str,
    /// The longest other key with which this one starts.
    parent: Option<usize>,
    positions: Vec<usize>,
}

impl<'a, T: Copy> Prefixes<'a, T> {
    pub(super) fn new(entries: Vec<T>, prefix_of: impl Fn(T) -> &'a str, work: &Work) -> Self {
        work.add(entries.len().saturating_mul(16));
        let mut by_prefix: BTreeMap<&str, Vec<usize>> = BTreeMap::new();
        for (at, entry) in entries.iter().enumerate() {
            by_prefix.entry(prefix_of(*entry)).or_default().push(at);
        }
        let unkeyed = by_prefix.remove("").unwrap_or_default();
        let mut index = Self { entries, unkeyed, keys: Vec::new() };
        for (prefix, positions) in by_prefix {
            let parent = index.lineage(index.keys.len()).find(|(_, key)| prefix.starts_with(key.prefix));
            let parent = parent.map(|(at, _)| at);
            index.keys.push(Key { prefix, parent, positions });
        }
        index
    }

    /// The entries with a prefix of one of the names, in their first order. If `names` gives `None`, all entries.
    pub(super) fn find<'n>(&self, names: impl FnOnce() -> Option<Vec<&'n str>>, work: &Work) -> Vec<T> {
        let names = if self.keys.is_empty() { None } else { names() };
        let Some(names) = names else {
            work.add(self.entries.len() / 8);
            return self.entries.clone();
        };
        let mut found = Vec::new();
        for name in names {
            // Each key with which the name starts is also the start of the last key that sorts before the name.
            for (at, key) in self.lineage(self.keys.partition_point(|key| key.prefix <= name)) {
                work.add(1);
                if name.starts_with(key.prefix) {
                    found.push(at);
                }
            }
        }
        let mut positions = self.unkeyed.clone();
        for key in distinct(found).into_iter().filter_map(|at| self.keys.get(at)) {
            positions.extend(&key.positions);
        }
        work.add(positions.len());
        distinct(positions).into_iter().filter_map(|at| self.entries.get(at).copied()).collect()
    }

    /// The key before this position, and then its parents, each with its position.
    fn lineage(&self, after: usize) -> impl Iterator<Item = (usize, &Key<'a>)> {
        let key = |at: Option<usize>| Some((at?, self.keys.get(at?)?));
        std::iter::successors(key(after.checked_sub(1)), move |(_, child)| key(child.parent))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_finds_what_a_scan_finds() {
        // These are all the words of `a` and `b` with up to five letters.
        let word = |n: u32| format!("{n:b}").replacen('1', "", 1).replace('0', "a").replace('1', "b");
        let words = Vec::from_iter((1..64).map(word));
        let work = Work::default();
        for step in 1..12 {
            let prefixes = Vec::from_iter((0..25).map(|n| &*words[(n * n * step + step) % words.len()]));
            let index = Prefixes::new(prefixes.clone(), |prefix| prefix, &work);
            for pair in words.windows(2) {
                let starts_one = |prefix: &&str| pair.iter().any(|name| name.starts_with(prefix));
                let found = index.find(|| Some(vec![&pair[0], &pair[1]]), &work);
                assert_eq!(found, Vec::from_iter(prefixes.iter().copied().filter(starts_one)));
            }
        }
    }
}
