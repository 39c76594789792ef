//! The catalog: the servers that the person can use, their tools, and how to connect.

use axum::response::Response;
use maud::{Markup, html};
use serde_json::{Value, json};
use toolgate_policy::ServerId;
use toolgate_service::style::counted;

use super::layout::{code, effect, hidden, id, link, page, pager, prose};
use super::visit::Visit;
use crate::actions::catalog::{self, CatalogQuery, ListedServer};
use crate::actions::servers::Rights;
use crate::failure::Fallible;

const SCOPES: [(&str, &str); 4] =
    [("All", ""), ("Private", "private"), ("Team", "team"), ("Global", "global")];
const PAGE: usize = 20;
const MOST_MANAGED: usize = 50;

pub async fn show(visit: Visit, mut query: CatalogQuery) -> Fallible<Response> {
    query.paging.limit = Some(PAGE);
    let actor = &visit.actor;
    let search = query.paging.search();
    let servers = catalog::servers(actor.clone(), query.clone()).await?;
    let (agents, managed) = actor.read(|view| {
        let rights = Rights::of(actor, view);
        let managed = view.servers().filter(|(id, server, _)| {
            search.finds([id.as_str()]) && rights.on(id, server, view).may_share(server)
        });
        Ok((catalog::agents(actor, view), managed.map(|(id, ..)| id.clone()).collect::<Vec<ServerId>>()))
    })?;
    let scope = query.scope.as_deref().unwrap_or_default();
    let agent = query.agent.as_deref().unwrap_or_default();
    let to = |scope: &str, agent: &str, offset: &str| {
        link("/catalog", &[("scope", scope), ("agent", agent), ("q", &query.paging.q), ("offset", offset)])
    };
    let content = html! {
        h1 { "Catalog" }
        div.toolbar {
            nav.tabs aria-label="Scope" {
                @for (name, value) in SCOPES { a href=(to(value, agent, "")) aria-current=[(value == scope).then_some("page")] { (name) } }
            }
            form.search role="search" action="/catalog" {
                (hidden("scope", scope)) (hidden("agent", agent))
                input type="search" name="q" value=(query.paging.q) aria-label="Search servers and tools" placeholder="Search servers and tools";
                button.secondary { "Search" }
            }
        }
        @if !agents.is_empty() {
            div.toolbar {
                span.muted { "Some of your access is only for one agent. Show it for:" }
                nav.tabs aria-label="Agent" {
                    a href=(to(scope, "", "")) aria-current=[agent.is_empty().then_some("page")] { "Any agent" }
                    @for name in &agents { a href=(to(scope, name, "")) aria-current=[(name == agent).then_some("page")] { (id(name)) } }
                }
            }
        }
        @if servers.total == 0 { p.empty.card { "Nothing here is shared with you" @if !query.paging.q.is_empty() { " that matches your search" } "." } }
        @for server in &servers.items { (card(&visit, server, agent)) }
        (pager("servers", &query.paging, &servers, |offset| to(scope, agent, offset)))
        @if !managed.is_empty() {
            section.card {
                h2 { "Servers that you manage" }
                ul.links { @for server in managed.iter().take(MOST_MANAGED) { li { a href={ "/servers/" (server) } { (server) } } } }
                @if managed.len() > MOST_MANAGED { p.muted { "Search to find the other " (managed.len() - MOST_MANAGED) "." } }
            }
        }
    };
    Ok(page(Some(&visit), "Catalog", "Catalog", content))
}

fn card(visit: &Visit, server: &ListedServer, agent: &str) -> Markup {
    let whole_name = format!("{}/{}", server.namespace, server.name);
    html! {
        section.card {
            div.heading {
                h2 { (server.name) " " span.muted.small { "in " (server.namespace) } }
                span.tag { (server.scope.split(':').next().unwrap_or_default()) }
            }
            @if !server.description.is_empty() { p { (prose(&server.description)) } }
            details {
                summary { (counted(server.tool_count, "tool")) @if server.item_count > server.tool_count { ", and " (server.item_count - server.tool_count) " more to read" } }
                ul.rows {
                    @for item in &server.first_items {
                        li {
                            div { code { (id(&item.name)) } div.muted { (prose(&item.description)) } }
                            @match item.side_effect {
                                Some(kind) => (effect(kind)),
                                None => span.tag { @if item.uri.is_some() { "resource" } @else { "prompt" } },
                            }
                        }
                    }
                }
                @if server.item_count > server.first_items.len() { p.muted { "Your client will list the rest." } }
            }
            details {
                summary { "Connect a client" }
                @if let Some(url) = &server.url { (configurations(visit, server, url, agent)) }
                @else { p { "This server has no public address. Ask its owner for the URL." } }
                @if server.consent != "none" || server.session_keys {
                    form.inline action="/consent" {
                        (hidden("server", &whole_name))
                        label { "Your agent's name" input name="agent" value=(agent) required maxlength="256"; }
                        button.secondary { "Approve it now" }
                    }
                }
            }
        }
    }
}

fn configurations(visit: &Visit, server: &ListedServer, url: &str, agent: &str) -> Markup {
    let shown = |key: &str, entry: &Value| {
        code(&serde_json::to_string_pretty(&json!({key: {&server.name: entry}})).unwrap_or_default())
    };
    let is_named = !agent.is_empty();
    let agent = if is_named { agent } else { "desktop" };
    let mut direct = json!({"type": "http", "url": url});
    if server.auth == "header" {
        let mut ids = json!({"X-MCP-Human-ID": visit.actor.person.id});
        // With no agent, a link would ask for consent to all the person's agents.
        if is_named || server.consent == "link" {
            toolgate_resources::yaml::set(&mut ids, &["X-MCP-Agent-ID"], agent);
        }
        toolgate_resources::yaml::set(&mut direct, &["headers"], ids);
    }
    let portal = &visit.actor.portal.settings.origin;
    let whole_name = format!("{}/{}", server.namespace, server.name);
    let arguments = json!([
        "adapter",
        "stdio",
        "--portal",
        portal,
        "--url",
        url,
        "--server",
        whole_name,
        "--agent",
        agent,
        "--trust",
        "low",
        "--auto-refresh"
    ]);
    html! {
        @if server.consent != "header" {
            h3 { "Claude Code, Cursor and most others" }
            (shown("mcpServers", &direct))
            h3 { "VS Code" }
            (shown("servers", &direct))
            @if server.consent == "link" { p.muted { "The first call gives you a link, where you approve the agent." } }
        }
        @if server.auth == "header" || server.session_keys {
            h3 { "Claude Desktop, and other clients that start a program" }
            p.muted { "First run " code { "toolgate login --portal " (portal) } ". For more sensitive tools, raise the trust to medium or high." }
            (shown("mcpServers", &json!({"command": "toolgate", "args": arguments})))
        } @else if server.consent == "header" {
            p { "Connect to " code { (url) } ", and send the session header that you get by approving your agent." }
        }
    }
}
