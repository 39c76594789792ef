//! The routes of the API. The OpenAPI document is made from this table, and from the types of its actions.

use std::sync::Arc;

use axum::extract::{RawPathParams, Request, State};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodFilter, MethodRouter, on};
use http::{HeaderMap, HeaderName, Method, StatusCode};
use schemars::JsonSchema;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use toolgate_policy::ItemKind;

use super::input::{self, Input, Nothing};
use super::{credentials, reply};
use crate::actions::servers::Named;
use crate::actions::{
    api_keys, catalog, grants, invitations, members, revocation, session_list, sessions, sharing, teams,
};
use crate::context::{Actor, Portal};
use crate::failure::Fallible;

pub const BASE: &str = "/api/v1";
/// MCP Runtime's adapter calls this route, and its later versions may send fields that we do not know.
const ADAPTER_SESSIONS: &str = "/runtime/adapter/sessions";
pub const LOGIN: &str = "/login";
const STILL_ALLOWED: HeaderName = HeaderName::from_static("x-toolgate-still-allowed");

const GET: Method = Method::GET;
const POST: Method = Method::POST;
const PUT: Method = Method::PUT;
const PATCH: Method = Method::PATCH;
const DELETE: Method = Method::DELETE;

pub struct Route {
    pub method: Method,
    pub path: &'static str,
    pub summary: &'static str,
    /// The status of a success.
    pub status: u16,
    pub input: Arc<Value>,
    pub output: Value,
    pub handler: MethodRouter<Arc<Portal>>,
}

pub fn routes() -> Vec<Route> {
    vec![
        route(GET, "/me", 200, "Who you are", me),
        route_for_anyone(
            POST,
            LOGIN,
            200,
            "Redeem the code that a browser gave to `toolgate login`",
            |portal, _, code| async move { credentials::redeem(&portal, code?) },
        ),
        route(
            POST,
            ADAPTER_SESSIONS,
            200,
            "Consent to a session, or get the one that you have",
            sessions::create,
        ),
        route(
            GET,
            "/sessions",
            200,
            "List your sessions, or those of a server that you manage",
            session_list::list,
        ),
        route(DELETE, "/sessions/{namespace}/{name}", 204, "Revoke a session", revoke_session),
        route(GET, "/api-keys", 200, "List your API keys", api_keys::list),
        route(DELETE, "/api-keys/{id}", 204, "Revoke an API key", api_keys::revoke),
        route(GET, "/teams", 200, "List your teams and the public ones", teams::list),
        route(POST, "/teams", 201, "Make a team", teams::create),
        route(GET, "/teams/{id}", 200, "Show a team", teams::get),
        route(PATCH, "/teams/{id}", 200, "Change a team", teams::update),
        route(DELETE, "/teams/{id}", 204, "Delete a team", teams::delete),
        route(POST, "/teams/{id}/members", 201, "Add a member, as an admin", members::add),
        route(PUT, "/teams/{id}/members/{human}", 200, "Change a member's role", members::set_role),
        route(DELETE, "/teams/{id}/members/{human}", 204, "Remove a member, or leave", members::remove),
        route(POST, "/teams/{id}/invitations", 201, "Invite a person", invitations::create),
        route(
            DELETE,
            "/teams/{id}/invitations/{invitation}",
            204,
            "Withdraw an invitation",
            invitations::withdraw,
        ),
        route(GET, "/teams/invitations/{token}", 200, "Show an invitation to you", invitations::get),
        route(POST, "/teams/invitations/{token}/accept", 200, "Accept an invitation", invitations::accept),
        route(POST, "/teams/invitations/{token}/decline", 204, "Decline an invitation", invitations::decline),
        route(POST, "/teams/{id}/join-requests", 201, "Ask to join a public team", members::ask_to_join),
        route(
            PUT,
            "/teams/{id}/join-requests/{human}",
            200,
            "Approve or reject a request to join",
            members::answer,
        ),
        route(GET, "/servers", 200, "List the servers that you can use", catalog::servers),
        route(GET, "/tools", 200, "List the tools that you can see", |actor, query| {
            catalog::items(actor, query, ItemKind::Tool)
        }),
        route(GET, "/prompts", 200, "List the prompts that you can see", |actor, query| {
            catalog::items(actor, query, ItemKind::Prompt)
        }),
        route(GET, "/resources", 200, "List the resources that you can see", |actor, query| {
            catalog::items(actor, query, ItemKind::Resource)
        }),
        route(
            GET,
            "/servers/{namespace}/{name}/sharing",
            200,
            "Show how a server or a tool is shared",
            sharing::get,
        ),
        route(
            PUT,
            "/servers/{namespace}/{name}/sharing",
            200,
            "Keep a server or a tool private, share it with the team, or publish it",
            sharing::set_sharing,
        ),
        route(GET, "/servers/{namespace}/{name}/grants", 200, "List a server's grants", grants::list),
        route(POST, "/servers/{namespace}/{name}/grants", 201, "Make a grant", grants::create),
        route(
            DELETE,
            "/servers/{namespace}/{name}/grants",
            204,
            "Delete the grant that the query names",
            grants::delete,
        ),
        route(DELETE, "/servers/{namespace}/{name}/grants/{grant}", 204, "Delete a grant", grants::delete),
    ]
}

#[derive(Serialize, JsonSchema)]
struct Me {
    #[serde(rename = "humanID")]
    human_id: String,
    issuer: Option<String>,
    admin: bool,
}

async fn me(Actor { person, .. }: Actor, _: Nothing) -> Fallible<Me> {
    Ok(Me { human_id: person.id, issuer: person.issuer, admin: person.is_admin })
}

/// The answer has no body, so a header says in which ways the agent can still call.
async fn revoke_session(actor: Actor, session: Named) -> Fallible<Headed> {
    let gaps = revocation::revoke(actor, session).await?.gaps.all;
    let lines = gaps.into_iter().map(|gap| (STILL_ALLOWED, format!("{}: {}", gap.word(), gap.advice())));
    Ok(Headed(lines.collect()))
}

/// A success that has only headers.
struct Headed(Vec<(HeaderName, String)>);

/// What an action can answer with.
trait Output {
    fn schema() -> Value;
    fn respond(self, status: u16) -> Response;
}

impl<T: Serialize + JsonSchema> Output for T {
    fn schema() -> Value {
        input::schema::<T>()
    }

    fn respond(self, status: u16) -> Response {
        if status == 204 { StatusCode::NO_CONTENT.into_response() } else { reply::json(status, &self) }
    }
}

impl Output for Headed {
    fn schema() -> Value {
        Value::Null
    }

    fn respond(self, status: u16) -> Response {
        let mut response = ().respond(status);
        for (name, value) in self.0 {
            response = reply::with_header(response, name, &value);
        }
        response
    }
}

fn route<I, O, F>(
    method: Method,
    path: &'static str,
    status: u16,
    summary: &'static str,
    action: fn(Actor, I) -> F,
) -> Route
where
    I: DeserializeOwned + JsonSchema + Send + 'static,
    O: Output,
    F: Future<Output = Fallible<O>> + Send + 'static,
{
    route_for_anyone(method, path, status, summary, move |portal, headers, input: Fallible<I>| async move {
        action(credentials::actor(portal, &headers).await?, input?).await
    })
}

/// `action` gets the input even if it is faulty, so that it can first ask who is calling.
fn route_for_anyone<I, O, F>(
    method: Method,
    path: &'static str,
    status: u16,
    summary: &'static str,
    action: impl Fn(Arc<Portal>, HeaderMap, Fallible<I>) -> F + Clone + Send + Sync + 'static,
) -> Route
where
    I: DeserializeOwned + JsonSchema + Send,
    O: Output,
    F: Future<Output = Fallible<O>> + Send + 'static,
{
    let schema = Arc::new(input::schema::<I>());
    let input = schema.clone();
    let handle = move |State(portal): State<Arc<Portal>>, parameters: RawPathParams, request: Request| async move {
        let (head, body) = request.into_parts();
        let read = input::body(body).await.and_then(|body| {
            let mut input = Input::new(&schema);
            input.add_pairs(head.uri.query().unwrap_or_default().as_bytes(), &[]);
            input.add_json(&body)?;
            if path == ADAPTER_SESSIONS {
                input.refuse_shortened_fields()?;
            } else {
                input.refuse_unknown_fields()?;
            }
            input.add_path(&parameters);
            input.read()
        });
        let answer = action(portal.clone(), head.headers, read);
        let answered = portal.run_to_its_end(async move { Ok(answer.await?.respond(status)) });
        answered.await.unwrap_or_else(|failure| reply::failure(&failure))
    };
    let handler = on(MethodFilter::try_from(method.clone()).unwrap_or(MethodFilter::GET), handle);
    Route { method, path, summary, status, input, output: O::schema(), handler }
}
