//! A permit, and whom and what it is for. It is a part of a server's [rules](crate::rules), or of the cluster's bindings.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::condition::Condition;
use crate::{Claim, Effects, ItemKind, Millis, Trust, is_default};

/// While `MCPTeam` objects cannot be read, an unreadable team of this ID stands for them all. No object can have it.
pub const UNREAD_TEAM: &str = "_unread";

/// The object that a permit or forbid was rendered from.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Origin {
    /// A grant's name, or `KIND/NAME` for any other object.
    pub name: Box<str>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub role: Option<Box<str>>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub version: Option<Box<str>>,
}

impl Origin {
    /// The object, as `KIND/NAME`.
    pub fn object(&self) -> String {
        let kind = if self.name.contains('/') { "" } else { "MCPAccessGrant/" };
        format!("{kind}{}", self.name)
    }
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
    pub(crate) fn asks_for(&self, claim: Claim) -> bool {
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

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Permit {
    pub origin: Origin,
    /// The caller must match at least one of these.
    pub to: Box<[Principal]>,
    /// Those to whom the cluster's bindings give the role of `origin` count as part of `to`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub cluster_holders: bool,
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
    /// The role whose holders by the cluster's bindings have this permit too.
    pub fn cluster_role(&self) -> Option<&str> {
        self.origin.role.as_deref().filter(|_| self.cluster_holders)
    }

    /// Every principal that the permit itself names.
    pub(crate) fn principals(&self) -> impl Iterator<Item = &Principal> + Clone {
        self.to.iter().chain(self.among.iter().flatten())
    }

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
