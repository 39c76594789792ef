//! How recent a policy is, so that a replica that lags never replaces a filter's policy with an older one.
//!
//! Each feed (a watch, or the files) has a position, and a digest of its objects at that position. A replica
//! is behind a filter if, on some feed, it has different objects at an earlier position.
//!
//! Positions go back when etcd is restored. So a cursor also counts the restores that replicas have noticed, and
//! positions are compared only where that count and the admin's epoch are the same.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use serde::{Deserialize, Serialize};
use toolgate_policy::binding::Key;
use toolgate_service::locked;
use toolgate_service::source::Mark;

/// How far a replica has read.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Progress {
    /// Raised by the admin to make filters take a policy whatever their cursors say.
    pub epoch: u64,
    /// How many restores of etcd were known when every feed was last listed.
    pub restores: u64,
    pub marks: BTreeMap<String, Mark>,
    /// The policy leaves out changes that allow more, because some feed has not caught up.
    pub partial: bool,
}

/// What a filter is given with each policy, and sends back unread.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Cursor {
    epoch: u64,
    #[serde(skip_serializing_if = "is_zero")]
    pub restores: u64,
    marks: BTreeMap<String, Mark>,
    partial: bool,
    /// Shows that a replica, and not a tenant, wrote the marks.
    #[serde(skip_serializing_if = "Option::is_none")]
    proof: Option<u64>,
    /// How many filters the replica knew of, with a proof of that number. From this, a replica that has
    /// restarted learns how many filters to expect.
    #[serde(skip_serializing_if = "Option::is_none")]
    fleet: Option<(usize, u64)>,
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}

impl Cursor {
    /// One that cannot be read counts as none.
    pub fn read(text: &str) -> Self {
        serde_json::from_str(text).unwrap_or_default()
    }

    fn has_the_history_of(&self, ours: &Progress) -> bool {
        (self.epoch, self.restores) == (ours.epoch, ours.restores)
    }

    /// Whether its policy was read after a restore that a replica does not know of.
    pub fn follows_a_later_restore(&self, ours: &Progress) -> bool {
        self.epoch == ours.epoch && self.restores > ours.restores
    }

    /// The feeds on which this is ahead of a replica.
    pub fn ahead_of<'a>(&'a self, ours: &'a Progress) -> impl Iterator<Item = (&'a String, Mark)> {
        let marks =
            self.marks.iter().filter(|_| self.has_the_history_of(ours)).map(|(feed, mark)| (feed, *mark));
        marks.filter(|(feed, theirs)| ours.marks.get(*feed).is_some_and(|ours| ours.is_behind(*theirs)))
    }

    /// Whether the filter has a later policy than this replica, or the whole of one that the replica has in part.
    pub fn is_newer_than(&self, ours: &Progress) -> bool {
        let has_same_objects = || {
            ours.marks
                .iter()
                .all(|(feed, ours)| self.marks.get(feed).is_some_and(|theirs| theirs.digest == ours.digest))
        };
        self.epoch > ours.epoch
            || self.follows_a_later_restore(ours)
            || self.ahead_of(ours).next().is_some()
            || self.has_the_history_of(ours) && ours.partial && !self.partial && has_same_objects()
    }

    pub fn is_proven(&self, keys: &[Key]) -> bool {
        keys.iter().any(|key| self.proof == Some(self.proof_by(*key)))
    }

    pub fn filters_known(&self) -> usize {
        self.fleet.map_or(0, |(count, _)| count)
    }

    pub fn proves_its_count(&self, keys: &[Key]) -> bool {
        self.fleet.is_some_and(|(count, proof)| keys.iter().any(|key| proof == proof_of_count(count, *key)))
    }

    fn counting(self, filters: usize, keys: &[Key]) -> Self {
        Self { fleet: keys.first().map(|key| (filters, proof_of_count(filters, *key))), ..self }
    }

    /// The cursor to send with our policy. Its positions never go back.
    pub fn next(&self, ours: &Progress, keys: &[Key]) -> Self {
        let Progress { epoch, restores, marks, partial } = ours.clone();
        let mut next = Self { epoch, restores, marks, partial, proof: None, fleet: None };
        for (feed, theirs) in self.marks.iter().filter(|_| self.has_the_history_of(ours)) {
            if let Some(mark) = next.marks.get_mut(feed) {
                mark.position = mark.position.max(theirs.position);
            }
        }
        if next.marks == ours.marks || self.is_proven(keys) {
            next.proof = keys.first().map(|key| next.proof_by(*key));
        }
        next
    }

    fn proof_by(&self, key: Key) -> u64 {
        let mut bytes = self.epoch.to_le_bytes().to_vec();
        for (feed, mark) in &self.marks {
            for number in [feed.len() as u64, mark.position, mark.digest] {
                bytes.extend(number.to_le_bytes());
            }
            bytes.extend(feed.as_bytes());
        }
        match self.restores {
            0 => key.tag(&[b"cursor", &bytes]) as u64,
            restores => key.tag(&[b"restored", &restores.to_le_bytes(), &bytes]) as u64,
        }
    }
}

fn proof_of_count(filters: usize, key: Key) -> u64 {
    key.tag(&[b"filters", &(filters as u64).to_le_bytes()]) as u64
}

/// Reads and writes cursors. Nearly all filters are given the same one, so that one is written and read only once.
#[derive(Default)]
pub struct Cursors(Mutex<Option<Arc<Common>>>);

/// The cursor for every filter that is ahead of us on no feed.
struct Common {
    progress: Arc<Progress>,
    filters: usize,
    key: Option<Key>,
    cursor: Arc<Cursor>,
    text: String,
}

impl Cursors {
    pub fn read(&self, text: &str) -> Arc<Cursor> {
        let common = locked(&self.0).clone().filter(|common| common.text == text);
        common.map_or_else(|| Arc::new(Cursor::read(text)), |common| common.cursor.clone())
    }

    /// The text of [`Cursor::next`], with the number of `filters` that we know of.
    pub fn next(&self, theirs: &Cursor, ours: &Arc<Progress>, filters: usize, keys: &[Key]) -> String {
        let text_of = |cursor: &Cursor| serde_json::to_string(cursor).unwrap_or_default();
        let is_further = |(feed, theirs): (&String, &Mark)| {
            ours.marks.get(feed).is_some_and(|ours| ours.position < theirs.position)
        };
        if theirs.marks.iter().any(is_further) {
            return text_of(&theirs.next(ours, keys).counting(filters, keys));
        }
        let key = keys.first().copied();
        let kept = locked(&self.0).clone().filter(|common| Arc::ptr_eq(&common.progress, ours));
        if let Some(common) = kept.filter(|common| common.key == key && common.filters == filters) {
            return common.text.clone();
        }
        let cursor = Arc::new(theirs.next(ours, keys).counting(filters, keys));
        let text = text_of(&cursor);
        *locked(&self.0) =
            Some(Arc::new(Common { progress: ours.clone(), filters, key, cursor, text: text.clone() }));
        text
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(epoch: u64, position: u64, digest: u64) -> Progress {
        let marks = [("sessions".to_owned(), Mark { position, digest })].into();
        Progress { epoch, marks, ..Progress::default() }
    }

    #[test]
    fn a_replica_serves_a_filter_only_from_the_same_objects_or_later_ones() {
        let filter = Cursor::read("").next(&at(1, 20, 7), &[]);
        let after = |ours| (!filter.is_newer_than(&ours)).then(|| filter.next(&ours, &[]).marks);
        assert_eq!(after(at(1, 19, 6)), None);
        assert_eq!(after(at(0, 99, 8)), None);
        assert_eq!(after(at(1, 10, 7)), Some(at(1, 20, 7).marks));
        assert_eq!(after(at(1, 21, 8)), Some(at(1, 21, 8).marks));
        assert_eq!(after(at(2, 1, 8)), Some(at(2, 1, 8).marks));
    }

    #[test]
    fn the_common_cursor_goes_only_to_filters_that_would_get_the_same_text_anyway() {
        let cursors = Cursors::default();
        let (first, second) = ([Key::from_secret("first")], [Key::from_secret("second")]);
        let given = |epoch, position| Cursor::default().next(&at(epoch, position, 7), &first);
        let filters = [Cursor::default(), given(1, 30), given(1, 5), given(0, 30)];
        for ours in [at(1, 20, 7), at(1, 21, 8)].map(Arc::new) {
            for (keys, theirs) in
                [&first[..], &second, &[]].iter().flat_map(|keys| filters.iter().map(move |one| (keys, one)))
            {
                let text = cursors.next(theirs, &ours, 3, keys);
                assert_eq!(text, serde_json::to_string(&theirs.next(&ours, keys).counting(3, keys)).unwrap());
                assert_eq!(text, serde_json::to_string(&cursors.read(&text)).unwrap());
            }
        }
    }

    #[test]
    fn a_restore_outranks_any_position_and_cannot_be_made_up() {
        let keys = [Key::from_secret("token")];
        let lost = at(1, 20, 7);
        let restored = Progress { restores: 1, ..at(1, 5, 6) };
        let before = Cursor::default().next(&lost, &keys);
        assert!(!before.is_newer_than(&restored));
        let after = before.next(&restored, &keys);
        assert_eq!(after.marks, restored.marks);
        assert!(after.is_proven(&keys) && after.is_newer_than(&lost));
        assert!(!after.is_newer_than(&at(2, 1, 8)));
        assert!(!Cursor { restores: 1, ..before }.is_proven(&keys));
        assert!(!Cursor { restores: 2, ..after }.is_proven(&keys));
    }

    #[test]
    fn a_partial_policy_replaces_a_whole_one_only_if_it_has_later_objects() {
        let filter = Cursor::read("").next(&at(1, 20, 7), &[]);
        assert!(filter.is_newer_than(&Progress { partial: true, ..at(1, 20, 7) }));
        assert!(!filter.is_newer_than(&Progress { partial: true, ..at(1, 21, 8) }));
    }

    #[test]
    fn a_position_that_a_filter_made_up_is_never_proven() {
        let keys = [Key::from_secret("token")];
        let honest = Cursor::read("").next(&at(1, 20, 7), &keys);
        assert!(honest.is_proven(&keys) && honest.next(&at(1, 10, 7), &keys).is_proven(&keys));
        assert!(!honest.is_proven(&[Key::from_secret("another")]));
        let forged = Cursor::read(&serde_json::to_string(&honest).unwrap().replace("[20,", "[999,"));
        assert!(!forged.is_proven(&keys) && !forged.next(&at(1, 20, 7), &keys).is_proven(&keys));
    }
}
