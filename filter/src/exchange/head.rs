//! The step of an exchange at which the request's headers arrive.

use std::cell::LazyCell;
use std::rc::Rc;

use toolgate_mcp::rpc::RequestIds;
use toolgate_policy::auth::METADATA_PREFIX;
use toolgate_policy::{Action, Evaluator, Millis};

use super::additions::Asked;
use super::guarded_reply::Awaited;
use super::tagging::Clues;
use super::ungoverned::Ungoverned;
use super::{Exchange, Phase, metadata};
use crate::act;
use crate::binding::{self, Tagger, events};
use crate::headers::{Edit, Headers, RequestKind};
use crate::host::Host;
use crate::judge::earlier::Use;
use crate::judge::ongoing::Ongoing;
use crate::judge::{Admission, Standing, while_connected};
use crate::read::{GovernedRequest, TaggedIds};
use crate::refusal::Response;
use crate::route::destination::{Destination, Route};

/// How much longer than `maxBodyBytes` a refused body may be, for the filter to wait until it has been sent.
const MAX_DISCARDED: u64 = 64 << 20;

impl Exchange {
    /// Whether the request is one that only a policy can decide.
    pub fn needs_a_policy(&self, headers: Headers<'_>, complete: bool, host: &impl Host) -> bool {
        let settings = &self.worker.settings;
        match Route::read(settings, host).destination(settings, &self.worker.store.borrow(), host) {
            Destination::Server(_) | Destination::Unnamed(_) => true,
            Destination::InDoubt(_) => !complete || headers.suggest_mcp(),
            Destination::Ungoverned | Destination::NoCluster => false,
        }
    }

    /// Returns the edits with which the headers go on, or else the filter's own answer.
    pub fn request_headers(
        &mut self,
        headers: Headers<'_>,
        complete: bool,
        host: &impl Host,
    ) -> Result<Vec<Edit>, Response> {
        let worker = self.worker.clone();
        // An ungoverned request is spared the call for the time.
        let now = LazyCell::new(|| host.now());
        let route = Route::read(&worker.settings, host);
        let destination = route.destination(&worker.settings, &worker.store.borrow(), host);
        if headers.first(":path").starts_with(METADATA_PREFIX)
            && let Some(response) = metadata::respond(headers, &destination, &worker, *now)
        {
            return Err(response);
        }
        let (request, ids) = match destination {
            Destination::Server(name) => GovernedRequest::read(&worker, name, headers, host, *now),
            Destination::Unnamed(because) => {
                (GovernedRequest::unnamed(headers, because), TaggedIds::default())
            }
            Destination::Ungoverned | Destination::InDoubt(_) | Destination::NoCluster => {
                self.phase =
                    Phase::Ungoverned(Ungoverned::open(&worker, route, &destination, headers, host)?);
                return Ok(Vec::new());
            }
        };
        if let Some(keys) = request.keys_to_fetch {
            worker.store.borrow_mut().request_keys(keys, *now);
        }
        let edits = self.governed_headers(Rc::new(request), ids, headers, complete, host, *now)?;
        route.record(host);
        self.route = route;
        Ok(edits)
    }

    fn governed_headers(
        &mut self,
        request: Rc<GovernedRequest>,
        ids: TaggedIds,
        headers: Headers<'_>,
        complete: bool,
        host: &impl Host,
        now: Millis,
    ) -> Result<Vec<Edit>, Response> {
        self.governed = Some(request.clone());
        self.declared_length = headers.declared_length();
        self.clues = Clues::of(headers, ids.resumed.is_a_reply);
        self.sent_id = ids.session;
        let resumed = Use::of_items(ids.resumed.items);

        let worker = self.worker.clone();
        let store = worker.store.borrow();
        let standing = Standing::of(&request, &worker, &store, now);
        let admission = standing.on_headers(headers, complete, &resumed);
        self.phase = match self.admit(&standing, admission, host) {
            Err(response) if !complete && self.can_discard(headers) => Phase::Discarding(response),
            admitted => admitted?,
        };

        let mut edits = act::vouch_for_the_caller(&standing, headers, host);
        edits.extend(ids.edits);
        if standing.last_known.is_some() {
            self.edit_for_the_reply(&request, headers, &mut edits, now);
        }
        drop(standing);
        if !resumed.is_empty() {
            self.ongoing = Some(Ongoing::new(resumed, RequestIds::default(), &worker, now));
        }
        Ok(edits)
    }

    fn admit(
        &mut self,
        standing: &Standing<'_>,
        admission: Admission<'_>,
        host: &impl Host,
    ) -> Result<Phase, Response> {
        match admission {
            Admission::AwaitsBody(mcp_headers) => Ok(Phase::Reading(mcp_headers)),
            Admission::Refused(verdict) => {
                self.conclude(standing, &verdict, RequestIds::default, host)?;
                Ok(Phase::Released)
            }
            Admission::Bodiless(kind, verdict) => {
                self.conclude(standing, &verdict, RequestIds::default, host)?;
                if kind == RequestKind::Get {
                    self.awaited = Some(Awaited::Stream);
                    self.asked = Some(Asked::Get);
                }
                Ok(Phase::Ended)
            }
        }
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

    /// Adds the edits that keep the server from sending what the filter could not read, or the caller may not have.
    fn edit_for_the_reply(
        &self,
        request: &GovernedRequest,
        headers: Headers<'_>,
        edits: &mut Vec<Edit>,
        now: Millis,
    ) {
        let worker = &*self.worker;
        let binds = worker.settings.bind_mcp_sessions;
        // A caller whose consent has ended may open a stream, but gets nothing that the server has stored.
        let lacks_consent = |evaluator: Option<&Evaluator<'_>>| {
            evaluator.is_some_and(|evaluator| !evaluator.decide(Action::Resume).allowed)
        };
        if headers.has(events::HEADER) && while_connected(request, worker, now, lacks_consent) == Some(true) {
            edits.push(Edit::Remove(events::HEADER.into()));
        }
        let may_be_read = match &self.phase {
            Phase::Reading(mcp_headers) => {
                if binds {
                    edits.extend(binding::tasks::name_without_tag(headers, mcp_headers));
                }
                !mcp_headers.rule_out_a_list() || self.clues.has_session_id()
            }
            _ => self.awaited.is_some(),
        };
        if may_be_read
            && headers.all("accept-encoding").any(|codings| codings != b"identity")
            && (request.guards_replies(worker)
                || request.tagger(worker).is_some_and(Tagger::is_enforced)
                || self.asked.is_some() && binds)
        {
            edits.push(Edit::Set("accept-encoding".to_owned(), "identity".to_owned()));
        }
    }
}
