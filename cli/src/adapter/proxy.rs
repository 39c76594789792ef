//! Serves MCP at a secret URL on loopback, and passes each request on under the session.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, ensure};
use axum::Router;
use axum::body::{Body, to_bytes};
use axum::extract::{Request, State};
use axum::response::{IntoResponse, Response};
use http::request::Parts;
use http::{HeaderMap, StatusCode, header};
use serde_json::Value;
use tokio::net::TcpListener;
use toolgate_policy::Sha256;
use toolgate_service::is_loopback;

use super::session::{Session, error, without};
use crate::mcp_reply::MAX_MESSAGE;
use crate::output;

const MAX_CONNECTIONS: usize = 256;
/// These are about one connection, or about this machine, and are not passed on.
const LOCAL: [&str; 11] = [
    "connection",
    "content-length",
    "cookie",
    "host",
    "keep-alive",
    "proxy-authorization",
    "set-cookie",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];

pub async fn listen(address: SocketAddr) -> anyhow::Result<TcpListener> {
    ensure!(
        address.ip().is_loopback(),
        "the adapter's URL holds a secret and is plain HTTP, so --listen must be on loopback"
    );
    TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address}"))
}

#[derive(Clone)]
struct Proxy {
    session: Arc<Session>,
    /// Paths are compared by their hashes, so that the time of a refusal tells nothing about the secret.
    path_hash: Sha256,
}

pub async fn serve(listener: TcpListener, secret: &str, session: Arc<Session>) -> anyhow::Result<()> {
    let termination = toolgate_service::termination()?;
    let path = format!("/{secret}/mcp");
    output::print(&format!("ready http://{}{path}\n", listener.local_addr()?))?;
    // The paths with no secret are routed too, so that a client which uses one is told what is wrong.
    let routes = Router::new()
        .route("/", axum::routing::any(forward))
        .route("/mcp", axum::routing::any(forward))
        .route("/{secret}/mcp", axum::routing::any(forward))
        .with_state(Proxy { session, path_hash: Sha256::of(path) });
    tokio::select! {
        () = termination => {}
        () = toolgate_service::serve::serve_routes(listener, routes, MAX_CONNECTIONS) => {}
    }
    Ok(())
}

fn refusal(status: StatusCode, id: &Value, sentence: &str) -> Response {
    (status, [(header::CONTENT_TYPE, "application/json")], error(id, sentence).to_string()).into_response()
}

fn passed_on(headers: &HeaderMap) -> HeaderMap {
    without(headers, |name| LOCAL.contains(&name))
}

/// Why a request may not use the adapter.
fn objection(head: &Parts, path_hash: Sha256) -> Option<&'static str> {
    if Sha256::of(head.uri.path()) != path_hash {
        return Some(
            "This URL lacks the adapter's secret. Use the one that `toolgate adapter proxy` prints when it starts.",
        );
    }
    // A web page can reach loopback too, directly or by pointing its own name at it.
    let host = head.headers.get(header::HOST).and_then(|host| host.to_str().ok());
    let host = host.and_then(|host| format!("http://{host}").parse().ok());
    if !host.as_ref().is_some_and(is_loopback) {
        return Some("The adapter takes only localhost or a loopback address in Host.");
    }
    if head.headers.contains_key(header::ORIGIN) || head.headers.contains_key("sec-fetch-site") {
        return Some("The adapter takes no request with an Origin, since web pages may not use it.");
    }
    None
}

async fn forward(State(Proxy { session, path_hash }): State<Proxy>, request: Request) -> Response {
    let (head, body) = request.into_parts();
    if let Some(sentence) = objection(&head, path_hash) {
        return refusal(StatusCode::FORBIDDEN, &Value::Null, sentence);
    }
    let Ok(body) = to_bytes(body, MAX_MESSAGE).await else {
        let sentence = "The body is larger than the limit of 32 MiB.";
        return refusal(StatusCode::PAYLOAD_TOO_LARGE, &Value::Null, sentence);
    };
    match session.send(head.method, &passed_on(&head.headers), body.clone()).await {
        Ok(reply) => (reply.status(), passed_on(reply.headers()), Body::from_stream(reply.bytes_stream()))
            .into_response(),
        Err(sentence) => {
            let id =
                serde_json::from_slice::<Value>(&body).ok().and_then(|message| message.get("id").cloned());
            let status =
                if session.why_stopped().is_some() { StatusCode::FORBIDDEN } else { StatusCode::BAD_GATEWAY };
            refusal(status, &id.unwrap_or_default(), &sentence)
        }
    }
}
