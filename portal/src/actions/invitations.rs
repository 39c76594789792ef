//! Invitations. They are kept in the team's own object, so that accepting one and using it up are a single write.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use toolgate_policy::Sha256;
use toolgate_resources::types::{Invitation, MAX_PENDING, TeamRole, TeamSpec, Time};
use toolgate_service::random;

use super::members::{admit, already_a_member};
use super::servers::is_of_the_issuer;
use super::spent_invitations::{self, is_for};
use super::teams::{self, Team, edit, require_owner};
use crate::context::Actor;
use crate::failure::{Failure, Fallible};
use crate::person::is_id;

const PREFIX: &str = "tgi_";
const LIFETIME: i64 = 7 * 24 * 60 * 60_000;

#[derive(Deserialize, JsonSchema)]
pub struct NewInvitation {
    pub id: String,
    /// The person who may accept. Give this or email.
    #[serde(rename = "humanID")]
    pub human_id: Option<String>,
    /// The address that the identity provider has verified for the person who may accept.
    pub email: Option<String>,
    /// Default: member.
    #[serde(default)]
    pub role: TeamRole,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Created {
    /// It is never shown again.
    pub token: String,
    /// The page on which the person can accept. The portal sends no mail.
    pub url: String,
    pub expires_at: String,
}

#[derive(Deserialize, JsonSchema)]
pub struct Token {
    pub token: String,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Received {
    #[serde(rename = "teamID")]
    pub team_id: String,
    pub team_name: String,
    pub role: TeamRole,
    pub invited_by: String,
    pub expires_at: String,
}

#[derive(Deserialize, JsonSchema)]
pub struct WhichInvitation {
    pub id: String,
    /// The invitation's ID, as the team lists it.
    invitation: String,
}

pub async fn create(actor: Actor, new: NewInvitation) -> Fallible<Created> {
    let token = random::secret(&format!("{PREFIX}{}.", new.id))?;
    let now = toolgate_service::now();
    let invitation = Invitation {
        token_hash: Sha256::of(&token).hex(),
        human_id: new.human_id,
        email: new.email.map(|address| address.to_ascii_lowercase()),
        role: new.role,
        invited_by: actor.person.id.clone(),
        expires_at: Time::at(now + LIFETIME),
    };
    let changed = edit(&actor, &new.id, "invitation.create", |team| {
        let expires_at = spent_invitations::end_for_a_new_one(team, invitation.expires_at);
        require_owner(team, &actor)?;
        match (&invitation.human_id, &invitation.email) {
            (Some(human), None) if team.role_of(human).is_some() => return Err(already_a_member()),
            (Some(human), None) if is_id(human) => {}
            (None, Some(address)) if is_id(address) && address.contains('@') => {}
            _ => {
                return Err(Failure::invalid(
                    "Give either a person's ID or an e-mail address, of up to 256 visible characters.",
                ));
            }
        }
        // A new invitation takes the place of an earlier one for the same person.
        team.invitations.retain(|old| {
            now < old.expires_at.millis()
                && (&old.human_id, &old.email) != (&invitation.human_id, &invitation.email)
        });
        if team.invitations.len() >= MAX_PENDING {
            return Err(Failure::too_many(format!("A team has at most {MAX_PENDING} open invitations.")));
        }
        team.invitations.push(Invitation { expires_at, ..invitation.clone() });
        Ok(())
    });
    let team = changed.await?;
    let stored = team.invitations.iter().find(|stored| stored.token_hash == invitation.token_hash);
    let expires_at = stored.unwrap_or(&invitation).expires_at.0.to_string();
    let url = format!("{}/invitations/{token}", actor.portal.settings.origin);
    Ok(Created { token, url, expires_at })
}

pub async fn withdraw(actor: Actor, which: WhichInvitation) -> Fallible<()> {
    let changed = edit(&actor, &which.id, "invitation.withdraw", |team| {
        require_owner(team, &actor)?;
        let removed = team.invitations.extract_if(.., |one| one.token_hash == which.invitation).next();
        removed.map(drop).ok_or_else(|| Failure::not_found("invitation"))
    });
    changed.await.map(drop)
}

fn unknown() -> Failure {
    Failure::new(
        404,
        "invitation_not_found",
        "There is no such invitation. It may have been used, withdrawn or replaced.",
    )
}

/// A made-up token must not tell a private team from a missing one.
fn hiding_the_team(failure: Failure) -> Failure {
    if failure.status == 404 { unknown() } else { failure }
}

impl Token {
    fn team(&self) -> &str {
        self.token.strip_prefix(PREFIX).and_then(|rest| rest.rsplit_once('.')).unwrap_or_default().0
    }

    /// Takes the invitation out of the team, if it is this person's to use.
    fn take(&self, team: &mut TeamSpec, actor: &Actor) -> Fallible<Invitation> {
        let hash = Sha256::of(&self.token).hex();
        let invitation =
            team.invitations.extract_if(.., |one| one.token_hash == hash).next().ok_or_else(unknown)?;
        if !is_for(&invitation, &actor.person) || !is_of_the_issuer(team, actor) {
            return Err(Failure::new(
                403,
                "wrong_person",
                "This invitation is for someone else, or for an e-mail address that is not verified as yours.",
            ));
        }
        if spent_invitations::includes(team, &invitation, &actor.person.id) {
            return Err(unknown());
        }
        if invitation.expires_at.millis() <= toolgate_service::now() {
            return Err(Failure::new(
                410,
                "invitation_expired",
                "This invitation has expired. Ask for a new one.",
            ));
        }
        Ok(invitation)
    }
}

pub async fn get(actor: Actor, token: Token) -> Fallible<Received> {
    let (.., mut team) = teams::stored(&actor, token.team()).await.map_err(hiding_the_team)?;
    let Invitation { role, invited_by, expires_at, .. } = token.take(&mut team, &actor)?;
    let Team { id, name, .. } = Team::summary(token.team(), &team, &actor);
    Ok(Received { team_id: id, team_name: name, role, invited_by, expires_at: expires_at.0.to_string() })
}

pub async fn accept(actor: Actor, token: Token) -> Fallible<Team> {
    let changed = edit(&actor, token.team(), "invitation.accept", |team| {
        let role = token.take(team, &actor)?.role;
        admit(team, &actor.person.id, role)
    });
    Ok(Team::whole(token.team(), &changed.await.map_err(hiding_the_team)?, &actor))
}

pub async fn decline(actor: Actor, token: Token) -> Fallible<()> {
    let changed = edit(&actor, token.team(), "invitation.decline", |team| token.take(team, &actor).map(drop));
    changed.await.map(drop).map_err(hiding_the_team)
}
