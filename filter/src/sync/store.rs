//! A worker's copy of the policy. Updates are staged, and swapped in only when they are whole and valid.

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use foldhash::HashMap;
use toolgate_policy::auth::{Key, KeySetId};
use toolgate_policy::closure::Closure;
use toolgate_policy::cluster_bindings::ClusterBindings;
use toolgate_policy::sync::{Hash, KeySet, Poll, SCHEMA, Seal, ShardId, Update};
use toolgate_policy::teams::Teams;
use toolgate_policy::unit::UnitId;
use toolgate_policy::{Millis, Server, ServerId, format};

use super::key_ring::KeyRing;
use super::staged::{ShardInfo, Staged};

/// The largest policy that is accepted, in bytes of JSON. An update that is being staged may take as much
/// again.
pub const MAX_POLICY_BYTES: usize = 256 << 20;
const MAX_SHARDS_OF_A_UNIT: usize = 1 << 20;
/// How long polls go on asking for fresh keys. More than one replica may have to hear it.
const KEY_REQUEST_LIFETIME: Millis = 3000;
/// How long polls ask for copies of the cluster's bindings, after an answer from a policy-sync that can send nothing
/// else. If replicas of two versions sent different shards in turn, a policy of several pages would never be whole.
const COPIES_LIFETIME: Millis = 30_000;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("it cannot be read, or holds something this filter does not know: {0}")]
    Unreadable(#[from] serde_json::Error),
    #[error("it has schema {0}, and this filter reads {SCHEMA}")]
    Schema(u32),
    #[error("its shards do not add up to its root")]
    Incomplete,
    #[error("it is larger than the limit of {MAX_POLICY_BYTES} bytes")]
    TooLarge,
}

#[derive(Debug, PartialEq)]
pub enum Progress {
    Unchanged,
    Changed,
    /// More is needed before the policy is whole.
    Staged,
}

#[derive(Default)]
pub struct Store {
    /// The hash and size of every shard that is in force.
    shards: BTreeMap<UnitId, Vec<ShardInfo>>,
    /// Both the open and the closed ones.
    servers: HashMap<ServerId, Server>,
    teams: Teams,
    bindings: ClusterBindings,
    /// When a policy-sync last answered that sends the cluster's bindings only as copies.
    older_replica_seen: Option<Millis>,
    seal: Option<Seal>,
    bytes: usize,
    /// When the policy was last known to be its source's latest.
    confirmed: Option<Millis>,
    keys: BTreeMap<KeySetId, KeySet>,
    /// Servers by the host and path of their OAuth metadata.
    claims: OnceCell<HashMap<String, BTreeMap<String, Vec<ServerId>>>>,
    /// Servers by the Services that they list. A Service that two of them list has none.
    services: OnceCell<HashMap<String, Option<ServerId>>>,
    staged: Option<BTreeMap<UnitId, Staged>>,
    staged_bytes: usize,
    /// Where the next page of a first policy begins.
    next: Option<ShardId>,
    /// It is chosen at the first poll, because Envoy makes each worker's VM by copying one that has started.
    id: OnceCell<u64>,
    /// For each key set, when a token last named a key that the set lacks.
    key_requests: BTreeMap<KeySetId, Millis>,
    /// Counts the updates, so that the answer to a poll that was sent before the last one can be ignored.
    revision: u64,
    pub(crate) key_ring: KeyRing,
}

impl Store {
    /// `None` for a server that is closed, too.
    pub fn server(&self, id: &str) -> Option<(&ServerId, &Server)> {
        self.servers.get_key_value(id).filter(|(_, server)| server.rules().closed.is_none())
    }

    /// Every server that is open, in no order.
    pub fn servers(&self) -> impl Iterator<Item = (&ServerId, &Server)> {
        self.servers.iter().filter(|(_, server)| server.rules().closed.is_none())
    }

    /// Whether there is such a server, open or closed.
    pub fn declares(&self, id: &str) -> bool {
        self.servers.contains_key(id)
    }

    /// Why a server that is declared takes no requests.
    pub fn closure(&self, id: &str) -> Option<Closure> {
        self.servers.get(id)?.rules().closed
    }

    pub fn teams(&self) -> &Teams {
        &self.teams
    }

    /// The server of the Service `NAMESPACE/NAME`: the one of that name, or else the one that lists it. It may be
    /// closed.
    pub fn server_behind(&self, service: &str) -> Option<&ServerId> {
        if let Some((id, _)) = self.servers.get_key_value(service) {
            return Some(id);
        }
        self.listed_services().get(service)?.as_ref()
    }

    pub fn is_listed_twice(&self, service: &str) -> bool {
        self.listed_services().get(service) == Some(&None)
    }

    /// Every server, open or closed, in no order.
    pub fn declared(&self) -> impl Iterator<Item = &ServerId> {
        self.servers.keys()
    }

    fn listed_services(&self) -> &HashMap<String, Option<ServerId>> {
        self.services.get_or_init(|| {
            let mut listed = HashMap::default();
            for (id, server) in &self.servers {
                for name in &server.rules().services {
                    let entry = listed.entry([id.namespace(), "/", name].concat());
                    entry.and_modify(|server| *server = None).or_insert(Some(id.clone()));
                }
            }
            listed
        })
    }

    pub fn age(&self, now: Millis) -> Option<Millis> {
        self.confirmed.map(|confirmed| now.saturating_sub(confirmed).max(0))
    }

    pub fn root(&self) -> Option<Hash> {
        self.seal.as_ref().map(|seal| seal.root)
    }

    pub fn revision(&self) -> u64 {
        self.revision
    }

    /// `None` while policy-sync has not managed to fetch them, or not for too long.
    pub fn fetched_keys(&self, id: KeySetId, now: Millis) -> Option<&[Arc<Key>]> {
        self.keys.get(&id).filter(|set| !set.stamp.is_too_old(now)).map(|set| set.keys.as_slice())
    }

    /// The servers that claim a metadata URL.
    pub fn claimants<'a>(
        &'a self,
        host: &str,
        path: &str,
    ) -> impl Iterator<Item = (&'a ServerId, &'a Server)> + use<'a> {
        let ids = self.claims().get(host).and_then(|paths| paths.get(path));
        ids.into_iter().flatten().filter_map(|id| self.server(id.as_str()))
    }

    /// The servers that claim any metadata URL on a host.
    pub(crate) fn claimants_of_host<'a>(&'a self, host: &str) -> impl Iterator<Item = &'a Server> + use<'a> {
        let ids = self.claims().get(host).into_iter().flat_map(BTreeMap::values).flatten();
        ids.filter_map(|id| self.server(id.as_str())).map(|(_, server)| server)
    }

    fn claims(&self) -> &HashMap<String, BTreeMap<String, Vec<ServerId>>> {
        self.claims.get_or_init(|| {
            let mut claims: HashMap<_, BTreeMap<_, Vec<_>>> = HashMap::default();
            for (id, server) in self.servers() {
                if let Some(resource) = server.rules().auth.oauth().and_then(|oauth| oauth.resource.as_ref())
                {
                    let paths = claims.entry(resource.host.clone()).or_default();
                    paths.entry(resource.metadata_path.clone()).or_default().push(id.clone());
                }
            }
            claims
        })
    }

    /// Takes the header in which policy-sync delivers the keys that bind MCP sessions.
    pub fn receive_binding_keys(&mut self, header: &str, now: Millis) {
        self.key_ring.receive(header, now);
    }

    pub fn request_keys(&mut self, id: KeySetId, now: Millis) {
        self.key_requests.insert(id, now);
    }

    pub fn key_requests(&self, now: Millis) -> impl Iterator<Item = KeySetId> {
        self.key_requests
            .iter()
            .filter(move |(_, made)| now.saturating_sub(**made) < KEY_REQUEST_LIFETIME)
            .map(|(id, _)| *id)
    }

    /// A random number that tells this store from those of all other workers.
    pub(crate) fn id(&self) -> u64 {
        *self.id.get_or_init(|| RandomState::new().hash_one(()))
    }

    /// A poll that says what this store has.
    pub fn poll(&self, now: Millis) -> Poll {
        Poll {
            schema: SCHEMA,
            root: self.root(),
            cursor: self.seal.as_ref().map(|seal| seal.cursor.clone()).unwrap_or_default(),
            level: format::LEVEL,
            copies: self
                .older_replica_seen
                .is_some_and(|at| (0..COPIES_LIFETIME).contains(&now.saturating_sub(at))),
            id: Some(self.id()),
            from: self.next.clone(),
            inventory: (self.next.is_none() && (self.staged.is_some() || self.seal.is_none()))
                .then(|| self.inventory()),
            keys: self.keys.iter().map(|(id, set)| (*id, set.stamp.for_a_poll(now))).collect(),
            refresh: self.key_requests(now).collect(),
            ..Poll::default()
        }
    }

    /// Takes an answer from policy-sync. After an error the policy is as it was.
    pub fn apply(&mut self, answer: &[u8], now: Millis) -> Result<Progress, Error> {
        self.revision += 1;
        let outcome = self.try_apply(answer, now);
        if outcome.is_err() {
            // An empty staging area makes the next poll send an inventory, so that the update starts again.
            self.staged = Some(BTreeMap::new());
            self.staged_bytes = 0;
        }
        outcome
    }

    fn try_apply(&mut self, answer: &[u8], now: Millis) -> Result<Progress, Error> {
        let went_by_pages = self.next.take().is_some();
        let update: Update<'_> = serde_json::from_slice(answer)?;
        if update.schema != SCHEMA {
            return Err(Error::Schema(update.schema));
        }
        if update.level < format::SHARED_BINDINGS {
            self.older_replica_seen = Some(now);
        }
        // An answer to an inventory must bring something, or polling would never end.
        if self.staged.is_some() && update.seal.is_none() && update.units.is_empty() {
            return Err(Error::Incomplete);
        }
        let mut staged = self.staged.take().unwrap_or_default();
        for (id, change) in update.units {
            self.staged_bytes +=
                change.shards.iter().map(|(_, _, json)| json.get().len()).sum::<usize>() + id.bytes();
            if change.len > MAX_SHARDS_OF_A_UNIT || self.bytes.max(self.staged_bytes) > MAX_POLICY_BYTES {
                return Err(Error::TooLarge);
            }
            if change.shards.iter().any(|(at, ..)| *at >= change.len) {
                return Err(Error::Incomplete);
            }
            staged.entry(id.clone()).or_default().take(change, &id)?;
        }
        let Some(seal) = update.seal else {
            self.staged = Some(staged);
            self.next = update.next;
            return Ok(Progress::Staged);
        };
        let bytes = match self.verify(&staged, seal.root) {
            // The policy changed between two pages. An inventory will bring what differs.
            Err(Error::Incomplete) if went_by_pages => {
                self.staged = Some(staged);
                return Ok(Progress::Staged);
            }
            verified => verified?,
        };
        let changed = !staged.is_empty() || !update.keys.is_empty();
        let rules_changed = staged.values().any(|change| change.rules.is_some() || change.len == 0);
        let bindings_changed = staged.keys().any(|id| matches!(id, UnitId::Bindings(_)));
        for (id, change) in staged {
            self.commit(id, change);
        }
        if bindings_changed {
            for server in self.servers.values_mut() {
                server.follow(&self.bindings);
            }
        }
        if rules_changed || !update.keys.is_empty() {
            self.keys.extend(update.keys);
            self.forget_what_no_server_names();
        }
        self.confirmed = self.confirmed.max(Some(now.saturating_sub(seal.age.max(0))));
        self.seal = Some(seal);
        self.bytes = bytes;
        self.staged_bytes = 0;
        Ok(if changed { Progress::Changed } else { Progress::Unchanged })
    }

    /// Checks that the staged shards lead to `root`, and returns the size that the policy will have.
    fn verify(&self, staged: &BTreeMap<UnitId, Staged>, root: Hash) -> Result<usize, Error> {
        let mut sum = self.root().unwrap_or(0);
        let mut bytes = self.bytes;
        for (id, change) in staged {
            let held = self.shards.get(id).map_or(&[][..], Vec::as_slice);
            if change.shard_infos.range(held.len()..).count() != change.len.saturating_sub(held.len()) {
                return Err(Error::Incomplete);
            }
            let replaced = change.shard_infos.keys().filter_map(|at| held.get(*at));
            for gone in replaced.chain(held.iter().skip(change.len)) {
                sum ^= gone.hash;
                bytes -= gone.bytes;
            }
            for come in change.shard_infos.values() {
                sum ^= come.hash;
                bytes += come.bytes;
            }
        }
        if sum != root {
            return Err(Error::Incomplete);
        }
        if bytes > MAX_POLICY_BYTES { Err(Error::TooLarge) } else { Ok(bytes) }
    }

    fn commit(&mut self, id: UnitId, mut change: Staged) {
        if change.len == 0 {
            self.shards.remove(&id);
        } else {
            change.apply_to(self.shards.entry(id.clone()).or_default());
        }
        match id {
            UnitId::Server(id) if change.len == 0 => drop(self.servers.remove(&id)),
            UnitId::Server(id) => {
                let server = self.servers.entry(id).or_default();
                if let Some(mut rules) = change.rules {
                    rules.follow(&self.bindings);
                    *server = Server::new(rules, std::mem::take(&mut server.sessions));
                }
                let buckets = change.buckets.into_iter().map(|(at, sessions)| (at - 1, sessions));
                server.sessions.patch(change.len - 1, buckets);
            }
            UnitId::Team(team) if change.len == 0 => self.teams.set(&team, None),
            UnitId::Team(team) if change.team.is_some() => self.teams.set(&team, change.team),
            UnitId::Bindings(set) => {
                let buckets = change.take_bindings(self.bindings.buckets(&set));
                self.bindings.set(set, buckets);
            }
            UnitId::Team(_) | UnitId::Unknown(_) => {}
        }
    }

    fn forget_what_no_server_names(&mut self) {
        let oauths = self.servers.values().filter_map(|server| server.rules().auth.oauth());
        let named: foldhash::HashSet<_> = oauths.flat_map(|oauth| oauth.fetched_key_sets()).collect();
        self.keys.retain(|id, _| named.contains(id));
        self.key_requests.retain(|id, _| named.contains(id));
        self.claims.take();
        self.services.take();
    }

    fn inventory(&self) -> BTreeMap<UnitId, Vec<Hash>> {
        let mut units = self.shards.clone();
        for (id, change) in self.staged.iter().flatten() {
            change.apply_to(units.entry(id.clone()).or_default());
        }
        units.retain(|_, shards| !shards.is_empty());
        units.into_iter().map(|(id, shards)| (id, shards.iter().map(|shard| shard.hash).collect())).collect()
    }
}
