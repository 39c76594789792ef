//! The answer to a poll, as HTTP.

use std::convert::Infallible;
use std::sync::Arc;

use axum::body::Body;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use toolgate_policy::binding;

use crate::delivery::Page;

pub struct Answer {
    pub status: StatusCode,
    /// The start of the body, which other filters share.
    pub shared: Arc<Page>,
    /// The rest of the body.
    pub own: Bytes,
    /// The keys that bind MCP sessions, as the value of their header.
    pub binding_keys: Option<String>,
    /// Whether the connection is closed after it.
    pub closes: bool,
}

impl Answer {
    /// It closes the connection, since the filter's next one may lead to a replica that can answer.
    pub fn refusal((status, text): (StatusCode, &'static str)) -> Self {
        Self { status, shared: Arc::default(), own: text.into(), binding_keys: None, closes: true }
    }

    pub fn len(&self) -> usize {
        self.shared.len() + self.own.len()
    }

    /// All but the length.
    pub fn headers(&self) -> impl Iterator<Item = (&'static str, &str)> {
        let media_type =
            if self.status.is_success() { "application/json" } else { "text/plain; charset=utf-8" };
        let keys = self.binding_keys.as_deref().map(|keys| (binding::HEADER, keys));
        [Some(("content-type", media_type)), keys, self.closes.then_some(("connection", "close"))]
            .into_iter()
            .flatten()
    }
}

impl IntoResponse for Answer {
    fn into_response(self) -> Response {
        let head = Response::builder().status(self.status).header(header::CONTENT_LENGTH, self.len());
        let head = self.headers().fold(head, |head, (name, value)| head.header(name, value));
        let body = Body::from_stream(futures::stream::iter(
            [self.shared.to_bytes(), self.own].map(Ok::<_, Infallible>),
        ));
        head.body(body).unwrap_or_else(|_| StatusCode::INTERNAL_SERVER_ERROR.into_response())
    }
}
