//! Works out which shards a filter lacks, up to what fits into one answer.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, OnceLock};

use toolgate_policy::sync::{Hash, Poll};
use toolgate_policy::unit::UnitId;

use super::audience::Audience;
use super::plan::Plan;
use super::snapshot::Policy;
use super::view::View;

/// The size at which an answer is cut and the rest is left for the next poll. Pages are small, because Wasm
/// memory never shrinks. They grow with an inventory, which the filter sends again for each page, since small
/// pages would then make loading take quadratic time.
const PAGE_BYTES: std::ops::RangeInclusive<usize> = 512 << 10..=6 << 20;
const PAGE_BYTES_FOR_A_SHARD: usize = 56;
/// The most servers and teams in a plan that its audience keeps. The page of a longer plan goes into the cache of
/// pages, whose size is bounded.
const MOST_KEPT_PARTS: usize = 8;

impl Plan {
    /// `None` if the filter must send an inventory, because its root is not one that we remember.
    pub fn of(policy: &Policy, audience: &Audience, view: &View, poll: &Poll) -> Option<Arc<Self>> {
        let is_new_sidecar =
            audience.scope.server.is_some() && poll.inventory.as_ref().is_some_and(BTreeMap::is_empty);
        if let Some(kept) = view.first_plan.get().filter(|_| is_new_sidecar) {
            return Some(kept.clone());
        }
        let plan = Self::work_out(policy, audience, view, poll)?;
        if is_new_sidecar && plan.is_small() && plan.parts.len() <= MOST_KEPT_PARTS {
            let keep = || Arc::new(Self { page: Some(OnceLock::new()), ..plan });
            return Some(view.first_plan.get_or_init(keep).clone());
        }
        Some(Arc::new(plan))
    }

    fn work_out(policy: &Policy, audience: &Audience, view: &View, poll: &Poll) -> Option<Self> {
        let mut plan = Self::default();
        if let Some(inventory) = &poll.inventory {
            plan.against_inventory(policy, audience, view, inventory);
        } else if let Some((first, position)) = &poll.from {
            for (id, unit) in view.all(policy, &audience.scope, Some(first)) {
                let start = if id == first { *position } else { 0 };
                if !plan.add(id, Some(unit), start..unit.len(), *PAGE_BYTES.start()) {
                    break;
                }
            }
        } else {
            for (id, positions) in changed_since(policy, audience, view, poll.root?)? {
                if !plan.add(id, view.get(policy, &audience.scope, id), positions, *PAGE_BYTES.start()) {
                    break;
                }
            }
        }
        Some(plan)
    }

    fn against_inventory(
        &mut self,
        policy: &Policy,
        audience: &Audience,
        view: &View,
        theirs: &BTreeMap<UnitId, Vec<Hash>>,
    ) {
        let held: usize = theirs.values().map(Vec::len).sum();
        let limit = (held * PAGE_BYTES_FOR_A_SHARD).clamp(*PAGE_BYTES.start(), *PAGE_BYTES.end());
        for gone in theirs.keys().filter(|id| view.get(policy, &audience.scope, id).is_none()) {
            if !self.add(gone, None, [], limit) {
                return;
            }
        }
        for (id, unit) in view.all(policy, &audience.scope, None) {
            let theirs = theirs.get(id).map_or(&[][..], Vec::as_slice);
            let is_different = |at: &usize| theirs.get(*at).copied() != unit.shard(*at).map(|ours| ours.hash);
            let mut differing = (0..unit.len()).filter(is_different).peekable();
            let differs = differing.peek().is_some() || theirs.len() != unit.len();
            if differs && !self.add(id, Some(unit), differing, limit) {
                return;
            }
        }
    }
}

/// Undoes the journal's changes until the root is the filter's. If a server has become readable or unreadable
/// since, or its stand-in has changed, the roots never meet.
fn changed_since<'a>(
    policy: &'a Policy,
    audience: &Audience,
    view: &View,
    theirs: Hash,
) -> Option<BTreeMap<&'a UnitId, BTreeSet<usize>>> {
    let is_seen = |id: &UnitId| match policy.units.get(id) {
        Some(_) => view.get(policy, &audience.scope, id).is_some(),
        None => view.may_have_had(&audience.scope, id),
    };
    let mut root = view.root;
    let mut changed = BTreeMap::<_, BTreeSet<_>>::new();
    let mut changes = policy.journal.iter().rev().filter(|change| is_seen(&change.unit));
    while root != theirs {
        let change = changes.next()?;
        root ^= change.delta;
        changed.entry(&change.unit).or_default().insert(change.shard);
    }
    Some(changed)
}
