//! The state of one HTTP exchange. Its steps are in `head`, `body` and `reply`.
//!
//! Envoy cannot pause a Wasm filter on headers and still deliver the body. So the headers go on, and the
//! body is held back until all of it has been judged.

mod additions;
mod body;
mod guarded_reply;
mod head;
mod metadata;
mod moved;
mod reply;
mod sight;
mod step;
mod tagging;
mod ungoverned;

use std::rc::Rc;

use additions::Asked;
use guarded_reply::Awaited;
pub use guarded_reply::GuardedReply;
pub use step::Step;
use tagging::Clues;
use toolgate_mcp::rpc::{Body, RequestIds};
use ungoverned::Ungoverned;

use crate::act;
use crate::audit::{self, Forwarded};
use crate::binding::SentId;
use crate::headers::mcp::McpHeaders;
use crate::host::Host;
use crate::judge::ongoing::Ongoing;
use crate::judge::{Standing, Verdict};
use crate::limit::service::Question;
use crate::read::GovernedRequest;
use crate::refusal::{Refusal, Response};
use crate::route::destination::{Destination, Route};
use crate::worker::Worker;

pub struct Exchange {
    worker: Rc<Worker>,
    /// Absent where the destination is not governed.
    governed: Option<Rc<GovernedRequest>>,
    phase: Phase,
    /// What kind of reply must be filtered. It is `None` if the reply is not, as the reply to a tool call is not.
    awaited: Option<Awaited>,
    /// Set if the reply must end once the caller may no longer do what the request did.
    ongoing: Option<Ongoing>,
    clues: Clues,
    /// The route by which a governed request was judged.
    route: Route,
    declared_length: u64,
    /// Set if the reply gets additions.
    asked: Option<Asked>,
    sent_id: SentId,
    /// The audit events of a request that was judged and forwarded.
    forwarded: Option<Forwarded>,
}

/// How far the request has come.
enum Phase {
    /// The rest of the request is forwarded without being read.
    Released,
    /// The destination is not governed, but that can change with the route.
    Ungoverned(Ungoverned),
    /// The body is being held.
    Reading(McpHeaders),
    /// The body is being held until the rate-limit service has answered.
    Counting(Box<Counting>),
    /// Allowed, provided that no body, or no more of it, comes.
    Ended,
    /// The request will be refused when its body ends. If it were answered sooner, Envoy would close the
    /// connection.
    RefuseAtEnd(Response),
    /// Refused for its headers. The body is dropped as it comes, and the answer waits for its end: a client that
    /// is still sending would see only that Envoy has closed the connection.
    Discarding(Response),
    /// The filter has answered the request, and no more of it may be forwarded.
    Refused,
}

struct Counting {
    question: Question,
    body: Vec<u8>,
    mcp_headers: McpHeaders,
}

impl Exchange {
    pub fn new(worker: Rc<Worker>) -> Self {
        Self {
            worker,
            governed: None,
            phase: Phase::Refused,
            awaited: None,
            ongoing: None,
            clues: Clues::default(),
            route: Route::Fixed,
            declared_length: 0,
            asked: None,
            sent_id: SentId::default(),
            forwarded: None,
        }
    }

    /// Audits a verdict. The error answers the requests that `to` gives, if the verdict stops them.
    fn conclude(
        &mut self,
        standing: &Standing<'_>,
        verdict: &Verdict<'_>,
        to: impl FnOnce() -> RequestIds,
        host: &impl Host,
    ) -> Result<(), Response> {
        if !verdict.findings.is_empty() {
            let recorded = audit::record(standing.request, verdict, &self.worker, host, standing.now);
            match (&mut self.forwarded, recorded) {
                (Some(earlier), Some(later)) if earlier.has_a_reply() => earlier.join(&later, host),
                (forwarded, recorded) => *forwarded = recorded,
            }
        }
        match verdict.stop() {
            Some(refusal) => Err(act::response(standing.request, &self.worker, refusal, &to())),
            None => Ok(()),
        }
    }

    /// Refuses a governed request whose route now leads elsewhere. Our own changes to its headers make Envoy
    /// choose the route again, and so can any other filter.
    fn check_route(
        &mut self,
        request: &GovernedRequest,
        body: Option<&Body<'_>>,
        host: &impl Host,
    ) -> Result<(), Response> {
        let worker = &*self.worker;
        let route = Route::read(&worker.settings, host);
        if route == self.route {
            return Ok(());
        }
        let destination = route.destination(&worker.settings, &worker.store.borrow(), host);
        let is_same_server = matches!(destination, Destination::Server(name) if name == request.destination);
        if is_same_server && !host.was_stopped_by_rbac() {
            return Ok(());
        }
        self.forwarded = None;
        Err(moved::refuse(request, &Refusal::route_changed(), body, worker, host))
    }
}
