//! The members of `MCPTeam` objects, which count as a token's `teams` claim would.
//!
//! A team is delivered like a server with one shard, under an ID that no server can have. So a change of its
//! members sends a filter that team alone.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::BuildHasher;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::rules::Rules;
use crate::{Caller, Claim, Membership, ServerId, is_default};

/// It sorts after every namespace, so teams follow the servers in a delivered policy.
const NAMESPACE: &str = "~team";

/// The ID under which a team is delivered.
pub fn delivery_id(team: &str) -> ServerId {
    ServerId::new(NAMESPACE, team)
}

pub fn is_team(id: &ServerId) -> bool {
    id.as_str().starts_with('~')
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Team {
    /// If set, members count only on this issuer's tokens.
    #[serde(skip_serializing_if = "is_default")]
    pub issuer: Option<String>,
    /// By human ID.
    pub members: BTreeMap<Box<str>, Standing>,
    /// The team has an error, or is too large to deliver, so anyone may be a member.
    #[serde(skip_serializing_if = "is_default")]
    pub unreadable: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Standing {
    Owner,
    Member,
    /// The membership has changed while policy-sync may only narrow the policy.
    Unknown,
}

#[derive(Clone, Debug, Default)]
pub struct Teams {
    by_id: BTreeMap<Arc<str>, Team>,
    /// Pairs of the hash of a human ID, and a team of that person.
    by_member: BTreeSet<(u64, Arc<str>)>,
    unreadable: BTreeSet<Arc<str>>,
    /// The empty ID, with which every range of `by_member` starts.
    first: Arc<str>,
}

fn hash(human: &str) -> u64 {
    foldhash::quality::FixedState::default().hash_one(human)
}

fn counts(rules: &Rules, team: &str) -> bool {
    rules.all_teams || rules.teams.binary_search_by(|named| (**named).cmp(team)).is_ok()
}

impl Teams {
    /// Adds or replaces a team. `None` removes it.
    pub fn set(&mut self, id: &str, team: Option<Team>) {
        let id: Arc<str> = id.into();
        for human in self.by_id.remove(&id).into_iter().flat_map(|old| old.members.into_keys()) {
            self.by_member.remove(&(hash(&human), id.clone()));
        }
        self.unreadable.remove(&id);
        let Some(team) = team else { return };
        self.by_member.extend(team.members.keys().map(|human| (hash(human), id.clone())));
        self.unreadable.extend(team.unreadable.then(|| id.clone()));
        self.by_id.insert(id, team);
    }

    /// The caller with its memberships in the teams that these rules name. `None` if that changes nothing.
    /// `issuer` is the one that vouches for the caller's human ID.
    pub fn extend(&self, rules: &Rules, caller: &Caller, issuer: Option<&str>) -> Option<Caller> {
        if rules.teams.is_empty() && !rules.all_teams {
            return None;
        }
        let mut is_in_doubt =
            caller.is_unknown(Claim::Human) || self.unreadable.iter().any(|id| counts(rules, id));
        let mut added = Vec::new();
        for (id, team, standing) in caller.human.iter().flat_map(|human| self.of(human)) {
            let is_vouched_for = team.issuer.is_none() || team.issuer.as_deref() == issuer;
            let role = match standing {
                _ if !counts(rules, id) => continue,
                Standing::Owner if is_vouched_for => "owner",
                Standing::Member if is_vouched_for => "member",
                _ => {
                    is_in_doubt |= standing == Standing::Unknown;
                    continue;
                }
            };
            added.push(Membership { id: id.to_owned(), role: Some(role.to_owned()) });
        }
        added.retain(|membership| !caller.teams.contains(membership));
        // A caller's first team is the one that the server and the audit see.
        added.sort_by_key(|membership| Some(&membership.id) != rules.team.as_ref());
        let doubt = (is_in_doubt && !caller.is_unknown(Claim::Teams)).then_some(Claim::Teams);
        (!added.is_empty() || doubt.is_some()).then(|| {
            let mut caller = Caller { added_teams: added.len(), ..caller.clone() };
            caller.teams.append(&mut added);
            caller.unknown.extend(doubt);
            caller
        })
    }

    /// A copy with just the teams that count under these rules, and that `keep` accepts.
    pub fn only_those_of(&self, rules: &Rules, keep: impl Fn(&str) -> bool) -> Self {
        let mut copy = Self::default();
        self.by_id
            .iter()
            .filter(|(id, _)| counts(rules, id) && keep(id))
            .for_each(|(id, team)| copy.set(id, Some(team.clone())));
        copy
    }

    pub fn get(&self, id: &str) -> Option<&Team> {
        self.by_id.get(id)
    }

    /// The teams that list this person.
    fn of<'a>(&'a self, human: &'a str) -> impl Iterator<Item = (&'a str, &'a Team, Standing)> {
        let wanted = hash(human);
        let listed =
            self.by_member.range((wanted, self.first.clone())..).take_while(move |(at, _)| *at == wanted);
        listed.filter_map(move |(_, id)| {
            let team = self.by_id.get(id)?;
            Some((&**id, team, *team.members.get(human)?))
        })
    }
}
