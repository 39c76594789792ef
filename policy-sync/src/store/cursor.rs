//! How recent a policy is, so that a replica that lags never replaces a filter's policy with an older one.
//!
//! Each feed (a watch, or the files) has a position, and a digest of its objects at that position. A replica
//! is behind a filter if, on some feed, it has different objects at an earlier position. The digest is needed
//! because replicas list at different moments, and so hold the same objects at different positions.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use toolgate_policy::sync::Hash;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Mark(pub u64, pub Hash);

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Cursor {
    /// Raised by the admin when positions have gone back, as after a restore of etcd.
    pub epoch: u64,
    pub marks: BTreeMap<String, Mark>,
}

impl Cursor {
    /// The cursor to send with our policy to a filter whose cursor is `theirs`. `None` if the filter has a
    /// newer policy.
    pub fn succeed(mut self, theirs: &str) -> Option<String> {
        let theirs: Self = serde_json::from_str(theirs).unwrap_or_default();
        if theirs.epoch > self.epoch {
            return None;
        }
        for (feed, Mark(position, digest)) in theirs.marks.into_iter().filter(|_| theirs.epoch == self.epoch)
        {
            match self.marks.get_mut(&feed) {
                Some(ours) if ours.0 < position && ours.1 != digest => return None,
                Some(ours) => ours.0 = ours.0.max(position),
                None => {}
            }
        }
        serde_json::to_string(&self).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(epoch: u64, position: u64, digest: Hash) -> Cursor {
        Cursor { epoch, marks: [("sessions".to_owned(), Mark(position, digest))].into() }
    }

    #[test]
    fn a_replica_serves_a_filter_only_from_the_same_objects_or_later_ones() {
        let filter = at(1, 20, 7).succeed("").unwrap();
        assert_eq!(at(1, 19, 6).succeed(&filter), None);
        assert_eq!(at(0, 99, 8).succeed(&filter), None);
        assert_eq!(at(1, 10, 7).succeed(&filter), Some(filter.clone()));
        assert_eq!(at(1, 21, 8).succeed(&filter), at(1, 21, 8).succeed(""));
        assert_eq!(at(2, 1, 8).succeed(&filter), at(2, 1, 8).succeed(""));
    }
}
