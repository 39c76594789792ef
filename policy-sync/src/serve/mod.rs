//! The HTTP routes: the policy for filters, the list of filters, the module, probes and metrics.

mod admission;
mod answer;
mod connections;
mod drain;
mod filters;
mod hold;
mod poll;
mod short_polls;
mod tls;

use std::sync::Arc;

use admission::Admission;
use answer::Answer;
use axum::extract::{Request, State};
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::{get, post};
use axum::{Extension, Router};
use bytes::Bytes;
pub use connections::listen;
use connections::{Connection, Handler, IDLE, Limit, Stream};
pub use drain::serve_routes_until;
use hold::Holds;
pub use tls::Tls;
use tokio::io::AsyncReadExt;
use tokio::net::TcpListener;
use toolgate_policy::sync::PATH;

use crate::MODULE;
pub use crate::access::Access;
use crate::access::Presented;
pub use crate::binding_keys::BindingKeys;
use crate::store::Store;

/// The default limit on connections from filters.
pub const MAX_CONNECTIONS: usize = 10_000;
/// The limit for a listener that serves no policy.
const MAX_OTHER_CONNECTIONS: usize = 1000;

const NOT_READY: (StatusCode, &str) =
    (StatusCode::SERVICE_UNAVAILABLE, "waiting for the first full list; the log says why\n");
const NO_TOKEN: (StatusCode, &str) = (StatusCode::UNAUTHORIZED, "the policy needs a bearer token\n");
const NOT_ON_THIS_PORT: (StatusCode, &str) = (
    StatusCode::UNAUTHORIZED,
    "off loopback this needs a token, and policy-sync has no --token-file; ask at its --listen address\n",
);
const STUCK: (StatusCode, &str) =
    (StatusCode::SERVICE_UNAVAILABLE, "the loop that applies changes has stopped running\n");

/// Serves until it is dropped. With no `access`, the policy's routes are left out.
pub async fn serve(listener: TcpListener, store: Arc<Store>, access: Option<Access>) -> std::io::Result<()> {
    match access {
        Some(access) => {
            let server = Server::new(store, access, BindingKeys::from_tokens()?, MAX_CONNECTIONS);
            server.serve_policy(listener, None).await
        }
        None => {
            connections::accept(listener, None, open_routes(store), &Limit::of(MAX_OTHER_CONNECTIONS)).await
        }
    }
    Ok(())
}

/// Serves another program's routes for ever, with the same bounds on connections as policy-sync's own.
pub async fn serve_routes(listener: TcpListener, routes: Router, max_connections: usize) {
    connections::accept(listener, None, routes, &Limit::of(max_connections)).await;
}

/// What all of a replica's listeners share.
pub struct Server {
    store: Arc<Store>,
    access: Access,
    binding_keys: BindingKeys,
    connections: Limit,
    admission: Admission,
    holds: Holds,
}

impl Server {
    pub fn new(
        store: Arc<Store>,
        access: Access,
        binding_keys: BindingKeys,
        max_connections: usize,
    ) -> Arc<Self> {
        let connections = Limit {
            most: max_connections,
            open: store.metrics.connections.clone(),
            refused: store.metrics.refused_connections.clone(),
        };
        let (admission, holds) = Default::default();
        Arc::new(Self { store, access, binding_keys, connections, admission, holds })
    }

    /// Serves every route, for ever.
    pub async fn serve_policy(self: Arc<Self>, listener: TcpListener, tls: Option<Tls>) {
        let routes = self.routes().route(PATH, post(any_poll).with_state(self.clone()));
        let handler = WithPolicy { server: self.clone(), routes };
        connections::accept(listener, tls, handler, &self.connections).await;
    }

    /// Serves every route but the policy, for ever.
    pub async fn serve_health(self: Arc<Self>, listener: TcpListener) {
        // The peer's address would prove nothing, since a mesh's proxy connects from loopback.
        let is_local = listener.local_addr().is_ok_and(|address| address.ip().is_loopback());
        let routes = match self.access {
            Access::Open if !is_local => {
                open_routes(self.store.clone()).route(crate::filters::PATH, get(async || NOT_ON_THIS_PORT))
            }
            _ => self.routes(),
        };
        connections::accept(listener, None, routes, &Limit::of(MAX_OTHER_CONNECTIONS)).await;
    }

    fn routes(self: &Arc<Self>) -> Router {
        open_routes(self.store.clone())
            .route(crate::filters::PATH, get(filters::report).with_state(self.clone()))
    }
}

/// Serves short polls itself, and all else through the routes.
#[derive(Clone)]
struct WithPolicy {
    server: Arc<Server>,
    routes: Router,
}

impl Handler for WithPolicy {
    async fn serve(&self, mut stream: impl Stream, connection: &Arc<Connection>) {
        let answer = |presented, body: Bytes| poll::answer(&self.server, connection, presented, body.into());
        let Some(unread) = short_polls::serve(&mut stream, IDLE, answer).await else { return };
        let (reader, writer) = tokio::io::split(stream);
        let stream = tokio::io::join(std::io::Cursor::new(unread).chain(reader), writer);
        Box::pin(self.routes.serve(stream, connection)).await;
    }
}

async fn any_poll(
    State(server): State<Arc<Server>>,
    Extension(connection): Extension<Arc<Connection>>,
    request: Request,
) -> Answer {
    poll::answer(&server, &connection, Presented::by(request.headers()), request.into_body()).await
}

/// The routes that need no token.
fn open_routes(store: Arc<Store>) -> Router {
    Router::new()
        .route("/filter.wasm", get(async || ([(header::CONTENT_TYPE, "application/wasm")], MODULE)))
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .route("/metrics", get(metrics))
        .with_state(store)
}

async fn ready(State(store): State<Arc<Store>>) -> (StatusCode, &'static str) {
    match store.delivery.snapshot().progress {
        None => NOT_READY,
        Some(_) if store.delivery.is_stuck() => STUCK,
        Some(_) => (StatusCode::OK, "ok\n"),
    }
}

async fn metrics(State(store): State<Arc<Store>>) -> impl IntoResponse {
    (
        [(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")],
        store.metrics.text(&store.delivery),
    )
}
