//! Works out which teams are in the policy, and with what content. A team is there only while a server or a
//! binding names it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde_json::value::{RawValue, to_raw_value};
use toolgate_policy::ServerId;
use toolgate_policy::rules::Rules;
use toolgate_policy::teams::Team;

use super::quota::MAX_TEAM_BYTES;
use super::{narrowest, teams};
use crate::catalog::Catalog;

#[derive(Default)]
pub(super) struct TeamsInForce {
    existing: BTreeSet<Arc<str>>,
    /// For each server, the teams that it names whether or not they exist. `None` stands for every team.
    mentions: BTreeMap<ServerId, Option<BTreeSet<Arc<str>>>>,
    /// They are kept as JSON, which takes the least memory.
    rendered: BTreeMap<Arc<str>, Arc<RawValue>>,
    oversized: BTreeSet<Arc<str>>,
}

impl TeamsInForce {
    pub(super) fn is_oversized(&self, team: &str) -> bool {
        self.oversized.contains(team)
    }

    /// What is in force for a team. `None` if nothing names it.
    pub(super) fn json(&self, team: &str) -> Option<Arc<RawValue>> {
        if self.is_oversized(team) {
            return to_raw_value(&Team { unreadable: true, ..Team::default() }).ok().map(Arc::from);
        }
        self.rendered.get(team).cloned()
    }

    /// Takes note of a server's new rules. `None` is for a server that has none.
    pub(super) fn record(&mut self, server: &ServerId, rules: Option<&Rules>) {
        match rules {
            Some(rules) if rules.may_read_teams() => self.mentions.insert(server.clone(), None),
            Some(rules) => {
                self.mentions.insert(server.clone(), Some(rules.named_teams().map(Arc::from).collect()))
            }
            None => self.mentions.remove(server),
        };
    }

    /// The servers to render again, because one of these teams has been created or deleted.
    pub(super) fn affected_servers(
        &mut self,
        catalog: &Catalog,
        changed: &BTreeSet<Arc<str>>,
    ) -> Vec<ServerId> {
        let mut turned = BTreeSet::new();
        for team in changed {
            let has_turned = if catalog.has_team(team) {
                self.existing.insert(team.clone())
            } else {
                self.existing.remove(team)
            };
            if has_turned {
                turned.insert(team.clone());
            }
        }
        if turned.is_empty() {
            return Vec::new();
        }
        let affected = self
            .mentions
            .iter()
            .filter(|(_, teams)| teams.as_ref().is_none_or(|teams| !teams.is_disjoint(&turned)));
        affected.map(|(server, _)| server.clone()).collect()
    }

    /// Returns the teams whose [`Self::json`] may have changed. With `all_count`, every team counts as `named`.
    pub(super) fn update<'a>(
        &mut self,
        catalog: &Catalog,
        named: impl Iterator<Item = &'a String>,
        all_count: bool,
        changed: &BTreeSet<Arc<str>>,
        narrow_only: bool,
    ) -> BTreeSet<Arc<str>> {
        if self.existing.is_empty() && self.rendered.is_empty() {
            return BTreeSet::new();
        }
        let mut named: BTreeSet<Arc<str>> = named.map(|team| team.as_str().into()).collect();
        if all_count {
            named.extend(self.existing.iter().cloned());
        }
        if all_count && narrow_only {
            // A team that is deleted while only narrowing is allowed must stay.
            named.extend(self.rendered.keys().cloned());
        }
        let mut outdated: BTreeSet<_> =
            self.rendered.extract_if(.., |id, _| !named.contains(id)).map(|(id, _)| id).collect();
        for id in named {
            let before = self.rendered.get(&id);
            if before.is_some() && !changed.contains(&id) {
                continue;
            }
            let mut team = teams::team(catalog, &id).unwrap_or_default();
            if narrow_only {
                let before = before.and_then(|json| serde_json::from_str(json.get()).ok());
                team = narrowest::team(&before.unwrap_or_default(), &team);
            }
            if let Ok(json) = to_raw_value(&team) {
                self.rendered.insert(id.clone(), json.into());
            }
            outdated.insert(id);
        }
        let oversized = self.largest_past_the_limit();
        outdated.extend(oversized.symmetric_difference(&self.oversized).cloned());
        self.oversized = oversized;
        outdated
    }

    fn largest_past_the_limit(&self) -> BTreeSet<Arc<str>> {
        let mut sizes: Vec<_> = self.rendered.iter().map(|(id, json)| (json.get().len(), id)).collect();
        sizes.sort_unstable();
        let mut total = 0;
        let mut past = BTreeSet::new();
        for (bytes, id) in sizes {
            total += bytes;
            if total > MAX_TEAM_BYTES {
                past.insert(id.clone());
            }
        }
        past
    }
}
