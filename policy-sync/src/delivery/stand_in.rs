//! The rules that an audience is sent for a server, where it cannot have those that the store has rendered.
//!
//! They are written when a page needs them, and are not kept: a copy of the cluster's bindings for each server would
//! take many times the memory of the policy.

use std::collections::BTreeMap;

use serde_json::value::{RawValue, to_raw_value};
use toolgate_policy::ServerId;
use toolgate_policy::closure::{Closure, MAX_RULES_BYTES};
use toolgate_policy::cluster_bindings::SetId;
use toolgate_policy::rules::Rules;
use toolgate_policy::sync::Hash;
use toolgate_policy::unit::UnitId;
use toolgate_resources::render::quota::{MAX_POLICY_BYTES, Quota};
use toolgate_service::locked;

use super::snapshot::{Policy, RenderedUnit, Shard, Size, shard_hash};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum StandIn {
    /// The rules have a copy of the cluster's bindings. The sessions are as they are for everyone.
    WithCopies,
    /// The server is closed, and has no sessions.
    Closed(Closure),
}

impl StandIn {
    pub fn json(self, policy: &Policy, server: &RenderedUnit) -> Option<Box<RawValue>> {
        let rules = match self {
            Self::WithCopies => {
                let mut own: Rules = serde_json::from_str(server.shards.first()?.text()).ok()?;
                own.follow(&policy.bindings);
                own.with_bindings_copied()
            }
            Self::Closed(cause) => {
                Rules { closed: Some(cause), services: server.services.clone(), ..Rules::default() }
            }
        };
        to_raw_value(&rules).ok()
    }

    /// The hash is that of the very bytes, so a filter that moves here from an older replica keeps what it has.
    pub fn size(self, policy: &Policy, id: &UnitId, server: &RenderedUnit) -> Option<Size> {
        let measure = || {
            let json = self.json(policy, server)?;
            Some(Size { hash: shard_hash(id, 0, &json), bytes: json.get().len() })
        };
        if self != Self::WithCopies {
            return measure();
        }
        let made_from = (server.shards.first()?.hash, policy.bindings_version);
        let mut known = locked(&server.size_with_copies);
        if known.is_none_or(|(from, _)| from != made_from) {
            *known = Some((made_from, measure()?));
        }
        known.map(|(_, size)| size)
    }
}

/// A server, a team or a set of bindings, with the shards that an audience gets.
#[derive(Clone, Copy)]
pub struct Sent<'a> {
    pub unit: &'a RenderedUnit,
    pub stand_in: Option<(StandIn, Size)>,
}

impl Sent<'_> {
    pub fn stand_in(&self) -> Option<StandIn> {
        self.stand_in.map(|(stand_in, _)| stand_in)
    }

    pub fn len(&self) -> usize {
        if matches!(self.stand_in(), Some(StandIn::Closed(_))) { 1 } else { self.unit.shards.len() }
    }

    pub fn shard(&self, at: usize) -> Option<Size> {
        let shard = self.unit.shards.get(at).filter(|_| at < self.len())?;
        let own = Size { hash: shard.hash, bytes: shard.text().len() };
        Some(self.stand_in.filter(|_| at == 0).map_or(own, |(_, size)| size))
    }

    pub fn sum(&self) -> Hash {
        match self.stand_in {
            None => self.unit.sum,
            Some((StandIn::Closed(_), size)) => size.hash,
            Some((StandIn::WithCopies, size)) => {
                self.unit.sum ^ self.unit.shards.first().map_or(0, |own| own.hash) ^ size.hash
            }
        }
    }
}

/// Whether the server's rules differ once they have their copy.
pub fn needs_copies(policy: &Policy, server: &RenderedUnit) -> bool {
    let has_any = |set: &SetId| policy.bindings.get(set, server.default_allow).is_some();
    server.sets.iter().any(|set| *set != SetId::AllServers || has_any(set))
}

/// Those of the servers that pass a limit once each has its copy. The sizes are estimated, so that the work of
/// writing copies stays within the limits too.
pub fn too_large_with_copies(
    policy: &Policy,
    servers: &[(&UnitId, &RenderedUnit)],
) -> BTreeMap<ServerId, Closure> {
    if !servers.iter().any(|(_, server)| needs_copies(policy, server)) {
        return BTreeMap::new();
    }
    let bytes = |shards: &[Shard]| shards.iter().map(|shard| shard.text().len()).sum::<usize>();
    let mut set_bytes = BTreeMap::new();
    let needs = servers.iter().filter_map(|(id, server)| {
        let (own, sessions) = server.shards.split_at_checked(1).unwrap_or_default();
        let mut rules = bytes(own);
        for set in &server.sets {
            rules += *set_bytes.entry(set).or_insert_with(|| {
                policy.units.get(&UnitId::Bindings(set.clone())).map_or(0, |set| bytes(&set.shards))
            });
        }
        let need =
            if rules > MAX_RULES_BYTES { Err(Closure::RulesTooLarge) } else { Ok(rules + bytes(sessions)) };
        Some((id.server()?.clone(), need))
    });
    Quota::closed_among(needs, policy.max_bytes.unwrap_or(MAX_POLICY_BYTES))
}
