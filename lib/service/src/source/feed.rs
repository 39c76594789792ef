//! The inputs of a source, and how far each has been read.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Instant;

use serde::{Deserialize, Serialize};
use toolgate_policy::sync::Hash;
use toolgate_resources::catalog::{Catalog, Touched};
use toolgate_resources::object::{Key, Object};
use toolgate_resources::types::Kind;

/// The files, or one watch of the API server. Each feed counts its position separately.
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
                namespace.as_ref().map_or(Ok(()), |namespace| write!(f, "/{namespace}"))
            }
        }
    }
}

pub enum Event {
    Put(Arc<Object>),
    Remove(Key),
    /// All that the feed now has.
    Replace(Vec<Arc<Object>>),
}

/// A position in a feed, and a digest of the feed's objects there. Replicas list at different moments, and so hold
/// the same objects at different positions. In JSON it is a pair.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
pub struct Mark {
    pub position: u64,
    pub digest: Hash,
}

impl Mark {
    pub fn is_behind(self, other: Self) -> bool {
        self.position < other.position && self.digest != other.digest
    }
}

impl Serialize for Mark {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (self.position, self.digest).serialize(serializer)
    }
}

/// How far some replica is known to have read one feed.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Sighting {
    pub restores: u64,
    pub mark: Mark,
}

impl Sighting {
    pub fn lags(self, other: Self) -> bool {
        self.restores == other.restores && self.mark.is_behind(other.mark)
    }

    pub fn is_past(self, other: Self) -> bool {
        (self.restores, self.mark.position) > (other.restores, other.mark.position)
    }
}

/// The time for which a feed has been cut off.
#[derive(Clone, Copy, PartialEq)]
pub struct Outage {
    /// When the feed was last known to be current.
    pub since: Instant,
    pub noticed: Instant,
}

#[derive(Clone, Copy, Default, PartialEq)]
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
        match event {
            Event::Put(object) => {
                let delta = object.digest ^ catalog.get(&object.key).map_or(0, |old| old.digest);
                catalog.put(object, touched);
                delta
            }
            Event::Remove(key) => catalog.remove(&key, touched).map_or(0, |object| object.digest),
            Event::Replace(objects) => {
                let gone = self.missing_from(&objects, catalog).into_iter().map(Event::Remove);
                let events = gone.chain(objects.into_iter().map(Event::Put));
                events.fold(0, |delta, event| delta ^ self.take(event, catalog, touched))
            }
        }
    }

    /// The feed's objects that are in the catalog, and not in a new list.
    fn missing_from(&self, listed: &[Arc<Object>], catalog: &Catalog) -> Vec<Key> {
        let (kinds, namespace) = match self {
            Self::Files => (&Kind::ALL[..], None),
            Self::Watch { kind, namespace } => (std::slice::from_ref(kind), namespace.as_deref()),
        };
        let kept: BTreeSet<_> = listed.iter().map(|object| &object.key).collect();
        let held = kinds.iter().flat_map(|kind| catalog.all(*kind, namespace)).map(|object| &object.key);
        held.filter(|key| !kept.contains(key)).cloned().collect()
    }
}
