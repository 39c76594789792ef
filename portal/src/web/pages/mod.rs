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
use crate::failure::{Failure, Fallible};
use crate::oidc;

const GET: Method = Method::GET;
const POST: Method = Method::POST;

pub struct Route {
    pub method: Method,
    pub path: &'static str,
    pub handler: MethodRouter<Arc<Portal>>,
}

/// The routes that need no sign-in.
pub fn for_anyone() -> Router<Arc<Portal>> {
    let file = |media_type, text: &'static str| {
        get(async move || reply::with_type(200, media_type, text.to_owned()))
    };
    Router::new()
        .route("/", get(async || reply::redirect("/catalog")))
        .route("/style.css", file("text/css", include_str!("style.css")))
        .route("/icon.svg", file("image/svg+xml", include_str!("icon.svg")))
        .route("/sign-in", get(sign_in::begin).post(sign_in::by_name))
        .route(oidc::CALLBACK, get(sign_in::finish))
}

pub fn routes() -> Vec<Route> {
    vec![
        route(POST, "/sign-out", sign_in::sign_out),
        route(GET, "/login", sign_in::ask_for_a_command),
        route(POST, "/login", sign_in::allow_a_command),
        route(GET, "/consent", consent::show),
        route(POST, "/consent", consent::approve),
        route(GET, "/agents", agents::show),
        route(POST, "/agents/revoke", agents::revoke),
        route(POST, "/agents/api-keys", agents::create_key),
        route(POST, "/agents/api-keys/revoke", agents::revoke_key),
        route(GET, "/catalog", catalog::show),
        route(GET, "/servers/{namespace}/{name}", server::show),
        route(GET, "/servers/{namespace}/{name}/why", server::why),
        route(POST, "/servers/{namespace}/{name}/sharing", server_forms::share),
        route(POST, "/servers/{namespace}/{name}/grants", server_forms::grant),
        route(POST, "/servers/{namespace}/{name}/grants/delete", server_forms::delete_grant),
        route(POST, "/servers/{namespace}/{name}/revoke", server_forms::revoke),
        route(GET, "/teams", teams::show),
        route(POST, "/teams", teams::create),
        route(GET, "/invitations/{token}", teams::invitation),
        route(POST, "/invitations/{token}/accept", teams::accept),
        route(POST, "/invitations/{token}/decline", teams::decline),
        route(GET, "/teams/{id}", team::show),
        route(POST, "/teams/{id}", team::update),
        route(POST, "/teams/{id}/delete", team::delete),
        route(POST, "/teams/{id}/members", team::add),
        route(POST, "/teams/{id}/members/role", team::set_role),
        route(POST, "/teams/{id}/members/remove", team::remove),
        route(POST, "/teams/{id}/invitations", team::invite),
        route(POST, "/teams/{id}/invitations/withdraw", team::withdraw),
        route(POST, "/teams/{id}/join-requests", team::ask_to_join),
        route(POST, "/teams/{id}/join-requests/answer", team::answer),
    ]
}

fn route<I, F>(method: Method, path: &'static str, show: fn(Visit, I) -> F) -> Route
where
    I: DeserializeOwned + JsonSchema + Send + 'static,
    F: Future<Output = Fallible<Response>> + Send + 'static,
{
    let schema = Arc::new(input::schema::<I>());
    let is_form = method == Method::POST;
    let handle = move |State(portal): State<Arc<Portal>>, parameters: RawPathParams, request: Request| async move {
        portal.mirror.until_not_throttled().await;
        let (head, body) = request.into_parts();
        let Some(mut visit) = Visit::of(portal, &head.headers) else {
            if is_form {
                let message =
                    "Your sign-in has ended, so nothing was changed. Go back, and load the page again.";
                return failure(None, &Failure::new(401, "not_signed_in", message));
            }
            let here = head.uri.path_and_query().map_or("/", |path| path.as_str());
            return reply::redirect(&layout::link("/sign-in", &[("next", here)]));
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
    let handler = on(if is_form { MethodFilter::POST } else { MethodFilter::GET }, handle);
    Route { method, path, handler }
}
