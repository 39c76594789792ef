//! Making, listing, changing and deleting teams.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use toolgate_resources::object::Key;
use toolgate_resources::types::{JoinRequest, Kind, Member, TeamRole, TeamSpec, TeamVisibility, non_empty};
use toolgate_resources::{digest, is_dns_name, yaml};
use toolgate_service::random;

use super::paging::{Page, Paging};
use super::servers::role_in;
use super::{denies, spent_invitations};
use crate::context::{Actor, until_no_conflict};
use crate::failure::{Failure, Fallible};
use crate::mirror::View;
use crate::objects::{is_editable, is_made_here, spec_of};
use crate::person::is_id;
use crate::quota;

const MAX_FOR_A_PERSON: usize = 50;

#[derive(Clone, Deserialize, JsonSchema)]
pub struct WhichTeam {
    pub id: String,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Team {
    pub id: String,
    pub name: String,
    pub description: String,
    pub visibility: TeamVisibility,
    /// Your role, if you are a member.
    pub role: Option<TeamRole>,
    pub member_count: usize,
    /// Whether you have asked to join.
    pub requested: bool,
    /// Changes whenever the name, description, visibility or namespaces do.
    pub version: String,
    /// For members and admins, in the answer about one team.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub members: Option<Vec<Member>>,
    /// As members.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub namespaces: Option<Vec<String>>,
    /// For owners and admins, in the answer about one team.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub invitations: Option<Vec<OpenInvitation>>,
    /// As invitations.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub join_requests: Option<Vec<JoinRequest>>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct OpenInvitation {
    /// The SHA-256 of its token.
    pub id: String,
    /// A human ID or an e-mail address.
    pub invitee: String,
    pub role: TeamRole,
    pub expires_at: String,
}

fn version(team: &TeamSpec) -> String {
    format!("{:016x}", digest(&(&team.display_name, &team.description, team.visibility, &team.namespaces)))
}

pub fn shown_name<'a>(id: &'a str, team: &'a TeamSpec) -> &'a str {
    non_empty(&team.display_name).unwrap_or(id)
}

fn is_inside(team: &TeamSpec, actor: &Actor) -> bool {
    actor.person.is_admin || role_in(team, actor).is_some()
}

/// The names that people see, by ID, of the teams whose members the person may see.
pub fn known_from_inside(actor: &Actor, view: &View<'_>) -> BTreeMap<String, String> {
    let inside = view.catalog.teams().filter(|(_, team)| is_inside(team, actor));
    inside.map(|(id, team)| (id.to_owned(), shown_name(id, team).to_owned())).collect()
}

fn may_manage(team: &TeamSpec, actor: &Actor) -> bool {
    actor.person.is_admin || role_in(team, actor) == Some(TeamRole::Owner)
}

pub fn require_visible(team: &TeamSpec, actor: &Actor) -> Fallible<()> {
    if team.visibility == TeamVisibility::Public || is_inside(team, actor) {
        Ok(())
    } else {
        Err(Failure::not_found("team"))
    }
}

pub fn require_owner(team: &TeamSpec, actor: &Actor) -> Fallible<()> {
    require_visible(team, actor)?;
    if may_manage(team, actor) {
        Ok(())
    } else {
        Err(Failure::forbidden("Only the team's owners, and admins, may do this."))
    }
}

impl Team {
    pub fn summary(id: &str, team: &TeamSpec, actor: &Actor) -> Self {
        Self {
            id: id.to_owned(),
            name: shown_name(id, team).to_owned(),
            description: team.description.clone().unwrap_or_default(),
            visibility: team.visibility,
            role: role_in(team, actor),
            member_count: team.members.len(),
            requested: team.join_requests.iter().any(|request| request.human_id == actor.person.id),
            version: version(team),
            members: None,
            namespaces: None,
            invitations: None,
            join_requests: None,
        }
    }

    pub fn whole(id: &str, team: &TeamSpec, actor: &Actor) -> Self {
        let is_inside = is_inside(team, actor);
        let may_manage = may_manage(team, actor);
        let open = team.invitations.iter().filter(|one| toolgate_service::now() < one.expires_at.millis());
        let open = open.map(|one| OpenInvitation {
            id: one.token_hash.clone(),
            invitee: one.human_id.clone().or(one.email.clone()).unwrap_or_default(),
            role: one.role,
            expires_at: one.expires_at.0.to_string(),
        });
        Self {
            members: is_inside.then(|| team.members.clone()),
            namespaces: is_inside.then(|| team.namespaces.clone()),
            invitations: may_manage.then(|| open.collect()),
            join_requests: may_manage.then(|| team.join_requests.clone()),
            ..Self::summary(id, team, actor)
        }
    }
}

pub async fn list(actor: Actor, paging: Paging) -> Fallible<Page<Team>> {
    let search = paging.search();
    actor.read(|view| {
        view.require_teams()?;
        let is_found = |(id, team): &(&str, &TeamSpec)| {
            let words = [Some(*id), non_empty(&team.display_name), non_empty(&team.description)];
            require_visible(team, &actor).is_ok() && search.finds(words.into_iter().flatten())
        };
        let mut all: Vec<_> = view.catalog.teams().filter(is_found).collect();
        all.sort_by_cached_key(|(id, team)| {
            (role_in(team, &actor).is_none(), shown_name(id, team).to_lowercase())
        });
        Ok(paging.page(all, |(id, team)| Team::summary(id, team, &actor)))
    })
}

pub async fn get(actor: Actor, WhichTeam { id }: WhichTeam) -> Fallible<Team> {
    actor.read(|view| {
        view.require_teams()?;
        let team = view.catalog.team(&id).ok_or_else(|| Failure::not_found("team"))?;
        require_visible(team, &actor)?;
        Ok(Team::whole(&id, team, &actor))
    })
}

#[derive(Deserialize, JsonSchema)]
pub struct NewTeam {
    /// The name that people see. The team's ID is generated.
    name: String,
    description: Option<String>,
    /// Default: private.
    #[serde(default)]
    visibility: TeamVisibility,
}

fn checked_name(text: &str) -> Fallible<String> {
    if !is_id(text.trim()) || text.chars().count() > 100 {
        return Err(Failure::invalid("A team's name has from 1 to 100 visible characters."));
    }
    Ok(text.trim().to_owned())
}

fn within_limit(actor: &Actor, more: usize, view: &View<'_>) -> Fallible<()> {
    view.require_teams()?;
    let made =
        view.catalog.teams().filter(|(_, team)| team.created_by.as_ref() == Some(&actor.person.id)).count();
    if made + more > MAX_FOR_A_PERSON {
        let message = format!("A person may make {MAX_FOR_A_PERSON} teams. Delete one first.");
        return Err(Failure::new(429, "too_many_teams", message));
    }
    Ok(())
}

pub async fn create(actor: Actor, new: NewTeam) -> Fallible<Team> {
    let team = TeamSpec {
        display_name: Some(checked_name(&new.name)?),
        description: new.description.filter(|text| !text.trim().is_empty()),
        visibility: new.visibility,
        members: vec![Member { human_id: actor.person.id.clone(), role: TeamRole::Owner }],
        issuer: actor.person.issuer.clone().filter(|_| !actor.portal.settings.flags.teams_for_any_issuer),
        created_by: Some(actor.person.id.clone()),
        ..TeamSpec::default()
    };
    quota::until_settled(|| store_new(&actor, &team)).await
}

async fn store_new(actor: &Actor, team: &TeamSpec) -> Fallible<Team> {
    // A chosen ID could be that of a team which grants or tokens already name.
    let id = format!("team-{}", random::name()?);
    let key = Key::new(Kind::Team, "", &id);
    let reservation = actor.read(|view| {
        let has_room_for = |more| within_limit(actor, more, view);
        actor.portal.reservations.reserve(&key, &actor.person.id, view, has_room_for)
    })?;
    actor.write("team.create", &key, None, Some(manifest(&id, team)?)).await?;
    drop(reservation);
    // Another replica may have made a team in the meantime.
    if let Err(failure) = actor.read(|view| within_limit(actor, 0, view).map_err(Failure::crowded_out)) {
        delete(actor.clone(), WhichTeam { id }).await?;
        return Err(failure);
    }
    Ok(Team::whole(&id, team, actor))
}

fn manifest(id: &str, team: &TeamSpec) -> Fallible<Value> {
    yaml::checked(yaml::object(Kind::Team, "", id, json!(team))).map_err(Failure::invalid)
}

#[derive(Deserialize, JsonSchema)]
pub struct TeamUpdate {
    pub id: String,
    name: Option<String>,
    description: Option<String>,
    visibility: Option<TeamVisibility>,
    /// Where the team's owners administer servers. Only admins set it.
    pub namespaces: Option<Vec<String>>,
    /// The version that you read. The change is refused if the team has another by now.
    version: Option<String>,
}

pub async fn update(actor: Actor, change: TeamUpdate) -> Fallible<Team> {
    let first_read = std::sync::OnceLock::new();
    let changed = edit(&actor, &change.id, "team.update", |team| {
        require_owner(team, &actor)?;
        let expected = first_read.get_or_init(|| change.version.clone().unwrap_or_else(|| version(team)));
        if *expected != version(team) {
            return Err(Failure::outdated());
        }
        if let Some(namespaces) = &change.namespaces
            && *namespaces != team.namespaces
        {
            if !actor.person.is_admin {
                return Err(Failure::forbidden("Only admins set a team's namespaces."));
            }
            if !namespaces.iter().all(|namespace| is_dns_name(namespace, 63)) {
                return Err(Failure::invalid("Each of namespaces must be the name of a namespace."));
            }
            team.namespaces = namespaces.clone();
        }
        if let Some(name) = &change.name {
            team.display_name = Some(checked_name(name)?);
        }
        team.description =
            change.description.clone().or(team.description.take()).filter(|text| !text.trim().is_empty());
        team.visibility = change.visibility.unwrap_or(team.visibility);
        if team.visibility == TeamVisibility::Private {
            team.join_requests.clear();
        }
        Ok(())
    });
    Ok(Team::whole(&change.id, &changed.await?, &actor))
}

/// The team as it is stored now, which is what every change is decided on.
pub async fn stored(actor: &Actor, id: &str) -> Fallible<(Key, Value, TeamSpec)> {
    let key = Key::new(Kind::Team, "", id);
    let object = actor.get(&key).await?.ok_or_else(|| Failure::not_found("team"))?;
    let team = spec_of(&object).ok_or_else(|| Failure::not_found("team"))?;
    Ok((key, object, team))
}

pub async fn delete(actor: Actor, WhichTeam { id }: WhichTeam) -> Fallible<()> {
    until_no_conflict(|| async {
        let (key, object, team) = stored(&actor, &id).await?;
        require_owner(&team, &actor)?;
        if !is_made_here(&object) {
            return Err(Failure::managed_elsewhere(Some(format!("# Delete the MCPTeam {id}.\n"))));
        }
        denies::keep(&actor, &id, &team, &TeamSpec::default())?;
        actor.write("team.delete", &key, Some(&object), None).await
    })
    .await
}

/// Applies `change` to the stored team. If another write gets in between, `change` runs again on the result of
/// that, and so checks the person's rights again.
pub async fn edit(
    actor: &Actor,
    id: &str,
    action: &str,
    change: impl Fn(&mut TeamSpec) -> Fallible<()> + Sync,
) -> Fallible<TeamSpec> {
    until_no_conflict(|| async {
        let (key, object, before) = stored(actor, id).await?;
        let mut team = before.clone();
        change(&mut team)?;
        let has_owner = |team: &TeamSpec| team.members.iter().any(|member| member.role == TeamRole::Owner);
        if has_owner(&before) && !has_owner(&team) {
            return Err(Failure::new(
                409,
                "last_owner",
                "A team always keeps an owner. Make someone else an owner first, or delete the team.",
            ));
        }
        if team == before {
            return actor.portal.until_in_force(&key, Some(&object)).await.map(|()| team);
        }
        denies::keep(actor, id, &before, &team)?;
        // An invitation ends with its sender's right to invite.
        let lost_the_right = |sender: &str| {
            before.role_of(sender) == Some(TeamRole::Owner) && team.role_of(sender) != Some(TeamRole::Owner)
        };
        let open = team.invitations.iter().filter(|one| {
            toolgate_service::now() < one.expires_at.millis() && !lost_the_right(&one.invited_by)
        });
        team.invitations = open.cloned().collect();
        spent_invitations::record(&before, &mut team, &actor.person);
        let new = manifest(id, &team)?;
        if !is_editable(&object) {
            let is_for_git = is_inside(&before, actor)
                && (&team.invitations, &team.join_requests) == (&before.invitations, &before.join_requests);
            team.invitations.clear();
            team.spent_invitations.clear();
            team.join_requests.clear();
            let shown = manifest(id, &team)?;
            return Err(Failure::managed_elsewhere(is_for_git.then(|| yaml::text(&[shown.into()]))));
        }
        let mut after = object.clone();
        yaml::set(&mut after, &["spec"], new.get("spec").cloned());
        actor.write(action, &key, Some(&object), Some(after)).await?;
        if team.members.len() > before.members.len() {
            actor.portal.mirror.require_nothing_held_back()?;
        }
        Ok(team)
    })
    .await
}
