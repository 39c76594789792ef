//! The frame of every page, and the pieces that pages share. Maud escapes every text that is put into them.

use axum::response::Response;
use maud::{DOCTYPE, Markup, html};
use toolgate_policy::SideEffect;
use toolgate_resources::problem::plain;
use toolgate_resources::types::Time;
use toolgate_service::style::counted;

use super::notice;
use super::visit::Visit;
use crate::actions::paging::{Page, Paging};
use crate::actions::session_list::ListedSession;
use crate::failure::Failure;
use crate::web::reply;

pub const FORM_TOKEN: &str = "form_token";
const SECTIONS: [(&str, &str); 3] = [("Catalog", "/catalog"), ("My agents", "/agents"), ("Teams", "/teams")];

/// `section` is the entry of the navigation that the page belongs to, if any.
pub fn page(visit: Option<&Visit>, section: &str, title: &str, content: Markup) -> Response {
    let notice = visit.and_then(|visit| notice::show(visit.done.as_deref()?));
    let document = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (plain(title)) " · toolgate" }
                link rel="stylesheet" href="/style.css";
                link rel="icon" href="/icon.svg";
            }
            body {
                a.skip href="#main" { "Skip to the content" }
                header {
                    a.brand href="/" { img src="/icon.svg" alt="" width="22" height="22"; "toolgate" }
                    @if let Some(visit) = visit {
                        nav aria-label="Sections" {
                            @for (name, path) in SECTIONS {
                                a href=(path) aria-current=[(name == section).then_some("page")] { (name) }
                            }
                        }
                        div.person {
                            (id(&visit.actor.person.id))
                            (form(visit, "/sign-out", html! { button.quiet { "Sign out" } }))
                        }
                    }
                }
                main #main {
                    @if let Some(notice) = notice { (notice) }
                    (content)
                }
            }
        }
    };
    reply::with_type(200, "text/html; charset=utf-8", document.into_string())
}

/// A page that is one narrow card.
pub fn narrow_page(visit: Option<&Visit>, section: &str, title: &str, content: Markup) -> Response {
    page(visit, section, title, html! { section.card.narrow { (content) } })
}

pub fn failure(visit: Option<&Visit>, failure: &Failure) -> Response {
    let title = match failure.status {
        401 => "Sign in again",
        404 => "Not found",
        500.. => "Not available right now",
        _ if failure.change.is_some() => "A change to commit",
        _ => "That did not work",
    };
    let content = html! {
        h1 { (title) }
        p { (failure.message) }
        @if let Some(change) = &failure.change { (code(change)) }
        p.muted { "Reason: " code { (failure.reason) } }
        p { a href="/" { "Go to the catalog" } }
    };
    let mut response = narrow_page(visit, "", title, content);
    *response.status_mut() = failure.status.try_into().unwrap_or(http::StatusCode::INTERNAL_SERVER_ERROR);
    response
}

pub fn form(visit: &Visit, action: &str, fields: Markup) -> Markup {
    html! { form method="post" action=(action) { (hidden(FORM_TOKEN, &visit.form_token)) (fields) } }
}

pub fn hidden(name: &str, value: &str) -> Markup {
    html! { input type="hidden" name=(name) value=(value); }
}

/// A name that someone chose. Invisible characters show as escapes, and its direction does not affect its line.
pub fn id(text: &str) -> Markup {
    html! { bdi.id { (plain(text)) } }
}

/// A description that someone wrote.
pub fn prose(text: &str) -> Markup {
    const MOST: usize = 400;
    let shown = text.get(..text.floor_char_boundary(MOST)).unwrap_or_default();
    html! { bdi { (shown) @if shown.len() < text.len() { "…" } } }
}

pub fn code(text: &str) -> Markup {
    html! { pre { code { (text) } } }
}

pub fn effect(effect: SideEffect) -> Markup {
    html! { span class={ "tag " (effect) } { (effect) } }
}

/// How long from now a time is, with the time itself as a tooltip.
pub fn until(time: Option<&str>) -> Markup {
    let Some((text, end)) = time.and_then(|text| Some((text, Time::try_from(text.to_owned()).ok()?))) else {
        return html! { "never" };
    };
    let left = end.millis() - toolgate_service::now();
    html! { time datetime=(text) title=(text) { @if left > 0 { "in " (length(left)) } @else { "already over" } } }
}

/// A length of time, rounded to its largest unit.
pub fn length(millis: i64) -> String {
    let units = [(86_400_000, 2, "day"), (3_600_000, 1, "hour"), (60_000, 1, "minute")];
    let (unit, _, name) = units
        .into_iter()
        .find(|(unit, least, _)| millis >= unit * least - unit / 60)
        .unwrap_or((1000, 1, "second"));
    counted(((millis + unit / 2) / unit).unsigned_abs(), name)
}

/// A path with a query, from which empty values are left out.
pub fn link(path: &str, pairs: &[(&str, &str)]) -> String {
    let query = url::form_urlencoded::Serializer::new(String::new())
        .extend_pairs(pairs.iter().filter(|(_, value)| !value.is_empty()))
        .finish();
    if query.is_empty() { path.to_owned() } else { format!("{path}?{query}") }
}

/// `label` says what is paged, and `at` gives the link for an offset.
pub fn pager<T>(label: &str, paging: &Paging, page: &Page<T>, at: impl Fn(&str) -> String) -> Markup {
    html! {
        @if paging.offset > 0 || page.next.is_some() {
            nav.pager aria-label={ "Pages of " (label) } {
                @if paging.offset > 0 { a href=(at(&paging.offset.saturating_sub(paging.limit()).to_string())) { "Previous" } }
                span.muted { (paging.offset.saturating_add(1).min(page.total)) " to " (page.next.unwrap_or(page.total)) " of " (page.total) }
                @if let Some(next) = page.next { a href=(at(&next.to_string())) { "Next" } }
            }
        }
    }
}

/// Live sessions, each with its button. `action` is where that button posts to.
pub fn sessions(visit: &Visit, action: &str, sessions: &[ListedSession], with_person: bool) -> Markup {
    html! {
        ul.rows {
            @for session in sessions {
                li {
                    div {
                        strong { @if session.agent_id.is_empty() { "Any agent" } @else { (id(&session.agent_id)) } }
                        @if !with_person { " on " (id(&format!("{}/{}", session.namespace, session.server_name))) }
                        @else if !session.human_id.is_empty() { " for " (id(&session.human_id)) }
                        div.muted {
                            "Trust: " (session.consented_trust) " · Ends: " (until(session.expires_at.as_deref()))
                            @if session.has_key { " · Has a key" }
                        }
                    }
                    (form(visit, action, html! {
                        (hidden("session", &format!("{}/{}", session.namespace, session.name)))
                        button.danger aria-label={ "Revoke " (plain(&session.agent_id)) " on " (plain(&session.server_name)) } { "Revoke" }
                    }))
                }
            }
        }
    }
}
