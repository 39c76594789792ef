//! One HTTP exchange, step by step. The steps of its body are in `body`, and those of its reply in `reply`.
//!
//! Envoy cannot pause a Wasm filter on headers and still deliver the body. So the headers go on, and the
//! body is held back until all of it has been judged.

mod additions;
mod body;
mod consented;
mod guarded_reply;
mod metadata;
mod outcome;
mod reply;
mod sight;
mod tagging;
mod ungoverned;

use std::rc::Rc;

use additions::Asked;
use guarded_reply::Awaited;
pub use guarded_reply::GuardedReply;
use outcome::Outcome;
use tagging::Origin;
use toolgate_mcp::rpc::{Body, RequestIds};
use toolgate_policy::auth::METADATA_PREFIX;
use toolgate_policy::{Action, Evaluator, Millis, Reason};
use ungoverned::Ungoverned;

use crate::binding::events::{self, Resumed};
use crate::binding::{self, SentId, Tagger};
use crate::decision::earlier::Use;
use crate::decision::governed::{GovernedRequest, Posted};
use crate::decision::ongoing::Ongoing;
use crate::host::Host;
use crate::identity::{Edit, is_identity_header};
use crate::limit::service::Question;
use crate::refusal::{Refusal, Response};
use crate::request::headers::{Headers, Kind};
use crate::request::mcp_headers::McpHeaders;
use crate::route::destination::{Destination, Route};
use crate::worker::Worker;
#[doc(hidden)]
pub use crate::worker::Worker as Gate;

/// How much longer than `maxBodyBytes` a refused body may be, for the filter to wait until it has been sent.
const MAX_DISCARDED: u64 = 64 << 20;

pub struct Exchange {
    worker: Rc<Worker>,
    /// Absent where the destination is not governed.
    governed: Option<Rc<GovernedRequest>>,
    request: Request,
    /// What kind of reply must be filtered. It is `None` if the reply is not, as the reply to a tool call is not.
    awaited: Option<Awaited>,
    /// Set if the reply must end once the caller may no longer do what the request did.
    ongoing: Option<Ongoing>,
    origin: Origin,
    /// The route by which a governed request was judged.
    route: Route,
    declared_length: u64,
    /// Set if the reply gets additions.
    asked: Option<Asked>,
    sent_id: SentId,
    /// Present while a reply of unknown length passes.
    outcome: Option<Outcome>,
}

enum Request {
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

pub enum Step {
    Go,
    /// Go on, with this in place of the body that Envoy holds. It has the same length.
    Replace(Vec<u8>),
    Hold,
    Respond(Response),
}

impl Exchange {
    pub fn new(worker: Rc<Worker>) -> Self {
        Self {
            worker,
            governed: None,
            request: Request::Refused,
            awaited: None,
            ongoing: None,
            origin: Origin::default(),
            route: Route::Fixed,
            declared_length: 0,
            asked: None,
            sent_id: SentId::default(),
            outcome: None,
        }
    }

    /// Whether the request is one that only a policy can decide.
    pub fn needs_a_policy(&self, headers: Headers<'_>, complete: bool, host: &impl Host) -> bool {
        let (settings, store) = (&self.worker.settings, self.worker.store.borrow());
        match Route::read(settings, host).destination(settings, &store, host) {
            Destination::Server(_) | Destination::Unnamed(_) => true,
            Destination::InDoubt(_) => !complete || headers.suggest_mcp(),
            Destination::Ungoverned | Destination::NoCluster => false,
        }
    }

    pub fn request_headers(
        &mut self,
        headers: Headers<'_>,
        complete: bool,
        host: &impl Host,
    ) -> Result<Vec<Edit>, Response> {
        let (worker, time) = (self.worker.clone(), std::cell::LazyCell::new(|| host.now()));
        let route = Route::read(&worker.settings, host);
        let destination = route.destination(&worker.settings, &worker.store.borrow(), host);
        if headers.first(":path").starts_with(METADATA_PREFIX) {
            self.metadata(headers, &destination, *time).map_or(Ok(()), Err)?;
        }
        let (mut governed, mut edits) = match destination {
            Destination::Server(name) => GovernedRequest::open(&worker, name, headers, host, *time),
            Destination::Unnamed(because) => (GovernedRequest::unnamed(headers, because), Vec::new()),
            Destination::Ungoverned | Destination::InDoubt(_) | Destination::NoCluster => {
                let request = Ungoverned::open(&worker, route, &destination, headers, host)?;
                self.request = Request::Ungoverned(request);
                return Ok(Vec::new());
            }
        };
        // An edit makes Envoy choose the route again, and a request for no server would then seem to have moved.
        let is_known = worker.store.borrow().server(&governed.destination).is_some();
        self.origin = Origin::of(headers);
        if is_known {
            governed.foreign_session = self.read_tagged_ids(&governed, headers, &mut edits, *time);
        }
        let governed = self.governed.insert(Rc::new(governed)).clone();
        self.declared_length = headers.declared_length();
        self.request = match self.admit(&governed, headers, complete, host, *time) {
            Err(response) if !complete && self.can_discard(headers) => Request::Discarding(response),
            admitted => admitted?,
        };

        let binds = is_known && worker.settings.bind_mcp_sessions;
        let may_be_read = match &self.request {
            Request::Reading(mcp_headers) => {
                edits.extend(binding::tasks::name_without_tag(headers, mcp_headers).filter(|_| binds));
                !mcp_headers.rule_out_a_list() || self.origin.has_session_id()
            }
            _ => self.awaited.is_some(),
        };
        if may_be_read
            && headers.all("accept-encoding").any(|codings| codings != b"identity")
            && is_known
            && (governed.guards_replies(&worker)
                || governed.tagger(&worker).is_some_and(Tagger::is_enforced)
                || self.asked.is_some() && binds)
        {
            edits.push(Edit::Set("accept-encoding".to_owned(), "identity".to_owned()));
        }
        route.record(host);
        self.route = route;
        Ok(edits)
    }

    /// Checks the session and the stream that the headers name, and adds the edits that take their tags off. Returns
    /// the refusal for one that is not the caller's.
    fn read_tagged_ids(
        &mut self,
        governed: &GovernedRequest,
        headers: Headers<'_>,
        edits: &mut Vec<Edit>,
        now: Millis,
    ) -> Option<Refusal> {
        let worker = &*self.worker;
        let mut refusal = None;
        if let Some(tagger) = governed.tagger(worker) {
            (self.sent_id, refusal) = SentId::read(headers, tagger, edits);
            match Resumed::read(headers, tagger, edits) {
                Ok(Resumed { is_a_reply, items }) => {
                    self.origin.is_own_reply = is_a_reply;
                    let resume = |uses| Ongoing::new(uses, RequestIds::default(), worker, now);
                    self.ongoing = (!items.is_empty()).then(|| resume(Use::of_items(items)));
                }
                Err(foreign) => refusal = refusal.or(Some(foreign)),
            }
        }
        // A caller whose consent has ended may open a stream, but gets nothing that the server has stored.
        let lacks_consent = |evaluator: Option<&Evaluator<'_>>| {
            evaluator.is_some_and(|evaluator| !evaluator.decide(Action::Resume).allowed)
        };
        if headers.has(events::HEADER) && governed.connected(worker, now, lacks_consent) == Some(true) {
            edits.push(Edit::Remove(events::HEADER.into()));
        }
        refusal
    }

    /// Only the buffer filter keeps the headers from the server meanwhile, and only a declared length bounds the
    /// wait.
    fn can_discard(&self, headers: Headers<'_>) -> bool {
        let settings = &self.worker.settings;
        settings.buffered
            && (1..=settings.max_body_bytes as u64 + MAX_DISCARDED).contains(&self.declared_length)
            && headers.first(":method") == "POST"
            && !headers.has("upgrade")
    }

    /// Whether the body that Envoy holds is to be dropped.
    pub fn discards_body(&self) -> bool {
        matches!(self.request, Request::Discarding(_))
    }

    fn admit(
        &mut self,
        governed: &GovernedRequest,
        headers: Headers<'_>,
        complete: bool,
        host: &impl Host,
        now: Millis,
    ) -> Result<Request, Response> {
        let (worker, method) = (&*self.worker, headers.first(":method"));
        let refuse =
            |refusal| governed.refuse(worker, host, method, refusal, now).map(|()| Request::Released);
        if !admits_origin(worker, &governed.destination, headers) {
            return refuse(Reason::OriginNotAllowed.into());
        }
        let (kind, mcp_headers) = match headers
            .kind(worker.settings.max_body_bytes)
            .and_then(|kind| Ok((kind, McpHeaders::read(headers)?)))
        {
            Ok(read) => read,
            Err(flaw) => return refuse(governed.refusal_from_headers(worker, now).unwrap_or(flaw)),
        };
        match kind {
            Kind::Preflight => {
                let known = worker.server(&worker.store.borrow(), &governed.destination, now).map(drop);
                known.map_or_else(refuse, |()| Ok(Request::Ended))
            }
            Kind::Get | Kind::Delete => {
                let earlier_uses = self.ongoing.as_ref().map_or(&[][..], |ongoing| &ongoing.uses);
                governed.judge_bodiless(worker, host, method, earlier_uses, now)?;
                self.awaited = (kind == Kind::Get).then_some(Awaited::Stream);
                self.asked = (kind == Kind::Get).then_some(Asked::Get);
                Ok(Request::Ended)
            }
            Kind::Post if complete => {
                let body = &Body::read(b"");
                let empty = Posted {
                    body,
                    bytes: b"",
                    mcp_headers: &mcp_headers,
                    foreign_task: None,
                    earlier_uses: &[],
                };
                governed.judge_body(worker, host, empty, None, now).map(|_| Request::Released)
            }
            // Behind the buffer filter a refusal can wait for the body, and then has the request's ID.
            Kind::Post if worker.settings.buffered => Ok(Request::Reading(mcp_headers)),
            Kind::Post => match governed
                .refusal_from_headers(worker, now)
                .or_else(|| governed.foreign_session.clone())
                .filter(|refusal| !governed.only_observes(worker, refusal, now))
            {
                Some(refusal) => refuse(refusal),
                None => Ok(Request::Reading(mcp_headers)),
            },
        }
    }

    fn metadata(&self, headers: Headers<'_>, destination: &Destination, now: Millis) -> Option<Response> {
        let store = self.worker.store.borrow();
        let routed = if let Destination::Server(name) = destination { name } else { "" };
        match self.worker.server(&store, routed, now) {
            Err(refusal) if refusal.reason == Reason::PolicyUnavailable => None,
            routed => {
                let is_ours = !matches!(destination, Destination::Ungoverned | Destination::InDoubt(_));
                metadata::respond(headers, &store, routed.ok().map(|(_, server)| server), is_ours)
            }
        }
    }

    /// The edits that remove any trailer with the name of an identity header, or of a bound session's.
    pub fn forged_trailers(&self, trailers: Headers<'_>) -> Vec<Edit> {
        let store = self.worker.store.borrow();
        let Some((_, server)) =
            self.governed.as_ref().and_then(|governed| store.server(&governed.destination))
        else {
            return Vec::new();
        };
        let names = trailers.0.iter().map(|(name, _)| *name).filter(|name| {
            is_identity_header(&server.rules().auth, name)
                || self.worker.settings.bind_mcp_sessions && binding::is_a_bound_header(name)
        });
        names.map(|name| Edit::Remove(name.to_vec())).collect()
    }

    /// Refuses a governed request whose route now leads elsewhere. Our own changes to its headers make Envoy
    /// choose the route again, and so can any other filter.
    fn check_route(
        &self,
        governed: &GovernedRequest,
        body: Option<&Body<'_>>,
        host: &impl Host,
    ) -> Result<(), Response> {
        let (worker, route) = (&*self.worker, Route::read(&self.worker.settings, host));
        if route == self.route {
            return Ok(());
        }
        let destination = route.destination(&worker.settings, &worker.store.borrow(), host);
        let is_same_server = matches!(destination, Destination::Server(name) if name == governed.destination);
        if is_same_server && !host.was_stopped_by_rbac() {
            return Ok(());
        }
        Err(governed.refuse_for_its_route(worker, host, Refusal::route_changed(), body))
    }
}

/// A request with no `Origin` does not come from a web page of another site, and is always admitted.
fn admits_origin(worker: &Worker, server: &str, headers: Headers<'_>) -> bool {
    headers.all("origin").all(|origin| {
        let store = worker.store.borrow();
        let listed = store.server(server).and_then(|(_, server)| server.rules().origins.as_ref());
        listed
            .is_none_or(|listed| listed.iter().any(|allowed| allowed.as_bytes().eq_ignore_ascii_case(origin)))
    })
}
