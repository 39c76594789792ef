//! Which sessions, permits and forbids name a caller.

use crate::rules::{Forbid, Permit, Principal};
use crate::{Caller, Membership, Millis, Server, Session, Subject};

pub(super) fn session<'a>(server: &'a Server, caller: &Caller, name: &str) -> Option<&'a Session> {
    let session = server.sessions.get(name)?;
    let subject = server.subject_of(session);
    let agrees = |wanted: &str, id: &Option<String>| wanted.is_empty() || id.as_deref() == Some(wanted);
    let named = subject != Subject::default()
        && agrees(subject.human, &caller.human)
        && agrees(subject.agent, &caller.agent)
        && (subject.team.is_empty() || caller.teams.iter().any(|team| team.id == subject.team));
    named.then_some(session)
}

pub(super) fn permits<'a>(server: &'a Server, caller: &Caller) -> Vec<&'a Permit> {
    let rules = server.rules();
    let names = |principal: &Principal| matches(principal, caller, caller.acting_teams(), server);
    // On another team's server, a token that is scoped to a team gets the permits for that team and those for
    // everyone. It does not get the permits that name its holder personally, or through a group or a role.
    let is_other_team = matches!((&caller.token_team, &rules.team), (Some(only), Some(team)) if only != team);
    let holds = |principal: &Principal| {
        names(principal)
            && (!is_other_team || !principal.teams.is_empty() || *principal == Principal::default())
    };
    let candidates = server.permits.candidates(caller).into_iter().filter_map(|at| rules.permits.get(at));
    candidates
        .filter(|permit| {
            permit.to.iter().any(holds) && permit.among.as_ref().is_none_or(|among| among.iter().any(names))
        })
        .collect()
}

/// The forbids that name the caller. All of the caller's teams count, so that scoping a token to one team
/// cannot avoid a forbid on another.
pub(super) fn forbids<'a>(server: &'a Server, caller: &Caller, now: Millis) -> Vec<&'a Forbid> {
    let candidates =
        server.forbids.candidates(caller).into_iter().filter_map(|at| server.rules().forbids.get(at));
    candidates
        .filter(|forbid| forbid.expires.is_none_or(|end| now < end))
        .filter(|forbid| matches(&forbid.to, caller, caller.teams.iter(), server))
        .collect()
}

fn matches<'a>(
    principal: &Principal,
    caller: &Caller,
    teams: impl Iterator<Item = &'a Membership> + Clone,
    server: &Server,
) -> bool {
    let agrees = |wanted: &Option<Box<str>>, id: &Option<String>| {
        wanted.is_none() || wanted.as_deref() == id.as_deref()
    };
    let has_all =
        |wanted: &[Box<str>], held: &[String]| wanted.iter().all(|one| held.iter().any(|has| **has == **one));
    let has_team_role = |role: &str| {
        teams
            .clone()
            .any(|team| Some(&team.id) == server.rules().team.as_ref() && team.role.as_deref() == Some(role))
    };
    agrees(&principal.human, &caller.human)
        && agrees(&principal.agent, &caller.agent)
        && principal.teams.iter().all(|wanted| teams.clone().any(|team| *team.id == **wanted))
        && has_all(&principal.groups, &caller.groups)
        && has_all(&principal.roles, &caller.roles)
        && principal.team_role.as_deref().is_none_or(has_team_role)
}
