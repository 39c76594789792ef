//! The steps of an exchange from the reply's headers on.

use std::rc::Rc;

use super::additions::Additions;
use super::guarded_reply::{Awaited, GuardedReply};
use super::outcome::Outcome;
use super::{Exchange, Request};
use crate::decision::governed::GovernedRequest;
use crate::host::Host;
use crate::identity::Edit;
use crate::refusal::Response;
use crate::reply::caching;
use crate::request::headers::Headers;

impl Exchange {
    /// Replaces the reply, whether the server's or the route guard's, if the request's route had changed.
    pub fn reply_route(&mut self, host: &impl Host) -> Result<(), Response> {
        let outcome = match (&self.request, &self.governed) {
            (Request::Ungoverned(request), _) => request.reply(&self.worker, host),
            (Request::RefuseAtEnd(_) | Request::Discarding(_) | Request::Refused, _) | (_, None) => Ok(()),
            // Envoy has given up on the request, so the service's answer must not release it.
            (Request::Counting(_), _) => {
                self.request = Request::Refused;
                Ok(())
            }
            (_, Some(governed)) => self.check_route(governed, None, host),
        };
        outcome.inspect_err(|_| self.request = Request::Refused)
    }

    /// Handles the reply's headers. Returns the guard for its body, if it needs one.
    pub fn reply_headers(
        &mut self,
        headers: Headers<'_>,
        complete: bool,
        host: &impl Host,
    ) -> Result<Option<GuardedReply>, Response> {
        self.reply_route(host)?;
        let Some(governed) = self.governed.clone().filter(|_| !complete) else { return Ok(None) };
        self.guard(governed, headers, host).inspect_err(|_| self.request = Request::Refused)
    }

    fn guard(
        &mut self,
        governed: Rc<GovernedRequest>,
        headers: Headers<'_>,
        host: &impl Host,
    ) -> Result<Option<GuardedReply>, Response> {
        let worker = &self.worker;
        let is_success = headers.first(":status").starts_with('2');
        let mut ongoing = self.ongoing.take().filter(|_| headers.first(":status") == "200");
        if let Some(ongoing) = &mut ongoing
            && let Some(refusal) = ongoing.ending_by_a_change(worker, &governed, || host.now())
        {
            return Err(governed.response(worker, &refusal.of_the_reply(), &ongoing.to));
        }
        let mut reply = GuardedReply::new(worker.clone(), governed.clone());
        // A server that answers before it has the body could still go on to send a list.
        let early = matches!(self.request, Request::Reading(_)) && is_success;
        if let Some(awaited) = self.awaited.take().or(early.then_some(Awaited::Stream)) {
            reply.filter_for(awaited, headers, host.now())?;
        }
        reply.tag_for(std::mem::take(&mut self.origin), ongoing.as_ref(), headers);
        // A server that knows the length of its JSON has done its work.
        reply.ongoing = ongoing.filter(|_| !headers.has("content-length") || headers.is_event_stream());
        reply.additions =
            self.asked.take().and_then(|asked| Additions::begin(asked, worker, &governed, headers, host));
        Ok(reply.has_work().then_some(reply))
    }

    /// The edits that make the reply's headers true of what the caller gets, and keep it from other callers.
    pub fn reply_edits(&self, headers: Headers<'_>, reply: Option<&GuardedReply>) -> Vec<Edit> {
        let mut edits = caching::edits(headers, reply.is_some_and(GuardedReply::is_filtered));
        if !edits.is_empty()
            && !self.governed.as_ref().is_some_and(|governed| governed.guards_replies(&self.worker))
        {
            edits.clear();
        }
        if reply.is_some_and(GuardedReply::changes_bytes) {
            let about_the_bytes = ["content-length", "etag", "content-digest", "repr-digest"];
            let present = about_the_bytes.into_iter().filter(|name| headers.has(name));
            edits.extend(present.map(|name| Edit::Remove(name.into())));
        }
        edits
    }

    /// Whether a governed request went on to its server, so that the reply is not the filter's own.
    pub fn was_forwarded(&self) -> bool {
        self.governed.is_some()
            && matches!(self.request, Request::Reading(_) | Request::Released | Request::Ended)
    }

    /// Audits the outcome of a request that was forwarded. Returns the edit that tags the reply's session ID.
    pub fn reply_began(&mut self, headers: Headers<'_>, complete: bool, host: &impl Host) -> Option<Edit> {
        let governed = self.governed.as_ref()?;
        if let Some((events, status)) = governed.forwarded.take().zip(headers.first(":status").parse().ok()) {
            // A server that knows the reply's length has done its work.
            let is_streamed = !complete && !headers.has("content-length");
            self.outcome = Some(Outcome::begin(events, status, is_streamed, host));
        }
        self.sent_id.tag_reply(headers, governed.tagger(&self.worker)?)
    }

    /// Brings the audited duration up to date, for a part of the reply's body.
    pub fn reply_went_on(&mut self, last: bool, host: &impl Host) {
        if let Some(outcome) = &mut self.outcome {
            outcome.went_on(last, host);
        }
    }

    /// Audits the pinned tools that a part of the reply has lost.
    pub fn reply_lost(&mut self, tools: &[String], host: &impl Host) {
        if let (Some(governed), Some(outcome), [_, ..]) = (&self.governed, &mut self.outcome, tools) {
            outcome.add(&governed.report_changed_tools(&self.worker, host, tools), host);
        }
    }
}
