//! The forms of a server's page, and what they do.

use std::collections::BTreeMap;

use axum::response::Response;
use maud::{Markup, html};
use schemars::JsonSchema;
use serde::Deserialize;
use toolgate_policy::{ServerId, SideEffect, Trust, Visibility};
use toolgate_resources::problem::plain;
use toolgate_resources::types::{ServerSpec, Tool, non_empty};

use super::agents::WhichSession;
use super::layout::{effect, form, hidden, id, narrow_page, until};
use super::visit::Visit;
use crate::actions::grants;
use crate::actions::servers::{Named, Standing, role_in};
use crate::actions::sharing::{self, Sharing};
use crate::actions::teams::shown_name;
use crate::failure::{Failure, Fallible};
use crate::mirror::View;
use crate::web::reply::redirect;

const MOST_TOOLS: usize = 200;

fn back(server: &Named, done: &str) -> Response {
    redirect(&format!("/servers/{}?done={done}", server.id()))
}

fn audience(visibility: Visibility) -> &'static str {
    match visibility {
        Visibility::Private => "Only its owner",
        Visibility::Team => "The team",
        Visibility::Public => "Everyone who is signed in",
    }
}

pub fn sharing(
    visit: &Visit,
    server: &ServerId,
    spec: &ServerSpec,
    standing: &Standing,
    view: &View<'_>,
) -> Markup {
    let action = format!("/servers/{server}/sharing");
    let choice = |current: &Sharing| {
        html! {
            (hidden("version", &current.version))
            select name="visibility" required {
                @if current.visibility.is_none() { option value="" { "Choose…" } }
                @for visibility in Visibility::ALL.iter().copied() {
                    option value=(visibility) selected[current.visibility == Some(visibility)] disabled[visibility == Visibility::Public && !standing.may_publish] { (audience(visibility)) }
                }
            }
        }
    };
    let is_own = |tool: &&Tool| {
        standing.may_publish
            || standing.human.is_some()
                && non_empty(&tool.details.owner).or(non_empty(&spec.owner)) == standing.human.as_deref()
    };
    let whole = Sharing::in_view(server, None, spec, view);
    let tools = Vec::from_iter(spec.tools.iter().filter(is_own).take(MOST_TOOLS));
    let lacks_a_team = sharing::lacks_a_team(whole.team_id.as_deref(), view);
    let is_member = |team| role_in(team, &visit.actor).is_some();
    let own_teams: Vec<_> =
        view.catalog.teams().filter(|(_, team)| lacks_a_team && is_member(*team)).collect();
    let team = whole.team_id.as_deref().map(|id| match view.catalog.team(id) {
        Some(team) if is_member(team) => shown_name(id, team),
        _ => id,
    });
    html! {
        section.card {
            h2 { "Sharing" }
            @if let Some(team) = team { p.muted { "The server's team is " (id(team)) "." } }
            @if standing.may_manage {
                (form(visit, &action, html! {
                    div.inline {
                        label { "Who may use the server" (choice(&whole)) }
                        @if !own_teams.is_empty() {
                            label { "Give it to a team"
                                select name="team" {
                                    option value="" { "None" }
                                    @for (team, spec) in &own_teams { option value=(team) { (plain(shown_name(team, spec))) } }
                                }
                            }
                        }
                        label { "Up to this trust"
                            select name="maxTrust" { @for trust in Trust::ALL { option selected[*trust == whole.max_trust] { (trust) } } }
                        }
                    }
                    fieldset {
                        legend { "With these side effects" }
                        @for kind in SideEffect::ALL {
                            @let is_on = whole.allowed_side_effects.contains(kind) || whole.allowed_side_effects.is_empty() && *kind == SideEffect::Read;
                            label.check { input type="checkbox" name="allowedSideEffects" value=(kind) checked[is_on]; (kind) }
                        }
                    }
                    button { "Share the server" }
                }))
            }
            @if !tools.is_empty() {
                details open[!standing.may_manage] {
                    summary { "Share single tools" }
                    ul.rows {
                        @for tool in tools {
                            li {
                                div { code { (id(&tool.name)) } " " (effect(tool.side_effect)) }
                                (form(visit, &action, html! {
                                    (hidden("tool", &tool.name))
                                    div.inline {
                                        label { span.unseen { "Who may use " (plain(&tool.name)) } (choice(&Sharing::in_view(server, Some(&tool.name), spec, view))) }
                                        button.secondary aria-label={ "Share " (plain(&tool.name)) } { "Share" }
                                    }
                                }))
                            }
                        }
                    }
                }
            }
        }
    }
}

pub async fn share(visit: Visit, request: sharing::SharingRequest) -> Fallible<Response> {
    let server = request.server.clone();
    sharing::set_sharing(visit.actor, request).await.map(|_| back(&server, "saved"))
}

/// `names` has the names of teams, by ID.
pub fn grant_list(
    visit: &Visit,
    server: &ServerId,
    all: &[grants::ListedGrant],
    names: &BTreeMap<String, String>,
) -> Markup {
    html! {
        @if all.is_empty() { p.empty { "The server has no grants." } }
        ul.rows {
            @for grant in all {
                @let subject = &grant.subject;
                @let team = subject.team_id.as_ref().map(|team| names.get(team).unwrap_or(team).clone());
                @let ids = [("person", &subject.human_id), ("agent", &subject.agent_id), ("team", &team)];
                @let ids: Vec<_> = ids.into_iter().filter_map(|(kind, id)| Some(format!("{kind} {}", non_empty(id)?))).collect();
                li {
                    div {
                        strong { @if !ids.is_empty() { (id(&ids.join(", "))) } @else if subject.authenticated { "Everyone who is signed in" } @else { "The server's team" } }
                        @for kind in &grant.allowed_side_effects { " " (effect(*kind)) }
                        @if grant.state != "live" { " " span.tag.denied { (grant.state) } }
                        div.muted {
                            @if grant.shares { "Made by sharing" } @else { (grant.name) } " · Trust: " (grant.max_trust) " · Ends: " (until(grant.expires_at.as_deref()))
                            @if !grant.tools.is_empty() { " · Allows: " (id(&grant.tools.join(", "))) }
                            @if !grant.denied_tools.is_empty() { " · Denies: " (id(&grant.denied_tools.join(", "))) }
                        }
                    }
                    @if grant.name.starts_with(grants::PREFIX) {
                        (form(visit, &format!("/servers/{server}/grants/delete"), html! {
                            (hidden("grant", &grant.name))
                            button.danger aria-label={ "Delete the grant " (grant.name) } { "Delete" }
                        }))
                    }
                }
            }
        }
    }
}

pub fn new_grant(visit: &Visit, server: &ServerId) -> Markup {
    html! {
        details {
            summary { "Add a grant" }
            (form(visit, &format!("/servers/{server}/grants"), html! {
                div.stack {
                    div.inline {
                        label { "Person's ID" input name="human"; }
                        label { "Team's ID" input name="team"; }
                        label { "Only through this agent" input name="agent"; }
                    }
                    label { "Tools, separated by commas. With none, it allows all that only reads" input name="tools"; }
                    div.inline {
                        label { "Ends after"
                            select name="ttl" {
                                option value="1d" { "1 day" } option value="7d" { "7 days" } option value="30d" { "30 days" } option value="" { "Never" }
                            }
                        }
                        button.secondary { "Add the grant" }
                    }
                }
            }))
        }
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct GrantForm {
    #[serde(flatten)]
    server: Named,
    human: Option<String>,
    agent: Option<String>,
    team: Option<String>,
    #[serde(default)]
    tools: String,
    ttl: Option<String>,
}

pub async fn grant(visit: Visit, new: GrantForm) -> Fallible<Response> {
    let trimmed = |id: Option<String>| id.map(|id| id.trim().to_owned());
    let human_id = trimmed(new.human);
    let agent_id = trimmed(new.agent);
    let team_id = trimmed(new.team);
    if human_id.is_none() && team_id.is_none() {
        return Err(Failure::invalid("Name a person or a team."));
    }
    let tools = new.tools.split(',').map(str::trim).filter(|name| !name.is_empty());
    let request = grants::NewGrant {
        server: new.server.clone(),
        // A person who is named here is meant whether or not they are in the server's team.
        subject: grants::Subject { authenticated: team_id.is_none(), human_id, agent_id, team_id },
        tools: tools.map(str::to_owned).collect(),
        allowed_side_effects: Vec::new(),
        max_trust: None,
        expires_at: None,
        ttl: new.ttl,
    };
    let notes = grants::create(visit.actor.clone(), request).await?.notes;
    if notes.is_empty() {
        return Ok(back(&new.server, "saved"));
    }
    let content = html! {
        h1 { "The grant was added" }
        @for note in &notes { p.notice { "Note: " (id(note)) "." } }
        p { a href={ "/servers/" (new.server.id()) } { "Back to the server" } }
    };
    Ok(narrow_page(Some(&visit), "Catalog", "The grant was added", content))
}

pub async fn delete_grant(visit: Visit, which: grants::WhichGrant) -> Fallible<Response> {
    let server = which.server.clone();
    grants::delete(visit.actor, which).await.map(|()| back(&server, "deleted"))
}

#[derive(Deserialize, JsonSchema)]
pub struct Revocation {
    #[serde(flatten)]
    server: Named,
    #[serde(flatten)]
    session: WhichSession,
}

pub async fn revoke(visit: Visit, which: Revocation) -> Fallible<Response> {
    Ok(back(&which.server, &which.session.revoke(visit).await?))
}
