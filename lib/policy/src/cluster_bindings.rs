//! What `ClusterPlatformRoleBinding` objects give. It is the same on every server, so it is rendered, delivered and
//! held once, and each server's rules point to the sets that reach it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::index::Index;
use crate::permit::{Permit, Principal, UNREAD_TEAM};
use crate::{Caller, Claim, is_default};

/// The bindings are delivered in sets, and a filter is sent the sets that reach its servers.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum SetId {
    /// The permits of every entry with `allServers`.
    AllServers,
    /// Who holds this role. It reaches the servers to which a policy attaches the role.
    Holders(Box<str>),
}

/// One shard of a set.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Bucket {
    /// For [`SetId::AllServers`]. A broken one counts only on the servers that allow by default.
    #[serde(skip_serializing_if = "is_default")]
    pub permits: Vec<Arc<Permit>>,
    /// For [`SetId::Holders`].
    #[serde(skip_serializing_if = "is_default")]
    pub holders: Vec<Arc<Principal>>,
    /// Teams that the set names, and that are `MCPTeam` objects.
    #[serde(skip_serializing_if = "is_default")]
    pub teams: Vec<String>,
}

/// A set in the form that the evaluator reads. It has either permits or holders.
#[derive(Debug, Default, PartialEq)]
pub struct Set {
    /// In the order of their bindings' names.
    permits: Vec<Arc<Permit>>,
    holders: Vec<Arc<Principal>>,
    index: Index,
    /// The facts about a caller that its principals ask for.
    facts: Vec<Claim>,
    named_teams: BTreeSet<Box<str>>,
    /// The `MCPTeam` objects whose members count wherever the set reaches.
    teams: BTreeSet<String>,
    has_broken_permits: bool,
}

impl Set {
    fn new(buckets: &[Bucket], is_wanted: impl Fn(&Permit) -> bool) -> Self {
        let permits = buckets.iter().flat_map(|bucket| &bucket.permits);
        let mut permits: Vec<_> = permits.filter(|permit| is_wanted(permit)).cloned().collect();
        // The permits of one binding share a bucket, and this sort keeps their order.
        permits.sort_by(|a, b| a.origin.name.cmp(&b.origin.name));
        let holders: Vec<_> = buckets.iter().flat_map(|bucket| &bucket.holders).cloned().collect();
        let entries = || {
            let of_holders = holders.iter().map(|holder| std::slice::from_ref(&**holder));
            permits.iter().map(|permit| &*permit.to).chain(of_holders)
        };
        let is_asked_for = |claim: &Claim| entries().flatten().any(|principal| principal.asks_for(*claim));
        let named_teams: BTreeSet<_> =
            entries().flatten().flat_map(|principal| &principal.teams).cloned().collect();
        let teams = buckets.iter().flat_map(|bucket| &bucket.teams);
        let is_named =
            |team: &str| named_teams.contains(team) || team == UNREAD_TEAM && !named_teams.is_empty();
        // A holder who is in doubt has left the set, but a server may still hold that holder's team back.
        let teams = teams.filter(|team| permits.is_empty() || is_named(team));
        Self {
            index: Index::new(entries()),
            facts: Claim::ALL.iter().copied().filter(is_asked_for).collect(),
            teams: teams.cloned().collect(),
            has_broken_permits: permits.iter().any(|permit| permit.is_broken()),
            named_teams,
            permits,
            holders,
        }
    }

    pub fn teams(&self) -> &BTreeSet<String> {
        &self.teams
    }

    pub fn permits(&self) -> impl Iterator<Item = &Permit> {
        self.permits.iter().map(Arc::as_ref)
    }

    pub fn holders(&self) -> impl Iterator<Item = &Principal> {
        self.holders.iter().map(Arc::as_ref)
    }

    /// The permits that may name a caller of whom everything is known.
    pub(crate) fn permits_for(&self, caller: &Caller) -> impl Iterator<Item = &Permit> + use<'_> {
        self.index.candidates(caller).into_iter().filter_map(|at| self.permits.get(at)).map(Arc::as_ref)
    }

    /// The holders that may match a caller of whom everything is known.
    pub(crate) fn holders_for(&self, caller: &Caller) -> impl Iterator<Item = &Principal> + use<'_> {
        self.index.candidates(caller).into_iter().filter_map(|at| self.holders.get(at)).map(Arc::as_ref)
    }

    pub(crate) fn asks_for(&self, claim: Claim) -> bool {
        self.facts.contains(&claim)
    }
}

/// Every set that a filter, or policy-sync, has.
#[derive(Clone, Debug, Default)]
pub struct ClusterBindings {
    buckets: BTreeMap<SetId, Arc<[Bucket]>>,
    holders: BTreeMap<Box<str>, Arc<Set>>,
    where_denied_by_default: Option<Arc<Set>>,
    where_allowed_by_default: Option<Arc<Set>>,
}

impl ClusterBindings {
    pub fn ids(&self) -> impl Iterator<Item = &SetId> {
        self.buckets.keys()
    }

    pub fn buckets(&self, id: &SetId) -> &[Bucket] {
        self.buckets.get(id).map_or(&[], |buckets| buckets)
    }

    /// Adds or replaces a set. With no buckets, it is removed.
    pub fn set(&mut self, id: SetId, buckets: Vec<Bucket>) {
        match &id {
            SetId::AllServers => {
                let unless_empty = |set: Set| (!set.permits.is_empty()).then(|| Arc::new(set));
                self.where_denied_by_default = unless_empty(Set::new(&buckets, |permit| !permit.is_broken()));
                self.where_allowed_by_default = unless_empty(Set::new(&buckets, |_| true));
            }
            SetId::Holders(role) if buckets.is_empty() => drop(self.holders.remove(role)),
            SetId::Holders(role) => {
                self.holders.insert(role.clone(), Arc::new(Set::new(&buckets, |_| false)));
            }
        }
        if buckets.is_empty() {
            self.buckets.remove(&id);
        } else {
            self.buckets.insert(id, buckets.into());
        }
    }

    /// A set as it is on a server with this default. `None` if it has nothing there.
    pub fn get(&self, id: &SetId, default_allow: bool) -> Option<&Arc<Set>> {
        match id {
            SetId::AllServers if default_allow => self.where_allowed_by_default.as_ref(),
            SetId::AllServers => self.where_denied_by_default.as_ref(),
            SetId::Holders(role) => self.holders.get(role),
        }
    }

    /// The sets that reach a server with these permits of its own.
    pub(crate) fn reaching(&self, permits: &[Permit], default_allow: bool) -> Reaching {
        let roles = permits.iter().filter_map(Permit::cluster_role);
        let holders = roles.filter_map(|role| self.holders.get_key_value(role));
        Reaching {
            all_servers: self.get(&SetId::AllServers, default_allow).cloned(),
            holders: holders.map(|(role, set)| (role.clone(), set.clone())).collect(),
        }
    }
}

/// The sets that reach one server.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Reaching {
    pub(crate) all_servers: Option<Arc<Set>>,
    holders: BTreeMap<Box<str>, Arc<Set>>,
}

impl Reaching {
    pub(crate) fn sets(&self) -> impl Iterator<Item = &Set> {
        self.all_servers.iter().chain(self.holders.values()).map(Arc::as_ref)
    }

    /// Those for whom a permit is, beside its own `to`.
    pub(crate) fn holders_of(&self, permit: &Permit) -> Option<&Set> {
        self.holders.get(permit.cluster_role()?).map(Arc::as_ref)
    }

    pub(crate) fn named_teams(&self) -> impl Iterator<Item = &str> {
        self.sets().flat_map(|set| &set.named_teams).map(|team| &**team)
    }

    pub(crate) fn has_teams(&self) -> bool {
        self.sets().any(|set| !set.teams.is_empty())
    }

    pub(crate) fn has_team(&self, id: &str) -> bool {
        self.sets().any(|set| set.teams.contains(id))
    }

    pub(crate) fn has_broken_permits(&self) -> bool {
        self.sets().any(|set| set.has_broken_permits)
    }
}
