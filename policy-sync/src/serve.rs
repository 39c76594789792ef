//! The HTTP routes: the policy for filters, the module, probes and metrics.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use axum::body::{Body, to_bytes};
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::serve::ListenerExt;
use prometheus_client::metrics::gauge::Gauge;
use tokio::net::TcpListener;
use tokio::time::timeout_at;
use toolgate_policy::binding;
use toolgate_policy::sync::{MAX_HOLD, PATH, Poll, SCHEMA};

use crate::MODULE;
pub use crate::access::Access;
pub use crate::binding_keys::BindingKeys;
use crate::store::{Answer, Store};

/// Enough for the inventory of the largest policy that a filter takes.
const MAX_POLL_BYTES: usize = 16 << 20;
/// How long a poll is held when this replica lags or has lost its source. It is short, so that the filter
/// soon tries another replica.
const SHORT_HOLD: Duration = Duration::from_millis(100);

/// Serves until it is dropped. With no `access`, the policy's route is left out.
pub async fn serve(listener: TcpListener, store: Arc<Store>, access: Option<Access>) -> std::io::Result<()> {
    serve_with(listener, store, access, Arc::new(BindingKeys::from_tokens()?)).await
}

/// The same as [`serve`], with the keys that bind MCP sessions taken from `keys`.
pub async fn serve_with(
    listener: TcpListener,
    store: Arc<Store>,
    access: Option<Access>,
    keys: Arc<BindingKeys>,
) -> std::io::Result<()> {
    let mut routes = Router::new()
        .route("/filter.wasm", get(async || ([(header::CONTENT_TYPE, "application/wasm")], MODULE)))
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .route("/metrics", get(metrics))
        .with_state(store.clone());
    if let Some(access) = access {
        routes = routes.route(PATH, post(policy).with_state((store, Arc::new(access), keys)));
    }
    axum::serve(listener.tap_io(|stream| _ = stream.set_nodelay(true)), routes).await
}

async fn ready(State(store): State<Arc<Store>>) -> (StatusCode, &'static str) {
    if store.lock().is_ready() { (StatusCode::OK, "ok\n") } else { NOT_READY }
}

const NOT_READY: (StatusCode, &str) =
    (StatusCode::SERVICE_UNAVAILABLE, "waiting for the first full list; the log says why\n");

async fn metrics(State(store): State<Arc<Store>>) -> impl IntoResponse {
    (
        [(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")],
        store.metrics.text(&store.lock().snapshot()),
    )
}

async fn policy(
    State((store, access, keys)): State<(Arc<Store>, Arc<Access>, Arc<BindingKeys>)>,
    headers: HeaderMap,
    body: Body,
) -> Response {
    let refuse = |result, reply: (StatusCode, &'static str)| {
        store.metrics.count_poll(result);
        reply.into_response()
    };
    let Some(reach) = access.reach(&headers) else {
        return refuse("unauthorized", (StatusCode::UNAUTHORIZED, "the policy needs a bearer token\n"));
    };
    let poll =
        to_bytes(body, MAX_POLL_BYTES).await.ok().and_then(|body| serde_json::from_slice::<Poll>(&body).ok());
    let Some(poll) = poll.filter(|poll| poll.schema >= SCHEMA) else {
        return refuse(
            "malformed",
            (StatusCode::BAD_REQUEST, "this is not a poll from a filter that reads our schema\n"),
        );
    };
    if !reach.covers(&poll.scope) {
        return refuse("unauthorized", (StatusCode::UNAUTHORIZED, "this token reads one namespace only\n"));
    }
    let (result, body) = match held(&store, &poll).await {
        Answer::NotReady => return refuse("not_ready", NOT_READY),
        Answer::Behind => {
            return refuse("behind", (StatusCode::CONFLICT, "this replica is behind the filter\n"));
        }
        Answer::Current { body, .. } => ("unchanged", body),
        Answer::News(body) => ("changed", body),
    };
    store.metrics.count_poll(result);
    store.metrics.sent_bytes.inc_by(body.len() as u64);
    // The token may have been withdrawn while the poll was held, and must not get the keys that replace it.
    let keys = access.reach(&headers).map(|reach| [(binding::HEADER, keys.header(&access, &reach))]);
    ([(header::CONTENT_TYPE, "application/json")], keys, body).into_response()
}

/// Answers as soon as the filter's policy is out of date, or else when the poll's hold time is over.
async fn held(store: &Store, poll: &Poll) -> Answer {
    store.refresh_keys(&poll.refresh);
    let (mut changes, started) = (store.changes(), Instant::now());
    let hold = Duration::from_millis(poll.hold.clamp(0, MAX_HOLD).unsigned_abs());
    loop {
        let answer = store.answer(poll);
        let (hold, _waiting) = match answer {
            Answer::News(_) => return answer,
            Answer::Current { connected: true, .. } => (hold, Some(Waiting::on(&store.metrics.waiting))),
            _ => (hold.min(SHORT_HOLD), None),
        };
        if started.elapsed() >= hold {
            return answer;
        }
        _ = timeout_at((started + hold).into(), changes.changed()).await;
    }
}

struct Waiting<'a>(&'a Gauge);

impl<'a> Waiting<'a> {
    fn on(gauge: &'a Gauge) -> Self {
        gauge.inc();
        Self(gauge)
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.dec();
    }
}
