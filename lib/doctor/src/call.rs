//! Sends one JSON-RPC `ping`, and tells from the reply who answered it.

use http::HeaderMap;
use serde::Serialize;
use serde_json::Value;
use toolgate_service::fetch::{self, is_event_stream};
use url::Url;

use super::json::Json;
use super::report::{CheckResult, Findings, Status, without_secrets};

const PING: &str = r#"{"jsonrpc":"2.0","id":"toolgate-doctor","method":"ping"}"#;
const MOST_READ: usize = 64 << 10;
/// How much of a reply that nobody is known for is quoted.
const MOST_QUOTED: usize = 200;

/// How Envoy begins the replies that it makes when it cannot reach a server.
const NO_UPSTREAM: [&str; 4] =
    ["no healthy upstream", "upstream connect error", "upstream request timeout", "stream timeout"];
/// How Envoy's JWT filter begins its refusals.
const JWT: [&str; 4] = ["Jwt ", "Jwks ", "Audiences in Jwt", "Origin authentication failed"];

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Responder {
    Toolgate,
    Server,
    Rbac,
    JwtFilter,
    Envoy,
    Unknown,
}

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct PingReply {
    status: u16,
    answered_by: Responder,
    /// toolgate's reason, if it refused.
    reason: Option<String>,
    #[serde(skip)]
    said: String,
}

/// The values of the headers, and their words, since a server may quote a token without its `Bearer`.
pub fn secrets(headers: &HeaderMap) -> Vec<String> {
    let values = headers.iter().filter(|(name, _)| *name != http::header::HOST);
    let values = values.filter_map(|(_, value)| value.to_str().ok());
    values.filter_map(|value| value.split_whitespace().last()).map(str::to_owned).collect()
}

pub async fn send(url: &Url, headers: HeaderMap, secrets: &[String]) -> Result<PingReply, String> {
    let request = fetch::client(url)?
        .post(url.clone())
        .header("content-type", "application/json")
        .header("accept", fetch::ACCEPT_MCP)
        .headers(headers)
        .body(PING);
    let response = request.send().await.map_err(fetch::cause)?;
    let status = response.status().as_u16();
    let headers = response.headers().clone();
    // An event stream may stay open, and its headers say enough.
    let body = if is_event_stream(&headers) { Vec::new() } else { fetch::body(response, MOST_READ).await? };
    Ok(PingReply::of(status, &headers, &without_secrets(&String::from_utf8_lossy(&body), secrets)))
}

impl PingReply {
    fn of(status: u16, headers: &HeaderMap, body: &str) -> Self {
        let json: Value = serde_json::from_str(body).unwrap_or_default();
        let reason =
            headers.get("x-toolgate-reason").map(|value| String::from_utf8_lossy(value.as_bytes()).into());
        let begins = |starts: &[&str]| starts.iter().any(|start| body.starts_with(start));
        let answered_by = match status {
            _ if reason.is_some() => Responder::Toolgate,
            _ if json.has("jsonrpc") || is_event_stream(headers) => Responder::Server,
            403 if begins(&["RBAC: access denied"]) => Responder::Rbac,
            401 | 403 if begins(&JWT) => Responder::JwtFilter,
            408 | 502..=504 if begins(&NO_UPSTREAM) => Responder::Envoy,
            // Envoy adds this header only to a reply that it has forwarded.
            _ if headers.contains_key("x-envoy-upstream-service-time") => Responder::Server,
            404 | 500 | 503 if body.is_empty() => Responder::Envoy,
            _ => Responder::Unknown,
        };
        let said = json.text_or("error.message", body.trim()).chars().take(MOST_QUOTED).collect();
        Self { status, answered_by, reason, said }
    }

    /// A refusal of the caller shows that the filter works, so it is no failure.
    fn verdict(&self) -> (Status, String, &'static str) {
        let Self { status, said, .. } = self;
        match (self.answered_by, status) {
            (Responder::Toolgate, 404 | 500..) => (
                Status::Failed,
                format!("toolgate refused it with {status}, {said}"),
                "For unknown_server, declare an MCPServer for the route's Service. Otherwise check the proxy with --admin.",
            ),
            (Responder::Toolgate, _) => {
                (Status::Ok, format!("toolgate refused it with {status}, {said}"), "")
            }
            (Responder::Server, 404 | 500..) => (
                Status::Warning,
                format!("the server answered with {status}: {said}"),
                "Check the path that the route sends to the server, and the server's log.",
            ),
            (Responder::Server, _) => (Status::Ok, format!("the server answered with {status}"), ""),
            (Responder::Rbac, _) => (
                Status::Failed,
                "Envoy's RBAC filter refused it with 403".to_owned(),
                "Look at the AuthorizationPolicies or SecurityPolicies of this proxy. toolgate's route guard gives \
                 the same reply, and so does Istio when it cannot fetch a module: --admin tells which.",
            ),
            (Responder::JwtFilter, _) => (
                Status::Failed,
                format!("Envoy's JWT filter refused it with {status} before toolgate saw it: {said}"),
                "Send a token that the RequestAuthentication or SecurityPolicy accepts, with --header.",
            ),
            (Responder::Envoy, 404) => (
                Status::Failed,
                "Envoy answered with an empty 404, as it does when no route matches".to_owned(),
                "Compare the URL's host and path with the route's. Give another host with -H 'Host: NAME'.",
            ),
            (Responder::Envoy, _) if said.is_empty() => (
                Status::Failed,
                format!(
                    "Envoy answered with an empty {status}, as it does when a route's backend or plugin is broken"
                ),
                "Read the route's status, and check the proxy with --admin.",
            ),
            (Responder::Envoy, _) => (
                Status::Failed,
                format!("Envoy could not reach the server, and answered with {status}: {said}"),
                "Check the server's pods, its Service's ports, and that its NetworkPolicy admits the proxy.",
            ),
            (Responder::Unknown, _) => (
                Status::Warning,
                format!(
                    "toolgate did not refuse it, but the reply does not show who sent it: {status} {said}"
                ),
                "Look for the request in the proxy's access log, which has the response's details.",
            ),
        }
    }
}

pub fn result(url: &Url, answer: &Result<PingReply, String>) -> CheckResult {
    let mut findings = Findings::default();
    match answer.as_ref().map(PingReply::verdict) {
        Ok((status, message, fix)) => findings.add(status, fetch::shown(url), message, fix),
        Err(cause) => findings.fail(
            fetch::shown(url),
            format!("nobody answered: {cause}"),
            "Check the URL and the Gateway's address. For a private CA, name its file in SSL_CERT_FILE.",
        ),
    }
    CheckResult::new("call", "a ping gets as far as toolgate or the server", findings)
}
