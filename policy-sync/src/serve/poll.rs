//! `POST /v1/policy`: a filter's poll.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::Extension;
use axum::body::{Body, HttpBody, to_bytes};
use axum::extract::{Request, State};
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use tokio::sync::oneshot;
use tokio::time::timeout;
use toolgate_policy::binding::{self, Keys};
use toolgate_policy::format::OLDEST_LEVEL;
use toolgate_policy::sync::{Poll, SCHEMA};
use toolgate_service::serve::Connection;

use super::admission::{Slot, Transfer};
use super::hold::EndOfHold;
use super::{NO_TOKEN, NOT_READY, Server};
use crate::access::Presented;
use crate::delivery::fleet::Tenant;
use crate::delivery::{Draft, FILTER_TOO_OLD, Question, SMALL_BYTES, Unanswerable};

/// Enough for the inventory of the largest policy that a filter takes.
const MAX_POLL_BYTES: usize = 16 << 20;
/// The most bytes of names in a scope.
const MAX_SCOPE_BYTES: usize = 64 << 10;
const MAX_TENANTS_SCOPE_BYTES: usize = 1100;
/// A filter gives up on a poll after this long, so no transfer may hold its slot for longer.
const LONGEST_TRANSFER: Duration = Duration::from_secs(10);

/// The label for the metric, and the answer.
type Refusal = (&'static str, (StatusCode, &'static str));

const BUSY: Refusal = ("busy", (StatusCode::TOO_MANY_REQUESTS, "too many filters are loading the policy\n"));
const OUT_OF_REACH: Refusal =
    ("unauthorized", (StatusCode::UNAUTHORIZED, "this token does not read those namespaces\n"));
const MALFORMED: Refusal =
    ("malformed", (StatusCode::BAD_REQUEST, "this is not a poll from a filter that reads our schema\n"));

pub async fn answer(
    State(server): State<Arc<Server>>,
    Extension(connection): Extension<Arc<Connection>>,
    request: Request,
) -> Response {
    let presented = Presented::by(request.headers());
    match server.answer(&connection, &presented, request.into_body()).await {
        Ok(response) => response,
        Err((label, (status, text))) => {
            server.store.metrics.count_poll(label);
            // The filter's next connection may lead to a replica that can answer.
            (status, [(header::CONNECTION, "close")], text).into_response()
        }
    }
}

impl Server {
    async fn answer(
        &self,
        connection: &Arc<Connection>,
        presented: &Presented,
        body: Body,
    ) -> Result<Response, Refusal> {
        let reach = self.access.reach(presented).ok_or(("unauthorized", NO_TOKEN))?;
        let tenant = reach.namespaces().map(Arc::from);
        // This and the wait for a slot are boxed, so that a poll that is being held does not take their memory.
        let (poll, _slot) = Box::pin(self.read(&tenant, body)).await?;
        if !reach.covers(&poll.scope) {
            return Err(OUT_OF_REACH);
        }
        self.store.refresh_keys(&poll.refresh);
        let delivery = &self.store.delivery;
        let proof_keys = Keys::from_secrets(self.access.tokens().as_deref().unwrap_or("none")).keys;
        let question = delivery.question(poll, proof_keys);
        // A filter that is too old to be served has no ID. It is listed all the same, since it keeps its last policy.
        let id = question.poll.id.or((question.poll.level < OLDEST_LEVEL).then_some(0));
        let visit = id.map(|id| {
            delivery.fleet.visit(tenant.clone(), id, connection.peer, &question.poll, &question.audience)
        });

        let EndOfHold { draft, send_away } =
            self.holds.hold(&self.store, &question, connection, visit.as_ref()).await;
        let admitted = Box::pin(self.admit(&tenant, &question, draft)).await;
        if let Some(visit) = visit {
            visit.answered();
        }
        let (draft, slot) = admitted?;

        let (shared, own) = delivery.write(&question, &draft);
        let own = match slot {
            None => own.into(),
            Some(slot) => holding(slot, own, connection.clone()),
        };
        let shared = shared.to_bytes();
        self.store.metrics.count_poll(if draft.is_confirmation { "unchanged" } else { "changed" });
        self.store.metrics.sent_bytes.inc_by((shared.len() + own.len()) as u64);

        let mut response = json_in_two_parts(shared, own);
        // The token may have been withdrawn while the poll was held, and must not get the keys that replace it.
        if let Some(reach) = self.access.reach(presented)
            && let Ok(keys) = HeaderValue::try_from(self.binding_keys.header(&self.access, &reach))
        {
            response.headers_mut().insert(binding::HEADER, keys);
        }
        if send_away {
            response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
        Ok(response)
    }

    /// A large poll keeps its slot for as long as its inventory is in memory.
    async fn read(&self, tenant: &Tenant, body: Body) -> Result<(Poll, Option<Slot>), Refusal> {
        let declared = body.size_hint().exact().map_or(MAX_POLL_BYTES, |length| length as usize);
        let slot = match declared {
            0..=SMALL_BYTES => None,
            _ => Some(self.admission.admit(tenant, Transfer::Poll, declared).await.ok_or(BUSY)?),
        };
        let body = timeout(LONGEST_TRANSFER, to_bytes(body, MAX_POLL_BYTES)).await.ok().and_then(Result::ok);
        let poll = body.and_then(|body| serde_json::from_slice::<Poll>(&body).ok());
        let most = if tenant.is_some() { MAX_TENANTS_SCOPE_BYTES } else { MAX_SCOPE_BYTES };
        let poll = poll.filter(|poll| poll.schema >= SCHEMA && scope_bytes(poll) <= most).ok_or(MALFORMED)?;
        let slot = slot.filter(|_| poll.inventory.is_some());
        Ok((poll, slot))
    }

    /// A large answer waits for a slot, and is then worked out again, since the policy may have changed.
    async fn admit(
        &self,
        tenant: &Tenant,
        question: &Question,
        draft: Result<Draft, Unanswerable>,
    ) -> Result<(Draft, Option<Slot>), Refusal> {
        let draft = draft.map_err(refusal)?;
        let poll = &question.poll;
        let bytes = draft.bytes();
        if bytes <= SMALL_BYTES {
            return Ok((draft, None));
        }
        drop(draft);
        let transfer = match poll.root {
            Some(_) => Transfer::Update,
            None if poll.inventory.as_ref().is_some_and(BTreeMap::is_empty) => Transfer::FirstPage,
            None => Transfer::NextPage,
        };
        let slot = self.admission.admit(tenant, transfer, bytes).await.ok_or(BUSY)?;
        Ok((self.store.delivery.draft(question).map_err(refusal)?, Some(slot)))
    }
}

/// The parts are not joined, since many filters share the first.
fn json_in_two_parts(shared: Bytes, own: Bytes) -> Response {
    let headers = [
        (header::CONTENT_LENGTH, HeaderValue::from(shared.len() + own.len())),
        (header::CONTENT_TYPE, HeaderValue::from_static("application/json")),
    ];
    let parts = futures::stream::iter([shared, own].map(Ok::<_, Infallible>));
    (headers, Body::from_stream(parts)).into_response()
}

fn refusal(cause: Unanswerable) -> Refusal {
    match cause {
        Unanswerable::NotReady => ("not_ready", NOT_READY),
        Unanswerable::FilterTooOld => ("malformed", (StatusCode::BAD_REQUEST, FILTER_TOO_OLD)),
        Unanswerable::Behind => ("behind", (StatusCode::CONFLICT, "this replica is behind the filter\n")),
    }
}

fn scope_bytes(Poll { scope, .. }: &Poll) -> usize {
    let names = scope.namespaces.iter().flatten().map(String::as_str);
    names.chain(scope.server.as_ref().map(|id| id.as_str())).map(|name| name.len() + 1).sum()
}

/// The end of an answer, which keeps the slot until it has been sent. If that takes too long, the connection is closed.
fn holding(slot: Slot, end: Vec<u8>, connection: Arc<Connection>) -> Bytes {
    struct End {
        bytes: Vec<u8>,
        _unsent: oneshot::Sender<()>,
    }

    impl AsRef<[u8]> for End {
        fn as_ref(&self) -> &[u8] {
            &self.bytes
        }
    }

    let (unsent, sent) = oneshot::channel();
    tokio::spawn(async move {
        if timeout(LONGEST_TRANSFER, sent).await.is_err() {
            connection.abort();
        }
        drop(slot);
    });
    Bytes::from_owner(End { bytes: end, _unsent: unsent })
}
