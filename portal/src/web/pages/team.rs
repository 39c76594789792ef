//! One team's page: its members, invitations, requests to join and settings.

use axum::response::Response;
use maud::{Markup, html};
use schemars::JsonSchema;
use serde::Deserialize;
use toolgate_resources::problem::plain;
use toolgate_resources::types::{Member, TeamRole, TeamVisibility};
use toolgate_service::style::counted;

use super::layout::{code, form, hidden, id, narrow_page, page, prose, until};
use super::visit::Visit;
use crate::actions::teams::{self, Team, WhichTeam};
use crate::actions::{invitations, members};
use crate::failure::Fallible;
use crate::web::reply::redirect;

fn back(team: &str, done: &str) -> Response {
    redirect(&format!("/teams/{team}?done={done}"))
}

pub async fn show(visit: Visit, which: WhichTeam) -> Fallible<Response> {
    let team = teams::get(visit.actor.clone(), which).await?;
    let here = format!("/teams/{}", team.id);
    let may_manage = team.invitations.is_some();
    let content = html! {
        h1 { (id(&team.name)) }
        @if !team.description.is_empty() { p { (prose(&team.description)) } }
        p.muted { "Team ID: " code { (team.id) } }
        section.card {
            h2 { (counted(team.member_count, "member")) }
            ul.rows { @for member in team.members.iter().flatten() { (member_row(&visit, &here, member, may_manage)) } }
            @if team.requested { p { "You have asked to join." } }
            @else if team.role.is_none() && team.visibility == TeamVisibility::Public {
                (form(&visit, &format!("{here}/join-requests"), html! { button { "Ask to join" } }))
            }
            @if visit.actor.person.is_admin {
                (form(&visit, &format!("{here}/members"), html! {
                    div.inline { label { "Add a person, as an admin" input name="humanID" required; } (roles()) button.secondary { "Add" } }
                }))
            }
        }
        @if may_manage { (pending(&visit, &here, &team)) (settings(&visit, &here, &team)) }
    };
    Ok(page(Some(&visit), "Teams", &team.name, content))
}

fn roles() -> Markup {
    html! { label { "Role" select name="role" { option { "member" } option { "owner" } } } }
}

fn member_row(visit: &Visit, here: &str, member: &Member, may_manage: bool) -> Markup {
    let human = &member.human_id;
    let is_me = member.human_id == visit.actor.person.id;
    let other_role = if member.role == TeamRole::Owner { "member" } else { "owner" };
    html! {
        li {
            div { (id(human)) " " span.tag { (member.role.as_str()) } }
            div.actions {
                @if may_manage {
                    (form(visit, &format!("{here}/members/role"), html! {
                        (hidden("human", human)) (hidden("role", other_role))
                        button.secondary aria-label={ "Make " (other_role) ": " (plain(human)) } { "Make " (other_role) }
                    }))
                }
                @if may_manage || is_me {
                    (form(visit, &format!("{here}/members/remove"), html! {
                        (hidden("human", human))
                        @if is_me { button.danger { "Leave" } } @else { button.danger aria-label={ "Remove " (plain(human)) } { "Remove" } }
                    }))
                }
            }
        }
    }
}

fn pending(visit: &Visit, here: &str, team: &Team) -> Markup {
    html! {
        @if let Some(requests) = team.join_requests.as_ref().filter(|all| !all.is_empty()) {
            section.card {
                h2 { "Requests to join" }
                ul.rows {
                    @for request in requests {
                        li {
                            (id(&request.human_id))
                            (form(visit, &format!("{here}/join-requests/answer"), html! {
                                (hidden("human", &request.human_id))
                                div.actions {
                                    button name="decision" value="approve" aria-label={ "Approve " (plain(&request.human_id)) } { "Approve" }
                                    button.secondary name="decision" value="reject" aria-label={ "Reject " (plain(&request.human_id)) } { "Reject" }
                                }
                            }))
                        }
                    }
                }
            }
        }
        section.card {
            h2 { "Invitations" }
            ul.rows {
                @for invitation in team.invitations.iter().flatten() {
                    li {
                        div { (id(&invitation.invitee)) " " span.tag { (invitation.role.as_str()) } div.muted { "Ends " (until(Some(&invitation.expires_at))) } }
                        (form(visit, &format!("{here}/invitations/withdraw"), html! {
                            (hidden("invitation", &invitation.id))
                            button.danger aria-label={ "Withdraw the invitation to " (plain(&invitation.invitee)) } { "Withdraw" }
                        }))
                    }
                }
            }
            (form(visit, &format!("{here}/invitations"), html! {
                div.inline {
                    label { "Person's ID" input name="humanID" maxlength="256"; }
                    @if visit.actor.person.issuer.is_some() { label { "Or e-mail address" input name="email" type="email" maxlength="256"; } }
                    (roles())
                    button { "Invite" }
                }
            }))
        }
    }
}

fn settings(visit: &Visit, here: &str, team: &Team) -> Markup {
    let namespaces = team.namespaces.clone().unwrap_or_default().join(", ");
    html! {
        section.card {
            h2 { "Settings" }
            (form(visit, here, html! {
                (hidden("version", &team.version))
                div.stack {
                    div.inline {
                        label { "Name" input name="name" value=(team.name) required maxlength="100"; }
                        label { "Who can find it"
                            select name="visibility" {
                                option value="private" { "Only its members" }
                                option value="public" selected[team.visibility == TeamVisibility::Public] { "Everyone" }
                            }
                        }
                    }
                    label { "Description" input name="description" value=(team.description) maxlength="1000"; }
                    @if visit.actor.person.is_admin {
                        label { "Namespaces that its owners administer, separated by commas" input name="namespace_list" value=(namespaces); }
                    } @else if !namespaces.is_empty() {
                        p.muted { "Its owners administer the servers in " (id(&namespaces)) "." }
                    }
                    div { button.secondary { "Save" } }
                }
            }))
            details {
                summary { "Delete the team" }
                p { "Its members lose everything that is shared with it. This cannot be undone." }
                (form(visit, &format!("{here}/delete"), html! { button.danger { "Delete it for good" } }))
            }
        }
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct SettingsForm {
    #[serde(flatten)]
    change: teams::TeamUpdate,
    namespace_list: Option<String>,
}

pub async fn update(
    visit: Visit,
    SettingsForm { mut change, namespace_list }: SettingsForm,
) -> Fallible<Response> {
    change.namespaces = namespace_list
        .map(|list| list.split([',', ' ']).filter(|name| !name.is_empty()).map(str::to_owned).collect());
    teams::update(visit.actor, change).await.map(|team| back(&team.id, "saved"))
}

pub async fn delete(visit: Visit, which: WhichTeam) -> Fallible<Response> {
    teams::delete(visit.actor, which).await.map(|()| redirect("/teams?done=deleted"))
}

pub async fn add(visit: Visit, new: members::NewMember) -> Fallible<Response> {
    members::add(visit.actor, new).await.map(|team| back(&team.id, "saved"))
}

pub async fn set_role(visit: Visit, new: members::NewRole) -> Fallible<Response> {
    members::set_role(visit.actor, new).await.map(|team| back(&team.id, "saved"))
}

pub async fn remove(visit: Visit, which: members::WhichMember) -> Fallible<Response> {
    let response = if which.human == visit.actor.person.id {
        redirect("/teams?done=removed")
    } else {
        back(&which.id, "removed")
    };
    members::remove(visit.actor, which).await.map(|()| response)
}

pub async fn invite(visit: Visit, new: invitations::NewInvitation) -> Fallible<Response> {
    let team = new.id.clone();
    let invitee = new.human_id.clone().or(new.email.clone()).unwrap_or_default();
    let created = invitations::create(visit.actor.clone(), new).await?;
    let content = html! {
        h1 { "Send this link" }
        p { "Only " (id(&invitee)) " can use it, once, within 7 days. " strong { "It is shown only this once," } " and the portal sends no mail." }
        (code(&created.url))
        p { a href={ "/teams/" (team) } { "Back to the team" } }
    };
    Ok(narrow_page(Some(&visit), "Teams", "An invitation to send", content))
}

pub async fn withdraw(visit: Visit, which: invitations::WhichInvitation) -> Fallible<Response> {
    let response = back(&which.id, "revoked");
    invitations::withdraw(visit.actor, which).await.map(|()| response)
}

pub async fn ask_to_join(visit: Visit, which: WhichTeam) -> Fallible<Response> {
    members::ask_to_join(visit.actor, which).await.map(|team| back(&team.id, "asked"))
}

pub async fn answer(visit: Visit, answer: members::JoinDecision) -> Fallible<Response> {
    members::answer(visit.actor, answer).await.map(|team| back(&team.id, "saved"))
}
