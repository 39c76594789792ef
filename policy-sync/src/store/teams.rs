//! Works out which teams are delivered, and with what content. A team is delivered only while a server names it.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::value::{RawValue, to_raw_value};
use toolgate_policy::ServerId;
use toolgate_policy::rules::Rules;
use toolgate_policy::teams::Team;
use toolgate_resources::catalog::Catalog;
use toolgate_resources::render::{self, narrowest};

use crate::delivery::snapshot::Policy;

/// The most that all delivered teams take together. Past it, the largest are delivered without their members.
pub const MAX_TEAM_BYTES: usize = 16 << 20;

#[derive(Default)]
pub struct TeamStore {
    existing: BTreeSet<String>,
    /// For each server, the teams that it names whether or not they exist. `None` stands for every team.
    mentions: BTreeMap<ServerId, Option<BTreeSet<String>>>,
    delivered: BTreeMap<String, Box<RawValue>>,
    over: BTreeSet<String>,
}

impl TeamStore {
    pub fn is_over(&self, team: &str) -> bool {
        self.over.contains(team)
    }

    /// Takes note of a server's new rules. `None` is for a server that has none.
    pub fn record(&mut self, server: &ServerId, rules: Option<&Rules>) {
        let named = |rules: &Rules| {
            (!rules.may_read_teams()).then(|| rules.named_teams().map(str::to_owned).collect())
        };
        match rules.map(named) {
            Some(teams) => self.mentions.insert(server.clone(), teams),
            None => self.mentions.remove(server),
        };
    }

    /// The servers to render again, because one of these teams has been created or deleted.
    pub fn affected_servers(&mut self, catalog: &Catalog, changed: &BTreeSet<String>) -> Vec<ServerId> {
        let mut has_turned = |team: &&String| {
            if catalog.has_team(team) {
                self.existing.insert((*team).clone())
            } else {
                self.existing.remove(*team)
            }
        };
        let turned: BTreeSet<_> = changed.iter().filter(&mut has_turned).cloned().collect();
        if turned.is_empty() {
            return Vec::new();
        }
        let affected = self
            .mentions
            .iter()
            .filter(|(_, teams)| teams.as_ref().is_none_or(|teams| !teams.is_disjoint(&turned)));
        affected.map(|(server, _)| server.clone()).collect()
    }

    /// The teams whose shard must be replaced, or removed where there is no JSON. `narrow_only` is as for
    /// servers.
    pub fn update(
        &mut self,
        catalog: &Catalog,
        policy: &Policy,
        changed: &BTreeSet<String>,
        narrow_only: bool,
    ) -> Vec<(String, Option<Box<RawValue>>)> {
        if self.existing.is_empty() && self.delivered.is_empty() {
            return Vec::new();
        }
        let mut named: BTreeSet<_> =
            policy.servers.values().flat_map(|server| &server.teams).map(|id| id.name().to_owned()).collect();
        if policy.servers.values().any(|server| server.all_teams) {
            // A team that is deleted while only narrowing is allowed must stay.
            named.extend(self.existing.iter().chain(self.delivered.keys().filter(|_| narrow_only)).cloned());
        }
        let mut outdated: BTreeSet<_> =
            self.delivered.extract_if(.., |id, _| !named.contains(id)).map(|(id, _)| id).collect();
        for id in named {
            let before = self.delivered.get(&id);
            if before.is_some() && !changed.contains(&id) {
                continue;
            }
            let mut team = render::teams::team(catalog, &id).unwrap_or_default();
            if narrow_only {
                let before = before.and_then(|json| serde_json::from_str(json.get()).ok());
                team = narrowest::team(&before.unwrap_or_default(), &team);
            }
            self.delivered.extend(to_raw_value(&team).ok().map(|json| (id.clone(), json)));
            outdated.insert(id);
        }
        let over = self.largest_past_the_limit();
        outdated.extend(over.symmetric_difference(&self.over).cloned());
        self.over = over;
        let stand_in = || to_raw_value(&Team { unreadable: true, ..Team::default() }).ok();
        let shard =
            |id: &String| if self.over.contains(id) { stand_in() } else { self.delivered.get(id).cloned() };
        outdated.into_iter().map(|id| (id.clone(), shard(&id))).collect()
    }

    fn largest_past_the_limit(&self) -> BTreeSet<String> {
        let mut sizes: Vec<_> = self.delivered.iter().map(|(id, json)| (json.get().len(), id)).collect();
        sizes.sort_unstable();
        let mut total = 0;
        let past = sizes.into_iter().skip_while(|(bytes, _)| {
            total += bytes;
            total <= MAX_TEAM_BYTES
        });
        past.map(|(_, id)| id.clone()).collect()
    }
}
