//! A server's page, for its managers: who can call what and why, its sharing, its grants and its sessions.

use axum::response::Response;
use maud::{Markup, html};
use schemars::JsonSchema;
use serde::Deserialize;
use toolgate_access::explain::{CheckState, Ruling};
use toolgate_access::matrix::{Access, Matrix};
use toolgate_policy::{Reason, ServerId};

use super::layout::{self, id, link, page, pager};
use super::server_forms;
use super::visit::Visit;
use crate::actions::paging::Paging;
use crate::actions::servers::{self, Named};
use crate::actions::{grants, session_list, teams};
use crate::context::Actor;
use crate::failure::{Failure, Fallible};

const COLUMNS: usize = 12;

/// Each list on the page has an offset of its own.
#[derive(Deserialize, JsonSchema)]
pub struct ServerPage {
    #[serde(flatten)]
    server: Named,
    #[serde(default)]
    rows: usize,
    #[serde(default)]
    columns: usize,
    #[serde(default)]
    grants: usize,
    #[serde(default)]
    sessions: usize,
}

fn from(offset: usize) -> Paging {
    Paging { offset, ..Paging::default() }
}

/// The work is done on copies, so that a large server does not hold up other people's pages.
fn matrix(
    actor: &Actor,
    server: &ServerId,
    tools: impl FnOnce(Vec<&String>) -> Vec<String>,
) -> Fallible<Matrix> {
    let (rules, teams, now) = actor.read(|view| {
        let rules = servers::managed(actor, server, view)?.0.rules();
        // A grant can name any team, and must not show its maker who is in another's.
        let known = teams::known_from_inside(actor, view);
        Ok((rules.clone(), view.policy.teams().only_those_of(rules, |id| known.contains_key(id)), view.now))
    })?;
    let tools = tools(rules.tools.keys().collect());
    Ok(tokio::task::block_in_place(|| Matrix::of(server.clone(), rules, &teams, tools, now)))
}

pub async fn show(visit: Visit, asked: ServerPage) -> Fallible<Response> {
    let actor = &visit.actor;
    let server = asked.server.id();
    let (sharing, may_manage) = actor.read(|view| {
        let (found, spec, standing) = servers::find(actor, &server, view)?;
        if !standing.may_share(found) {
            servers::managed(actor, &server, view)?;
        }
        Ok((server_forms::sharing(&visit, &server, spec, &standing, view), standing.may_manage))
    })?;
    let content = html! {
        h1 { (server.name()) " " span.muted.small { "in " (server.namespace()) } }
        @if may_manage { (who_can(&visit, &asked)?) }
        (sharing)
        @if may_manage { (lists(&visit, &asked).await?) }
    };
    Ok(page(Some(&visit), "Catalog", server.as_str(), content))
}

fn who_can(visit: &Visit, asked: &ServerPage) -> Fallible<Markup> {
    let server = asked.server.id();
    let mut all_tools = 0;
    let by_row = from(asked.rows);
    let by_column = Paging { limit: Some(COLUMNS), ..from(asked.columns) };
    let matrix = matrix(&visit.actor, &server, |tools| {
        all_tools = tools.len();
        by_column.page(tools, String::clone).items
    })?;
    let here = format!("/servers/{server}");
    let rows = by_row.page(&matrix.subjects, |row| row);
    let names = visit.actor.read(|view| Ok(teams::known_from_inside(&visit.actor, view)))?;
    let first_row = asked.rows.to_string();
    let first_column = asked.columns.to_string();
    Ok(html! {
        section.card {
            h2 #who-can { "Who can call what" }
            @if rows.total == 0 { p.empty { "No grant or role gives anyone access." } } @else {
                p.muted { "Choose any answer to see why." }
                div.scroll tabindex="0" role="region" aria-labelledby="who-can" {
                    table.matrix {
                        thead { tr { th scope="col" { "Caller" } @for tool in &matrix.tools { th scope="col" { code { (id(tool)) } } } } }
                        tbody {
                            @for row in &rows.items {
                                tr {
                                    th scope="row" {
                                        (id(&row.subject))
                                        @let team = row.subject.split(' ').find_map(|part| names.get(part.strip_prefix("team=")?));
                                        @if let Some(name) = team { div.muted { (id(name)) } }
                                    }
                                    @for (tool, entry) in &row.tools {
                                        @let word = match entry.access {
                                            Access::Yes => "yes",
                                            Access::Conditional => "depends",
                                            Access::No if entry.reason == Reason::ToolDenied => "denied",
                                            Access::No => "no",
                                        };
                                        td { a class={ "tag " (word) } href=(link(&format!("{here}/why"), &[("subject", &row.subject), ("tool", tool)])) { (word) } }
                                    }
                                }
                            }
                        }
                    }
                }
            }
            (pager("callers", &by_row, &rows, |offset| link(&here, &[("rows", offset), ("columns", &first_column)])))
            (pager("tools", &by_column, &by_column.page(0..all_tools, drop), |offset| link(&here, &[("rows", &first_row), ("columns", offset)])))
            @for note in &matrix.notes { p.muted { "Note: " (id(note)) "." } }
        }
    })
}

async fn lists(visit: &Visit, asked: &ServerPage) -> Fallible<Markup> {
    let server = asked.server.id();
    let of_grants = from(asked.grants);
    let of_sessions = from(asked.sessions);
    let query = grants::GrantQuery { server: asked.server.clone(), paging: of_grants.clone() };
    let grants = grants::list(visit.actor.clone(), query).await?;
    let query = session_list::SessionQuery {
        server: Some(server.to_string()),
        live: true,
        paging: of_sessions.clone(),
    };
    let live = session_list::list(visit.actor.clone(), query).await?;
    let here = format!("/servers/{server}");
    let names = visit.actor.read(|view| Ok(teams::known_from_inside(&visit.actor, view)))?;
    Ok(html! {
        section.card {
            h2 { "Grants" }
            (server_forms::grant_list(visit, &server, &grants.items, &names))
            (pager("grants", &of_grants, &grants, |offset| link(&here, &[("grants", offset)])))
            (server_forms::new_grant(visit, &server))
        }
        section.card {
            h2 { "Sessions" }
            @if live.total == 0 { p.empty { "No session is live." } }
            (layout::sessions(visit, &format!("{here}/revoke"), &live.items, true))
            (pager("sessions", &of_sessions, &live, |offset| link(&here, &[("sessions", offset)])))
        }
    })
}

#[derive(Deserialize, JsonSchema)]
pub struct Cell {
    #[serde(flatten)]
    server: Named,
    subject: String,
    tool: String,
}

pub async fn why(visit: Visit, cell: Cell) -> Fallible<Response> {
    let server = cell.server.id();
    let matrix = matrix(&visit.actor, &server, |_| vec![cell.tool.clone()])?;
    let explanation = matrix.why(&cell.subject, &cell.tool).ok_or_else(|| Failure::not_found("caller"))?;
    let verdict = match explanation.decision {
        Ruling::Allow => "may call",
        Ruling::Deny => "may not call",
        Ruling::Undecided => "may, under conditions, call",
    };
    let content = html! {
        h1 { "Why?" }
        section.card {
            p { strong { (id(&cell.subject)) } " " (verdict) " " code { (id(&cell.tool)) } " on " (server) "." }
            @if let Some(change) = &explanation.change { p.notice { "To pass: " (id(change)) "." } }
            div.scroll tabindex="0" role="region" aria-label="The checks, in order" {
                table {
                    thead { tr { th scope="col" { "Check" } th scope="col" { "Result" } th scope="col" { "Detail" } } }
                    tbody {
                        @for check in &explanation.checks {
                            @let (class, word) = match check.result {
                                CheckState::Pass => ("yes", "passes"),
                                CheckState::Fail => ("denied", "fails"),
                                CheckState::Unknown => ("depends", "depends"),
                                CheckState::Default => ("depends", "allowed by default"),
                                CheckState::Skipped => ("no", "does not apply"),
                                CheckState::NotReached => ("no", "not reached"),
                            };
                            tr { th scope="row" { (check.name) } td { span class={ "tag " (class) } { (word) } } td { (id(&check.detail)) } }
                        }
                    }
                }
            }
            p.muted { "This takes the caller to have any session and scopes that the server asks for." }
            p { a href={ "/servers/" (server) } { "Back to the server" } }
        }
    };
    Ok(page(Some(&visit), "Catalog", "Why?", content))
}
