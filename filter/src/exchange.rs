//! One HTTP exchange, step by step, up to the reply's headers.
//!
//! Envoy cannot pause a Wasm filter on headers and still deliver the body. So the headers go on, and the
//! body is held back until all of it has been judged.

use std::rc::Rc;

use toolgate_policy::auth::METADATA_PREFIX;
use toolgate_policy::{Millis, Reason};

use crate::admission::Admission;
pub use crate::admission::Gate;
use crate::destination::{Destination, Route};
use crate::head::{Head, Kind};
use crate::host::{Host, State};
use crate::identity::{Edit, is_identity_header};
use crate::judge::Hints;
use crate::metadata;
use crate::refusal::{Refusal, Response};
use crate::rpc::Body;
use crate::ungoverned::Ungoverned;
use crate::watch::{Awaited, Watch};

pub struct Exchange {
    gate: Rc<Gate>,
    /// Absent where the destination is not governed.
    admission: Option<Rc<Admission>>,
    request: Request,
    /// Absent where the reply is left alone, as a call's is.
    awaited: Option<Awaited>,
    /// The route by which a governed request was judged.
    route: Route,
    declared_length: u64,
}

enum Request {
    /// Whatever else comes goes on.
    Released,
    /// Not ours, unless its route changes.
    Ungoverned(Ungoverned),
    /// The body is being held.
    Reading(Hints),
    /// Allowed, provided that no body, or no more of it, comes.
    Ended,
    /// To be refused once it has ended. Envoy would close a connection whose request is answered sooner.
    Doomed(Response),
    /// Answered by us. Nothing more may go on.
    Refused,
}

pub enum Step {
    Go,
    Hold,
    Respond(Response),
}

impl Exchange {
    pub fn new(gate: Rc<Gate>) -> Self {
        Self {
            gate,
            admission: None,
            request: Request::Refused,
            awaited: None,
            route: Route::Fixed,
            declared_length: 0,
        }
    }

    /// Whether the request is one that only a policy can decide.
    pub fn needs_a_policy(&self, host: &impl Host) -> bool {
        let (settings, store) = (&self.gate.settings, self.gate.store.borrow());
        let destination = Route::read(settings, host).destination(settings, &store, host);
        !matches!(destination, Destination::Ungoverned | Destination::NoCluster)
    }

    pub fn request_head(
        &mut self,
        head: Head<'_>,
        complete: bool,
        host: &impl Host,
    ) -> Result<Vec<Edit>, Response> {
        let (gate, now) = (self.gate.clone(), host.now());
        let route = Route::read(&gate.settings, host);
        let destination = route.destination(&gate.settings, &gate.store.borrow(), host);
        if head.first(":path").starts_with(METADATA_PREFIX) {
            self.metadata(head, &destination, now).map_or(Ok(()), Err)?;
        }
        let (admission, mut edits) = match destination {
            Destination::Server(name) => Admission::open(&gate, name, head, host, now),
            Destination::Unnamed(because) => (Admission::unnamed(head, because), Vec::new()),
            Destination::Ungoverned | Destination::NoCluster => {
                route.record(host);
                host.set_state(State::Ungoverned, "true");
                self.request = Request::Ungoverned(Ungoverned::new(route, head));
                return Ok(Vec::new());
            }
        };
        let admission = self.admission.insert(Rc::new(admission)).clone();
        self.request = self.admit(&admission, head, complete, host, now)?;

        self.declared_length = head.declared_length();

        let may_bring_a_list = match &self.request {
            Request::Reading(hints) => !hints.rule_out_a_list(),
            _ => self.awaited.is_some(),
        };
        if may_bring_a_list
            && head.all("accept-encoding").any(|codings| codings != b"identity")
            && admission.guards_replies(&gate)
        {
            edits.push(Edit::Set("accept-encoding".to_owned(), "identity".to_owned()));
        }
        route.record(host);
        self.route = route;
        Ok(edits)
    }

    fn admit(
        &mut self,
        admission: &Admission,
        head: Head<'_>,
        complete: bool,
        host: &impl Host,
        now: Millis,
    ) -> Result<Request, Response> {
        let (gate, method) = (&*self.gate, head.first(":method"));
        let refuse = |refusal| admission.refuse(gate, host, method, refusal, now).map(|()| Request::Released);
        let (kind, hints) =
            match head.kind(gate.settings.max_body_bytes).and_then(|kind| Ok((kind, Hints::read(head)?))) {
                Ok(read) => read,
                Err(flaw) => return refuse(admission.certain_refusal(gate, now).unwrap_or(flaw)),
            };
        match kind {
            Kind::Preflight => {
                let known = gate.server(&gate.store.borrow(), &admission.destination, now).map(drop);
                known.map_or_else(refuse, |()| Ok(Request::Ended))
            }
            Kind::Get | Kind::Delete => {
                admission.judge_bodiless(gate, host, method, now)?;
                self.awaited = (kind == Kind::Get).then_some(Awaited::Stream);
                Ok(Request::Ended)
            }
            Kind::Post if complete => {
                admission.judge_body(gate, host, &Body::read(b""), &hints, now).map(|()| Request::Released)
            }
            // Behind the buffer filter a refusal can wait for the body, and then has the request's ID.
            Kind::Post if gate.settings.buffered => Ok(Request::Reading(hints)),
            Kind::Post => match admission
                .certain_refusal(gate, now)
                .filter(|refusal| !admission.overlooks(gate, refusal, now))
            {
                Some(refusal) => refuse(refusal),
                None => Ok(Request::Reading(hints)),
            },
        }
    }

    fn metadata(&self, head: Head<'_>, destination: &Destination, now: Millis) -> Option<Response> {
        let store = self.gate.store.borrow();
        let routed = if let Destination::Server(name) = destination { name } else { "" };
        match self.gate.server(&store, routed, now) {
            Err(refusal) if refusal.reason == Reason::PolicyUnavailable => None,
            routed => metadata::respond(head, &store, routed.ok().map(|(_, server)| server)),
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
        let (gate, limit) = (self.gate.clone(), self.gate.settings.max_body_bytes);
        if let Request::Ungoverned(request) = &mut self.request {
            let step = request.body(&gate, complete, read, host);
            if matches!(step, Step::Respond(_)) {
                self.request = Request::Refused;
            }
            return step;
        }
        if matches!(self.request, Request::Doomed(_))
            && let Request::Doomed(response) = std::mem::replace(&mut self.request, Request::Refused)
        {
            return Step::Respond(response);
        }
        // Envoy tells of the end in a callback of its own. Waiting for that would make it buffer once more.
        let whole = complete || held > 0 && held as u64 == self.declared_length;
        let admission = match (&self.request, &self.admission) {
            (Request::Refused, _) => return Step::Hold,
            (Request::Reading(_), _) if !whole && held <= limit => return Step::Hold,
            (Request::Released, _) | (_, None) => return Step::Go,
            (Request::Ended, _) if held == 0 => return Step::Go,
            (_, Some(admission)) => admission.clone(),
        };
        let now = host.now();
        let judged = matches!(self.request, Request::Reading(_)) && held <= limit;
        let outcome = match std::mem::replace(&mut self.request, Request::Refused) {
            Request::Reading(hints) if held <= limit => {
                let bytes = read();
                let body = Body::read(&bytes);
                self.check_route(&admission, Some(&body), host).and_then(|()| {
                    admission.judge_body(&gate, host, &body, &hints, now)?;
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
                admission.refuse(&gate, host, "", admission.certain_refusal(&gate, now).unwrap_or(flaw), now)
            }
        };
        match outcome {
            Ok(()) => {
                self.request = if judged { Request::Ended } else { Request::Released };
                Step::Go
            }
            Err(response) if judged && !complete => {
                self.request = Request::Doomed(response);
                Step::Hold
            }
            Err(response) => Step::Respond(response),
        }
    }

    /// The trailers that pose as identity headers.
    pub fn forged_trailers(&self, trailers: Head<'_>) -> Vec<Edit> {
        let store = self.gate.store.borrow();
        let Some((_, server)) =
            self.admission.as_ref().and_then(|admission| store.server(&admission.destination))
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
        admission: &Admission,
        body: Option<&Body<'_>>,
        host: &impl Host,
    ) -> Result<(), Response> {
        let (gate, route) = (&*self.gate, Route::read(&self.gate.settings, host));
        if route == self.route {
            return Ok(());
        }
        let destination = route.destination(&gate.settings, &gate.store.borrow(), host);
        let is_same_server =
            matches!(destination, Destination::Server(name) if name == admission.destination);
        if is_same_server && !host.was_stopped_by_rbac() {
            return Ok(());
        }
        Err(admission.refuse_for_its_route(gate, host, Refusal::route_changed(), body))
    }

    /// Replaces the reply, whether the server's or the route guard's, if the request's route had changed.
    pub fn reply_route(&mut self, host: &impl Host) -> Result<(), Response> {
        let outcome = match (&self.request, &self.admission) {
            (Request::Ungoverned(request), _) => request.reply(&self.gate, host),
            (Request::Doomed(_) | Request::Refused, _) | (_, None) => Ok(()),
            (_, Some(admission)) => self.check_route(admission, None, host),
        };
        outcome.inspect_err(|_| self.request = Request::Refused)
    }

    /// Whether [`Self::reply_head`] has anything to do. For a call's reply it has not.
    pub fn watches_reply(&self) -> bool {
        match self.request {
            Request::Ungoverned(_) | Request::Doomed(_) | Request::Refused => false,
            Request::Reading(_) => true,
            Request::Released | Request::Ended => self.awaited.is_some(),
        }
    }

    /// The watch on the reply's body, if it needs one.
    pub fn reply_head(
        &mut self,
        head: Head<'_>,
        complete: bool,
        host: &impl Host,
    ) -> Result<Option<Watch>, Response> {
        self.reply_route(host)?;
        let Some(admission) = self.admission.clone() else { return Ok(None) };
        // A server that answers before it has the body could still go on to send a list.
        let early = matches!(self.request, Request::Reading(_)) && head.first(":status").starts_with('2');
        let awaited = self.awaited.take().or(early.then_some(Awaited::Stream)).filter(|_| !complete);
        let watch =
            awaited.map_or(Ok(None), |awaited| Watch::begin(self.gate.clone(), admission, head, awaited));
        watch.inspect_err(|_| self.request = Request::Refused)
    }
}
