//! The list of teams, and the page of an invitation.

use axum::response::Response;
use maud::html;
use toolgate_service::style::counted;

use super::layout::{form, id, link, narrow_page, page, pager, prose, until};
use super::visit::Visit;
use crate::actions::paging::Paging;
use crate::actions::{invitations, teams};
use crate::failure::Fallible;
use crate::web::reply::redirect;

pub async fn show(visit: Visit, paging: Paging) -> Fallible<Response> {
    let all = teams::list(visit.actor.clone(), paging.clone()).await?;
    let content = html! {
        div.toolbar {
            h1 { "Teams" }
            form.search role="search" action="/teams" {
                input type="search" name="q" value=(paging.q) aria-label="Search teams" placeholder="Search teams";
                button.secondary { "Search" }
            }
        }
        section.card {
            h2 { "Your teams, and public ones" }
            @if all.total == 0 { p.empty { "There are none." } }
            ul.rows {
                @for team in &all.items {
                    li {
                        div {
                            a href={ "/teams/" (team.id) } { strong { (id(&team.name)) } }
                            div.muted { (counted(team.member_count, "member")) @if !team.description.is_empty() { " · " (prose(&team.description)) } }
                        }
                        @if let Some(role) = team.role { span.tag { (role.as_str()) } }
                    }
                }
            }
            (pager("teams", &paging, &all, |offset| link("/teams", &[("q", &paging.q), ("offset", offset)])))
        }
        section.card {
            h2 { "Make a team" }
            (form(&visit, "/teams", html! {
                div.inline {
                    label { "Name" input name="name" required maxlength="100"; }
                    label { "Who can find it"
                        select name="visibility" { option value="private" { "Only its members" } option value="public" { "Everyone" } }
                    }
                    button { "Make the team" }
                }
            }))
        }
    };
    Ok(page(Some(&visit), "Teams", "Teams", content))
}

pub async fn create(visit: Visit, new: teams::NewTeam) -> Fallible<Response> {
    teams::create(visit.actor, new).await.map(|team| redirect(&format!("/teams/{}", team.id)))
}

pub async fn invitation(visit: Visit, token: invitations::Token) -> Fallible<Response> {
    let here = format!("/invitations/{}", token.token);
    let received = invitations::get(visit.actor.clone(), token).await?;
    let content = html! {
        h1 { "Join " (id(&received.team_name)) "?" }
        p { (id(&received.invited_by)) " invites you to this team, with the role " (received.role.as_str()) ". You will be able to use what is shared with it." }
        p.muted { "The invitation ends " (until(Some(&received.expires_at))) "." }
        div.actions {
            (form(&visit, &format!("{here}/accept"), html! { button { "Accept" } }))
            (form(&visit, &format!("{here}/decline"), html! { button.secondary { "Decline" } }))
        }
    };
    Ok(narrow_page(Some(&visit), "Teams", "An invitation", content))
}

pub async fn accept(visit: Visit, token: invitations::Token) -> Fallible<Response> {
    let team = invitations::accept(visit.actor, token).await?;
    Ok(redirect(&format!("/teams/{}?done=joined", team.id)))
}

pub async fn decline(visit: Visit, token: invitations::Token) -> Fallible<Response> {
    invitations::decline(visit.actor, token).await.map(|()| redirect("/teams?done=declined"))
}
