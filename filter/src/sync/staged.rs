//! The shards of one server, team or set of bindings that have arrived, and are not yet in force.

use std::collections::BTreeMap;

use serde::de::Error;
use toolgate_policy::Session;
use toolgate_policy::cluster_bindings::Bucket;
use toolgate_policy::rules::Rules;
use toolgate_policy::sync::{Hash, UnitUpdate};
use toolgate_policy::teams::Team;
use toolgate_policy::unit::UnitId;

#[derive(Clone, Copy, Default)]
pub struct ShardInfo {
    pub hash: Hash,
    pub bytes: usize,
}

#[derive(Default)]
pub struct Staged {
    pub len: usize,
    pub shard_infos: BTreeMap<usize, ShardInfo>,
    pub rules: Option<Rules>,
    pub team: Option<Team>,
    /// Those of a server's sessions.
    pub buckets: BTreeMap<usize, Vec<Session>>,
    bindings: BTreeMap<usize, Bucket>,
}

impl Staged {
    pub fn take(&mut self, change: UnitUpdate<'_>, unit: &UnitId) -> serde_json::Result<()> {
        self.len = change.len;
        self.shard_infos.split_off(&change.len);
        self.buckets.split_off(&change.len);
        self.bindings.split_off(&change.len);
        for (at, hash, json) in change.shards {
            match unit {
                UnitId::Unknown(name) => {
                    return Err(serde_json::Error::custom(format!("unknown unit `{name}`")));
                }
                UnitId::Bindings(_) => drop(self.bindings.insert(at, serde_json::from_str(json.get())?)),
                UnitId::Team(_) => self.team = Some(serde_json::from_str(json.get())?),
                UnitId::Server(_) if at == 0 => self.rules = Some(serde_json::from_str(json.get())?),
                UnitId::Server(_) => {
                    let mut sessions: Vec<Session> = serde_json::from_str(json.get())?;
                    sessions.shrink_to_fit();
                    self.buckets.insert(at, sessions);
                }
            }
            self.shard_infos.insert(at, ShardInfo { hash, bytes: json.get().len() });
        }
        Ok(())
    }

    pub fn apply_to(&self, shard_infos: &mut Vec<ShardInfo>) {
        shard_infos.resize(self.len, ShardInfo::default());
        for (at, info) in &self.shard_infos {
            if let Some(slot) = shard_infos.get_mut(*at) {
                *slot = *info;
            }
        }
    }

    /// The buckets of a set of bindings, of which the filter had `held`.
    pub fn take_bindings(&mut self, held: &[Bucket]) -> Vec<Bucket> {
        let bucket = |at| self.bindings.remove(&at).or_else(|| held.get(at).cloned()).unwrap_or_default();
        (0..self.len).map(bucket).collect()
    }
}
