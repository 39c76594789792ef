//! The kinds of HTTP response that the portal sends.

use axum::response::{IntoResponse, Response};
use http::{HeaderName, HeaderValue, StatusCode, header};
use serde::Serialize;

use crate::failure::Failure;

/// No script runs, nothing comes from another host, and forms post only here.
pub const CONTENT_POLICY: &str = "default-src 'none'; style-src 'self'; img-src 'self'; frame-ancestors 'none'; base-uri 'none'; form-action 'self'";

pub fn with_type(status: u16, media_type: &'static str, body: String) -> Response {
    let status = StatusCode::from_u16(status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    (status, [(header::CONTENT_TYPE, media_type)], body).into_response()
}

pub fn json(status: u16, value: &impl Serialize) -> Response {
    with_type(status, "application/json", serde_json::to_string(value).unwrap_or_default() + "\n")
}

pub fn failure(failure: &Failure) -> Response {
    let response = json(failure.status, failure);
    if failure.status == 401 { with_header(response, header::WWW_AUTHENTICATE, "Bearer") } else { response }
}

pub fn redirect(location: &str) -> Response {
    with_header(StatusCode::SEE_OTHER.into_response(), header::LOCATION, location)
}

pub fn with_cookie(response: Response, cookie: &str) -> Response {
    with_header(response, header::SET_COOKIE, cookie)
}

pub fn with_header(mut response: Response, name: HeaderName, value: &str) -> Response {
    if let Ok(value) = HeaderValue::from_str(value) {
        response.headers_mut().append(name, value);
    }
    response
}
