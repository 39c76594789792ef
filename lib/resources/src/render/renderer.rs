//! Keeps the policy that is in force up to date with a catalog, by rendering only what each change affects.
//!
//! This is the one place that decides which servers are closed, and what a change may do while a part of the
//! objects cannot be read. policy-sync delivers the results to filters, and the portal shows them.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde_json::value::{RawValue, to_raw_value};
use toolgate_policy::closure::Closure;
use toolgate_policy::cluster_bindings::{ClusterBindings, SetId};
use toolgate_policy::rules::Rules;
use toolgate_policy::unit::UnitId;
use toolgate_policy::{ServerId, Session, Sessions};

use super::narrowest::{self, HoldersInDoubt};
use super::quota::{self, Need, Quota};
use super::teams_in_force::TeamsInForce;
use super::{Closed, closed, own_rules};
use crate::catalog::{Catalog, Touched};
use crate::object::Key;

/// The longest `NAMESPACE/NAME` that Kubernetes allows.
const MAX_ID_LENGTH: usize = 63 + 1 + 253;

/// Holds the policy that is in force, in whatever form its user needs.
pub trait Output {
    /// Adds or replaces a server. It keeps its sessions, unless `rules` say that it is closed.
    fn set_server(&mut self, id: &ServerId, rules: Rules, json: Arc<RawValue>);
    fn remove_server(&mut self, id: &ServerId);
    /// An open server now has `count` buckets of sessions, of which these are new or have changed.
    fn set_sessions(&mut self, id: &ServerId, count: usize, buckets: Vec<(usize, Cow<'_, [Session]>)>);
    /// The sessions that a server has been given.
    fn sessions(&self, id: &ServerId) -> Sessions;
    /// `json` is that of a [`toolgate_policy::teams::Team`]. `None` removes the team.
    fn set_team(&mut self, id: &str, json: Option<Arc<RawValue>>);
    fn set_bindings(&mut self, all: &Arc<ClusterBindings>, changed: &[SetId]);
}

#[derive(Default)]
pub struct Renderer {
    pub quota: Quota,
    servers: BTreeMap<ServerId, ServerInForce>,
    /// What each server's rules take of the quota.
    rules_bytes: BTreeMap<ServerId, Need>,
    teams: TeamsInForce,
    bindings: Arc<ClusterBindings>,
    oversized_bindings: BTreeSet<SetId>,
    /// They are collected for as long as only narrowing is allowed.
    holders_in_doubt: HoldersInDoubt,
    /// What has changed while only narrowing was allowed.
    waiting: BTreeSet<UnitId>,
}

/// The rules that a server was last given, with the parts of them that are needed often.
struct ServerInForce {
    json: Arc<RawValue>,
    is_closed: bool,
    session_keys: bool,
    services: Vec<String>,
    teams: Vec<String>,
    all_teams: bool,
}

/// What one call of [`Renderer::update`] works with.
struct Pass<'a> {
    catalog: &'a Catalog,
    output: &'a mut dyn Output,
    narrow_only: bool,
    /// The servers whose rules are still to be rendered.
    servers: BTreeSet<ServerId>,
    /// The buckets of sessions that are still to be handed over.
    buckets: BTreeMap<ServerId, BTreeSet<usize>>,
}

impl Renderer {
    /// How many servers, teams and sets of bindings have a change that waits until all objects can be read.
    pub fn waiting(&self) -> usize {
        self.waiting.len()
    }

    /// Whether a team's members are left out of the policy, because all teams together are too large.
    pub fn is_team_oversized(&self, team: &str) -> bool {
        self.teams.is_oversized(team)
    }

    /// Gives `output` all that follows from a change, and returns the servers and teams that were rendered.
    ///
    /// With `narrow_only`, no server comes to allow what it did not allow before. The rest of each change is
    /// made by the first call without it.
    pub fn update(
        &mut self,
        catalog: &Catalog,
        mut touched: Touched,
        narrow_only: bool,
        output: &mut dyn Output,
    ) -> BTreeSet<UnitId> {
        if !narrow_only {
            self.resume_what_waits(catalog, &mut touched);
        }
        let Touched { servers, buckets, teams, cluster_bindings } = touched;
        let pass = &mut Pass { catalog, output, narrow_only, servers, buckets };
        pass.buckets.retain(|id, _| !UnitId::is_reserved(id));

        let has_new_bindings = cluster_bindings && self.update_bindings(pass);
        if self.oversized_bindings != *catalog.oversized_bindings() {
            self.oversized_bindings = catalog.oversized_bindings().clone();
            pass.servers.extend(catalog.server_ids().cloned());
        }
        pass.servers.extend(self.teams.affected_servers(catalog, &teams));
        for id in pass.buckets.keys() {
            pass.servers.extend(self.update_quota(catalog, id));
        }

        let mut rendered = BTreeSet::new();
        while let Some(id) = pass.servers.pop_first() {
            if !UnitId::is_reserved(&id) {
                self.update_server(pass, &id);
                rendered.insert(UnitId::Server(id));
            }
        }
        if has_new_bindings || !rendered.is_empty() || !teams.is_empty() {
            rendered.extend(self.update_teams(pass, &teams));
        }
        for (id, buckets) in std::mem::take(&mut pass.buckets) {
            self.update_sessions(pass, id, buckets);
        }
        rendered
    }

    fn resume_what_waits(&mut self, catalog: &Catalog, touched: &mut Touched) {
        self.holders_in_doubt.clear();
        for unit in std::mem::take(&mut self.waiting) {
            match unit {
                UnitId::Server(id) => {
                    touched.buckets.insert(id.clone(), all_buckets(catalog.sessions(&id)));
                    touched.servers.insert(id);
                }
                UnitId::Bindings(_) => touched.cluster_bindings = true,
                UnitId::Team(team) => _ = touched.teams.insert(team),
                UnitId::Unknown(_) => {}
            }
        }
    }

    /// Returns whether any set has changed.
    fn update_bindings(&mut self, pass: &mut Pass<'_>) -> bool {
        let wanted = pass.catalog.cluster_bindings();
        let ids: BTreeSet<_> = self.bindings.ids().chain(wanted.ids()).cloned().collect();
        let mut changed = Vec::new();
        for id in ids {
            let old = self.bindings.buckets(&id);
            let new = wanted.buckets(&id);
            if old == new {
                continue;
            }
            let buckets = if pass.narrow_only {
                narrowest::bindings(&id, old, new, &mut self.holders_in_doubt)
            } else {
                new.to_vec()
            };
            if buckets != new {
                self.waiting.insert(UnitId::Bindings(id.clone()));
            }
            if buckets != old {
                Arc::make_mut(&mut self.bindings).set(id.clone(), buckets);
                changed.push(id);
            }
        }
        if !changed.is_empty() {
            pass.output.set_bindings(&self.bindings, &changed);
        }
        !changed.is_empty()
    }

    /// Returns the teams that it has handed over.
    fn update_teams(&mut self, pass: &mut Pass<'_>, changed: &BTreeSet<Arc<str>>) -> Vec<UnitId> {
        let of_servers = self.servers.values().flat_map(|server| &server.teams);
        let buckets = self.bindings.ids().flat_map(|id| self.bindings.buckets(id));
        let named = of_servers.chain(buckets.flat_map(|bucket| &bucket.teams));
        let all_count = self.servers.values().any(|server| server.all_teams);
        let mut updated = Vec::new();
        for team in self.teams.update(pass.catalog, named, all_count, changed, pass.narrow_only) {
            pass.output.set_team(&team, self.teams.json(&team));
            updated.push(UnitId::Team(team));
        }
        if pass.narrow_only {
            self.waiting.extend(updated.iter().cloned());
        }
        updated
    }

    fn update_server(&mut self, pass: &mut Pass<'_>, id: &ServerId) {
        let catalog = pass.catalog;
        let mut rules = own_rules(catalog, id);
        self.teams.record(id, rules.as_ref().ok());
        let mut earlier = None;
        if pass.narrow_only {
            earlier = self.servers.get(id).and_then(|server| serde_json::from_str(server.json.get()).ok());
            rules = rules.and_then(|new| self.narrowest(earlier.as_ref(), &new));
            self.waiting.insert(UnitId::Server(id.clone()));
        }
        let rules = rules.and_then(with_json);

        let need = match &rules {
            Ok((_, json)) => Some(Ok(json.get().len())),
            Err(cause) => cause.limit().map(Err),
        };
        match need {
            Some(need) => self.rules_bytes.insert(id.clone(), need),
            None => self.rules_bytes.remove(id),
        };
        pass.servers.extend(self.update_quota(catalog, id).into_iter().filter(|other| other != id));

        let object = catalog.get(&Key::of_server(id));
        let closure = match object {
            Some(object) if object.is_terminating() => Some(Closure::BeingDeleted),
            Some(object) if !object.is_sound() => Some(Closure::Error),
            _ => self.quota.closure(id),
        };
        match (closure, rules) {
            (Some(cause), _) => self.close(pass, id, closed(catalog, id, cause)),
            (None, Ok((rules, json))) => self.put(pass, id, rules, json),
            // A filter may let the requests to an undeclared Service pass, so a server that is gone has to wait too.
            (None, Err(_)) if object.is_some() || earlier.is_some() => {
                self.close(pass, id, closed(catalog, id, Closure::PendingChange));
            }
            (None, Err(_)) => self.remove(pass, id),
        }
        if pass.narrow_only {
            self.close_services_in_doubt(pass, id, earlier);
        }
    }

    fn narrowest(&self, earlier: Option<&Rules>, new: &Rules) -> Result<Rules, Closed> {
        let both = narrowest::rules(earlier.ok_or(Closed::Absent)?, new)?;
        narrowest::holding_back_holders(both, &self.holders_in_doubt)
    }

    /// Returns the servers that are now past a limit, or back within it.
    fn update_quota(&mut self, catalog: &Catalog, id: &ServerId) -> Vec<ServerId> {
        let need = self.rules_bytes.get(id).map(|rules| quota::need(*rules, catalog.sessions(id)));
        self.quota.update(id, need)
    }

    fn put(&mut self, pass: &mut Pass<'_>, id: &ServerId, rules: Rules, json: Arc<RawValue>) {
        let before = self.servers.get(id);
        let has_its_sessions =
            before.is_some_and(|before| !before.is_closed && before.session_keys == rules.session_keys);
        if rules.closed.is_none() && !has_its_sessions {
            pass.buckets.insert(id.clone(), all_buckets(pass.catalog.sessions(id)));
        }
        // The output may share the earlier JSON, which would otherwise be in memory twice.
        let json = match before {
            Some(before) if before.json.get() == json.get() => before.json.clone(),
            _ => json,
        };
        let server = ServerInForce {
            json: json.clone(),
            is_closed: rules.closed.is_some(),
            session_keys: rules.session_keys,
            services: rules.services.clone(),
            teams: rules.teams.clone(),
            all_teams: rules.all_teams,
        };
        self.servers.insert(id.clone(), server);
        pass.output.set_server(id, rules, json);
    }

    fn close(&mut self, pass: &mut Pass<'_>, id: &ServerId, rules: Rules) {
        // No Service has any other name, and a filter would refuse the whole policy for it.
        let is_well_named = id.as_str().len() <= MAX_ID_LENGTH && id.as_str().parse::<ServerId>().is_ok();
        match with_json(rules) {
            Ok((rules, json)) if is_well_named => self.put(pass, id, rules, json),
            _ => self.remove(pass, id),
        }
    }

    fn remove(&mut self, pass: &mut Pass<'_>, id: &ServerId) {
        if self.servers.remove(id).is_some() {
            pass.output.remove_server(id);
        }
    }

    /// While a change waits, a Service that only one version of a server lists gets a closed server of its own name.
    fn close_services_in_doubt(&mut self, pass: &mut Pass<'_>, id: &ServerId, earlier: Option<Rules>) {
        let kept = self.servers.get(id).map(|server| server.services.clone()).unwrap_or_default();
        let declared = closed(pass.catalog, id, Closure::PendingChange);
        for name in earlier.into_iter().chain([declared]).flat_map(|rules| rules.services) {
            let service = ServerId::new(id.namespace(), &name);
            if !kept.contains(&name) && !self.servers.contains_key(&service) {
                self.close(
                    pass,
                    &service,
                    Rules { closed: Some(Closure::PendingChange), ..Rules::default() },
                );
                self.waiting.insert(UnitId::Server(service));
            }
        }
    }

    fn update_sessions(&mut self, pass: &mut Pass<'_>, id: ServerId, mut touched: BTreeSet<usize>) {
        if pass.narrow_only {
            self.waiting.insert(UnitId::Server(id.clone()));
        }
        let Some(server) = self.servers.get(&id).filter(|server| !server.is_closed) else { return };
        let mut sessions = pass.catalog.sessions(&id);
        let narrowed;
        if pass.narrow_only {
            narrowed = sessions.map(|new| narrowest::sessions(&pass.output.sessions(&id), new));
            sessions = narrowed.as_ref();
            touched = all_buckets(sessions);
        }
        let all = sessions.map_or(&[][..], Sessions::buckets);
        let mut buckets = Vec::new();
        for at in touched {
            let Some(bucket) = all.get(at) else { break };
            buckets.push((at, if server.session_keys { bucket.into() } else { without_keys(bucket) }));
        }
        pass.output.set_sessions(&id, all.len(), buckets);
    }
}

fn with_json(rules: Rules) -> Result<(Rules, Arc<RawValue>), Closed> {
    let json = to_raw_value(&rules).map_err(|_| Closed::Absent)?;
    Ok((rules, json.into()))
}

fn all_buckets(sessions: Option<&Sessions>) -> BTreeSet<usize> {
    (0..sessions.map_or(0, |sessions| sessions.buckets().len())).collect()
}

/// A server that takes no keys is not given their hashes.
fn without_keys(bucket: &[Session]) -> Cow<'_, [Session]> {
    if bucket.iter().all(|session| session.key_hash().is_none()) {
        return bucket.into();
    }
    bucket.iter().map(|session| session.clone().with_key(None)).collect()
}
