//! The steps of an exchange from the reply's headers on.

use std::rc::Rc;

use super::additions::Additions;
use super::guarded_reply::{Awaited, GuardedReply};
use super::{Exchange, Phase};
use crate::headers::{Edit, Headers};
use crate::host::{HeaderMap, Host};
use crate::read::GovernedRequest;
use crate::refusal::Response;
use crate::reply::caching;
use crate::{act, audit};

impl Exchange {
    /// Returns the guard for the reply's body, if it needs one. The error takes the reply's place.
    pub fn reply_headers(
        &mut self,
        complete: bool,
        host: &impl Host,
    ) -> Result<Option<GuardedReply>, Response> {
        let guarded = match (&self.phase, self.governed.clone()) {
            (Phase::Ungoverned(request), _) => request.reply(&self.worker, host).map(|()| None),
            (Phase::Reading(_) | Phase::Released | Phase::Ended, Some(request)) => host
                .with_headers(HeaderMap::Reply, |headers| {
                    self.servers_reply(request, headers, complete, host)
                }),
            // Envoy has given up on the request, so the service's answer must not release it.
            (Phase::Counting(_), _) => {
                self.phase = Phase::Refused;
                Ok(None)
            }
            // The filter's own answers pass through its callbacks too.
            (Phase::RefuseAtEnd(_) | Phase::Discarding(_) | Phase::Refused, _) | (_, None) => Ok(None),
        };
        guarded.inspect_err(|_| self.phase = Phase::Refused)
    }

    fn servers_reply(
        &mut self,
        request: Rc<GovernedRequest>,
        headers: Headers<'_>,
        complete: bool,
        host: &impl Host,
    ) -> Result<Option<GuardedReply>, Response> {
        // If the route has changed, the reply may be another server's, or the route guard's.
        self.check_route(&request, None, host)?;
        if let Some(forwarded) = &mut self.forwarded {
            // A server that knows the reply's length has done its work.
            let is_streamed = !complete && !headers.has("content-length");
            forwarded.reply_began(headers.first(":status").parse().ok(), is_streamed, host);
        }
        let reply = if complete { None } else { self.guard(&request, headers, host)? };
        let mut edits = self.reply_edits(&request, headers, reply.as_ref());
        if let Some(tagger) = request.tagger(&self.worker) {
            edits.extend(self.sent_id.tag_reply(headers, tagger));
        }
        host.edit_headers(HeaderMap::Reply, edits);
        Ok(reply)
    }

    fn guard(
        &mut self,
        request: &Rc<GovernedRequest>,
        headers: Headers<'_>,
        host: &impl Host,
    ) -> Result<Option<GuardedReply>, Response> {
        let worker = &self.worker;
        let status = headers.first(":status");
        let mut ongoing = self.ongoing.take().filter(|_| status == "200");
        if let Some(ongoing) = &mut ongoing
            && let Some(refusal) = ongoing.ending_by_a_change(worker, request, || host.now())
        {
            return Err(act::response(request, worker, &refusal.of_the_reply(), &ongoing.to));
        }
        let mut reply = GuardedReply::new(worker.clone(), request.clone());
        // A server that answers before it has the body could still go on to send a list.
        let is_early = matches!(self.phase, Phase::Reading(_)) && status.starts_with('2');
        if let Some(awaited) = self.awaited.take().or(is_early.then_some(Awaited::Stream)) {
            reply.filter_for(awaited, headers, host.now())?;
        }
        reply.tag_for(std::mem::take(&mut self.clues), ongoing.as_ref(), headers);
        // A server that knows the length of its JSON has done its work.
        reply.ongoing = ongoing.filter(|_| !headers.has("content-length") || headers.is_event_stream());
        reply.additions =
            self.asked.take().and_then(|asked| Additions::begin(asked, worker, request, headers, host));
        Ok(reply.has_work().then_some(reply))
    }

    /// The edits that make the reply's headers true of what the caller gets, and keep it from other callers.
    fn reply_edits(
        &self,
        request: &GovernedRequest,
        headers: Headers<'_>,
        reply: Option<&GuardedReply>,
    ) -> Vec<Edit> {
        let mut edits = caching::edits(headers, reply.is_some_and(GuardedReply::is_filtered));
        if !edits.is_empty() && !request.guards_replies(&self.worker) {
            edits.clear();
        }
        if reply.is_some_and(GuardedReply::changes_bytes) {
            let about_the_bytes = ["content-length", "etag", "content-digest", "repr-digest"];
            let present = about_the_bytes.into_iter().filter(|name| headers.has(name));
            edits.extend(present.map(|name| Edit::Remove(name.into())));
        }
        edits
    }

    /// Brings the audited duration up to date, for a part of the reply's body.
    pub fn reply_went_on(&mut self, last: bool, host: &impl Host) {
        if let Some(forwarded) = &mut self.forwarded {
            forwarded.reply_went_on(last, host);
        }
    }

    /// Audits the pinned tools that a part of the reply has lost.
    pub fn reply_lost(&mut self, tools: &[String], host: &impl Host) {
        if let (Some(request), Some(forwarded), [_, ..]) = (&self.governed, &mut self.forwarded, tools) {
            audit::record_changed_tools(request, tools, forwarded, &self.worker, host);
        }
    }
}
