//! The store's inputs.

use std::collections::BTreeSet;
use std::time::Instant;

use toolgate_resources::catalog::{Catalog, Touched};
use toolgate_resources::object::{Key, Object};
use toolgate_resources::types::Kind;

use crate::delivery::cursor::Mark;
use crate::delivery::snapshot::Outage;

/// One input of the store: the files, or one watch of the API server. Each feed counts its position
/// separately.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Feed {
    Files,
    Watch { kind: Kind, namespace: Option<String> },
}

impl std::fmt::Display for Feed {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Files => f.write_str("files"),
            Self::Watch { kind, namespace } => {
                f.write_str(kind.short_names().first().unwrap_or(&""))?;
                namespace.iter().try_for_each(|namespace| write!(f, "/{namespace}"))
            }
        }
    }
}

pub enum Event {
    Put(Box<Object>),
    Remove(Key),
    /// All that the feed now has.
    Replace(Vec<Box<Object>>),
}

#[derive(Default)]
pub(super) struct FeedState {
    /// Absent before the first list.
    pub mark: Option<Mark>,
    /// How many restores of etcd were known when it was last listed.
    pub restores: u64,
    pub outage: Option<Outage>,
    /// Whether the outage goes on only because the API server has asked us to wait.
    pub is_throttled: bool,
    /// If a part of the feed cannot be read, when all of it last could.
    pub incomplete_since: Option<Instant>,
    /// When the loop that follows the feed last showed that it runs.
    pub pulse: Option<Instant>,
}

impl Feed {
    /// Puts an event into the catalog. Returns what it does to the XOR of the digests of the feed's objects.
    pub(super) fn take(&self, event: Event, catalog: &mut Catalog, touched: &mut Touched) -> u64 {
        let (gone, come) = match event {
            Event::Put(object) => (Vec::new(), vec![object]),
            Event::Remove(key) => (vec![key], Vec::new()),
            Event::Replace(objects) => {
                let (kinds, namespace) = match self {
                    Self::Files => (&Kind::ALL[..], None),
                    Self::Watch { kind, namespace } => (std::slice::from_ref(kind), namespace.as_deref()),
                };
                let kept: BTreeSet<_> = objects.iter().map(|object| &object.key).collect();
                let held =
                    kinds.iter().flat_map(|kind| catalog.all(*kind, namespace)).map(|object| &object.key);
                (held.filter(|key| !kept.contains(key)).cloned().collect(), objects)
            }
        };
        let mut delta = 0;
        for key in gone {
            delta ^= catalog.remove(&key, touched).map_or(0, |object| object.digest);
        }
        for object in come {
            delta ^= object.digest ^ catalog.get(&object.key).map_or(0, |old| old.digest);
            catalog.put(object, touched);
        }
        delta
    }
}
