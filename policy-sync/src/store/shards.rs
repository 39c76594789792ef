//! Renders the servers that a change affects, and keeps them as hashed shards.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde_json::value::{RawValue, to_raw_value};
use toolgate_policy::rules::Rules;
use toolgate_policy::{ServerId, Session, Sessions, format, teams};
use toolgate_resources::catalog::{Catalog, Touched};
use toolgate_resources::render::{Closed, narrowest};
use toolgate_resources::{digest, render, report};

use super::quota::{Quota, TOO_MUCH};
use super::teams::TeamStore;
use crate::delivery::snapshot::{Change, Policy, Shard};

const JOURNAL_LENGTH: usize = 4096;

#[derive(Default)]
pub struct ShardStore {
    pub policy: Arc<Policy>,
    pub quota: Quota,
    pub teams: TeamStore,
    /// The servers and teams that have changed while only narrowing was allowed.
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
    /// With `narrow_only`, no server comes to allow what it did not allow before. The rest of each change is
    /// published by the first call without it.
    pub fn publish(&mut self, catalog: &Catalog, mut touched: Touched, narrow_only: bool) -> Published {
        if !narrow_only {
            for id in std::mem::take(&mut self.waiting) {
                touched.buckets.insert(id.clone(), all_buckets(catalog.sessions(&id)));
                touched.rules.insert(id);
            }
        }
        touched.buckets.retain(|id, _| !teams::is_team(id));
        let changed_teams =
            touched.rules.extract_if(.., teams::is_team).map(|id| id.name().to_owned()).collect();
        touched.rules.extend(self.teams.affected_servers(catalog, &changed_teams));
        for id in touched.buckets.keys() {
            touched.rules.extend(self.quota.update(id, self.quota.rules_bytes(id), catalog.sessions(id)));
        }
        let mut rendered = BTreeSet::new();
        while let Some(id) = touched.rules.pop_first() {
            self.render(catalog, &id, &mut touched, narrow_only);
            rendered.insert(id);
        }
        if !rendered.is_empty() || !changed_teams.is_empty() {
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

    fn publish_teams(
        &mut self,
        catalog: &Catalog,
        changed: &BTreeSet<String>,
        narrow_only: bool,
        rendered: &mut BTreeSet<ServerId>,
    ) {
        for (team, json) in self.teams.update(catalog, &self.policy, changed, narrow_only) {
            let id = teams::delivery_id(&team);
            if json.is_some() {
                self.edit().servers.entry(id.clone()).or_default();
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
        let mut rules = render::rules(catalog, id);
        self.teams.record(id, rules.as_ref().ok());
        if narrow_only {
            rules = rules
                .and_then(|new| narrowest::rules(&self.published_rules(id).ok_or(Closed::Absent)?, &new));
            self.waiting.insert(id.clone());
        }
        let rules = rules.and_then(|rules| Ok((to_raw_value(&rules).map_err(|_| Closed::Absent)?, rules)));
        let bytes = match &rules {
            Ok((json, _)) => Some(json.get().len()),
            Err(closed) => (*closed == Closed::TooLarge).then_some(TOO_MUCH),
        };
        let turned = self.quota.update(id, bytes, catalog.sessions(id));
        touched.rules.extend(turned.into_iter().filter(|other| other != id));
        let Some((json, rules)) = rules.ok().filter(|_| !self.quota.is_over(id)) else {
            return self.remove(id);
        };
        if self.policy.servers.get(id).is_none_or(|server| server.session_keys != rules.session_keys) {
            touched.buckets.insert(id.clone(), all_buckets(catalog.sessions(id)));
        }
        let sources = report::server_spec(catalog, id)
            .map(|spec| render::auth::fetched_sources(&spec.auth, &catalog.options));
        let server = Arc::make_mut(self.edit().servers.entry(id.clone()).or_default());
        server.key_sources = sources.into_iter().flatten().map(|source| (source.id(), source)).collect();
        server.newest_feature = format::newest_feature(&rules);
        server.teams = rules.teams.iter().map(|team| teams::delivery_id(team)).collect();
        (server.all_teams, server.session_keys) = (rules.all_teams, rules.session_keys);
        self.set(id, 0, Some(json));
    }

    fn set_buckets(&mut self, id: &ServerId, sessions: Option<&Sessions>, touched: BTreeSet<usize>) {
        let Some(takes_keys) = self.policy.servers.get(id).map(|server| server.session_keys) else { return };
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
        let hash = json.as_ref().map_or(0, |json| digest(&(id, at, json)));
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
