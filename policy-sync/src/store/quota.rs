//! How much of the policy one namespace may take. A filter refuses a policy that is too large as a whole,
//! so without this one tenant could stop every other's updates.

use std::collections::{BTreeMap, BTreeSet};

use toolgate_policy::{ServerId, Sessions};

pub const MAX_NAMESPACE_BYTES: usize = 64 << 20;
/// The most sessions in one bucket, which is always sent whole. Only names that were chosen to collide come
/// near this limit.
const MAX_BUCKET: usize = 1024;

/// The bytes that each server needs, by namespace.
#[derive(Default)]
pub struct Quota(BTreeMap<String, Namespace>);

#[derive(Default)]
struct Namespace {
    /// For rules, and for sessions.
    needs: BTreeMap<ServerId, (usize, usize)>,
    total: usize,
    over: BTreeSet<ServerId>,
}

/// A size that always exceeds the quota, yet is small enough to add up without overflow.
pub const TOO_MUCH: usize = MAX_NAMESPACE_BYTES + 1;

impl Quota {
    pub fn is_over(&self, id: &ServerId) -> bool {
        self.0.get(id.namespace()).is_some_and(|namespace| namespace.over.contains(id))
    }

    pub fn rules_bytes(&self, id: &ServerId) -> Option<usize> {
        Some(self.0.get(id.namespace())?.needs.get(id)?.0)
    }

    /// Records a server's size. `rules` is `None` if the server is gone. Returns the servers that are now
    /// over the quota or back within it. The largest servers are refused first, so the outcome does not
    /// depend on the order of changes.
    pub fn update(
        &mut self,
        id: &ServerId,
        rules: Option<usize>,
        sessions: Option<&Sessions>,
    ) -> Vec<ServerId> {
        let weight = |sessions: &Sessions| {
            if sessions.buckets().iter().any(|bucket| bucket.len() > MAX_BUCKET) {
                TOO_MUCH
            } else {
                sessions.bytes()
            }
        };
        let namespace = self.0.entry(id.namespace().to_owned()).or_default();
        let needs = rules.map(|rules| (rules, sessions.map_or(0, weight)));
        let before = if let Some(needs) = needs {
            namespace.needs.insert(id.clone(), needs)
        } else {
            namespace.needs.remove(id)
        };
        let sum = |needs: Option<(usize, usize)>| needs.map_or(0, |(rules, sessions)| rules + sessions);
        namespace.total = namespace.total + sum(needs) - sum(before);

        let (mut over, mut total) = (BTreeSet::new(), namespace.total);
        if total > MAX_NAMESPACE_BYTES {
            let mut by_size: Vec<_> =
                namespace.needs.iter().map(|(id, needs)| (sum(Some(*needs)), id)).collect();
            by_size.sort_unstable();
            while let Some((bytes, id)) = by_size.pop().filter(|_| total > MAX_NAMESPACE_BYTES) {
                total -= bytes;
                over.insert(id.clone());
            }
        }
        let turned = std::mem::replace(&mut namespace.over, over)
            .symmetric_difference(&namespace.over)
            .cloned()
            .collect();
        if namespace.needs.is_empty() {
            self.0.remove(id.namespace());
        }
        turned
    }
}
