//! The steps of an exchange while the request's body arrives and is judged.

use toolgate_mcp::rpc::Body;
use toolgate_policy::Reason;

use super::additions::Asked;
use super::guarded_reply::Awaited;
use super::{Counting, Exchange, Request, Step};
use crate::binding::tasks::SentTasks;
use crate::decision::earlier::Use;
use crate::decision::governed::{GovernedRequest, Posted};
use crate::decision::ongoing::Ongoing;
use crate::host::Host;
use crate::refusal::Refusal;
use crate::request::mcp_headers::McpHeaders;

impl Exchange {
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
        if self.discards_body() && !complete {
            return Step::Hold;
        }
        if matches!(self.request, Request::RefuseAtEnd(_) | Request::Discarding(_))
            && let Request::RefuseAtEnd(response) | Request::Discarding(response) =
                std::mem::replace(&mut self.request, Request::Refused)
        {
            return Step::Respond(response);
        }
        // Envoy reports the end of the body in a separate callback, and waiting for that would make it buffer
        // the body once more. So a body of the declared length counts as complete, unless it may have to wait
        // for the rate-limit service.
        let whole = complete
            || held > 0
                && held as u64 == self.declared_length
                && worker.settings.rate_limit_service.is_none();
        let governed = match (&self.request, &self.governed) {
            (Request::Refused | Request::Counting(_), _) => return Step::Hold,
            (Request::Reading(_), _) if !whole && held <= limit => return Step::Hold,
            (Request::Released, _) | (_, None) => return Step::Go,
            (Request::Ended, _) if held == 0 => return Step::Go,
            (_, Some(governed)) => governed.clone(),
        };
        let flaw = match std::mem::replace(&mut self.request, Request::Refused) {
            Request::Reading(mcp_headers) if held <= limit => {
                return match self.judge(&governed, read(), mcp_headers, None, host) {
                    Step::Respond(response) if !complete => {
                        self.request = Request::RefuseAtEnd(response);
                        Step::Hold
                    }
                    step => step,
                };
            }
            Request::Ended => Refusal::body_without_post(),
            _ => Refusal::body_too_large(limit),
        };
        let now = host.now();
        match governed.refuse(
            &worker,
            host,
            "",
            governed.refusal_from_headers(&worker, now).unwrap_or(flaw),
            now,
        ) {
            Ok(()) => {
                self.request = Request::Released;
                Step::Go
            }
            Err(response) => Step::Respond(response),
        }
    }

    /// Goes on with the body of the rate-limit service's reply, which is empty if the call failed.
    pub fn counted(&mut self, reply: &[u8], host: &impl Host) -> Step {
        let (Request::Counting(_), Some(governed)) = (&self.request, self.governed.clone()) else {
            return Step::Hold;
        };
        let Request::Counting(counting) = std::mem::replace(&mut self.request, Request::Refused) else {
            return Step::Hold;
        };
        let Counting { question, body, mcp_headers } = *counting;
        let outcome = question.outcome(reply).or_else(|refusal| {
            if refusal.reason != Reason::RateLimitUnavailable {
                return Err(refusal);
            }
            host.count_rate_limit_failure();
            if self.worker.settings.rate_limit_service.as_ref().is_some_and(|service| service.fail_open) {
                Ok(())
            } else {
                Err(refusal)
            }
        });
        self.judge(&governed, body, mcp_headers, Some(outcome), host)
    }

    fn judge(
        &mut self,
        governed: &GovernedRequest,
        bytes: Vec<u8>,
        mcp_headers: McpHeaders,
        counted: Option<Result<(), Refusal>>,
        host: &impl Host,
    ) -> Step {
        let (worker, body) = (self.worker.clone(), Body::read(&bytes));
        let now = host.now();
        let tagger = governed.tagger(&worker);
        let mut tasks = tagger.map(|tagger| SentTasks::read(&body, &bytes, tagger)).unwrap_or_default();
        let earlier_uses = Use::of_items(std::mem::take(&mut tasks.items));
        let posted = Posted {
            body: &body,
            bytes: &bytes,
            mcp_headers: &mcp_headers,
            foreign_task: tasks.refusal.as_ref(),
            earlier_uses: &earlier_uses,
        };
        let outcome = self
            .check_route(governed, Some(&body), host)
            .and_then(|()| governed.judge_body(&worker, host, posted, counted, now));
        match outcome {
            Ok(None) => {
                self.awaited = Awaited::after(&body);
                self.asked = Asked::by(&body, &bytes);
                self.ongoing = Ongoing::after(&body, earlier_uses, &worker, now);
                self.request = Request::Ended;
                let step = tasks.without_tags(&bytes).map_or(Step::Go, Step::Replace);
                self.origin.add_body(&body, tasks.suffixes);
                step
            }
            Ok(Some(question)) => {
                let service = worker.settings.rate_limit_service.as_ref();
                let is_asked =
                    service.is_some_and(|service| host.ask_rate_limit_service(service, &question.body));
                self.request = Request::Counting(Box::new(Counting { question, body: bytes, mcp_headers }));
                if is_asked { Step::Hold } else { self.counted(&[], host) }
            }
            Err(response) if body.fault.is_none() && body.request_ids().ids.is_empty() => {
                Step::Respond(response.without_id())
            }
            Err(response) => Step::Respond(response),
        }
    }
}
