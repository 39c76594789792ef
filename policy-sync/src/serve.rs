//! The HTTP routes: the policy for filters, the module, probes and metrics.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use axum::Router;
use axum::body::{Body, to_bytes};
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::serve::ListenerExt;
use prometheus_client::metrics::gauge::Gauge;
use subtle::ConstantTimeEq;
use tokio::net::TcpListener;
use tokio::time::timeout_at;
use toolgate_policy::sync::{MAX_HOLD, PATH, Poll, SCHEMA};

use crate::MODULE;
use crate::hub::{Answer, Hub};

/// Enough for the inventory of the largest policy that a filter takes.
const MAX_POLL_BYTES: usize = 16 << 20;
/// How long a replica that lags, or is cut off, keeps a filter from trying another.
const SHORT_HOLD: Duration = Duration::from_millis(100);

/// Who may read the policy.
pub enum Access {
    /// Anyone who can connect, which on loopback is the pod.
    Open,
    Token(String),
    /// One token a line. It is read again every second, so that tokens can be rotated.
    TokenFile {
        path: PathBuf,
        cache: Mutex<(Instant, String)>,
    },
}

impl Access {
    pub fn from_file(path: PathBuf) -> anyhow::Result<Self> {
        let tokens = std::fs::read_to_string(&path)
            .map_err(|error| anyhow::anyhow!("--token-file {}: {error}", path.display()))?;
        anyhow::ensure!(!tokens.trim().is_empty(), "--token-file {} holds no token", path.display());
        Ok(Self::TokenFile { path, cache: Mutex::new((Instant::now(), tokens)) })
    }

    fn admits(&self, headers: &HeaderMap) -> bool {
        let given = headers
            .get(header::AUTHORIZATION)
            .and_then(|value| value.as_bytes().strip_prefix(b"Bearer "))
            .unwrap_or_default();
        let is_among =
            |tokens: &str| tokens.split_ascii_whitespace().any(|token| token.as_bytes().ct_eq(given).into());
        match self {
            // A web page can reach loopback too, and its POST has an origin.
            Self::Open => !headers.contains_key(header::ORIGIN),
            Self::Token(token) => is_among(token),
            Self::TokenFile { path, cache } => {
                let mut cache = cache.lock().unwrap_or_else(PoisonError::into_inner);
                if cache.0.elapsed() > Duration::from_secs(1) {
                    *cache = (Instant::now(), std::fs::read_to_string(path).unwrap_or_default());
                }
                is_among(&cache.1)
            }
        }
    }
}

/// Serves until it is dropped. With no `access`, the policy's route is left out.
pub async fn serve(listener: TcpListener, hub: Arc<Hub>, access: Option<Access>) -> std::io::Result<()> {
    let mut routes = Router::new()
        .route("/filter.wasm", get(async || ([(header::CONTENT_TYPE, "application/wasm")], MODULE)))
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .route("/metrics", get(metrics))
        .with_state(hub.clone());
    if let Some(access) = access {
        routes = routes.route(PATH, post(policy).with_state((hub, Arc::new(access))));
    }
    axum::serve(listener.tap_io(|stream| _ = stream.set_nodelay(true)), routes).await
}

async fn ready(State(hub): State<Arc<Hub>>) -> (StatusCode, &'static str) {
    if hub.lock().is_ready() { (StatusCode::OK, "ok\n") } else { NOT_READY }
}

const NOT_READY: (StatusCode, &str) =
    (StatusCode::SERVICE_UNAVAILABLE, "waiting for the first full list; the log says why\n");

async fn metrics(State(hub): State<Arc<Hub>>) -> impl IntoResponse {
    (
        [(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")],
        hub.metrics.text(&hub.lock()),
    )
}

async fn policy(
    State((hub, access)): State<(Arc<Hub>, Arc<Access>)>,
    headers: HeaderMap,
    body: Body,
) -> Response {
    let refuse = |result, reply: (StatusCode, &'static str)| {
        hub.metrics.count_poll(result);
        reply.into_response()
    };
    if !access.admits(&headers) {
        return refuse("unauthorized", (StatusCode::UNAUTHORIZED, "the policy needs a bearer token\n"));
    }
    let poll =
        to_bytes(body, MAX_POLL_BYTES).await.ok().and_then(|body| serde_json::from_slice::<Poll>(&body).ok());
    let Some(poll) = poll.filter(|poll| poll.schema >= SCHEMA) else {
        return refuse(
            "malformed",
            (StatusCode::BAD_REQUEST, "this is not a poll from a filter that reads our schema\n"),
        );
    };
    let (result, body) = match held(&hub, &poll).await {
        Answer::NotReady => return refuse("not_ready", NOT_READY),
        Answer::Behind => {
            return refuse("behind", (StatusCode::CONFLICT, "this replica is behind the filter\n"));
        }
        Answer::Current { body, .. } => ("unchanged", body),
        Answer::News(body) => ("changed", body),
    };
    hub.metrics.count_poll(result);
    hub.metrics.sent_bytes.inc_by(body.len() as u64);
    ([(header::CONTENT_TYPE, "application/json")], body).into_response()
}

/// Answers as soon as there is news, and otherwise when the hold is over.
async fn held(hub: &Hub, poll: &Poll) -> Answer {
    hub.refresh_keys(&poll.refresh);
    let (mut changes, started) = (hub.changes(), Instant::now());
    let hold = Duration::from_millis(poll.hold.clamp(0, MAX_HOLD).unsigned_abs());
    loop {
        let answer = hub.answer(poll);
        let (hold, _waiting) = match answer {
            Answer::News(_) => return answer,
            Answer::Current { connected: true, .. } => (hold, Some(Waiting::on(&hub.metrics.waiting))),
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
