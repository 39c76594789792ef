//! My agents: the person's live sessions and API keys, each with a button to revoke it.

use axum::response::Response;
use maud::html;
use schemars::JsonSchema;
use serde::Deserialize;
use toolgate_resources::problem::plain;

use super::layout::{self, code, form, hidden, id, link, narrow_page, page, pager, until};
use super::notice;
use super::visit::Visit;
use crate::actions::paging::Paging;
use crate::actions::servers::Named;
use crate::actions::{api_keys, revocation, session_list};
use crate::failure::Fallible;
use crate::web::reply::redirect;

pub async fn show(visit: Visit, paging: Paging) -> Fallible<Response> {
    let query = session_list::SessionQuery { server: None, live: true, paging: paging.clone() };
    let live = session_list::list(visit.actor.clone(), query).await?;
    let keys = api_keys::list(visit.actor.clone(), Paging::default()).await?;
    let content = html! {
        h1 { "My agents" }
        section.card {
            h2 { "Sessions" }
            p.muted { "Each lets one agent act as you on one server. Revoke ends all of that agent's sessions on that server. After that, it gets a new one only if you approve it in a browser." }
            @if live.total == 0 { p.empty { "No agent has your consent at present." } }
            (layout::sessions(&visit, "/agents/revoke", &live.items, false))
            (pager("sessions", &paging, &live, |offset| link("/agents", &[("offset", offset)])))
        }
        section.card {
            h2 { "API keys" }
            p.muted { "A key lets a program use this portal as you, which includes approving agents. Never give one to an agent. Revoking a key also ends the sessions that it made." }
            ul.rows {
                @for key in &keys.items {
                    li {
                        div { strong { (id(&key.name)) } div.muted { "Ends " (until(Some(&key.expires_at))) } }
                        (form(&visit, "/agents/api-keys/revoke", html! {
                            (hidden("id", &key.id))
                            button.danger aria-label={ "Revoke the key " (plain(&key.name)) } { "Revoke" }
                        }))
                    }
                }
            }
            (form(&visit, "/agents/api-keys", html! {
                div.inline {
                    label { "Name" input name="name" required maxlength="64"; }
                    label { "Days" input name="days" type="number" min="1" max=(api_keys::MAX_DAYS) value="30" required; }
                    button.secondary { "Make a key" }
                }
            }))
        }
    };
    Ok(page(Some(&visit), "My agents", "My agents", content))
}

#[derive(Deserialize, JsonSchema)]
pub struct WhichSession {
    /// `NAMESPACE/NAME`.
    session: String,
}

impl WhichSession {
    /// Returns the word for the notice on the next page.
    pub async fn revoke(&self, visit: Visit) -> Fallible<String> {
        let (namespace, name) = self.session.split_once('/').unwrap_or_default();
        let session = Named { namespace: namespace.to_owned(), name: name.to_owned() };
        Ok(notice::of_revocation(&revocation::revoke_agent(visit.actor, session).await?))
    }
}

pub async fn revoke(visit: Visit, which: WhichSession) -> Fallible<Response> {
    Ok(redirect(&format!("/agents?done={}", which.revoke(visit).await?)))
}

pub async fn create_key(visit: Visit, new: api_keys::NewKey) -> Fallible<Response> {
    let key = api_keys::create(&visit.actor, new).await?;
    let content = html! {
        h1 { "Your new API key" }
        p { strong { "Copy it now. It is shown only this once." } }
        (code(&key))
        p { "Send it in the header " code { "x-api-key" } ", or as a bearer token." }
        p { a href="/agents" { "Back to my agents" } }
    };
    Ok(narrow_page(Some(&visit), "My agents", "Your new API key", content))
}

pub async fn revoke_key(visit: Visit, which: api_keys::WhichKey) -> Fallible<Response> {
    api_keys::revoke(visit.actor, which).await.map(|()| redirect("/agents?done=revoked"))
}
