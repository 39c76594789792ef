//! The HTTP routes: the policy for filters, the list of filters, the module, probes and metrics.

mod admission;
mod filters;
mod hold;
mod poll;

use std::sync::Arc;

use admission::Admission;
use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::{get, post};
use hold::Holds;
use tokio::net::TcpListener;
use toolgate_policy::sync::PATH;
use toolgate_service::serve::{ConnectionLimit, Tls, serve_routes, serve_routes_within};

pub use crate::access::Access;
pub use crate::binding_keys::BindingKeys;
use crate::module_server;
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

/// Serves until it is dropped.
pub async fn serve(listener: TcpListener, store: Arc<Store>, access: Access) -> std::io::Result<()> {
    let server = Server::new(store, access, BindingKeys::from_tokens()?, MAX_CONNECTIONS);
    server.serve_policy(listener, None).await;
    Ok(())
}

/// What all of a replica's listeners share.
pub struct Server {
    store: Arc<Store>,
    access: Access,
    binding_keys: BindingKeys,
    connections: ConnectionLimit,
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
        let connections = ConnectionLimit {
            most: max_connections,
            open: store.metrics.connections.clone(),
            refused: store.metrics.refused_connections.clone(),
        };
        Arc::new(Self {
            store,
            access,
            binding_keys,
            connections,
            admission: Admission::default(),
            holds: Holds::default(),
        })
    }

    /// Serves every route, for ever.
    pub async fn serve_policy(self: Arc<Self>, listener: TcpListener, tls: Option<Tls>) {
        let routes = self.routes().route(PATH, post(poll::answer).with_state(self.clone()));
        serve_routes_within(listener, tls, routes, &self.connections).await;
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
        serve_routes(listener, routes, MAX_OTHER_CONNECTIONS).await;
    }

    fn routes(self: &Arc<Self>) -> Router {
        open_routes(self.store.clone())
            .route(crate::filters::PATH, get(filters::report).with_state(self.clone()))
    }
}

/// The routes that need no token.
fn open_routes(store: Arc<Store>) -> Router {
    module_server::routes().route("/readyz", get(ready)).route("/metrics", get(metrics)).with_state(store)
}

async fn ready(State(store): State<Arc<Store>>) -> (StatusCode, &'static str) {
    match store.delivery.snapshot().progress {
        None => NOT_READY,
        Some(_) if store.source.is_stuck() => STUCK,
        Some(_) => (StatusCode::OK, "ok\n"),
    }
}

async fn metrics(State(store): State<Arc<Store>>) -> impl IntoResponse {
    (
        [(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")],
        store.metrics.text(&store.delivery, &store.source),
    )
}
