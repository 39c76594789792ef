//! The portal over HTTP: the API, the pages, and the checks and headers that all of them share.

mod api;
mod credentials;
mod input;
mod openapi;
mod pages;
mod reply;

use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::middleware::{self, Next};
use axum::response::Response;
use axum::routing::get;
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use toolgate_service::is_loopback;

use crate::context::Portal;
use crate::failure::{Failure, Fallible};

const SECURITY_HEADERS: [(&str, &str); 7] = [
    ("content-security-policy", reply::CONTENT_POLICY),
    ("x-frame-options", "DENY"),
    ("x-content-type-options", "nosniff"),
    // An invitation's token is in its page's URL. With `no-referrer`, browsers would also hide a form's origin.
    ("referrer-policy", "same-origin"),
    ("cross-origin-opener-policy", "same-origin"),
    ("cross-origin-resource-policy", "same-origin"),
    ("cache-control", "no-store"),
];

/// The method and path of every route that is about a person, in the API and among the pages.
pub fn routes() -> Vec<(Method, String)> {
    let api = api::routes().into_iter().map(|route| (route.method, format!("{}{}", api::BASE, route.path)));
    api.chain(pages::routes().into_iter().map(|route| (route.method, route.path.to_owned()))).collect()
}

pub fn router(portal: &Arc<Portal>) -> Router {
    let api = api::routes();
    let document = openapi::document(&api);
    let ready = async |State(portal): State<Arc<Portal>>| {
        if portal.changes.trouble().is_some() {
            (StatusCode::SERVICE_UNAVAILABLE, "the log of changes cannot be written\n")
        } else if portal.mirror.is_ready() {
            (StatusCode::OK, "ok\n")
        } else {
            (StatusCode::SERVICE_UNAVAILABLE, "not ready\n")
        }
    };
    let openapi = move || std::future::ready(reply::json(200, &document));
    let mut router = pages::for_anyone()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .route(&format!("{}/openapi.json", api::BASE), get(openapi));
    for route in api {
        router = router.route(&format!("{}{}", api::BASE, route.path), route.handler);
    }
    for route in pages::routes() {
        router = router.route(route.path, route.handler);
    }
    router
        .fallback(async |request: Request| {
            refusal(&request, &Failure::new(404, "no_such_route", "There is nothing at this address."))
        })
        .method_not_allowed_fallback(async |request: Request| {
            let message = "This address does not take that method.";
            refusal(&request, &Failure::new(405, "method_not_allowed", message))
        })
        .layer(middleware::from_fn_with_state(portal.clone(), guard))
        .with_state(portal.clone())
}

fn refusal(request: &Request, failure: &Failure) -> Response {
    if request.uri().path().starts_with("/api/") {
        reply::failure(failure)
    } else {
        pages::failure(None, failure)
    }
}

async fn guard(State(portal): State<Arc<Portal>>, request: Request, next: Next) -> Response {
    let mut response = match admit(&portal, request.headers()) {
        Ok(()) => next.run(request).await,
        Err(failure) => refusal(&request, &failure),
    };
    for (name, value) in SECURITY_HEADERS {
        response.headers_mut().entry(name).or_insert(HeaderValue::from_static(value));
    }
    response
}

fn admit(portal: &Portal, headers: &HeaderMap) -> Fallible<()> {
    if matches!(input::header(headers, "sec-fetch-dest"), Some("iframe" | "frame" | "embed" | "object")) {
        return Err(Failure::new(403, "framed", "The portal's pages may not be shown inside another page."));
    }
    // With no issuer, a web page whose own name has been pointed at this machine could act as anyone.
    let host = input::header(headers, "host").and_then(|host| format!("http://{host}").parse().ok());
    if portal.provider.is_none() && !host.as_ref().is_some_and(is_loopback) {
        return Err(Failure::new(403, "foreign_host", "This portal answers only to localhost."));
    }
    Ok(())
}
