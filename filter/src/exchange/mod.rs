//! One HTTP exchange, step by step, up to the reply's headers.
//!
//! Envoy cannot pause a Wasm filter on headers and still deliver the body. So the headers go on, and the
//! body is held back until all of it has been judged.

mod guarded_reply;
mod metadata;
mod ungoverned;

use std::rc::Rc;

use toolgate_policy::auth::METADATA_PREFIX;
use toolgate_policy::{Millis, Reason};

use crate::decision::governed::GovernedRequest;
use crate::host::{Host, State};
use crate::identity::{Edit, is_identity_header};
use crate::refusal::{Refusal, Response};
use crate::request::headers::{Headers, Kind};
use crate::request::mcp_headers::McpHeaders;
use crate::request::rpc::Body;
use crate::route::destination::{Destination, Route};
use crate::worker::Worker;
use guarded_reply::Awaited;
use ungoverned::Ungoverned;

pub use guarded_reply::GuardedReply;

#[doc(hidden)]
pub use crate::worker::Worker as Gate;

pub struct Exchange {
    worker: Rc<Worker>,
    /// Absent where the destination is not governed.
    governed: Option<Rc<GovernedRequest>>,
    request: Request,
    /// What kind of reply must be guarded. It is `None` if the reply is left alone, as the reply to a tool
    /// call is.
    awaited: Option<Awaited>,
    /// The route by which a governed request was judged.
    route: Route,
    declared_length: u64,
}

enum Request {
    /// The rest of the request is forwarded without being read.
    Released,
    /// The destination is not governed, but that can change with the route.
    Ungoverned(Ungoverned),
    /// The body is being held.
    Reading(McpHeaders),
    /// Allowed, provided that no body, or no more of it, comes.
    Ended,
    /// The request will be refused when its body ends. If it were answered sooner, Envoy would close the
    /// connection.
    RefuseAtEnd(Response),
    /// The filter has answered the request, and no more of it may be forwarded.
    Refused,
}

pub enum Step {
    Go,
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
            route: Route::Fixed,
            declared_length: 0,
        }
    }

    /// Whether the request is one that only a policy can decide.
    pub fn needs_a_policy(&self, host: &impl Host) -> bool {
        let (settings, store) = (&self.worker.settings, self.worker.store.borrow());
        let destination = Route::read(settings, host).destination(settings, &store, host);
        !matches!(destination, Destination::Ungoverned | Destination::NoCluster)
    }

    pub fn request_headers(
        &mut self,
        headers: Headers<'_>,
        complete: bool,
        host: &impl Host,
    ) -> Result<Vec<Edit>, Response> {
        let (worker, now) = (self.worker.clone(), host.now());
        let route = Route::read(&worker.settings, host);
        let destination = route.destination(&worker.settings, &worker.store.borrow(), host);
        if headers.first(":path").starts_with(METADATA_PREFIX) {
            self.metadata(headers, &destination, now).map_or(Ok(()), Err)?;
        }
        let (governed, mut edits) = match destination {
            Destination::Server(name) => GovernedRequest::open(&worker, name, headers, host, now),
            Destination::Unnamed(because) => (GovernedRequest::unnamed(headers, because), Vec::new()),
            Destination::Ungoverned | Destination::NoCluster => {
                route.record(host);
                host.set_state(State::Ungoverned, "true");
                self.request = Request::Ungoverned(Ungoverned::new(route, headers));
                return Ok(Vec::new());
            }
        };
        let governed = self.governed.insert(Rc::new(governed)).clone();
        self.request = self.admit(&governed, headers, complete, host, now)?;

        self.declared_length = headers.declared_length();

        let may_bring_a_list = match &self.request {
            Request::Reading(mcp_headers) => !mcp_headers.rule_out_a_list(),
            _ => self.awaited.is_some(),
        };
        if may_bring_a_list
            && headers.all("accept-encoding").any(|codings| codings != b"identity")
            && governed.guards_replies(&worker)
        {
            edits.push(Edit::Set("accept-encoding".to_owned(), "identity".to_owned()));
        }
        route.record(host);
        self.route = route;
        Ok(edits)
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
                governed.judge_bodiless(worker, host, method, now)?;
                self.awaited = (kind == Kind::Get).then_some(Awaited::Stream);
                Ok(Request::Ended)
            }
            Kind::Post if complete => governed
                .judge_body(worker, host, &Body::read(b""), &mcp_headers, now)
                .map(|()| Request::Released),
            // Behind the buffer filter a refusal can wait for the body, and then has the request's ID.
            Kind::Post if worker.settings.buffered => Ok(Request::Reading(mcp_headers)),
            Kind::Post => match governed
                .refusal_from_headers(worker, now)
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
            routed => metadata::respond(headers, &store, routed.ok().map(|(_, server)| server)),
        }
    }

    /// `held` is how much of the body has come. `read` gets it, and is called only when it is complete.
    pub fn request_body(
        &mut self,
        held: usize,
        complete: bool,
        read: impl FnOnce() -> Vec<u8>,
        host: &impl Host,
    ) -> Step {
        let (worker, limit) = (self.worker.clone(), self.worker.settings.max_body_bytes);
        if let Request::Ungoverned(request) = &mut self.request {
            let step = request.body(&worker, complete, read, host);
            if matches!(step, Step::Respond(_)) {
                self.request = Request::Refused;
            }
            return step;
        }
        if matches!(self.request, Request::RefuseAtEnd(_))
            && let Request::RefuseAtEnd(response) = std::mem::replace(&mut self.request, Request::Refused)
        {
            return Step::Respond(response);
        }
        // Envoy reports the end of the body in a separate callback, and waiting for that would make it buffer
        // the body once more. So a body of the declared length counts as complete.
        let whole = complete || held > 0 && held as u64 == self.declared_length;
        let governed = match (&self.request, &self.governed) {
            (Request::Refused, _) => return Step::Hold,
            (Request::Reading(_), _) if !whole && held <= limit => return Step::Hold,
            (Request::Released, _) | (_, None) => return Step::Go,
            (Request::Ended, _) if held == 0 => return Step::Go,
            (_, Some(governed)) => governed.clone(),
        };
        let now = host.now();
        let judged = matches!(self.request, Request::Reading(_)) && held <= limit;
        let outcome = match std::mem::replace(&mut self.request, Request::Refused) {
            Request::Reading(mcp_headers) if held <= limit => {
                let bytes = read();
                let body = Body::read(&bytes);
                self.check_route(&governed, Some(&body), host).and_then(|()| {
                    governed.judge_body(&worker, host, &body, &mcp_headers, now)?;
                    self.awaited = Awaited::after(&body);
                    Ok(())
                })
            }
            request => {
                let flaw = if matches!(request, Request::Ended) {
                    Refusal::body_without_post()
                } else {
                    Refusal::body_too_large(limit)
                };
                governed.refuse(
                    &worker,
                    host,
                    "",
                    governed.refusal_from_headers(&worker, now).unwrap_or(flaw),
                    now,
                )
            }
        };
        match outcome {
            Ok(()) => {
                self.request = if judged { Request::Ended } else { Request::Released };
                Step::Go
            }
            Err(response) if judged && !complete => {
                self.request = Request::RefuseAtEnd(response);
                Step::Hold
            }
            Err(response) => Step::Respond(response),
        }
    }

    /// The edits that remove any trailer with the name of an identity header.
    pub fn forged_trailers(&self, trailers: Headers<'_>) -> Vec<Edit> {
        let store = self.worker.store.borrow();
        let Some((_, server)) =
            self.governed.as_ref().and_then(|governed| store.server(&governed.destination))
        else {
            return Vec::new();
        };
        let names = trailers
            .0
            .iter()
            .map(|(name, _)| *name)
            .filter(|name| is_identity_header(&server.rules().auth, name));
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

    /// Replaces the reply, whether the server's or the route guard's, if the request's route had changed.
    pub fn reply_route(&mut self, host: &impl Host) -> Result<(), Response> {
        let outcome = match (&self.request, &self.governed) {
            (Request::Ungoverned(request), _) => request.reply(&self.worker, host),
            (Request::RefuseAtEnd(_) | Request::Refused, _) | (_, None) => Ok(()),
            (_, Some(governed)) => self.check_route(governed, None, host),
        };
        outcome.inspect_err(|_| self.request = Request::Refused)
    }

    /// Whether [`Self::reply_headers`] has anything to do. For a call's reply it has not.
    pub fn guards_reply(&self) -> bool {
        match self.request {
            Request::Ungoverned(_) | Request::RefuseAtEnd(_) | Request::Refused => false,
            Request::Reading(_) => true,
            Request::Released | Request::Ended => self.awaited.is_some(),
        }
    }

    /// Handles the reply's headers. Returns the guard for its body, if it needs one.
    pub fn reply_headers(
        &mut self,
        headers: Headers<'_>,
        complete: bool,
        host: &impl Host,
    ) -> Result<Option<GuardedReply>, Response> {
        self.reply_route(host)?;
        let Some(governed) = self.governed.clone() else { return Ok(None) };
        // A server that answers before it has the body could still go on to send a list.
        let early = matches!(self.request, Request::Reading(_)) && headers.first(":status").starts_with('2');
        let awaited = self.awaited.take().or(early.then_some(Awaited::Stream)).filter(|_| !complete);
        let reply = awaited
            .map_or(Ok(None), |awaited| GuardedReply::begin(self.worker.clone(), governed, headers, awaited));
        reply.inspect_err(|_| self.request = Request::Refused)
    }
}
