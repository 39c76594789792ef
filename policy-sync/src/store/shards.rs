//! Keeps what the renderer gives as hashed shards, with a journal of their changes.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::sync::Arc;

use serde::Serialize;
use serde_json::value::{RawValue, to_raw_value};
use toolgate_policy::cluster_bindings::{ClusterBindings, SetId};
use toolgate_policy::rules::{Permit, Rules};
use toolgate_policy::unit::UnitId;
use toolgate_policy::{ServerId, Session, Sessions, format};
use toolgate_resources::catalog::Catalog;
use toolgate_resources::render::Output;
use toolgate_resources::render::auth::fetched_sources;

use crate::delivery::snapshot::{Policy, RenderedUnit, Shard, ShardChange, shard_hash};

const JOURNAL_LENGTH: usize = 4096;

#[derive(Default)]
pub(super) struct Shards {
    pub policy: Arc<Policy>,
    /// The units of which a shard has changed since this was last emptied.
    pub changed: BTreeSet<UnitId>,
}

impl Output for Shards {
    fn set_server(&mut self, id: &ServerId, rules: Rules, json: Arc<RawValue>) {
        let id = UnitId::Server(id.clone());
        let is_closed = rules.closed.is_some();
        let mut sets = Vec::new();
        if is_closed {
            self.truncate(&id, 1);
        } else {
            let roles = rules.permits.iter().filter_map(Permit::cluster_role);
            sets.extend(roles.map(|role| SetId::Holders(role.into())));
            sets.push(SetId::AllServers);
        }
        let server = self.entry(&id);
        server.key_sources.clear();
        server.newest_feature = format::newest_feature(&rules);
        server.teams = rules.teams.iter().map(|team| UnitId::Team(team.as_str().into())).collect();
        server.all_teams = rules.all_teams;
        server.is_closed = is_closed;
        server.services = rules.services;
        server.default_allow = rules.default_allow;
        server.sets = sets;
        self.set(&id, 0, Some(json));
    }

    fn remove_server(&mut self, id: &ServerId) {
        self.remove(&UnitId::Server(id.clone()));
    }

    fn set_sessions(&mut self, id: &ServerId, count: usize, buckets: Vec<(usize, Cow<'_, [Session]>)>) {
        let id = UnitId::Server(id.clone());
        self.truncate(&id, 1 + count);
        for (at, bucket) in buckets {
            self.set(&id, 1 + at, json_of(&bucket));
        }
    }

    fn sessions(&self, id: &ServerId) -> Sessions {
        let buckets = self.shards(&UnitId::Server(id.clone())).iter().skip(1);
        let mut sessions = Sessions::default();
        let read = |shard: &Shard| serde_json::from_str(shard.text()).unwrap_or_default();
        sessions.patch(buckets.len(), buckets.map(read).enumerate());
        sessions
    }

    fn set_team(&mut self, id: &str, json: Option<Arc<RawValue>>) {
        let id = UnitId::Team(id.into());
        if json.is_none() {
            return self.remove(&id);
        }
        self.entry(&id);
        self.set(&id, 0, json);
    }

    fn set_bindings(&mut self, all: &Arc<ClusterBindings>, changed: &[SetId]) {
        for set in changed {
            let id = UnitId::Bindings(set.clone());
            let buckets = all.buckets(set);
            if buckets.is_empty() {
                self.remove(&id);
                continue;
            }
            self.entry(&id);
            self.truncate(&id, buckets.len());
            for (at, bucket) in buckets.iter().enumerate() {
                self.set(&id, at, json_of(bucket));
            }
        }
        let policy = self.edit();
        policy.bindings = all.clone();
        policy.bindings_version += 1;
    }
}

impl Shards {
    /// Records whose keys the open servers among `rendered` need. Their rules name those keys only by a hash.
    pub fn note_key_sources(&mut self, catalog: &Catalog, rendered: &BTreeSet<UnitId>) {
        for id in rendered {
            let is_open = self.policy.units.get(id).is_some_and(|unit| !unit.is_closed);
            if is_open && let Some(spec) = id.server().and_then(|server| catalog.server_spec(server)) {
                let sources = fetched_sources(&spec.auth, &catalog.options);
                self.entry(id).key_sources =
                    sources.into_iter().map(|source| (source.id(), source)).collect();
            }
        }
    }

    /// The policy to change. It is copied first if polls may be reading it.
    pub fn edit(&mut self) -> &mut Policy {
        let policy = Arc::make_mut(&mut self.policy);
        policy.version += 1;
        policy
    }

    /// Replaces a shard, or empties it.
    fn set(&mut self, id: &UnitId, at: usize, json: Option<Arc<RawValue>>) {
        let hash = json.as_ref().map_or(0, |json| shard_hash(id, at, json));
        let delta = hash ^ self.shards(id).get(at).map_or(0, |old| old.hash);
        if delta == 0 {
            return;
        }
        self.changed.insert(id.clone());
        let Policy { units, journal, bytes, .. } = self.edit();
        let Some(unit) = units.get_mut(id).map(Arc::make_mut) else { return };
        unit.shards.resize_with(unit.shards.len().max(at + 1), Shard::default);
        if let Some(slot) = unit.shards.get_mut(at) {
            let old = std::mem::replace(slot, Shard { hash, json });
            *bytes = *bytes + slot.text().len() - old.text().len();
        }
        unit.sum ^= delta;
        journal.push_back(ShardChange { unit: id.clone(), shard: at, delta });
        journal.drain(..journal.len().saturating_sub(JOURNAL_LENGTH));
    }

    fn truncate(&mut self, id: &UnitId, len: usize) {
        let had = self.shards(id).len();
        for at in len..had {
            self.set(id, at, None);
        }
        if had > len {
            self.entry(id).shards.truncate(len);
        }
    }

    fn remove(&mut self, id: &UnitId) {
        if self.policy.units.contains_key(id) {
            self.truncate(id, 0);
            self.edit().units.remove(id);
        }
    }

    fn entry(&mut self, id: &UnitId) -> &mut RenderedUnit {
        Arc::make_mut(self.edit().units.entry(id.clone()).or_default())
    }

    fn shards(&self, id: &UnitId) -> &[Shard] {
        self.policy.units.get(id).map_or(&[], |unit| &unit.shards)
    }
}

fn json_of(value: &impl Serialize) -> Option<Arc<RawValue>> {
    to_raw_value(value).ok().map(Arc::from)
}
