//! The pages. They are rendered here, need no JavaScript, and call the same actions as the API.

mod agents;
mod catalog;
mod consent;
mod layout;
mod notice;
mod server;
mod server_forms;
mod sign_in;
mod team;
mod teams;
mod visit;

use std::sync::Arc;

use axum::Router;
use axum::extract::{RawPathParams, Request, State};
use axum::response::Response;
use axum::routing::{MethodFilter, MethodRouter, get, on};
use http::Method;
pub use layout::failure;
use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use visit::Visit;

use super::input::{self, Input};
use super::reply;
use crate::context::Portal;
use crate::failure::{Failure, Outcome};
use crate::oidc;

pub struct Route {
    pub method: Method,
    pub path: &'static str,
    pub handler: MethodRouter<Arc<Portal>>,
}

/// The routes that need no sign-in.
pub fn for_anyone() -> Router<Arc<Portal>> {
    Router::new()
        .route("/", get(async || reply::redirect("/catalog")))
        .route(
            "/style.css",
            get(async || reply::with_type(200, "text/css", include_str!("style.css").to_owned())),
        )
        .route(
            "/icon.svg",
            get(async || reply::with_type(200, "image/svg+xml", include_str!("icon.svg").to_owned())),
        )
        .route("/sign-in", get(sign_in::begin).post(sign_in::by_name))
        .route(oidc::CALLBACK, get(sign_in::finish))
}

pub fn routes() -> Vec<Route> {
    let [get, post] = [&Method::GET, &Method::POST];
    vec![
        route(post, "/sign-out", sign_in::sign_out),
        route(get, "/login", sign_in::ask_for_a_command),
        route(post, "/login", sign_in::allow_a_command),
        route(get, "/consent", consent::show),
        route(post, "/consent", consent::approve),
        route(get, "/agents", agents::show),
        route(post, "/agents/revoke", agents::revoke),
        route(post, "/agents/api-keys", agents::create_key),
        route(post, "/agents/api-keys/revoke", agents::revoke_key),
        route(get, "/catalog", catalog::show),
        route(get, "/servers/{namespace}/{name}", server::show),
        route(get, "/servers/{namespace}/{name}/why", server::why),
        route(post, "/servers/{namespace}/{name}/sharing", server_forms::share),
        route(post, "/servers/{namespace}/{name}/grants", server_forms::grant),
        route(post, "/servers/{namespace}/{name}/grants/delete", server_forms::delete_grant),
        route(post, "/servers/{namespace}/{name}/revoke", server_forms::revoke),
        route(get, "/teams", teams::show),
        route(post, "/teams", teams::create),
        route(get, "/invitations/{token}", teams::invitation),
        route(post, "/invitations/{token}/accept", teams::accept),
        route(post, "/invitations/{token}/decline", teams::decline),
        route(get, "/teams/{id}", team::show),
        route(post, "/teams/{id}", team::update),
        route(post, "/teams/{id}/delete", team::delete),
        route(post, "/teams/{id}/members", team::add),
        route(post, "/teams/{id}/members/role", team::set_role),
        route(post, "/teams/{id}/members/remove", team::remove),
        route(post, "/teams/{id}/invitations", team::invite),
        route(post, "/teams/{id}/invitations/withdraw", team::withdraw),
        route(post, "/teams/{id}/join-requests", team::ask_to_join),
        route(post, "/teams/{id}/join-requests/answer", team::answer),
    ]
}

fn route<I, F>(method: &Method, path: &'static str, show: fn(Visit, I) -> F) -> Route
where
    I: DeserializeOwned + JsonSchema + Send + 'static,
    F: Future<Output = Outcome<Response>> + Send + 'static,
{
    let (schema, is_form) = (Arc::new(input::schema::<I>()), method == Method::POST);
    let handle = move |State(portal): State<Arc<Portal>>, parameters: RawPathParams, request: Request| async move {
        portal.mirror.until_not_throttled().await;
        let (head, body) = request.into_parts();
        let Some(mut visit) = Visit::of(portal, &head.headers) else {
            let here = head.uri.path_and_query().map_or("/", |path| path.as_str());
            let expired = Failure::new(
                401,
                "not_signed_in",
                "Your sign-in has ended, so nothing was changed. Go back, and load the page again.",
            );
            return if is_form {
                failure(None, &expired)
            } else {
                reply::redirect(&layout::link("/sign-in", &[("next", here)]))
            };
        };
        let read = input::body(body).await.and_then(|body| {
            let mut input = Input::new(&schema);
            if is_form {
                input.add_pairs(&body, &["description", "namespace_list"]);
                visit::check_origin(&visit.actor.portal, &head.headers)?;
                visit.check_form_token(input.take_text(layout::FORM_TOKEN))?;
            } else {
                input.add_pairs(head.uri.query().unwrap_or_default().as_bytes(), &[]);
                visit.done = input.take_text("done");
            }
            input.add_path(&parameters);
            input.read()
        });
        let shown = match read {
            Ok(input) => visit.actor.portal.run_to_its_end(show(visit.clone(), input)).await,
            Err(refusal) => Err(refusal),
        };
        shown.unwrap_or_else(|refusal| failure(Some(&Visit { done: None, ..visit }), &refusal))
    };
    Route {
        method: method.clone(),
        path,
        handler: on(if is_form { MethodFilter::POST } else { MethodFilter::GET }, handle),
    }
}
