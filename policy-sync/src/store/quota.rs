//! How much of the policy one namespace may take. A filter refuses a policy that is too large as a whole,
//! so without this a few tenants could stop every other's updates.

use std::collections::{BTreeMap, BTreeSet};

use toolgate_policy::{ServerId, Sessions};

pub const MAX_NAMESPACE_BYTES: usize = 64 << 20;
/// The default limit on all namespaces together. A filter takes 256 MiB, and the size of sessions is estimated.
pub const MAX_POLICY_BYTES: usize = 224 << 20;
/// The most sessions in one bucket, which is always sent whole. Only names that were chosen to collide come
/// near this limit.
const MAX_BUCKET: usize = 1024;
/// A size that always exceeds the quota, yet is small enough to add up without overflow.
pub const TOO_MUCH: usize = MAX_NAMESPACE_BYTES + 1;

pub struct Quota {
    pub limit: usize,
    /// What each namespace may take now. It is below [`MAX_NAMESPACE_BYTES`] while they would together pass `limit`.
    share: usize,
    namespaces: BTreeMap<String, Namespace>,
    /// What all namespaces need together.
    total: usize,
}

#[derive(Default)]
struct Namespace {
    /// The bytes that each server needs for its rules, and for its sessions.
    needs: BTreeMap<ServerId, (usize, usize)>,
    total: usize,
    over: BTreeSet<ServerId>,
}

impl Default for Quota {
    fn default() -> Self {
        Self { limit: MAX_POLICY_BYTES, share: MAX_NAMESPACE_BYTES, namespaces: BTreeMap::new(), total: 0 }
    }
}

impl Quota {
    pub fn share(&self) -> usize {
        self.share
    }

    pub fn is_over(&self, id: &ServerId) -> bool {
        self.namespaces.get(id.namespace()).is_some_and(|namespace| namespace.over.contains(id))
    }

    pub fn rules_bytes(&self, id: &ServerId) -> Option<usize> {
        Some(self.namespaces.get(id.namespace())?.needs.get(id)?.0)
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
        let namespace = self.namespaces.entry(id.namespace().to_owned()).or_default();
        let needs = rules.map(|rules| (rules, sessions.map_or(0, weight)));
        let before = match needs {
            Some(needs) => namespace.needs.insert(id.clone(), needs),
            None => namespace.needs.remove(id),
        };
        let sum = |needs: Option<(usize, usize)>| needs.map_or(0, |(rules, sessions)| rules + sessions);
        namespace.total = namespace.total + sum(needs) - sum(before);
        self.total = self.total + sum(needs) - sum(before);
        let is_empty = namespace.needs.is_empty();

        let share = self.largest_share();
        let turned = if std::mem::replace(&mut self.share, share) == share {
            self.namespaces.get_mut(id.namespace()).map(|namespace| namespace.fit(share)).unwrap_or_default()
        } else {
            self.namespaces.values_mut().flat_map(|namespace| namespace.fit(share)).collect()
        };
        if is_empty {
            self.namespaces.remove(id.namespace());
        }
        turned
    }

    /// The most that each namespace may take, so that together they stay within the limit.
    fn largest_share(&self) -> usize {
        if self.total <= self.limit {
            return MAX_NAMESPACE_BYTES;
        }
        // A namespace admits its servers smallest first. Each is admitted once the share reaches its running total.
        let mut steps: Vec<_> = self.namespaces.values().flat_map(Namespace::running_totals).collect();
        steps.sort_unstable();
        let mut used = 0;
        let first_too_many = steps.into_iter().find(|(_, bytes, _)| {
            used += bytes;
            used > self.limit
        });
        first_too_many.map_or(usize::MAX, |(total, ..)| total.saturating_sub(1)).min(MAX_NAMESPACE_BYTES)
    }
}

impl Namespace {
    /// Its servers, smallest first. Each comes with the size of all up to it, and with its own size.
    fn running_totals(&self) -> Vec<(usize, usize, &ServerId)> {
        let mut servers: Vec<_> = self.needs.iter().map(|(id, needs)| (0, needs.0 + needs.1, id)).collect();
        servers.sort_unstable();
        let mut total = 0;
        for server in &mut servers {
            total += server.1;
            server.0 = total;
        }
        servers
    }

    /// Returns the servers that are newly over the share, or newly within it.
    fn fit(&mut self, share: usize) -> Vec<ServerId> {
        let servers = if self.total > share { self.running_totals() } else { Vec::new() };
        let over =
            servers.into_iter().filter(|(total, ..)| *total > share).map(|(.., id)| id.clone()).collect();
        std::mem::replace(&mut self.over, over).symmetric_difference(&self.over).cloned().collect()
    }
}
