//! What one audience sees of one version of the policy.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, OnceLock};

use toolgate_policy::auth::KeySetId;
use toolgate_policy::closure::Closure;
use toolgate_policy::format::{Feature, SHARED_BINDINGS};
use toolgate_policy::sync::{Hash, Scope};
use toolgate_policy::unit::UnitId;

use super::plan::Plan;
use super::snapshot::{Policy, RenderedUnit, Size};
use super::stand_in::{self, Sent, StandIn};

const TOO_MANY_COPIES: Feature = Feature {
    level: SHARED_BINDINGS,
    name: "cluster bindings without a copy for each server, and those copies pass the limit on a namespace or on the policy",
};

/// What a filter can read.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Format {
    pub level: u32,
    /// It needs a copy of the cluster's bindings in the rules of each server.
    pub copies: bool,
}

#[derive(Default)]
pub struct View {
    pub version: u64,
    pub root: Hash,
    pub key_sets: BTreeSet<KeySetId>,
    /// The servers in the scope that these filters are too old to read.
    pub unreadable: BTreeMap<UnitId, Feature>,
    /// The first answer for a filter that governs one server. It is kept only if it is small.
    pub first_plan: OnceLock<Arc<Plan>>,
    format: Format,
    /// The sets of bindings that reach its servers, and the teams that they all name.
    shared: BTreeSet<UnitId>,
    stand_ins: BTreeMap<UnitId, (StandIn, Size)>,
}

impl View {
    pub fn of(policy: &Policy, scope: &Scope, format: Format) -> Self {
        let mut view = Self { version: policy.version, format, ..Self::default() };
        let mut open = Vec::new();
        for (id, server) in policy.within(scope, None).filter(|(_, server)| !server.is_closed) {
            match server.newest_feature.filter(|feature| feature.level > format.level) {
                Some(feature) => {
                    view.unreadable.insert(id.clone(), feature);
                    view.close(policy, id, server, Closure::FilterTooOld);
                }
                None => open.push((id, server)),
            }
        }
        if format.copies {
            view.copy_bindings(policy, &mut open);
        }
        view.add_what_they_need(policy, &open);
        view.root = view.all(policy, scope, None).fold(0, |root, (_, sent)| root ^ sent.sum());
        view
    }

    /// Takes the servers that then no longer fit out of `open`.
    fn copy_bindings(&mut self, policy: &Policy, open: &mut Vec<(&UnitId, &RenderedUnit)>) {
        let too_large = stand_in::too_large_with_copies(policy, open);
        open.retain(|(id, server)| {
            let size = match id.server().and_then(|id| too_large.get(id)) {
                Some(cause) => Err(*cause),
                None if !stand_in::needs_copies(policy, server) => return true,
                None => StandIn::WithCopies.size(policy, id, server).ok_or(Closure::Error),
            };
            match size {
                Ok(size) => drop(self.stand_ins.insert((*id).clone(), (StandIn::WithCopies, size))),
                Err(cause) if self.knows_closed_servers() => self.close(policy, id, server, cause),
                Err(_) => drop(self.unreadable.insert((*id).clone(), TOO_MANY_COPIES)),
            }
            size.is_ok()
        });
    }

    fn close(&mut self, policy: &Policy, id: &UnitId, server: &RenderedUnit, cause: Closure) {
        let closed = StandIn::Closed(cause);
        if self.knows_closed_servers()
            && let Some(size) = closed.size(policy, id, server)
        {
            self.stand_ins.insert(id.clone(), (closed, size));
        }
    }

    fn knows_closed_servers(&self) -> bool {
        self.format.level >= SHARED_BINDINGS
    }

    fn add_what_they_need(&mut self, policy: &Policy, open: &[(&UnitId, &RenderedUnit)]) {
        let mut sets = BTreeSet::new();
        for (_, server) in open {
            self.shared.extend(server.teams.iter().cloned());
            self.key_sets.extend(server.key_sources.iter().map(|(id, _)| id));
            sets.extend(server.sets.iter().map(|set| (set, server.default_allow)));
        }
        if open.iter().any(|(_, server)| server.all_teams) {
            self.shared.extend(policy.teams().cloned());
        }
        for (id, default_allow) in sets {
            let Some(set) = policy.bindings.get(id, default_allow) else { continue };
            self.shared.extend(set.teams().iter().map(|team| UnitId::Team(team.as_str().into())));
            if !self.format.copies {
                self.shared.insert(UnitId::Bindings(id.clone()));
            }
        }
    }

    /// The server, team or set of bindings, if these filters are to have it.
    pub fn get<'a>(&self, policy: &'a Policy, scope: &Scope, id: &UnitId) -> Option<Sent<'a>> {
        let is_wanted = match id {
            UnitId::Server(id) => scope.includes(id),
            UnitId::Bindings(_) | UnitId::Team(_) => self.shared.contains(id),
            UnitId::Unknown(_) => false,
        };
        self.as_sent(id, policy.units.get(id).filter(|_| is_wanted)?)
    }

    /// All that these filters are to have, in order, from `first` on.
    pub fn all<'a>(
        &'a self,
        policy: &'a Policy,
        scope: &'a Scope,
        first: Option<&'a UnitId>,
    ) -> impl Iterator<Item = (&'a UnitId, Sent<'a>)> {
        let shared = self.shared.iter().filter(move |id| Some(*id) >= first);
        let shared = shared.filter_map(|id| Some((id, &**policy.units.get(id)?)));
        let all = policy.within(scope, first).chain(shared);
        all.filter_map(|(id, unit)| Some((id, self.as_sent(id, unit)?)))
    }

    /// Whether these filters may have had something that the policy no longer has.
    pub fn may_have_had(&self, scope: &Scope, id: &UnitId) -> bool {
        match id {
            UnitId::Server(id) => scope.includes(id),
            UnitId::Bindings(_) => !self.format.copies,
            UnitId::Team(_) => true,
            UnitId::Unknown(_) => false,
        }
    }

    fn as_sent<'a>(&self, id: &UnitId, unit: &'a RenderedUnit) -> Option<Sent<'a>> {
        let stand_in = self.stand_ins.get(id).copied();
        let is_readable =
            if unit.is_closed { self.knows_closed_servers() } else { !self.unreadable.contains_key(id) };
        (is_readable || stand_in.is_some()).then_some(Sent { unit, stand_in })
    }
}
