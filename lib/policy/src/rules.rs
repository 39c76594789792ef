//! One server's rendered rules. Grants, roles and deny lists all arrive as permits and forbids.
//!
//! Every type refuses unknown fields: a field that this build does not know may be a restriction.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::auth::Auth;
use crate::closure::Closure;
use crate::cluster_bindings::{ClusterBindings, Reaching, SetId};
use crate::condition::Condition;
use crate::glob::glob_matches;
pub use crate::permit::{Cover, Origin, Permit, Principal, Rule};
use crate::{Claim, ItemKind, Millis, Per, Sha256, SideEffect, Trust, Visibility, is_default};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Rules {
    /// A closed server has nothing else but its `services`.
    #[serde(skip_serializing_if = "is_default")]
    pub closed: Option<Closure>,
    #[serde(skip_serializing_if = "is_default")]
    pub team: Option<String>,
    #[serde(skip_serializing_if = "is_default")]
    pub version: Option<String>,
    /// Other Services of the server's namespace that lead to it. Sorted, each once.
    #[serde(skip_serializing_if = "is_default")]
    pub services: Vec<String>,
    /// The only values of `Origin` that are accepted, in lower case. `None` accepts any.
    #[serde(skip_serializing_if = "is_default")]
    pub origins: Option<Vec<String>>,
    pub auth: Auth,
    /// Judge and audit, but forward.
    #[serde(skip_serializing_if = "is_default")]
    pub observe: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub default_allow: bool,
    /// Judge `tools/call` alone, and filter no list.
    #[serde(skip_serializing_if = "is_default")]
    pub calls_only: bool,
    /// Send 403s with HTTP status 200.
    #[serde(skip_serializing_if = "is_default")]
    pub deny_as_jsonrpc: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub allowed_methods: Vec<String>,
    #[serde(skip_serializing_if = "is_default")]
    pub session_required: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub session_lifetime: Option<Millis>,
    /// A caller's session is found by its subject, and only the use of an item needs one.
    #[serde(skip_serializing_if = "is_default")]
    pub consent_by_link: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub session_keys: bool,
    /// The `MCPTeam` objects whose members count here, beside those that `bindings` name. Sorted.
    #[serde(skip_serializing_if = "is_default")]
    pub teams: Vec<String>,
    /// A condition may ask about any team, so the members of every `MCPTeam` count.
    #[serde(skip_serializing_if = "is_default")]
    pub all_teams: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub limits: Vec<Limit>,
    /// The digests of the tools that are pinned, by name.
    #[serde(skip_serializing_if = "is_default")]
    pub digests: BTreeMap<String, Sha256>,
    #[serde(skip_serializing_if = "is_default")]
    pub exposure: Exposure,
    #[serde(skip_serializing_if = "is_default")]
    pub tools: BTreeMap<String, Tool>,
    #[serde(skip_serializing_if = "is_default")]
    pub prompts: BTreeMap<String, Exposure>,
    /// By URI, or by prefix with a trailing `*`.
    #[serde(skip_serializing_if = "is_default")]
    pub resources: BTreeMap<String, Exposure>,
    /// The server's own. [`Self::with_bindings_copied`] adds those of `bindings`.
    #[serde(skip_serializing_if = "is_default")]
    pub permits: Vec<Permit>,
    #[serde(skip_serializing_if = "is_default")]
    pub forbids: Vec<Forbid>,
    /// The cluster's bindings that reach the server. They are delivered apart from it.
    #[serde(skip)]
    pub bindings: Reaching,
}

impl Rules {
    /// Every condition in the permits and forbids.
    pub fn conditions(&self) -> impl Iterator<Item = &Condition> {
        let covers =
            self.permits.iter().flat_map(|permit| [&permit.tools, &permit.prompts, &permit.resources]);
        let of_rules = covers.flatten().flat_map(|cover| cover.only.iter().flatten()).map(|rule| &rule.when);
        let of_permits = self.permits.iter().map(|permit| &permit.when);
        let of_forbids = self.forbids.iter().map(|forbid| &forbid.when);
        of_rules.chain(of_permits).chain(of_forbids).filter_map(Option::as_deref)
    }

    /// The IDs of the server's team, and of those that its permits and forbids ask for. Some may be repeated.
    pub fn named_teams(&self) -> impl Iterator<Item = &str> {
        let of_permits = self.permits.iter().flat_map(Permit::principals);
        let principals = of_permits.chain(self.forbids.iter().map(|forbid| &forbid.to));
        let own = principals.flat_map(|principal| &principal.teams).map(|team| &**team);
        own.chain(self.team.as_deref()).chain(self.bindings.named_teams())
    }

    /// Whether this is an `MCPTeam` that the rules name.
    pub fn has_team(&self, id: &str) -> bool {
        self.teams.binary_search_by(|named| (**named).cmp(id)).is_ok() || self.bindings.has_team(id)
    }

    /// Points the rules to the sets of these bindings that reach them.
    pub fn follow(&mut self, bindings: &ClusterBindings) {
        self.bindings = bindings.reaching(&self.permits, self.default_allow);
    }

    /// The sets that would reach this server, whether or not they exist.
    pub fn binding_sets(&self) -> BTreeSet<SetId> {
        let roles = self.permits.iter().filter_map(Permit::cluster_role);
        roles.map(|role| SetId::Holders(role.into())).chain([SetId::AllServers]).collect()
    }

    /// Where among the server's own permits those of `allServers` belong. Only the permits that stand for a binding
    /// with an error come after them.
    pub(crate) fn place_of_all_servers(&self) -> usize {
        let is_of_a_binding = |permit: &&Permit| {
            permit.is_broken()
                && permit.origin.role.is_none()
                && permit.origin.name.split_once('/').is_some_and(|(kind, _)| kind.ends_with("RoleBinding"))
        };
        self.permits.len() - self.permits.iter().rev().take_while(is_of_a_binding).count()
    }

    /// Rules that decide alike, and point to no set: they have a copy of all that the cluster's bindings give here.
    pub fn with_bindings_copied(&self) -> Self {
        let mut rules = self.clone();
        let reaching = std::mem::take(&mut rules.bindings);
        for permit in &mut rules.permits {
            if let Some(set) = reaching.holders_of(permit) {
                let all: BTreeSet<_> = permit.to.iter().chain(set.holders()).collect();
                permit.to = all.into_iter().cloned().collect();
            }
            permit.cluster_holders = false;
        }
        let at = self.place_of_all_servers();
        rules.permits.splice(at..at, reaching.all_servers.iter().flat_map(|set| set.permits().cloned()));
        let teams: BTreeSet<_> =
            self.teams.iter().chain(reaching.sets().flat_map(|set| set.teams())).collect();
        rules.teams = teams.into_iter().cloned().collect();
        rules
    }

    /// Whether some condition could read the caller's teams.
    pub fn may_read_teams(&self) -> bool {
        self.conditions().any(|condition| condition.reads(Claim::Teams))
    }
}

/// At most `calls` tool calls in each period of `every`, counted for each `per` apart.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Limit {
    pub per: Per,
    pub every: Millis,
    /// The tools whose calls count together, in which `*` is a wildcard. Sorted. If there are none, all count.
    #[serde(default, skip_serializing_if = "is_default")]
    pub tools: Vec<String>,
    pub calls: u32,
}

impl Limit {
    pub fn counts(&self, tool: &str) -> bool {
        self.tools.is_empty() || self.tools.iter().any(|pattern| glob_matches(pattern, tool))
    }

    /// Orders limits, and keeps only the lowest of those that count the same calls, since they share a counter.
    pub fn strictest(limits: impl IntoIterator<Item = Self>) -> Vec<Self> {
        let mut limits = Vec::from_iter(limits);
        limits.sort_unstable();
        limits.dedup_by(|a, b| (a.per, a.every, &a.tools) == (b.per, b.every, &b.tools));
        limits
    }
}

/// An item's visibility and owner, with the server's already filled in where it has none.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Exposure {
    #[serde(skip_serializing_if = "is_default")]
    pub visibility: Option<Visibility>,
    #[serde(skip_serializing_if = "is_default")]
    pub owner: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tool {
    pub effect: SideEffect,
    #[serde(default, skip_serializing_if = "is_default")]
    pub trust: Trust,
    #[serde(default, skip_serializing_if = "is_default")]
    pub risk: Option<Trust>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub scopes: Vec<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub exposure: Exposure,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Forbid {
    pub origin: Origin,
    pub to: Principal,
    pub kind: ItemKind,
    /// Hides the items in lists and leaves their use alone.
    #[serde(default, skip_serializing_if = "is_default")]
    pub list_only: bool,
    /// The items that are forbidden, in which `*` is a wildcard. `None` forbids every item of the kind.
    #[serde(default, skip_serializing_if = "is_default")]
    pub only: Option<Box<[Box<str>]>>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub expires: Option<Millis>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub when: Option<Arc<Condition>>,
}
