//! The list of the shards that go into one answer.

use std::sync::{Arc, OnceLock};

use toolgate_policy::sync::{Hash, ShardId};
use toolgate_policy::unit::UnitId;

use super::page::Page;
use super::stand_in::{Sent, StandIn};

/// About how much JSON stands around each shard and each unit.
const FRAME_BYTES: usize = 32;
/// The largest poll or answer that is cheap enough to handle at once, however many there are.
pub const SMALL_BYTES: usize = 32 << 10;

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct UnitPart {
    pub id: UnitId,
    /// How many shards the unit has.
    pub len: usize,
    pub shards: Vec<(usize, Hash)>,
    /// What takes the place of the first shard.
    pub stand_in: Option<StandIn>,
}

#[derive(Default)]
pub struct Plan {
    /// Equal parts give equal bytes, whoever asked.
    pub parts: Vec<UnitPart>,
    pub bytes: usize,
    /// The first shard that did not fit.
    pub rest: Option<ShardId>,
    /// Present if the plan is kept for other filters. Its page is then kept here, and not in the cache of pages.
    pub page: Option<OnceLock<Arc<Page>>>,
}

impl Plan {
    pub fn is_small(&self) -> bool {
        self.bytes <= SMALL_BYTES
    }

    /// Adds shards of a unit, or its removal if there is no `unit`. Returns whether they all fitted. A shard
    /// that is larger than the limit gets a page to itself, so that it is in memory only once more.
    pub fn add(
        &mut self,
        id: &UnitId,
        unit: Option<Sent<'_>>,
        positions: impl IntoIterator<Item = usize>,
        limit: usize,
    ) -> bool {
        if self.bytes > limit {
            self.rest = Some((id.clone(), 0));
            return false;
        }
        let mut shards = Vec::new();
        for (at, shard) in positions.into_iter().filter_map(|at| Some((at, unit?.shard(at)?))) {
            let bytes = shard.bytes + FRAME_BYTES;
            if self.bytes > 0 && self.bytes + bytes > limit {
                self.rest = Some((id.clone(), at));
                break;
            }
            self.bytes += bytes;
            shards.push((at, shard.hash));
        }
        if !shards.is_empty() || self.rest.is_none() {
            self.bytes += id.bytes() + FRAME_BYTES;
            let len = unit.map_or(0, |unit| unit.len());
            let stand_in = unit.and_then(|unit| unit.stand_in());
            self.parts.push(UnitPart { id: id.clone(), len, shards, stand_in });
        }
        self.rest.is_none()
    }
}
