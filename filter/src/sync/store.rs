//! A worker's copy of the policy. Updates are staged, and swapped in only when they are whole and valid.

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use foldhash::HashMap;
use toolgate_policy::auth::{Issuer, Key, KeySetId, Keys};
use toolgate_policy::rules::Rules;
use toolgate_policy::sync::{Hash, KeySet, Poll, SCHEMA, Seal, ServerUpdate, ShardId, Update};
use toolgate_policy::teams::{self, Team, Teams};
use toolgate_policy::{Millis, Server, ServerId, Session, format};

use super::key_ring::KeyRing;

/// The largest policy that is accepted, in bytes of JSON. An update that is being staged may take as much
/// again.
pub const MAX_POLICY_BYTES: usize = 256 << 20;
const MAX_ROW: usize = 1 << 20;
/// How long polls go on asking for fresh keys. More than one replica may have to hear it.
const KEY_REQUEST_LIFETIME: Millis = 3000;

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
    /// A team has an entry here too, for its shard's hash.
    servers: HashMap<ServerId, StoredServer>,
    teams: Teams,
    seal: Option<Seal>,
    bytes: usize,
    /// When the policy was last known to be its source's latest.
    confirmed: Option<Millis>,
    keys: BTreeMap<KeySetId, KeySet>,
    /// Servers by the host and path of their OAuth metadata.
    claims: OnceCell<HashMap<String, BTreeMap<String, Vec<ServerId>>>>,
    /// Servers by the Services that they list. A Service that two of them list has none.
    services: OnceCell<HashMap<String, Option<ServerId>>>,
    staged: Option<BTreeMap<ServerId, Staged>>,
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

#[derive(Default)]
struct StoredServer {
    server: Server,
    shards: Vec<ShardInfo>,
}

#[derive(Clone, Copy, Default)]
struct ShardInfo {
    hash: Hash,
    bytes: usize,
}

#[derive(Default)]
struct Staged {
    len: usize,
    shard_infos: BTreeMap<usize, ShardInfo>,
    rules: Option<Rules>,
    team: Option<Team>,
    buckets: BTreeMap<usize, Vec<Session>>,
}

impl Store {
    pub fn server(&self, id: &str) -> Option<(&ServerId, &Server)> {
        self.servers
            .get_key_value(id)
            .filter(|(id, _)| !teams::is_team(id))
            .map(|(id, held)| (id, &held.server))
    }

    /// Every server, in no order.
    pub fn servers(&self) -> impl Iterator<Item = (&ServerId, &Server)> {
        self.servers.iter().filter(|(id, _)| !teams::is_team(id)).map(|(id, held)| (id, &held.server))
    }

    pub fn teams(&self) -> &Teams {
        &self.teams
    }

    /// The server of the Service `NAMESPACE/NAME`: the one of that name, or else the one that lists it.
    pub fn server_behind(&self, service: &str) -> Option<&ServerId> {
        if let Some((id, _)) = self.server(service) {
            return Some(id);
        }
        self.listed_services().get(service)?.as_ref()
    }

    pub fn is_listed_twice(&self, service: &str) -> bool {
        self.listed_services().get(service) == Some(&None)
    }

    pub fn has_servers(&self) -> bool {
        self.servers().next().is_some()
    }

    fn listed_services(&self) -> &HashMap<String, Option<ServerId>> {
        self.services.get_or_init(|| {
            let mut listed = HashMap::default();
            for (id, held) in &self.servers {
                for name in &held.server.rules().services {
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
    pub fn keys<'a>(&'a self, issuer: &'a Issuer, now: Millis) -> Option<&'a [Arc<Key>]> {
        match &issuer.keys {
            Keys::Inline(keys) => Some(keys),
            Keys::Fetched(id) => {
                self.keys.get(id).filter(|set| !set.stamp.is_too_old(now)).map(|set| set.keys.as_slice())
            }
        }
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
            (self.staged, self.staged_bytes) = (Some(BTreeMap::new()), 0);
        }
        outcome
    }

    fn try_apply(&mut self, answer: &[u8], now: Millis) -> Result<Progress, Error> {
        let went_by_pages = self.next.take().is_some();
        let update: Update<'_> = serde_json::from_slice(answer)?;
        if update.schema != SCHEMA {
            return Err(Error::Schema(update.schema));
        }
        // An answer to an inventory must bring something, or polling would never end. An older policy-sync sends
        // nothing when it is asked for the next page, and is then sent an inventory.
        if self.staged.is_some() && !went_by_pages && update.seal.is_none() && update.servers.is_empty() {
            return Err(Error::Incomplete);
        }
        let mut staged = self.staged.take().unwrap_or_default();
        for (id, change) in update.servers {
            self.staged_bytes +=
                change.shards.iter().map(|(_, _, json)| json.get().len()).sum::<usize>() + id.as_str().len();
            if change.len > MAX_ROW || self.bytes.max(self.staged_bytes) > MAX_POLICY_BYTES {
                return Err(Error::TooLarge);
            }
            let is_team = teams::is_team(&id);
            staged.entry(id).or_default().take(change, is_team)?;
        }
        let Some(seal) = update.seal else {
            (self.staged, self.next) = (Some(staged), update.next);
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
        staged.into_iter().for_each(|(id, change)| self.commit(id, change));
        if rules_changed || !update.keys.is_empty() {
            self.keys.extend(update.keys);
            self.forget_what_no_server_names();
        }
        self.confirmed = self.confirmed.max(Some(now.saturating_sub(seal.age.max(0))));
        (self.seal, self.bytes, self.staged_bytes) = (Some(seal), bytes, 0);
        Ok(if changed { Progress::Changed } else { Progress::Unchanged })
    }

    fn shard_infos(&self, id: &ServerId) -> &[ShardInfo] {
        self.servers.get(id).map_or(&[], |held| &held.shards)
    }

    /// Checks that the staged shards lead to `root`, and returns the size that the policy will have.
    fn verify(&self, staged: &BTreeMap<ServerId, Staged>, root: Hash) -> Result<usize, Error> {
        let (mut sum, mut bytes) = (self.root().unwrap_or(0), self.bytes);
        for (id, change) in staged {
            let held = self.shard_infos(id);
            if change.shard_infos.range(held.len()..).count() != change.len.saturating_sub(held.len()) {
                return Err(Error::Incomplete);
            }
            for gone in
                change.shard_infos.keys().filter_map(|at| held.get(*at)).chain(held.iter().skip(change.len))
            {
                (sum, bytes) = (sum ^ gone.hash, bytes - gone.bytes);
            }
            for come in change.shard_infos.values() {
                (sum, bytes) = (sum ^ come.hash, bytes + come.bytes);
            }
        }
        match (sum == root, bytes <= MAX_POLICY_BYTES) {
            (true, true) => Ok(bytes),
            (true, false) => Err(Error::TooLarge),
            (false, _) => Err(Error::Incomplete),
        }
    }

    fn commit(&mut self, id: ServerId, mut change: Staged) {
        if teams::is_team(&id) && (change.len == 0 || change.team.is_some()) {
            self.teams.set(id.name(), change.team.take().filter(|_| change.len > 0));
        }
        if change.len == 0 {
            self.servers.remove(&id);
            return;
        }
        let held = self.servers.entry(id).or_default();
        change.apply_to(&mut held.shards);
        if let Some(rules) = change.rules {
            held.server = Server::new(rules, std::mem::take(&mut held.server.sessions));
        }
        held.server
            .sessions
            .patch(change.len - 1, change.buckets.into_iter().map(|(at, sessions)| (at - 1, sessions)));
    }

    fn forget_what_no_server_names(&mut self) {
        let oauths = self.servers.values().filter_map(|held| held.server.rules().auth.oauth());
        let named: foldhash::HashSet<_> = oauths.flat_map(|oauth| oauth.fetched_key_sets()).collect();
        self.keys.retain(|id, _| named.contains(id));
        self.key_requests.retain(|id, _| named.contains(id));
        self.claims.take();
        self.services.take();
    }

    fn inventory(&self) -> BTreeMap<ServerId, Vec<Hash>> {
        let mut servers: BTreeMap<_, _> =
            self.servers.iter().map(|(id, held)| (id.clone(), held.shards.clone())).collect();
        for (id, change) in self.staged.iter().flatten() {
            change.apply_to(servers.entry(id.clone()).or_default());
        }
        let servers = servers.into_iter().filter(|(_, shard_infos)| !shard_infos.is_empty());
        servers.map(|(id, shard_infos)| (id, shard_infos.iter().map(|info| info.hash).collect())).collect()
    }
}

impl Staged {
    fn take(&mut self, change: ServerUpdate<'_>, is_team: bool) -> Result<(), Error> {
        self.len = change.len;
        self.shard_infos.split_off(&change.len);
        self.buckets.split_off(&change.len);
        for (at, hash, json) in change.shards {
            match at {
                _ if at >= change.len => return Err(Error::Incomplete),
                0 if is_team => self.team = Some(serde_json::from_str(json.get())?),
                0 => self.rules = Some(serde_json::from_str(json.get())?),
                _ => {
                    let mut sessions: Vec<Session> = serde_json::from_str(json.get())?;
                    sessions.shrink_to_fit();
                    self.buckets.insert(at, sessions);
                }
            }
            self.shard_infos.insert(at, ShardInfo { hash, bytes: json.get().len() });
        }
        Ok(())
    }

    fn apply_to(&self, shard_infos: &mut Vec<ShardInfo>) {
        shard_infos.resize(self.len, ShardInfo::default());
        for (at, info) in &self.shard_infos {
            if let Some(slot) = shard_infos.get_mut(*at) {
                *slot = *info;
            }
        }
    }
}
