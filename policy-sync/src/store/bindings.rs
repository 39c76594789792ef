//! Works out which sets of the cluster's bindings are delivered, and with what content.

use std::collections::BTreeSet;

use toolgate_policy::cluster_bindings::{Bucket, ClusterBindings, SetId};
use toolgate_resources::catalog::Catalog;
use toolgate_resources::render::narrowest::{self, HoldersInDoubt};

#[derive(Default)]
pub struct BindingStore {
    /// They are collected for as long as only narrowing is allowed.
    pub in_doubt: HoldersInDoubt,
    oversized: BTreeSet<SetId>,
}

pub struct ChangedSet {
    pub id: SetId,
    /// There are none if the set is gone.
    pub buckets: Vec<Bucket>,
    /// A part of the change is left out, because only narrowing is allowed.
    pub waits: bool,
}

impl BindingStore {
    /// The sets that differ from those that are `published`. `narrow_only` is as for servers.
    pub fn update(
        &mut self,
        catalog: &Catalog,
        published: &ClusterBindings,
        narrow_only: bool,
    ) -> Vec<ChangedSet> {
        let rendered = catalog.cluster_bindings();
        let ids: BTreeSet<_> = published.ids().chain(rendered.ids()).collect();
        let mut changed = Vec::new();
        for id in ids {
            let old = published.buckets(id);
            let new = rendered.buckets(id);
            if old == new {
                continue;
            }
            let buckets = if narrow_only {
                narrowest::bindings(id, old, new, &mut self.in_doubt)
            } else {
                new.to_vec()
            };
            changed.push(ChangedSet { id: id.clone(), waits: buckets != new, buckets });
        }
        changed
    }

    /// Whether some set has passed the limit since the last call, or is back within it.
    pub fn has_crossed_the_limit(&mut self, catalog: &Catalog) -> bool {
        let now = catalog.oversized_bindings();
        std::mem::replace(&mut self.oversized, now.clone()) != *now
    }
}
