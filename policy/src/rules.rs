//! One server's rendered rules. Grants, roles and deny lists all arrive as permits and forbids.
//!
//! Every type refuses unknown fields: a field that this build does not know may be a restriction.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::auth::Auth;
use crate::condition::Condition;
use crate::glob::glob_matches;
use crate::{Claim, Effects, ItemKind, Millis, Per, Sha256, SideEffect, Trust, Visibility, is_default};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Rules {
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
    /// The `MCPTeam` objects whose members count here. Sorted.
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
    #[serde(skip_serializing_if = "is_default")]
    pub permits: Vec<Permit>,
    #[serde(skip_serializing_if = "is_default")]
    pub forbids: Vec<Forbid>,
}

impl Rules {
    /// Every condition in the permits and forbids.
    pub fn conditions(&self) -> impl Iterator<Item = &Condition> {
        let covers =
            self.permits.iter().flat_map(|permit| [&permit.tools, &permit.prompts, &permit.resources]);
        let of_rules = covers.flatten().flat_map(|cover| cover.only.iter().flatten()).map(|rule| &rule.when);
        let of_permits = self.permits.iter().map(|permit| &permit.when);
        of_rules
            .chain(of_permits)
            .chain(self.forbids.iter().map(|forbid| &forbid.when))
            .filter_map(Option::as_deref)
    }

    /// The IDs of the server's team, and of those that its permits and forbids ask for. Some may be repeated.
    pub fn named_teams(&self) -> impl Iterator<Item = &str> {
        let of_permits =
            self.permits.iter().flat_map(|permit| permit.to.iter().chain(permit.among.iter().flatten()));
        let principals = of_permits.chain(self.forbids.iter().map(|forbid| &forbid.to));
        principals.flat_map(|principal| &principal.teams).map(|team| &**team).chain(self.team.as_deref())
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

/// The object that a permit or forbid was rendered from.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Origin {
    /// A grant's name, or `KIND/NAME` for any other object.
    pub name: Box<str>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub role: Option<Box<str>>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub version: Option<Box<str>>,
}

/// Callers for whom everything that is set holds. With nothing set, that is everyone identified.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Principal {
    #[serde(skip_serializing_if = "is_default")]
    pub human: Option<Box<str>>,
    #[serde(skip_serializing_if = "is_default")]
    pub agent: Option<Box<str>>,
    #[serde(skip_serializing_if = "is_default")]
    pub teams: Box<[Box<str>]>,
    #[serde(skip_serializing_if = "is_default")]
    pub groups: Box<[Box<str>]>,
    #[serde(skip_serializing_if = "is_default")]
    pub roles: Box<[Box<str>]>,
    /// The caller's role in the server's team.
    #[serde(skip_serializing_if = "is_default")]
    pub team_role: Option<Box<str>>,
}

impl Principal {
    /// Whether matching it depends on this fact about the caller.
    pub fn asks_for(&self, claim: Claim) -> bool {
        match claim {
            Claim::Human => self.human.is_some(),
            Claim::Agent => self.agent.is_some(),
            Claim::Teams => !self.teams.is_empty() || self.team_role.is_some(),
            Claim::Groups => !self.groups.is_empty(),
            Claim::Roles => !self.roles.is_empty(),
            Claim::Scopes => false,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Permit {
    pub origin: Origin,
    /// The caller must match at least one of these.
    pub to: Box<[Principal]>,
    /// Where present, the caller must be one of these as well.
    #[serde(default, skip_serializing_if = "is_default")]
    pub among: Option<Box<[Principal]>>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub disabled: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub expires: Option<Millis>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub when: Option<Arc<Condition>>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub max_trust: Trust,
    #[serde(default, skip_serializing_if = "is_default")]
    pub ignore_visibility: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub tools: Option<Cover>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub prompts: Option<Cover>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub resources: Option<Cover>,
}

impl Permit {
    pub fn is_live(&self, now: Millis) -> bool {
        !self.disabled && self.expires.is_none_or(|end| now < end)
    }

    /// Such a permit allows nothing. It stands for what an object with an error still restricts.
    pub fn is_broken(&self) -> bool {
        self.when.as_ref().is_some_and(|when| when.is_broken())
    }

    /// False for a grant that only denies, or that has an error. Such a one justifies no session.
    pub fn gives_something(&self) -> bool {
        let mut covers = [&self.tools, &self.prompts, &self.resources].into_iter().flatten();
        let denies_only = self.tools.as_ref().is_some_and(|cover| cover.effects == Effects::default())
            && self.origin.role.is_none();
        !denies_only
            && !self.is_broken()
            && covers.any(|cover| cover.only.as_ref().is_none_or(|rules| !rules.is_empty()))
    }

    pub fn cover(&self, kind: ItemKind) -> Option<&Cover> {
        match kind {
            ItemKind::Tool => self.tools.as_ref(),
            ItemKind::Prompt => self.prompts.as_ref(),
            ItemKind::Resource => self.resources.as_ref(),
        }
    }
}

/// What a permit gives on one kind of item.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Cover {
    /// The holder sees the items in lists and cannot use them.
    #[serde(default, skip_serializing_if = "is_default")]
    pub list_only: bool,
    /// Prompts and resources count as `read`.
    pub effects: Effects,
    /// The items that are covered, sorted by name. `None` covers every item.
    #[serde(default, skip_serializing_if = "is_default")]
    pub only: Option<Box<[Rule]>>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rule {
    pub name: Box<str>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub trust: Trust,
    #[serde(default, skip_serializing_if = "is_default")]
    pub when: Option<Arc<Condition>>,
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
