//! Renders the servers that a change affects, and keeps them as hashed shards.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde_json::value::{RawValue, to_raw_value};
use toolgate_policy::rules::Rules;
use toolgate_policy::{ServerId, Sessions, format};
use toolgate_resources::catalog::{Catalog, Touched};
use toolgate_resources::render::{Closed, narrowest};
use toolgate_resources::{digest, render, report};

use super::quota::{Quota, TOO_MUCH};
use crate::delivery::snapshot::{Change, Policy, Shard};

const JOURNAL_LENGTH: usize = 4096;

#[derive(Default)]
pub struct ShardStore {
    pub policy: Arc<Policy>,
    pub quota: Quota,
    /// The servers that have changed while only narrowing was allowed.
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
        for id in touched.buckets.keys() {
            touched.rules.extend(self.quota.update(id, self.quota.rules_bytes(id), catalog.sessions(id)));
        }
        let mut rendered = BTreeSet::new();
        while let Some(id) = touched.rules.pop_first() {
            self.render(catalog, &id, &mut touched, narrow_only);
            rendered.insert(id);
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

    fn render(&mut self, catalog: &Catalog, id: &ServerId, touched: &mut Touched, narrow_only: bool) {
        let mut rules = render::rules(catalog, id);
        if narrow_only {
            rules = rules
                .and_then(|new| narrowest::rules(&self.published_rules(id).ok_or(Closed::Absent)?, &new));
            self.waiting.insert(id.clone());
        }
        let rules = rules.and_then(|rules| {
            Ok((to_raw_value(&rules).map_err(|_| Closed::Absent)?, format::newest_feature(&rules)))
        });
        let bytes = match &rules {
            Ok((json, _)) => Some(json.get().len()),
            Err(closed) => (*closed == Closed::TooLarge).then_some(TOO_MUCH),
        };
        let turned = self.quota.update(id, bytes, catalog.sessions(id));
        touched.rules.extend(turned.into_iter().filter(|other| other != id));
        let Some((json, newest_feature)) = rules.ok().filter(|_| !self.quota.is_over(id)) else {
            if self.policy.servers.contains_key(id) {
                self.truncate(id, 0);
                self.edit().servers.remove(id);
            }
            return;
        };
        if !self.policy.servers.contains_key(id) {
            touched.buckets.insert(id.clone(), all_buckets(catalog.sessions(id)));
        }
        let sources = report::server_spec(catalog, id)
            .map(|spec| render::auth::fetched_sources(&spec.auth, &catalog.options));
        let server = Arc::make_mut(self.edit().servers.entry(id.clone()).or_default());
        server.key_sources = sources.into_iter().flatten().map(|source| (source.id(), source)).collect();
        server.newest_feature = newest_feature;
        self.set(id, 0, Some(json));
    }

    fn set_buckets(&mut self, id: &ServerId, sessions: Option<&Sessions>, touched: BTreeSet<usize>) {
        if !self.policy.servers.contains_key(id) {
            return;
        }
        let buckets = sessions.map_or(&[][..], Sessions::buckets);
        self.truncate(id, 1 + buckets.len());
        for (at, bucket) in touched.into_iter().filter_map(|at| Some((at + 1, buckets.get(at)?))) {
            self.set(id, at, to_raw_value(bucket).ok());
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
