//! A worker's copy of the policy. Updates are staged, and swapped in only when they are whole and valid.

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;
use toolgate_policy::auth::{Issuer, Key, KeySetId, Keys};
use toolgate_policy::rules::Rules;
use toolgate_policy::sync::{Hash, KeySet, Poll, SCHEMA, Seal, ServerUpdate, Update};
use toolgate_policy::{Millis, Server, ServerId, Session};

/// Of JSON. An update that is being staged may take as much again.
pub const MAX_POLICY_BYTES: usize = 256 << 20;
const MAX_ROW: usize = 1 << 20;
/// How long polls go on asking for fresh keys. More than one replica may have to hear it.
const REFRESH_WISH: Millis = 3000;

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
    servers: HashMap<ServerId, Held>,
    seal: Option<Seal>,
    bytes: usize,
    /// When the policy was last known to be its source's latest.
    confirmed: Option<Millis>,
    keys: BTreeMap<KeySetId, KeySet>,
    /// Servers by the host and path of their OAuth metadata.
    claims: OnceCell<HashMap<(String, String), ServerId>>,
    /// Servers by the Services that they list. A Service that two of them list has none.
    services: OnceCell<HashMap<String, Option<ServerId>>>,
    staged: Option<BTreeMap<ServerId, Staged>>,
    staged_bytes: usize,
    /// When each key set last lacked a token's key.
    wishes: BTreeMap<KeySetId, Millis>,
    /// Counts every update taken, so that an answer to an outdated poll can be told.
    revision: u64,
}

#[derive(Default)]
struct Held {
    server: Server,
    shards: Vec<Label>,
}

#[derive(Clone, Copy, Default)]
struct Label {
    hash: Hash,
    bytes: usize,
}

#[derive(Default)]
struct Staged {
    len: usize,
    labels: BTreeMap<usize, Label>,
    rules: Option<Rules>,
    buckets: BTreeMap<usize, Vec<Session>>,
}

impl Store {
    pub fn server(&self, id: &str) -> Option<(&ServerId, &Server)> {
        self.servers.get_key_value(id).map(|(id, held)| (id, &held.server))
    }

    /// The server of the Service `NAMESPACE/NAME`: the one of that name, or else the one that lists it.
    pub fn server_behind(&self, service: &str) -> Option<&ServerId> {
        if let Some((id, _)) = self.server(service) {
            return Some(id);
        }
        let listed = self.services.get_or_init(|| {
            let mut listed = HashMap::default();
            for (id, held) in &self.servers {
                for name in &held.server.rules().services {
                    let entry = listed.entry([id.namespace(), "/", name].concat());
                    entry.and_modify(|server| *server = None).or_insert(Some(id.clone()));
                }
            }
            listed
        });
        listed.get(service)?.as_ref()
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

    /// `None` while policy-sync has not managed to fetch them.
    pub fn keys<'a>(&'a self, issuer: &'a Issuer) -> Option<&'a [Arc<Key>]> {
        match &issuer.keys {
            Keys::Inline(keys) => Some(keys),
            Keys::Fetched(id) => self.keys.get(id).map(|set| set.keys.as_slice()),
        }
    }

    /// The server with the oldest claim on a metadata URL.
    pub fn claimant(&self, host: &str, path: &str) -> Option<&Server> {
        let claims = self.claims.get_or_init(|| {
            let resources = self
                .servers
                .iter()
                .filter_map(|(id, held)| Some((held.server.rules().auth.oauth()?.resource.as_ref()?, id)));
            let mut newest_first: Vec<_> = resources.collect();
            newest_first.sort_unstable_by_key(|(resource, id)| std::cmp::Reverse((resource.claimed, *id)));
            newest_first
                .into_iter()
                .map(|(resource, id)| ((resource.host.clone(), resource.metadata_path.clone()), id.clone()))
                .collect()
        });
        self.server(claims.get(&(host.to_owned(), path.to_owned()))?.as_str()).map(|(_, server)| server)
    }

    pub fn wish_for_keys(&mut self, id: KeySetId, now: Millis) {
        self.wishes.insert(id, now);
    }

    pub fn wishes(&self, now: Millis) -> impl Iterator<Item = KeySetId> {
        self.wishes
            .iter()
            .filter(move |(_, made)| now.saturating_sub(**made) < REFRESH_WISH)
            .map(|(id, _)| *id)
    }

    /// A poll that says what this store has.
    pub fn poll(&self, now: Millis) -> Poll {
        Poll {
            schema: SCHEMA,
            root: self.root(),
            cursor: self.seal.as_ref().map(|seal| seal.cursor.clone()).unwrap_or_default(),
            inventory: (self.staged.is_some() || self.seal.is_none()).then(|| self.inventory()),
            keys: self.keys.iter().map(|(id, set)| (*id, set.stamp)).collect(),
            refresh: self.wishes(now).collect(),
            ..Poll::default()
        }
    }

    /// Takes an answer from policy-sync. After an error the policy is as it was.
    pub fn apply(&mut self, answer: &[u8], now: Millis) -> Result<Progress, Error> {
        self.revision += 1;
        let outcome = self.try_apply(answer, now);
        if outcome.is_err() {
            // Empty but present, so that the next poll starts over from an inventory.
            (self.staged, self.staged_bytes) = (Some(BTreeMap::new()), 0);
        }
        outcome
    }

    fn try_apply(&mut self, answer: &[u8], now: Millis) -> Result<Progress, Error> {
        let update: Update<'_> = serde_json::from_slice(answer)?;
        if update.schema != SCHEMA {
            return Err(Error::Schema(update.schema));
        }
        // An answer to an inventory must bring something, or polling would never end.
        if self.staged.is_some() && update.seal.is_none() && update.servers.is_empty() {
            return Err(Error::Incomplete);
        }
        let mut staged = self.staged.take().unwrap_or_default();
        for (id, row) in update.servers {
            self.staged_bytes +=
                row.shards.iter().map(|(_, _, json)| json.get().len()).sum::<usize>() + id.as_str().len();
            if row.len > MAX_ROW || self.bytes.max(self.staged_bytes) > MAX_POLICY_BYTES {
                return Err(Error::TooLarge);
            }
            staged.entry(id).or_default().take(row)?;
        }
        let Some(seal) = update.seal else {
            self.staged = Some(staged);
            return Ok(Progress::Staged);
        };
        let bytes = self.verify(&staged, seal.root)?;
        let changed = !staged.is_empty() || !update.keys.is_empty();
        let rules_changed = staged.values().any(|row| row.rules.is_some() || row.len == 0);
        staged.into_iter().for_each(|(id, row)| self.commit(id, row));
        if rules_changed || !update.keys.is_empty() {
            self.keys.extend(update.keys);
            self.forget_what_no_server_names();
        }
        self.confirmed = self.confirmed.max(Some(now.saturating_sub(seal.age.max(0))));
        (self.seal, self.bytes, self.staged_bytes) = (Some(seal), bytes, 0);
        Ok(if changed { Progress::Changed } else { Progress::Unchanged })
    }

    fn labels(&self, id: &ServerId) -> &[Label] {
        self.servers.get(id).map_or(&[], |held| &held.shards)
    }

    /// Checks that the staged shards lead to `root`, and returns the size that the policy will have.
    fn verify(&self, staged: &BTreeMap<ServerId, Staged>, root: Hash) -> Result<usize, Error> {
        let (mut sum, mut bytes) = (self.root().unwrap_or(0), self.bytes);
        for (id, row) in staged {
            let held = self.labels(id);
            if row.labels.range(held.len()..).count() != row.len.saturating_sub(held.len()) {
                return Err(Error::Incomplete);
            }
            for gone in row.labels.keys().filter_map(|at| held.get(*at)).chain(held.iter().skip(row.len)) {
                (sum, bytes) = (sum ^ gone.hash, bytes - gone.bytes);
            }
            for come in row.labels.values() {
                (sum, bytes) = (sum ^ come.hash, bytes + come.bytes);
            }
        }
        match (sum == root, bytes <= MAX_POLICY_BYTES) {
            (true, true) => Ok(bytes),
            (true, false) => Err(Error::TooLarge),
            (false, _) => Err(Error::Incomplete),
        }
    }

    fn commit(&mut self, id: ServerId, row: Staged) {
        if row.len == 0 {
            self.servers.remove(&id);
            return;
        }
        let held = self.servers.entry(id).or_default();
        row.relabel(&mut held.shards);
        if let Some(rules) = row.rules {
            held.server = Server::new(rules, std::mem::take(&mut held.server.sessions));
        }
        held.server
            .sessions
            .patch(row.len - 1, row.buckets.into_iter().map(|(at, sessions)| (at - 1, sessions)));
    }

    fn forget_what_no_server_names(&mut self) {
        let oauths = self.servers.values().filter_map(|held| held.server.rules().auth.oauth());
        let named: foldhash::HashSet<_> = oauths.flat_map(|oauth| oauth.fetched_key_sets()).collect();
        self.keys.retain(|id, _| named.contains(id));
        self.wishes.retain(|id, _| named.contains(id));
        self.claims.take();
        self.services.take();
    }

    fn inventory(&self) -> BTreeMap<ServerId, Vec<Hash>> {
        let mut rows: BTreeMap<_, _> =
            self.servers.iter().map(|(id, held)| (id.clone(), held.shards.clone())).collect();
        for (id, row) in self.staged.iter().flatten() {
            row.relabel(rows.entry(id.clone()).or_default());
        }
        let rows = rows.into_iter().filter(|(_, labels)| !labels.is_empty());
        rows.map(|(id, labels)| (id, labels.iter().map(|label| label.hash).collect())).collect()
    }
}

impl Staged {
    fn take(&mut self, row: ServerUpdate<'_>) -> Result<(), Error> {
        self.len = row.len;
        self.labels.split_off(&row.len);
        self.buckets.split_off(&row.len);
        for (at, hash, json) in row.shards {
            match at {
                _ if at >= row.len => return Err(Error::Incomplete),
                0 => self.rules = Some(serde_json::from_str(json.get())?),
                _ => {
                    let mut sessions: Vec<Session> = serde_json::from_str(json.get())?;
                    sessions.shrink_to_fit();
                    self.buckets.insert(at, sessions);
                }
            }
            self.labels.insert(at, Label { hash, bytes: json.get().len() });
        }
        Ok(())
    }

    fn relabel(&self, labels: &mut Vec<Label>) {
        labels.resize(self.len, Label::default());
        for (at, label) in &self.labels {
            if let Some(slot) = labels.get_mut(*at) {
                *slot = *label;
            }
        }
    }
}
