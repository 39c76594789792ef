//! HTTP requests to the addresses that the user names, with bounds on their time and size.

use std::time::Duration;

use http::HeaderMap;
use reqwest::{Client, ClientBuilder, Response};
use url::Url;

use crate::is_loopback;

const TIMEOUT: Duration = Duration::from_secs(30);

/// The `Accept` header that MCP asks of a client.
pub const ACCEPT_MCP: &str = "application/json, text/event-stream";

pub fn http_url(text: &str) -> Option<Url> {
    Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"))
}

/// A URL without its credentials and query, which may be secrets.
pub fn without_secrets(url: &Url) -> String {
    format!("{}{}", url.origin().ascii_serialization(), url.path())
}

/// The same, with no slash at the end.
pub fn shown(url: &Url) -> String {
    without_secrets(url).trim_end_matches('/').to_owned()
}

/// The URL of a page under `base`. The page's path starts with a slash.
pub fn page(base: &Url, path: &str, query: Option<&str>) -> Url {
    let mut url = base.clone();
    url.set_path(&format!("{}{path}", base.path().trim_end_matches('/')));
    url.set_query(query);
    url
}

/// The client follows no redirect, which would take the headers to a host that nobody named. It never sends a
/// request for this machine to the environment's proxy.
pub fn client_builder(url: &Url) -> ClientBuilder {
    let builder = Client::builder().redirect(reqwest::redirect::Policy::none());
    if is_loopback(url) { builder.no_proxy() } else { builder }
}

/// Such a client, for requests that are soon over.
pub fn client(url: &Url) -> Result<Client, String> {
    client_builder(url).timeout(TIMEOUT).build().map_err(cause)
}

pub fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error).to_string()
}

/// Why a request failed, without its URL.
pub fn cause(error: reqwest::Error) -> String {
    root_cause(&error.without_url())
}

pub fn is_event_stream(headers: &HeaderMap) -> bool {
    let media_type = headers.get(http::header::CONTENT_TYPE).and_then(|value| value.to_str().ok());
    media_type.is_some_and(|media_type| media_type.to_ascii_lowercase().starts_with("text/event-stream"))
}

/// The body, cut off once it is longer than `limit`.
pub async fn body(mut response: Response, limit: usize) -> Result<Vec<u8>, String> {
    let mut body = Vec::new();
    while body.len() <= limit
        && let Some(chunk) = response.chunk().await.map_err(cause)?
    {
        body.extend_from_slice(&chunk);
    }
    Ok(body)
}
