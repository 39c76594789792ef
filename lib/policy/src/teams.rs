//! The members of `MCPTeam` objects, which count as a token's `teams` claim would.
//!
//! A team is delivered as one shard of its own, so a change of its members sends a filter that team alone.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub use crate::permit::UNREAD_TEAM as UNREAD;
use crate::rules::Rules;
use crate::{Caller, Claim, Membership, is_default, quick_hash};

/// Whether the portal has generated this ID. Such a team exists only as its `MCPTeam`.
pub fn is_generated(id: &str) -> bool {
    id.strip_prefix("team-")
        .is_some_and(|rest| rest.len() == 16 && rest.bytes().all(|byte| byte.is_ascii_hexdigit()))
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

impl Team {
    fn has_only_unknown_members(&self) -> bool {
        !self.members.is_empty() && self.members.values().all(|standing| *standing == Standing::Unknown)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Standing {
    Owner,
    Member,
    /// The membership has changed while policy-sync may only narrow the policy, or the team is being deleted.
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

fn counts(rules: &Rules, team: &str) -> bool {
    rules.all_teams || rules.has_team(team)
}

impl Teams {
    /// Adds or replaces a team. `None` removes it.
    pub fn set(&mut self, id: &str, team: Option<Team>) {
        let id: Arc<str> = id.into();
        for human in self.by_id.remove(&id).into_iter().flat_map(|old| old.members.into_keys()) {
            self.by_member.remove(&(quick_hash(&human), id.clone()));
        }
        self.unreadable.remove(&id);
        let Some(team) = team else { return };
        self.by_member.extend(team.members.keys().map(|human| (quick_hash(human), id.clone())));
        if team.unreadable {
            self.unreadable.insert(id.clone());
        }
        self.by_id.insert(id, team);
    }

    /// The caller with its memberships in the teams that these rules name. `None` if that changes nothing.
    /// `issuer` is the one that vouches for the caller's human ID.
    pub fn extend(&self, rules: &Rules, caller: &Caller, issuer: Option<&str>) -> Option<Caller> {
        let keeps = |team: &Membership| !caller.by_key || self.key_keeps(&team.id, caller.human.as_deref());
        if caller.teams.iter().all(keeps) {
            return self.with_memberships(rules, caller, issuer);
        }
        let mut caller = caller.clone();
        caller.teams.retain(keeps);
        self.with_memberships(rules, &caller, issuer).or(Some(caller))
    }

    /// Whether a key still has the team that its session names. It has an `MCPTeam` only while its person does.
    fn key_keeps(&self, team: &str, human: Option<&str>) -> bool {
        match (self.by_id.get(team), human) {
            (None, _) => !is_generated(team) && !self.by_id.contains_key(UNREAD),
            (Some(team), None) => !team.unreadable && !team.has_only_unknown_members(),
            (Some(team), Some(human)) => {
                matches!(team.members.get(human), Some(Standing::Owner | Standing::Member))
            }
        }
    }

    fn with_memberships(&self, rules: &Rules, caller: &Caller, issuer: Option<&str>) -> Option<Caller> {
        if rules.teams.is_empty() && !rules.all_teams && !rules.bindings.has_teams() {
            return None;
        }
        let mut is_in_doubt =
            caller.is_unknown(Claim::Human) || self.unreadable.iter().any(|id| counts(rules, id));
        let mut added = Vec::new();
        let listed = caller.human.iter().flat_map(|human| self.of(human));
        let listed =
            listed.map(|entry| (entry, entry.1.issuer.is_none() || entry.1.issuer.as_deref() == issuer));
        // A team of one of the server's further issuers lists its members without that issuer before their IDs.
        let qualified = rules.auth.oauth().and_then(|oauth| oauth.unqualify(caller.human.as_deref()?));
        let listed_plainly = qualified.into_iter().flat_map(|(issuer, human)| {
            self.of(human).map(move |entry| (entry, entry.1.issuer.as_deref() == Some(issuer)))
        });
        for ((id, team, standing), is_vouched_for) in listed.chain(listed_plainly) {
            let role = match standing {
                _ if !counts(rules, id) => continue,
                Standing::Owner if is_vouched_for => "owner",
                Standing::Member if is_vouched_for => "member",
                _ => {
                    // A team with no issuer may mean this person. That is enough for a deny, and not for a permit.
                    is_in_doubt |= standing == Standing::Unknown || team.issuer.is_none();
                    continue;
                }
            };
            added.push(Membership { id: id.to_owned(), role: Some(role.to_owned()) });
        }
        added.retain(|membership| !caller.teams.contains(membership));
        // A caller's first team is the one that the server and the audit see.
        added.sort_by_key(|membership| Some(&membership.id) != rules.team.as_ref());
        let doubt = (is_in_doubt && !caller.is_unknown(Claim::Teams)).then_some(Claim::Teams);
        if added.is_empty() && doubt.is_none() {
            return None;
        }
        let mut caller = Caller { added_teams: added.len(), ..caller.clone() };
        caller.teams.append(&mut added);
        caller.unknown.extend(doubt);
        Some(caller)
    }

    /// A copy with just the teams that count under these rules, and that `keep` accepts.
    pub fn only_those_of(&self, rules: &Rules, keep: impl Fn(&str) -> bool) -> Self {
        let mut copy = Self::default();
        for (id, team) in self.by_id.iter().filter(|(id, _)| counts(rules, id) && keep(id)) {
            copy.set(id, Some(team.clone()));
        }
        copy
    }

    pub fn get(&self, id: &str) -> Option<&Team> {
        self.by_id.get(id)
    }

    /// The teams that list this person.
    fn of<'a>(&'a self, human: &'a str) -> impl Iterator<Item = (&'a str, &'a Team, Standing)> {
        let wanted = quick_hash(human);
        let listed =
            self.by_member.range((wanted, self.first.clone())..).take_while(move |(at, _)| *at == wanted);
        listed.filter_map(move |(_, id)| {
            let team = self.by_id.get(id)?;
            Some((&**id, team, *team.members.get(human)?))
        })
    }
}
