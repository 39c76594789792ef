//! Renders `MCPTeam` objects, and records in a server's rules which of them count there.

use std::collections::BTreeSet;

use toolgate_policy::rules::Rules;
use toolgate_policy::teams::{Standing, Team, Teams, UNREAD};

use crate::catalog::Catalog;
use crate::object::Key;
use crate::types::{Kind, Member, TeamRole, non_empty};

/// `None` if there is no such team. One with an error has members that nobody knows, since a deny may name it.
/// The members of one that is being deleted count only for denies.
pub fn team(catalog: &Catalog, id: &str) -> Option<Team> {
    let object = catalog.get(&Key::new(Kind::Team, "", id))?;
    let Some(spec) = object.spec.as_team().filter(|_| object.can_be_understood()) else {
        return Some(Team { unreadable: true, ..Team::default() });
    };
    let standing = |member: &Member| match member.role {
        _ if object.is_terminating() => Standing::Unknown,
        TeamRole::Owner => Standing::Owner,
        TeamRole::Member => Standing::Member,
    };
    Some(Team {
        issuer: non_empty(&spec.issuer).map(str::to_owned),
        members: spec.members.iter().map(|one| (one.human_id.as_str().into(), standing(one))).collect(),
        // With no member to mark, only this keeps the team from the keys of its sessions.
        unreadable: object.is_terminating() && spec.members.is_empty(),
    })
}

/// Every team, as a filter would hold it.
pub fn all(catalog: &Catalog) -> Teams {
    let mut teams = Teams::default();
    for object in catalog.all(Kind::Team, None) {
        teams.set(&object.key.name, team(catalog, &object.key.name));
    }
    teams
}

/// Only teams that exist are recorded, so that a call to a server which uses none looks for no members.
pub(super) fn with_those_named(catalog: &Catalog, rules: Rules) -> Rules {
    if catalog.all(Kind::Team, None).next().is_none() {
        return rules;
    }
    Rules { teams: that_count(catalog, rules.named_teams()), all_teams: rules.may_read_teams(), ..rules }
}

/// The teams whose members count where these are named. Sorted.
pub(super) fn that_count<'a>(catalog: &Catalog, named: impl Iterator<Item = &'a str>) -> Vec<String> {
    let mut named: BTreeSet<_> = named.collect();
    if !named.is_empty() {
        named.insert(UNREAD);
    }
    named.into_iter().filter(|id| catalog.has_team(id)).map(str::to_owned).collect()
}
