//! Who is calling, as the filter verified it.

use serde::{Deserialize, Serialize};

use crate::Fact;
use crate::levels::vocabulary;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Caller {
    pub human: Option<String>,
    pub agent: Option<String>,
    /// Every team the caller belongs to, the primary one first.
    pub teams: Vec<Membership>,
    /// The one team a scoped token acts in.
    pub token_team: Option<String>,
    pub groups: Vec<String>,
    pub roles: Vec<String>,
    pub scopes: Vec<String>,
    /// The token's payload, as JSON.
    pub claims: Fact<String>,
    /// The facts that the token does not give in full. The fields above then hold only what could be read.
    pub unknown: Vec<Claim>,
    /// Which of `groups` and `roles` the token has no claim for. That is not the same as an empty list.
    pub missing: Vec<Claim>,
    /// The names of the claims that the issuer says it left out of the token.
    pub withheld_claims: Vec<String>,
    /// The caller presented a key, and not a token with claims.
    pub by_key: bool,
    /// A person typed the agent's name, and nothing has verified it.
    pub agent_is_typed: bool,
    /// How many of the last entries of `teams` come from `MCPTeam` objects.
    pub added_teams: usize,
}

vocabulary! {
    /// A fact about the caller that comes from a token.
    Claim {
        Human = "human", Agent = "agent", Teams = "teams", Groups = "groups", Roles = "roles", Scopes = "scopes"
    }
}

impl Claim {
    /// The facts that are unknown, and not empty, if the caller comes without them.
    pub const LISTS: [Self; 2] = [Self::Groups, Self::Roles];

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|claim| claim.as_str() == name)
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Membership {
    pub id: String,
    pub role: Option<String>,
}

impl Membership {
    pub fn of(id: impl Into<String>) -> Self {
        Self { id: id.into(), role: None }
    }
}

impl Caller {
    pub fn is_identified(&self) -> bool {
        self.human.is_some() || self.agent.is_some() || !self.teams.is_empty()
    }

    pub fn is_unknown(&self, claim: Claim) -> bool {
        self.unknown.contains(&claim)
    }

    /// Whether the caller is known to have some groups, or some roles.
    pub fn has_any(&self, list: Claim) -> bool {
        list == Claim::Groups && !self.groups.is_empty() || list == Claim::Roles && !self.roles.is_empty()
    }

    /// Whether the token leaves anything about the caller in doubt.
    pub fn has_unknowns(&self) -> bool {
        !self.unknown.is_empty() || !self.withheld_claims.is_empty()
    }

    /// The memberships that count for this call. A token that is scoped to a team keeps only that membership.
    pub fn acting_teams(&self) -> impl Iterator<Item = &Membership> + Clone {
        self.teams.iter().filter(|team| self.token_team.as_ref().is_none_or(|only| *only == team.id))
    }

    pub fn acts_in(&self, team: &str) -> bool {
        self.acting_teams().any(|membership| membership.id == team)
    }

    /// The team ID that the server and the audit see.
    pub fn team(&self) -> Option<&str> {
        self.acting_teams().next().map(|membership| membership.id.as_str())
    }
}
