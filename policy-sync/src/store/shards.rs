//! The rendered policy as hashed shards, and the difference between it and what a filter has.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use serde_json::value::{RawValue, to_raw_value};
use toolgate_policy::ServerId;
use toolgate_policy::sync::{Hash, Poll, Scope};
use toolgate_resources::catalog::{Catalog, Touched};
use toolgate_resources::render::Closed;
use toolgate_resources::{KeySource, digest, render, report};

use super::quota::{Quota, TOO_MUCH};

/// The size at which an answer is cut and the rest is left for the next poll. Pages start small, because Wasm
/// memory never shrinks. They grow with the policy, because each poll for one carries all the filter's
/// hashes, and small pages would make loading take quadratic time.
const PAGE_BYTES: std::ops::RangeInclusive<usize> = 512 << 10..=6 << 20;
const PAGE_BYTES_FOR_A_SHARD: usize = 56;
const JOURNAL_LENGTH: usize = 4096;

#[derive(Default)]
pub struct ShardStore {
    servers: BTreeMap<ServerId, RenderedServer>,
    /// The latest changes, oldest first. Undoing them one by one gives the roots that we had before.
    journal: VecDeque<Change>,
    quota: Quota,
}

#[derive(Default)]
struct RenderedServer {
    rules: Option<Box<RawValue>>,
    key_sources: Vec<KeySource>,
    hashes: Vec<Hash>,
    sum: Hash,
}

struct Change {
    server: ServerId,
    shard: usize,
    /// The old hash XOR the new, with 0 for a shard that is not there.
    delta: Hash,
}

/// For each server that differs: how many shards it has, and the shards to send.
pub type Shards = BTreeMap<ServerId, (usize, Vec<(usize, Hash, Box<RawValue>)>)>;

pub struct Difference {
    pub shards: Shards,
    /// False if more shards differ than fit in one answer.
    pub complete: bool,
}

impl ShardStore {
    /// Returns the servers whose rules were rendered, and whether any shard changed.
    pub fn publish(&mut self, catalog: &Catalog, mut touched: Touched) -> (BTreeSet<ServerId>, bool) {
        let (mut rendered, mut changed) = (BTreeSet::new(), false);
        for id in touched.buckets.keys() {
            touched.rules.extend(self.quota.update(id, self.quota.rules_bytes(id), catalog.sessions(id)));
        }
        while let Some(id) = touched.rules.pop_first() {
            let rules = render::rules(catalog, &id)
                .and_then(|rules| to_raw_value(&rules).map_err(|_| Closed::Absent));
            let bytes = rules.as_ref().map_or_else(
                |closed| (*closed == Closed::TooLarge).then_some(TOO_MUCH),
                |rules| Some(rules.get().len()),
            );
            touched.rules.extend(
                self.quota.update(&id, bytes, catalog.sessions(&id)).into_iter().filter(|other| *other != id),
            );
            rendered.insert(id.clone());
            let Some(rules) = rules.ok().filter(|_| !self.quota.is_over(&id)) else {
                changed |= self.truncate(&id, 0);
                self.servers.remove(&id);
                continue;
            };
            let (hash, server) = (digest(&(&id, 0, &rules)), self.servers.entry(id.clone()).or_default());
            if server.rules.replace(rules).is_none() {
                touched.buckets.insert(id.clone(), (0..buckets(catalog, &id).len()).collect());
            }
            server.key_sources = report::server_spec(catalog, &id)
                .map(|spec| render::auth::fetched_sources(&spec.auth, &catalog.options))
                .unwrap_or_default();
            changed |= self.set(&id, 0, hash);
        }
        for (id, touched) in touched.buckets {
            let buckets = buckets(catalog, &id);
            changed |= self.truncate(&id, 1 + buckets.len());
            for (at, bucket) in touched.into_iter().filter_map(|at| Some((at + 1, buckets.get(at)?))) {
                changed |= self.servers.contains_key(&id) && self.set(&id, at, digest(&(&id, at, bucket)));
            }
        }
        (rendered, changed)
    }

    fn set(&mut self, id: &ServerId, shard: usize, hash: Hash) -> bool {
        let Some(server) = self.servers.get_mut(id) else { return false };
        server.hashes.resize(server.hashes.len().max(shard + 1), 0);
        let delta = hash ^ server.hashes.get_mut(shard).map_or(0, |slot| std::mem::replace(slot, hash));
        server.sum ^= delta;
        if delta != 0 {
            self.journal.push_back(Change { server: id.clone(), shard, delta });
            self.journal.drain(..self.journal.len().saturating_sub(JOURNAL_LENGTH));
        }
        delta != 0
    }

    fn truncate(&mut self, id: &ServerId, len: usize) -> bool {
        let had = self.servers.get(id).map_or(0, |server| server.hashes.len());
        (len..had).for_each(|shard| _ = self.set(id, shard, 0));
        self.servers.get_mut(id).into_iter().for_each(|server| server.hashes.truncate(len));
        had > len
    }

    pub fn len(&self) -> usize {
        self.servers.len()
    }

    pub fn is_oversized(&self, id: &ServerId) -> bool {
        self.quota.is_over(id)
    }

    pub fn root(&self, scope: &Scope) -> Hash {
        self.within(scope).fold(0, |root, (_, server)| root ^ server.sum)
    }

    pub fn key_sources<'a>(
        &'a self,
        scope: &'a Scope,
    ) -> impl Iterator<Item = (&'a ServerId, &'a KeySource)> {
        self.within(scope).flat_map(|(id, server)| server.key_sources.iter().map(move |source| (id, source)))
    }

    fn within<'a>(&'a self, scope: &'a Scope) -> impl Iterator<Item = (&'a ServerId, &'a RenderedServer)> {
        self.servers.iter().filter(|(id, _)| scope.includes(id))
    }

    /// `None` if the poll has no inventory, and its root is not one that we remember.
    pub fn difference(&self, catalog: &Catalog, poll: &Poll, root: Hash) -> Option<Difference> {
        let wanted = match &poll.inventory {
            Some(inventory) => self.against_inventory(&poll.scope, inventory),
            None => self.since(&poll.scope, root, poll.root?)?,
        };
        let held: usize = poll.inventory.iter().flat_map(BTreeMap::values).map(Vec::len).sum();
        let page = (held * PAGE_BYTES_FOR_A_SHARD).clamp(*PAGE_BYTES.start(), *PAGE_BYTES.end());
        let (mut shards, mut bytes) = (Shards::new(), 0);
        for (id, positions) in wanted {
            let server = self.servers.get(id);
            let sent = &mut shards
                .entry(id.clone())
                .or_insert((server.map_or(0, |server| server.hashes.len()), Vec::new()))
                .1;
            for (at, server, hash) in
                positions.into_iter().filter_map(|at| Some((at, server?, *server?.hashes.get(at)?)))
            {
                if bytes > page {
                    return Some(Difference { shards, complete: false });
                }
                let json = match at.checked_sub(1) {
                    None => server.rules.clone()?,
                    Some(bucket) => to_raw_value(buckets(catalog, id).get(bucket)?).ok()?,
                };
                bytes += json.get().len();
                sent.push((at, hash, json));
            }
        }
        Some(Difference { shards, complete: true })
    }

    fn since(
        &self,
        scope: &Scope,
        mut root: Hash,
        theirs: Hash,
    ) -> Option<BTreeMap<&ServerId, BTreeSet<usize>>> {
        let mut wanted = BTreeMap::<_, BTreeSet<_>>::new();
        let mut changes = self.journal.iter().rev().filter(|change| scope.includes(&change.server));
        while root != theirs {
            let change = changes.next()?;
            root ^= change.delta;
            wanted.entry(&change.server).or_default().insert(change.shard);
        }
        Some(wanted)
    }

    fn against_inventory<'a>(
        &'a self,
        scope: &'a Scope,
        inventory: &'a BTreeMap<ServerId, Vec<Hash>>,
    ) -> BTreeMap<&'a ServerId, BTreeSet<usize>> {
        let gone =
            inventory.keys().filter(|id| !self.servers.contains_key(*id)).map(|id| (id, BTreeSet::new()));
        let differing = self.within(scope).filter_map(|(id, server)| {
            let theirs = inventory.get(id).map_or(&[][..], Vec::as_slice);
            let positions = server
                .hashes
                .iter()
                .enumerate()
                .filter(|(at, hash)| theirs.get(*at) != Some(hash))
                .map(|(at, _)| at);
            (theirs != server.hashes).then(|| (id, positions.collect()))
        });
        gone.chain(differing).collect()
    }
}

fn buckets<'a>(catalog: &'a Catalog, id: &ServerId) -> &'a [Vec<toolgate_policy::Session>] {
    catalog.sessions(id).map_or(&[], |sessions| sessions.buckets())
}
