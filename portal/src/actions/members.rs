//! A team's members, and requests to become one.

use schemars::JsonSchema;
use serde::Deserialize;
use toolgate_resources::types::{
    JoinRequest, MAX_MEMBERS, MAX_PENDING, Member, TeamRole, TeamSpec, TeamVisibility, Time,
};

use super::servers::{is_of_the_issuer, role_in};
use super::teams::{Team, WhichTeam, edit, require_owner, require_visible};
use crate::context::Actor;
use crate::failure::{Failure, Fallible};
use crate::person::is_id;

/// How long a request to join keeps its place once the list is full.
const REQUEST_LIFETIME: i64 = 30 * 24 * 60 * 60_000;

#[derive(Deserialize, JsonSchema)]
pub struct NewMember {
    pub id: String,
    #[serde(rename = "humanID")]
    human_id: String,
    /// Default: member.
    #[serde(default)]
    role: TeamRole,
}

#[derive(Deserialize, JsonSchema)]
pub struct NewRole {
    pub id: String,
    human: String,
    role: TeamRole,
}

#[derive(Deserialize, JsonSchema)]
pub struct WhichMember {
    pub id: String,
    pub human: String,
}

#[derive(Deserialize, JsonSchema)]
pub struct JoinDecision {
    pub id: String,
    human: String,
    decision: Decision,
}

#[derive(Clone, Copy, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum Decision {
    Approve,
    Reject,
}

pub fn already_a_member() -> Failure {
    Failure::new(409, "already_member", "That person is a member already.")
}

pub fn admit(team: &mut TeamSpec, human: &str, role: TeamRole) -> Fallible<()> {
    if !is_id(human) {
        return Err(Failure::invalid(
            "A person's ID has from 1 to 256 visible characters, and no space at an end.",
        ));
    }
    if team.role_of(human).is_some() {
        return Err(already_a_member());
    }
    if team.members.len() >= MAX_MEMBERS {
        return Err(Failure::too_many(format!("A team has at most {MAX_MEMBERS} members.")));
    }
    team.members.push(Member { human_id: human.to_owned(), role });
    Ok(())
}

pub async fn add(actor: Actor, new: NewMember) -> Fallible<Team> {
    let changed = edit(&actor, &new.id, "member.add", |team| {
        require_visible(team, &actor)?;
        if !actor.person.is_admin {
            return Err(Failure::forbidden("Only admins add a member outright. Owners send an invitation."));
        }
        admit(team, &new.human_id, new.role)
    });
    Ok(Team::whole(&new.id, &changed.await?, &actor))
}

pub async fn set_role(actor: Actor, new: NewRole) -> Fallible<Team> {
    let changed = edit(&actor, &new.id, "member.set_role", |team| {
        require_owner(team, &actor)?;
        let member = team.members.iter_mut().find(|member| member.human_id == new.human);
        member.ok_or_else(|| Failure::not_found("member"))?.role = new.role;
        Ok(())
    });
    Ok(Team::whole(&new.id, &changed.await?, &actor))
}

pub async fn remove(actor: Actor, which: WhichMember) -> Fallible<()> {
    let changed = edit(&actor, &which.id, "member.remove", |team| {
        if which.human != actor.person.id || role_in(team, &actor).is_none() {
            require_owner(team, &actor)?;
        }
        let removed = team.members.extract_if(.., |member| member.human_id == which.human).next();
        removed.map(drop).ok_or_else(|| Failure::not_found("member"))
    });
    changed.await.map(drop)
}

pub async fn ask_to_join(actor: Actor, WhichTeam { id }: WhichTeam) -> Fallible<Team> {
    let changed = edit(&actor, &id, "join_request.create", |team| {
        require_visible(team, &actor)?;
        let human = &actor.person.id;
        let now = toolgate_service::now();
        if role_in(team, &actor).is_some() {
            return Err(already_a_member());
        }
        if team.visibility != TeamVisibility::Public || !is_of_the_issuer(team, &actor) {
            return Err(Failure::forbidden("This team is not open to you."));
        }
        if team.join_requests.iter().any(|request| request.human_id == *human) {
            return Ok(());
        }
        if team.join_requests.len() >= MAX_PENDING {
            team.join_requests.retain(|request| now < request.requested_at.millis() + REQUEST_LIFETIME);
        }
        if team.join_requests.len() >= MAX_PENDING {
            return Err(Failure::too_many(
                "This team has too many requests waiting. Ask one of its owners to invite you.",
            ));
        }
        team.join_requests.push(JoinRequest { human_id: human.clone(), requested_at: Time::at(now) });
        Ok(())
    });
    Ok(Team::whole(&id, &changed.await?, &actor))
}

pub async fn answer(actor: Actor, answer: JoinDecision) -> Fallible<Team> {
    let action = match answer.decision {
        Decision::Approve => "join_request.approve",
        Decision::Reject => "join_request.reject",
    };
    let changed = edit(&actor, &answer.id, action, |team| {
        require_owner(team, &actor)?;
        let request = team.join_requests.extract_if(.., |request| request.human_id == answer.human).next();
        request.ok_or_else(|| Failure::not_found("request to join"))?;
        match answer.decision {
            Decision::Approve => admit(team, &answer.human, TeamRole::Member),
            Decision::Reject => Ok(()),
        }
    });
    Ok(Team::whole(&answer.id, &changed.await?, &actor))
}
