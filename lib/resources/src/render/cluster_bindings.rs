//! Renders the cluster's bindings, once for all servers.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use toolgate_policy::closure::MAX_BINDINGS_BYTES;
use toolgate_policy::cluster_bindings::{Bucket, ClusterBindings, SetId};

use super::builder::bytes_of;
use super::{roles, teams};
use crate::catalog::Catalog;
use crate::digest;
use crate::types::Kind;

/// About how many permits or holders a bucket has at most, and so how many an edit delivers.
const BUCKET_LENGTH: usize = 16;

impl Catalog {
    pub fn cluster_bindings(&self) -> &ClusterBindings {
        &self.cluster_bindings.get_or_init(|| render(self)).0
    }

    /// The largest sets, if all together pass the limit. They are left out, and the servers that they reach are closed.
    pub(crate) fn oversized_bindings(&self) -> &BTreeSet<SetId> {
        &self.cluster_bindings.get_or_init(|| render(self)).1
    }

    pub(super) fn has_cluster_holders(&self, role: &str) -> bool {
        let id = SetId::Holders(role.into());
        !self.cluster_bindings().buckets(&id).is_empty() || self.oversized_bindings().contains(&id)
    }
}

fn render(catalog: &Catalog) -> (ClusterBindings, BTreeSet<SetId>) {
    let mut sets = BTreeMap::<_, Bucket>::new();
    for (key, binding) in roles::holdings(catalog, Kind::ClusterBinding, None) {
        let holders = roles::principals(binding.holding.from.iter());
        if binding.all_servers {
            let permit = roles::on_all_servers(catalog, key, &binding.holding);
            sets.entry(SetId::AllServers).or_default().permits.push(Arc::new(permit));
        }
        if !holders.is_empty() {
            let set = sets.entry(SetId::Holders(binding.holding.role_ref.name.as_str().into())).or_default();
            set.holders.extend(holders.into_iter().map(Arc::new));
        }
    }
    for set in sets.values_mut() {
        set.holders.sort_unstable();
        set.holders.dedup();
        let of_permits = set.permits.iter().flat_map(|permit| &permit.to);
        let principals = of_permits.chain(set.holders.iter().map(Arc::as_ref));
        set.teams =
            teams::that_count(catalog, principals.flat_map(|principal| &principal.teams).map(|id| &**id));
    }
    let mut smallest_first = Vec::from_iter(sets);
    smallest_first.sort_by_cached_key(|(_, set)| bytes_of(set));
    let mut kept = ClusterBindings::default();
    let mut too_large = BTreeSet::new();
    let mut total = 0;
    for (id, set) in smallest_first {
        // What a set's ID takes counts too, since the name of a role can be long.
        total += bytes_of(&set) + if let SetId::Holders(role) = &id { role.len() } else { 0 };
        if total <= MAX_BINDINGS_BYTES {
            kept.set(id, split(set));
        } else {
            too_large.insert(id);
        }
    }
    (kept, too_large)
}

/// Spreads a whole set over buckets by hash, so that an edit changes few of them. An empty set has none.
pub(super) fn split(whole: Bucket) -> Vec<Bucket> {
    if whole == Bucket::default() {
        return Vec::new();
    }
    let count = (whole.permits.len() + whole.holders.len()).div_ceil(BUCKET_LENGTH).next_power_of_two();
    let mut buckets = BTreeMap::<_, Bucket>::new();
    let place = |hash: u64| hash as usize % count;
    for permit in whole.permits {
        buckets.entry(place(digest(&permit.origin.name))).or_default().permits.push(permit);
    }
    for holder in whole.holders {
        buckets.entry(place(digest(&holder))).or_default().holders.push(holder);
    }
    for team in whole.teams {
        buckets.entry(place(digest(&team))).or_default().teams.push(team);
    }
    (0..count).map(|at| buckets.remove(&at).unwrap_or_default()).collect()
}
