//! The steps of an exchange from the reply's headers on.

use super::additions::Additions;
use super::guarded_reply::{Awaited, GuardedReply};
use super::outcome::Outcome;
use super::{Exchange, Request};
use crate::host::Host;
use crate::identity::Edit;
use crate::refusal::Response;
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

    /// Whether [`Self::reply_headers`] has anything to do. For a call's reply it has not.
    pub fn guards_reply(&self) -> bool {
        match self.request {
            Request::Ungoverned(_)
            | Request::Counting(_)
            | Request::RefuseAtEnd(_)
            | Request::Discarding(_)
            | Request::Refused => false,
            Request::Reading(_) => true,
            Request::Released | Request::Ended => self.awaited.is_some() || self.asked.is_some(),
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
        let begin = |awaited| {
            GuardedReply::begin(self.worker.clone(), governed.clone(), headers, awaited, host.now())
        };
        let reply = awaited.map_or(Ok(None), begin).inspect_err(|_| self.request = Request::Refused)?;
        let asked = self.asked.take().filter(|_| !complete);
        match asked.and_then(|asked| Additions::begin(asked, &self.worker, &governed, headers, host)) {
            Some(additions) => {
                let reply = reply.unwrap_or_else(|| GuardedReply::unguarded(self.worker.clone(), governed));
                Ok(Some(reply.with(additions)))
            }
            None => Ok(reply),
        }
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
