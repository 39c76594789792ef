//! Renders the servers that a change affects, and keeps them as hashed shards.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde_json::value::{RawValue, to_raw_value};
use toolgate_policy::closure::Closure;
use toolgate_policy::cluster_bindings::SetId;
use toolgate_policy::rules::{Permit, Rules};
use toolgate_policy::unit::{self, Unit};
use toolgate_policy::{ServerId, Session, Sessions, format};
use toolgate_resources::catalog::{Catalog, Touched};
use toolgate_resources::object::Key;
use toolgate_resources::render::quota::{self, Need, Quota};
use toolgate_resources::render::{Closed, narrowest};
use toolgate_resources::{render, report};

use super::bindings::{BindingStore, ChangedSet};
use super::teams::TeamStore;
use crate::delivery::snapshot::{Change, Policy, RenderedServer, Shard, shard_hash};

/// That of `NAMESPACE/NAME` in Kubernetes.
const MAX_ID_LENGTH: usize = 63 + 1 + 253;
const JOURNAL_LENGTH: usize = 4096;

#[derive(Default)]
pub struct ShardStore {
    pub policy: Arc<Policy>,
    pub quota: Quota,
    pub teams: TeamStore,
    bindings: BindingStore,
    /// What each server's rules take of the quota.
    rules_bytes: BTreeMap<ServerId, Need>,
    /// The servers, teams and sets of bindings that have changed while only narrowing was allowed.
    pub waiting: BTreeSet<ServerId>,
    /// The servers of which a shard has changed during this call of `publish`.
    changed: BTreeSet<ServerId>,
}

pub struct Published {
    /// The servers whose rules were rendered.
    pub rendered: BTreeSet<ServerId>,
    pub changed: BTreeSet<ServerId>,
}

impl ShardStore {
    /// Sets what all namespaces may take together.
    pub fn limit(&mut self, bytes: usize) {
        self.quota.limit = bytes;
        self.edit().max_bytes = Some(bytes);
    }

    /// With `narrow_only`, no server comes to allow what it did not allow before. The rest of each change is
    /// published by the first call without it.
    pub fn publish(&mut self, catalog: &Catalog, mut touched: Touched, narrow_only: bool) -> Published {
        if !narrow_only {
            self.bindings.in_doubt.clear();
            for id in std::mem::take(&mut self.waiting) {
                touched.buckets.insert(id.clone(), all_buckets(catalog.sessions(&id)));
                touched.cluster_bindings |= matches!(Unit::of(&id), Unit::Bindings(_));
                touched.rules.insert(id);
            }
        }
        let has_new_bindings = touched.cluster_bindings && self.publish_bindings(catalog, narrow_only);
        if self.bindings.has_crossed_the_limit(catalog) {
            touched.rules.extend(catalog.server_ids().cloned());
        }
        touched.buckets.retain(|id, _| unit::is_server(id));
        let team_of = |id| if let Unit::Team(team) = Unit::of(&id) { Some(team.to_owned()) } else { None };
        let changed_teams =
            touched.rules.extract_if(.., |id| !unit::is_server(id)).filter_map(team_of).collect();
        touched.rules.extend(self.teams.affected_servers(catalog, &changed_teams));
        for id in touched.buckets.keys() {
            touched.rules.extend(self.update_quota(catalog, id));
        }
        let mut rendered = BTreeSet::new();
        while let Some(id) = touched.rules.pop_first() {
            self.render(catalog, &id, &mut touched, narrow_only);
            rendered.insert(id);
        }
        if has_new_bindings || !rendered.is_empty() || !changed_teams.is_empty() {
            self.publish_teams(catalog, &changed_teams, narrow_only, &mut rendered);
        }
        for (id, buckets) in touched.buckets {
            let sessions = catalog.sessions(&id);
            if narrow_only {
                let narrowed = sessions.map(|new| narrowest::sessions(&self.published_sessions(&id), new));
                self.set_buckets(&id, narrowed.as_ref(), all_buckets(narrowed.as_ref()));
                self.waiting.insert(id);
            } else {
                self.set_buckets(&id, sessions, buckets);
            }
        }
        Published { rendered, changed: std::mem::take(&mut self.changed) }
    }

    /// Returns whether any set has changed.
    fn publish_bindings(&mut self, catalog: &Catalog, narrow_only: bool) -> bool {
        let mut has_changed = false;
        for ChangedSet { id: set, buckets, waits } in
            self.bindings.update(catalog, &self.policy.bindings, narrow_only)
        {
            let id = Unit::Bindings(set.clone()).id();
            self.waiting.extend(waits.then(|| id.clone()));
            if buckets == self.policy.bindings.buckets(&set) {
                continue;
            }
            has_changed = true;
            if buckets.is_empty() {
                self.remove(&id);
            } else {
                let teams = buckets.iter().flat_map(|bucket| &bucket.teams);
                self.entry(&id).teams = teams.map(|team| Unit::Team(team).id()).collect();
                self.truncate(&id, buckets.len());
                for (at, bucket) in buckets.iter().enumerate() {
                    self.set(&id, at, to_raw_value(bucket).ok());
                }
            }
            let policy = self.edit();
            Arc::make_mut(&mut policy.bindings).set(set, buckets);
            policy.bindings_version += 1;
        }
        has_changed
    }

    fn publish_teams(
        &mut self,
        catalog: &Catalog,
        changed: &BTreeSet<String>,
        narrow_only: bool,
        rendered: &mut BTreeSet<ServerId>,
    ) {
        for (team, json) in self.teams.update(catalog, &self.policy, changed, narrow_only) {
            let id = Unit::Team(&team).id();
            if json.is_some() {
                self.entry(&id);
                self.set(&id, 0, json);
            } else {
                self.remove(&id);
            }
            self.waiting.extend(narrow_only.then(|| id.clone()));
            rendered.insert(id);
        }
    }

    fn remove(&mut self, id: &ServerId) {
        if self.policy.servers.contains_key(id) {
            self.truncate(id, 0);
            self.edit().servers.remove(id);
        }
    }

    fn render(&mut self, catalog: &Catalog, id: &ServerId, touched: &mut Touched, narrow_only: bool) {
        let mut rules = render::own_rules(catalog, id);
        self.teams.record(id, rules.as_ref().ok());
        let object = catalog.get(&Key::of_server(id));
        let fault = object
            .filter(|object| !object.is_sound())
            .map(|object| if object.is_terminating() { Closure::BeingDeleted } else { Closure::Error });
        let published = narrow_only.then(|| self.published_rules(id)).flatten();
        if narrow_only {
            rules = rules
                .and_then(|new| narrowest::rules(published.as_ref().ok_or(Closed::Absent)?, &new))
                .and_then(|both| narrowest::holding_back_holders(both, &self.bindings.in_doubt));
            self.waiting.insert(id.clone());
        }
        let rules = rules.and_then(|rules| Ok((to_raw_value(&rules).map_err(|_| Closed::Absent)?, rules)));
        let bytes = match &rules {
            Ok((json, _)) => Some(Ok(json.get().len())),
            Err(closed) => closed.limit().map(Err),
        };
        self.rules_bytes.remove(id);
        self.rules_bytes.extend(bytes.map(|bytes| (id.clone(), bytes)));
        touched.rules.extend(self.update_quota(catalog, id).into_iter().filter(|other| other != id));
        match (fault.or(self.quota.closure(id)), rules) {
            (Some(cause), _) => self.close(id, &render::closed(catalog, id, cause)),
            (None, Ok((json, rules))) => self.open(catalog, id, &rules, json, touched),
            // A filter may let the requests to an undeclared Service pass, so a server that is gone has to wait too.
            (None, Err(_)) if object.is_some() || published.is_some() => {
                self.close(id, &render::closed(catalog, id, Closure::PendingChange));
            }
            (None, Err(_)) => self.remove(id),
        }
        if narrow_only {
            self.close_services_in_doubt(catalog, id, published);
        }
    }

    /// Returns the servers that are now past a limit, or back within it.
    fn update_quota(&mut self, catalog: &Catalog, id: &ServerId) -> Vec<ServerId> {
        let need = self.rules_bytes.get(id).map(|rules| quota::need(*rules, catalog.sessions(id)));
        self.quota.update(id, need)
    }

    fn open(
        &mut self,
        catalog: &Catalog,
        id: &ServerId,
        rules: &Rules,
        json: Box<RawValue>,
        touched: &mut Touched,
    ) {
        let has_its_sessions =
            |server: &Arc<RenderedServer>| !server.is_closed && server.session_keys == rules.session_keys;
        if !self.policy.servers.get(id).is_some_and(has_its_sessions) {
            touched.buckets.insert(id.clone(), all_buckets(catalog.sessions(id)));
        }
        let sources = report::server_spec(catalog, id)
            .map(|spec| render::auth::fetched_sources(&spec.auth, &catalog.options));
        let holders =
            rules.permits.iter().filter_map(Permit::cluster_role).map(|role| SetId::Holders(role.into()));
        let server = self.entry(id);
        server.key_sources = sources.into_iter().flatten().map(|source| (source.id(), source)).collect();
        server.newest_feature = format::newest_feature(rules);
        server.teams = rules.teams.iter().map(|team| Unit::Team(team).id()).collect();
        server.all_teams = rules.all_teams;
        server.session_keys = rules.session_keys;
        server.is_closed = false;
        server.services = rules.services.clone();
        server.default_allow = rules.default_allow;
        server.sets = holders.chain([SetId::AllServers]).collect();
        self.set(id, 0, Some(json));
    }

    fn close(&mut self, id: &ServerId, rules: &Rules) {
        // No Service has such a name, and a filter would refuse the whole policy for it.
        if id.as_str().len() > MAX_ID_LENGTH || id.as_str().parse::<ServerId>().is_err() {
            return self.remove(id);
        }
        self.truncate(id, 1);
        let server = self.entry(id);
        *server = RenderedServer {
            shards: std::mem::take(&mut server.shards),
            sum: server.sum,
            is_closed: true,
            services: rules.services.clone(),
            ..RenderedServer::default()
        };
        self.set(id, 0, to_raw_value(rules).ok());
    }

    /// A Service that only one version of a server lists gets a closed server of its own name, while the change waits.
    fn close_services_in_doubt(&mut self, catalog: &Catalog, id: &ServerId, published: Option<Rules>) {
        let kept = self.policy.servers.get(id).map(|server| server.services.clone()).unwrap_or_default();
        let declared = render::closed(catalog, id, Closure::PendingChange);
        for name in published.into_iter().chain([declared]).flat_map(|rules| rules.services) {
            let service = ServerId::new(id.namespace(), &name);
            if !kept.contains(&name) && !self.policy.servers.contains_key(&service) {
                self.close(&service, &Rules { closed: Some(Closure::PendingChange), ..Rules::default() });
                self.waiting.insert(service);
            }
        }
    }

    fn set_buckets(&mut self, id: &ServerId, sessions: Option<&Sessions>, touched: BTreeSet<usize>) {
        let open = self.policy.servers.get(id).filter(|server| !server.is_closed);
        let Some(takes_keys) = open.map(|server| server.session_keys) else { return };
        let buckets = sessions.map_or(&[][..], Sessions::buckets);
        self.truncate(id, 1 + buckets.len());
        for (at, bucket) in touched.into_iter().filter_map(|at| Some((at + 1, buckets.get(at)?))) {
            // An older filter, which may be sent any server that takes no keys, could not read a key's hash.
            let json = if takes_keys || bucket.iter().all(|session| session.key_hash().is_none()) {
                to_raw_value(bucket)
            } else {
                to_raw_value(
                    &bucket.iter().map(|session| session.clone().with_key(None)).collect::<Vec<Session>>(),
                )
            };
            self.set(id, at, json.ok());
        }
    }

    /// Replaces a shard, or empties it.
    fn set(&mut self, id: &ServerId, at: usize, json: Option<Box<RawValue>>) {
        let hash = json.as_ref().map_or(0, |json| shard_hash(id, at, json));
        let delta = hash ^ self.shards(id).get(at).map_or(0, |old| old.hash);
        if delta == 0 {
            return;
        }
        self.changed.insert(id.clone());
        let Policy { servers, journal, bytes, .. } = self.edit();
        let Some(server) = servers.get_mut(id).map(Arc::make_mut) else { return };
        server.shards.resize_with(server.shards.len().max(at + 1), Shard::default);
        if let Some(slot) = server.shards.get_mut(at) {
            let old = std::mem::replace(slot, Shard { hash, json: json.map(Arc::from) });
            *bytes = *bytes + slot.text().len() - old.text().len();
        }
        server.sum ^= delta;
        journal.push_back(Change { server: id.clone(), shard: at, delta });
        journal.drain(..journal.len().saturating_sub(JOURNAL_LENGTH));
    }

    fn truncate(&mut self, id: &ServerId, len: usize) {
        let had = self.shards(id).len();
        (len..had).for_each(|at| self.set(id, at, None));
        if had > len
            && let Some(server) = self.edit().servers.get_mut(id)
        {
            Arc::make_mut(server).shards.truncate(len);
        }
    }

    /// The policy to change. It is copied first if polls may be reading it.
    fn edit(&mut self) -> &mut Policy {
        let policy = Arc::make_mut(&mut self.policy);
        policy.version += 1;
        policy
    }

    fn entry(&mut self, id: &ServerId) -> &mut RenderedServer {
        Arc::make_mut(self.edit().servers.entry(id.clone()).or_default())
    }

    fn shards(&self, id: &ServerId) -> &[Shard] {
        self.policy.servers.get(id).map_or(&[], |server| &server.shards)
    }

    fn published_rules(&self, id: &ServerId) -> Option<Rules> {
        serde_json::from_str(self.shards(id).first()?.text()).ok()
    }

    fn published_sessions(&self, id: &ServerId) -> Sessions {
        let buckets = self.shards(id).iter().skip(1);
        let mut sessions = Sessions::default();
        let read = |shard: &Shard| serde_json::from_str(shard.text()).unwrap_or_default();
        sessions.patch(buckets.len(), buckets.map(read).enumerate());
        sessions
    }
}

fn all_buckets(sessions: Option<&Sessions>) -> BTreeSet<usize> {
    (0..sessions.map_or(0, |sessions| sessions.buckets().len())).collect()
}
