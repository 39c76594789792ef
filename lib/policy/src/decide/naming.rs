//! Which sessions, permits and forbids name a caller.

use crate::index::{distinct, fold_address};
use crate::rules::{Forbid, Permit, Principal};
use crate::{Caller, Claim, Membership, Millis, Server, Session, Subject};

/// How to treat a fact that the caller's token does not give in full.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Match {
    /// Only what the token is known to say counts.
    Certain,
    /// An unknown fact matches whatever is asked of it.
    Possible,
}

impl Match {
    fn assumes(self, caller: &Caller, claim: Claim) -> bool {
        self == Self::Possible && caller.is_unknown(claim)
    }
}

pub(super) fn session<'a>(
    server: &'a Server,
    caller: &Caller,
    name: &str,
    how: Match,
) -> Option<&'a Session> {
    // A session whose subject cannot be read counts as revoked, and may be anyone's.
    let is_unreadable =
        |session: &Session| session.revoked && server.subject_of(session) == Subject::default();
    server.sessions.get(name).filter(|session| is_for(server, session, caller, how) || is_unreadable(session))
}

/// All the caller's sessions, live or not. They are found only on a server with consent by link.
pub(super) fn sessions<'a>(server: &'a Server, caller: &'a Caller) -> impl Iterator<Item = &'a Session> {
    let or_unset = |id: &'a Option<String>| id.as_deref().into_iter().chain([""]);
    let ids = or_unset(&caller.human)
        .flat_map(move |human| or_unset(&caller.agent).map(move |agent| (human, agent)));
    ids.flat_map(|(human, agent)| server.sessions.of(human, agent))
        .filter(|session| is_for(server, session, caller, Match::Certain))
}

fn is_for(server: &Server, session: &Session, caller: &Caller, how: Match) -> bool {
    let subject = server.subject_of(session);
    let agrees = |wanted: &str, id: &Option<String>| wanted.is_empty() || id.as_deref() == Some(wanted);
    // A key finds its own session even after its person has left the session's team.
    let is_in_team =
        subject.team.is_empty() || caller.by_key || caller.teams.iter().any(|team| team.id == subject.team);
    subject != Subject::default()
        && (agrees(subject.human, &caller.human) || how.assumes(caller, Claim::Human))
        && (agrees(subject.agent, &caller.agent) || how.assumes(caller, Claim::Agent))
        && (is_in_team || how.assumes(caller, Claim::Teams))
}

/// A permit that only possibly names the caller never allows anything, so of those only the ones that could
/// restrict are returned.
pub(super) fn permits<'a>(server: &'a Server, caller: &Caller, how: Match) -> Vec<&'a Permit> {
    let rules = server.rules();
    let names = |principal: &Principal| matches(principal, caller, caller.acting_teams(), server, how);
    // On another team's server, a token that is scoped to a team gets the permits for that team and those for
    // everyone. It does not get the permits that name its holder personally, or through a group or a role.
    let is_other_team = matches!((&caller.token_team, &rules.team), (Some(only), Some(team)) if only != team);
    let holds = |principal: &Principal, permit: &Permit| {
        let is_personal = principal.teams.is_empty() && *principal != Principal::default();
        names(principal) && !(is_other_team && is_personal && !permit.is_broken())
    };
    let is_holder = |permit: &Permit| {
        rules.bindings.holders_of(permit).is_some_and(|set| match how {
            Match::Certain => set.holders_for(caller).any(|holder| holds(holder, permit)),
            Match::Possible => set.holders().any(|holder| holds(holder, permit)),
        })
    };
    let mut positions = match how {
        Match::Certain => server.permits.candidates(caller),
        Match::Possible => server.restricting_permits.clone(),
    };
    if how == Match::Certain && !server.permits_of_holders.is_empty() {
        positions.extend(&server.permits_of_holders);
        positions = distinct(positions);
    }
    let mut permits: Vec<_> = positions.iter().filter_map(|at| rules.permits.get(*at)).collect();
    if let Some(set) = &rules.bindings.all_servers {
        let place = rules.place_of_all_servers();
        let at = positions.partition_point(|at| *at < place).min(permits.len());
        match how {
            Match::Certain => drop(permits.splice(at..at, set.permits_for(caller))),
            // A role raises no tool's trust, so it restricts only by taking the place of the default.
            Match::Possible if rules.default_allow => drop(permits.splice(at..at, set.permits())),
            Match::Possible => {}
        }
    }
    permits.retain(|permit| {
        (permit.to.iter().any(|to| holds(to, permit)) || is_holder(permit))
            && permit.among.as_ref().is_none_or(|among| among.iter().any(names))
    });
    permits
}

/// The forbids that may name the caller. All of the caller's teams count, so that scoping a token to one team
/// cannot avoid a forbid on another.
pub(super) fn forbids<'a, 'c>(
    server: &'a Server,
    readings: impl Iterator<Item = &'c Caller>,
    now: Millis,
) -> Vec<&'a Forbid> {
    let all = &server.rules().forbids;
    let mut positions = Vec::new();
    for caller in readings {
        // The index cannot look up an unknown fact.
        let candidates = if caller.unknown.is_empty() {
            server.forbids.candidates(caller)
        } else {
            (0..all.len()).collect()
        };
        let names =
            |forbid: &Forbid| matches(&forbid.to, caller, caller.teams.iter(), server, Match::Possible);
        positions.extend(candidates.into_iter().filter(|at| all.get(*at).is_some_and(names)));
    }
    let named = distinct(positions).into_iter().filter_map(|at| all.get(at));
    named.filter(|forbid| forbid.expires.is_none_or(|end| now < end)).collect()
}

fn matches<'a>(
    principal: &Principal,
    caller: &Caller,
    teams: impl Iterator<Item = &'a Membership> + Clone,
    server: &Server,
    how: Match,
) -> bool {
    let agrees = |wanted: &Option<Box<str>>, id: &Option<String>| {
        wanted.is_none() || wanted.as_deref() == id.as_deref()
    };
    let has_all =
        |wanted: &[Box<str>], held: &[String]| wanted.iter().all(|one| held.iter().any(|has| **has == **one));
    let is_the_servers = |team: &&Membership| Some(&team.id) == server.rules().team.as_ref();
    let has_team_role =
        |role: &str| teams.clone().filter(is_the_servers).any(|team| team.role.as_deref() == Some(role));
    let has_teams = principal.teams.iter().all(|wanted| teams.clone().any(|team| *team.id == **wanted))
        && principal.team_role.as_deref().is_none_or(has_team_role);
    let assumes = |claim| how.assumes(caller, claim);
    let is_same_address = || {
        let ids = principal.human.as_deref().zip(caller.human.as_deref());
        how == Match::Possible && ids.is_some_and(|(wanted, id)| fold_address(wanted) == fold_address(id))
    };
    // By typing an agent's name, people get only what was given to them for that agent.
    let is_only_typed = caller.agent_is_typed && principal.agent.is_some() && principal.human.is_none();
    (agrees(&principal.human, &caller.human) || is_same_address() || assumes(Claim::Human))
        && (agrees(&principal.agent, &caller.agent) && !is_only_typed || assumes(Claim::Agent))
        && (has_teams || assumes(Claim::Teams))
        && (has_all(&principal.groups, &caller.groups) || assumes(Claim::Groups))
        && (has_all(&principal.roles, &caller.roles) || assumes(Claim::Roles))
}
