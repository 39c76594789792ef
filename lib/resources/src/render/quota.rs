//! How much of the policy one namespace may take. A filter refuses a policy that is too large as a whole,
//! so without this a few tenants could stop every other's updates.

use std::collections::{BTreeMap, BTreeSet};

use toolgate_policy::closure::{Closure, MAX_BUCKET, MAX_NAMESPACE_BYTES};
use toolgate_policy::{ServerId, Sessions};

use super::builder::bytes_of;
use super::{Closed, own_rules};
use crate::catalog::Catalog;

/// The default limit on all namespaces together. A filter takes 256 MiB, of which teams and the cluster's bindings
/// have their part, and the size of sessions is estimated.
pub const MAX_POLICY_BYTES: usize = 224 << 20;
/// The most that all teams in the policy take together. Past it, the largest are there without their members.
pub const MAX_TEAM_BYTES: usize = 16 << 20;

/// The bytes that a server needs, or the limit that it passes by itself.
pub type Need = Result<usize, Closure>;

/// What a server needs whose rules take `rules`.
pub(super) fn need(rules: Need, sessions: Option<&Sessions>) -> Need {
    let rules = rules?;
    match sessions {
        Some(all) if all.buckets().iter().any(|bucket| bucket.len() > MAX_BUCKET) => {
            Err(Closure::SessionsCollide)
        }
        _ => Ok(rules + sessions.map_or(0, Sessions::bytes)),
    }
}

impl Closed {
    /// The limit that has closed the server, if one has.
    pub(super) fn limit(&self) -> Option<Closure> {
        match self {
            Self::Absent => None,
            Self::TooLarge => Some(Closure::RulesTooLarge),
            Self::BindingsTooLarge => Some(Closure::BindingsTooLarge),
        }
    }
}

/// The servers that policy-sync would close for their size, if all namespaces together may take `limit`.
pub fn closed_servers(catalog: &Catalog, limit: usize) -> BTreeMap<ServerId, Closure> {
    let need_of = |id: &ServerId| {
        let rules = match own_rules(catalog, id) {
            Ok(rules) => Ok(bytes_of(&rules)),
            Err(closed) => Err(closed.limit()?),
        };
        Some((id.clone(), need(rules, catalog.sessions(id))))
    };
    Quota::closed_among(catalog.server_ids().filter_map(need_of), limit)
}

pub struct Quota {
    pub limit: usize,
    /// What each namespace may take now. It is below [`MAX_NAMESPACE_BYTES`] while they would together pass `limit`.
    share: usize,
    namespaces: BTreeMap<String, Namespace>,
    /// What all namespaces need together.
    total: usize,
    /// The servers that pass a limit by themselves, and so take no room.
    too_large: BTreeMap<ServerId, Closure>,
}

#[derive(Default)]
struct Namespace {
    needs: BTreeMap<ServerId, usize>,
    total: usize,
    over: BTreeMap<ServerId, Closure>,
}

impl Default for Quota {
    fn default() -> Self {
        Self {
            limit: MAX_POLICY_BYTES,
            share: MAX_NAMESPACE_BYTES,
            namespaces: BTreeMap::new(),
            total: 0,
            too_large: BTreeMap::new(),
        }
    }
}

impl Quota {
    /// Which of these servers do not fit, and why.
    pub fn closed_among(
        needs: impl IntoIterator<Item = (ServerId, Need)>,
        limit: usize,
    ) -> BTreeMap<ServerId, Closure> {
        let mut quota = Self { limit, ..Self::default() };
        for (id, need) in needs {
            quota.record(&id, Some(need));
        }
        let share = quota.largest_share();
        let over = quota.namespaces.values().flat_map(|namespace| namespace.past(share));
        over.chain(quota.too_large).collect()
    }

    /// The limit that closes a server.
    pub fn closure(&self, id: &ServerId) -> Option<Closure> {
        self.too_large.get(id).or_else(|| self.namespaces.get(id.namespace())?.over.get(id)).copied()
    }

    /// Records a server's size. `need` is `None` if the server is gone. Returns the servers whose closure has
    /// changed. The largest servers are refused first, so the outcome does not depend on the order of changes.
    pub(super) fn update(&mut self, id: &ServerId, need: Option<Need>) -> Vec<ServerId> {
        let before = self.closure(id);
        self.record(id, need);
        let share = self.largest_share();
        let mut turned = if self.share == share {
            self.namespaces.get_mut(id.namespace()).map(|namespace| namespace.fit(share)).unwrap_or_default()
        } else {
            self.namespaces.values_mut().flat_map(|namespace| namespace.fit(share)).collect()
        };
        self.share = share;
        if self.closure(id) != before {
            turned.push(id.clone());
        }
        if self.namespaces.get(id.namespace()).is_some_and(|namespace| namespace.needs.is_empty()) {
            self.namespaces.remove(id.namespace());
        }
        turned
    }

    fn record(&mut self, id: &ServerId, need: Option<Need>) {
        let namespace = self.namespaces.entry(id.namespace().to_owned()).or_default();
        let before = namespace.needs.remove(id).unwrap_or(0);
        self.too_large.remove(id);
        let mut after = 0;
        match need {
            Some(Ok(bytes)) => {
                namespace.needs.insert(id.clone(), bytes);
                after = bytes;
            }
            Some(Err(closure)) => drop(self.too_large.insert(id.clone(), closure)),
            None => {}
        }
        namespace.total = namespace.total + after - before;
        self.total = self.total + after - before;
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
        for (running_total, bytes, _) in steps {
            used += bytes;
            if used > self.limit {
                return running_total.saturating_sub(1).min(MAX_NAMESPACE_BYTES);
            }
        }
        MAX_NAMESPACE_BYTES
    }
}

impl Namespace {
    /// Its servers, smallest first. Each comes with the size of all up to it, and with its own size.
    fn running_totals(&self) -> Vec<(usize, usize, &ServerId)> {
        let mut servers: Vec<_> = self.needs.iter().map(|(id, bytes)| (0, *bytes, id)).collect();
        servers.sort_unstable();
        let mut total = 0;
        for server in &mut servers {
            total += server.1;
            server.0 = total;
        }
        servers
    }

    /// The servers that do not fit into the share.
    fn past(&self, share: usize) -> BTreeMap<ServerId, Closure> {
        let servers = if self.total > share { self.running_totals() } else { Vec::new() };
        let cause = |total| {
            if total > MAX_NAMESPACE_BYTES { Closure::NamespaceTooLarge } else { Closure::PolicyTooLarge }
        };
        let over = servers.into_iter().filter(|(total, ..)| *total > share);
        over.map(|(total, _, id)| (id.clone(), cause(total))).collect()
    }

    /// Returns the servers whose closure has changed.
    fn fit(&mut self, share: usize) -> Vec<ServerId> {
        let over = self.past(share);
        let before = std::mem::replace(&mut self.over, over);
        let ids: BTreeSet<_> = before.keys().chain(self.over.keys()).collect();
        ids.into_iter().filter(|id| before.get(*id) != self.over.get(*id)).cloned().collect()
    }
}
