//! What the store has published. It never changes, so polls read it without waiting for the store.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use serde_json::value::RawValue;
use tokio::sync::Notify;
use toolgate_policy::auth::KeySetId;
use toolgate_policy::cluster_bindings::{ClusterBindings, SetId};
use toolgate_policy::format::Feature;
use toolgate_policy::sync::{Hash, KeySet, Scope};
use toolgate_policy::unit::UnitId;
use toolgate_resources::{KeySource, digest};
use toolgate_service::source::Outage;

use super::cursor::Progress;

#[derive(Default)]
pub struct Snapshot {
    pub policy: Arc<Policy>,
    /// Absent until every feed has been listed.
    pub progress: Option<Arc<Progress>>,
    pub outage: Option<Outage>,
    /// If a part of some feed cannot be read, when all of it last could.
    pub incomplete_since: Option<Instant>,
    pub keys: Arc<BTreeMap<KeySetId, KeyState>>,
    pub objects: usize,
    /// How many servers have changes that wait for a feed to catch up.
    pub waiting_servers: usize,
}

/// What is known of one issuer's keys.
#[derive(Clone)]
pub struct KeyState {
    pub source: KeySource,
    /// The last good keys, unless they are too old.
    pub set: Option<KeySet>,
    /// What went wrong with the last fetch.
    pub trouble: Option<String>,
    /// Asks for a fetch ahead of time.
    pub wanted: Arc<Notify>,
}

#[derive(Clone, Default)]
pub struct Policy {
    /// It grows with every change.
    pub version: u64,
    /// The servers, then the sets of the cluster's bindings, and then the teams that they all name.
    pub units: BTreeMap<UnitId, Arc<RenderedUnit>>,
    /// The latest changes, oldest first. Undoing them one by one gives the roots that we had before.
    pub journal: VecDeque<ShardChange>,
    /// The size of all shards.
    pub bytes: usize,
    /// What all namespaces may take together, if that is not the default.
    pub max_bytes: Option<usize>,
    /// What the shards of the sets hold.
    pub bindings: Arc<ClusterBindings>,
    /// It grows with every change of `bindings`.
    pub bindings_version: u64,
}

/// A team or a set of bindings has only `shards` and `sum`.
#[derive(Clone, Default)]
pub struct RenderedUnit {
    /// For a server, its rules and then the buckets of sessions.
    pub shards: Vec<Shard>,
    /// The XOR of the shards' hashes.
    pub sum: Hash,
    pub key_sources: Vec<(KeySetId, KeySource)>,
    pub newest_feature: Option<Feature>,
    /// The teams whose members count here.
    pub teams: Vec<UnitId>,
    pub all_teams: bool,
    /// Its one shard says only why it is closed, and which Services lead to it.
    pub is_closed: bool,
    pub services: Vec<String>,
    pub default_allow: bool,
    /// The sets of bindings that would reach it. Each is here once for every copy of it that the rules would take.
    pub sets: Vec<SetId>,
    /// That of its rules with those copies, and what it was worked out from.
    pub size_with_copies: Arc<Mutex<Option<(MadeFrom, Size)>>>,
}

/// The hash of a server's rules, and the policy's `bindings_version`.
type MadeFrom = (Hash, u64);

/// All that a plan needs to know of a shard.
#[derive(Clone, Copy)]
pub struct Size {
    pub hash: Hash,
    pub bytes: usize,
}

pub fn shard_hash(id: &UnitId, at: usize, json: &RawValue) -> Hash {
    digest(&(id, at, json))
}

#[derive(Clone, Default)]
pub struct Shard {
    pub hash: Hash,
    /// Absent only while the store is filling in a server's shards.
    pub json: Option<Arc<RawValue>>,
}

impl Shard {
    pub fn text(&self) -> &str {
        self.json.as_ref().map_or("", |json| json.get())
    }
}

#[derive(Clone)]
pub struct ShardChange {
    pub unit: UnitId,
    pub shard: usize,
    /// The old hash XOR the new, with 0 for a shard that is not there.
    pub delta: Hash,
}

impl Policy {
    pub fn teams(&self) -> impl Iterator<Item = &UnitId> {
        let from_the_first = self.units.range(UnitId::Team("".into())..).map(|(id, _)| id);
        from_the_first.take_while(|id| matches!(id, UnitId::Team(_)))
    }

    /// How many servers are open.
    pub fn server_count(&self) -> usize {
        self.units.iter().filter(|(id, unit)| id.server().is_some() && !unit.is_closed).count()
    }

    /// The servers in a scope, in order, from `first` on.
    pub fn within<'a>(
        &'a self,
        scope: &'a Scope,
        first: Option<&UnitId>,
    ) -> impl Iterator<Item = (&'a UnitId, &'a RenderedUnit)> + use<'a> {
        let only = scope.server.clone().map(UnitId::Server);
        let start = only.as_ref().max(first).map_or(Bound::Unbounded, Bound::Included);
        let most = if only.is_some() { 1 } else { usize::MAX };
        let units = self.units.range((start, Bound::Unbounded)).take(most);
        units
            .filter(|(id, _)| id.server().is_some_and(|id| scope.includes(id)))
            .map(|(id, unit)| (id, &**unit))
    }
}
