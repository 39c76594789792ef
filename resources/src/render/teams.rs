//! Renders `MCPTeam` objects, and records in a server's rules which of them count there.

use std::collections::BTreeSet;

use toolgate_policy::rules::Rules;
use toolgate_policy::teams::{Standing, Team, Teams};

use crate::catalog::Catalog;
use crate::object::{Key, Spec};
use crate::types::{Kind, Member, TeamRole, set};

/// `None` if there is no such team. One with an error has members that nobody knows, since a deny may name it.
pub fn team(catalog: &Catalog, id: &str) -> Option<Team> {
    let object = catalog.get(&Key::new(Kind::Team, "", id))?;
    let (Spec::Team(spec), true) = (&object.spec, object.is_sound()) else {
        return Some(Team { unreadable: true, ..Team::default() });
    };
    let standing =
        |member: &Member| if member.role == TeamRole::Owner { Standing::Owner } else { Standing::Member };
    Some(Team {
        issuer: set(&spec.issuer).map(str::to_owned),
        members: spec
            .members
            .iter()
            .map(|member| (member.human_id.as_str().into(), standing(member)))
            .collect(),
        unreadable: false,
    })
}

/// Every team, as a filter would hold it.
pub fn all(catalog: &Catalog) -> Teams {
    let mut teams = Teams::default();
    catalog.teams().for_each(|(id, _)| teams.set(id, team(catalog, id)));
    teams
}

/// Only teams that exist are recorded, so that a server which uses none stays readable for older filters.
pub(super) fn with_those_named(catalog: &Catalog, rules: Rules) -> Rules {
    if catalog.teams().next().is_none() {
        return rules;
    }
    let named: BTreeSet<_> = rules.named_teams().collect();
    let teams = named.into_iter().filter(|id| catalog.team(id).is_some()).map(str::to_owned).collect();
    Rules { teams, all_teams: rules.may_read_teams(), ..rules }
}
