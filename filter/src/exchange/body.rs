//! The steps of an exchange while the request's body arrives and is judged.

use toolgate_mcp::rpc::{Body, RequestIds};

use super::additions::Asked;
use super::guarded_reply::Awaited;
use super::{Counting, Exchange, Phase, Step};
use crate::act::{self, ServiceAnswer};
use crate::binding::is_a_bound_header;
use crate::binding::tasks::SentTasks;
use crate::headers::mcp::McpHeaders;
use crate::headers::{Edit, Headers};
use crate::host::{Direction, Host};
use crate::identity::is_identity_header;
use crate::judge::earlier::Use;
use crate::judge::ongoing::Ongoing;
use crate::judge::{Posted, Standing};
use crate::read::GovernedRequest;
use crate::refusal::{Refusal, Response};

impl Exchange {
    /// `held` is how much of the body Envoy holds. It is copied into the filter only to be judged.
    pub fn request_body(&mut self, held: usize, complete: bool, host: &impl Host) -> Step {
        let settings = &self.worker.settings;
        let limit = settings.max_body_bytes;
        // Envoy reports the end of the body in a separate callback, and waiting for that would make it buffer
        // the body once more. So a body of the declared length counts as whole, unless it may have to wait
        // for the rate-limit service.
        let is_whole = complete
            || held > 0 && held as u64 == self.declared_length && settings.rate_limit_service.is_none();
        match &mut self.phase {
            Phase::Ungoverned(request) => {
                let step = request.body(&self.worker, held, complete, host);
                if let Step::Respond(_) = step {
                    self.phase = Phase::Refused;
                }
                return step;
            }
            Phase::Released => return Step::Go,
            Phase::Ended if held == 0 => return Step::Go,
            Phase::Refused | Phase::Counting(_) => return Step::Hold,
            Phase::Reading(_) if !is_whole && held <= limit => return Step::Hold,
            Phase::Discarding(_) if !complete => return Step::Discard,
            Phase::Reading(_) | Phase::Ended | Phase::RefuseAtEnd(_) | Phase::Discarding(_) => {}
        }
        let Some(request) = self.governed.clone() else { return Step::Hold };
        match std::mem::replace(&mut self.phase, Phase::Refused) {
            Phase::RefuseAtEnd(response) | Phase::Discarding(response) => Step::Respond(response),
            Phase::Reading(mcp_headers) if held <= limit => {
                match self.whole_body(&request, host.body(Direction::Request, held), mcp_headers, None, host)
                {
                    Step::Respond(response) if !complete => {
                        self.phase = Phase::RefuseAtEnd(response);
                        Step::Hold
                    }
                    step => step,
                }
            }
            Phase::Ended => self.unreadable_body(&request, Refusal::body_without_post(), host),
            _ => self.unreadable_body(&request, Refusal::body_too_large(limit), host),
        }
    }

    /// Goes on with the body of the rate-limit service's reply, which is empty if the call failed.
    pub fn counted(&mut self, reply: &[u8], host: &impl Host) -> Step {
        match (std::mem::replace(&mut self.phase, Phase::Refused), self.governed.clone()) {
            (Phase::Counting(counting), Some(request)) => {
                let Counting { question, body, mcp_headers } = *counting;
                let answer = act::read_service_answer(&question, reply, &self.worker.settings, host);
                self.whole_body(&request, body, mcp_headers, Some(answer), host)
            }
            (phase, _) => {
                self.phase = phase;
                Step::Hold
            }
        }
    }

    /// The edits that remove any trailer with the name of an identity header, or of a bound session's.
    pub fn forged_trailers(&self, trailers: Headers<'_>) -> Vec<Edit> {
        let store = self.worker.store.borrow();
        let Some((_, server)) = self.governed.as_ref().and_then(|request| store.server(&request.destination))
        else {
            return Vec::new();
        };
        let names = trailers.0.iter().map(|(name, _)| *name).filter(|name| {
            is_identity_header(&server.rules().auth, name)
                || self.worker.settings.bind_mcp_sessions && is_a_bound_header(name)
        });
        names.map(|name| Edit::Remove(name.to_vec())).collect()
    }

    fn unreadable_body(&mut self, request: &GovernedRequest, flaw: Refusal, host: &impl Host) -> Step {
        let worker = self.worker.clone();
        let store = worker.store.borrow();
        let standing = Standing::of(request, &worker, &store, host.now());
        if let Err(response) =
            self.conclude(&standing, &standing.on_a_flaw("", flaw), RequestIds::default, host)
        {
            return Step::Respond(response);
        }
        self.phase = Phase::Released;
        Step::Go
    }

    /// Reads the body, judges it, counts its calls and audits it.
    fn whole_body(
        &mut self,
        request: &GovernedRequest,
        bytes: Vec<u8>,
        mcp_headers: McpHeaders,
        answer: Option<ServiceAnswer>,
        host: &impl Host,
    ) -> Step {
        let worker = self.worker.clone();
        let body = Body::read(&bytes);
        if let Err(response) = self.check_route(request, Some(&body), host) {
            return refuse(response, &body);
        }
        let tagger = request.tagger(&worker);
        let mut tasks = tagger.map(|tagger| SentTasks::read(&body, &bytes, tagger)).unwrap_or_default();
        let earlier_uses = Use::of_items(std::mem::take(&mut tasks.items));

        let store = worker.store.borrow();
        let now = host.now();
        let standing = Standing::of(request, &worker, &store, now);
        let verdict = standing.on_body(Posted {
            body: &body,
            mcp_headers: &mcp_headers,
            foreign_task: tasks.refusal.as_ref(),
            earlier_uses: &earlier_uses,
        });

        let verdict = match act::count_calls(&standing, verdict, answer, &worker.counters, host) {
            Ok(verdict) => verdict,
            Err(question) => return self.ask(Counting { question, body: bytes, mcp_headers }, host),
        };
        if let Err(response) = self.conclude(&standing, &verdict, || body.request_ids(), host) {
            return refuse(request.elicitation.rewrite(response, verdict.stop(), &body, &bytes), &body);
        }

        drop(standing);
        self.awaited = Awaited::after(&body);
        self.asked = Asked::by(&body, &bytes);
        self.ongoing = Ongoing::after(&body, earlier_uses, &worker, now);
        self.phase = Phase::Ended;
        let step = tasks.without_tags(&bytes).map_or(Step::Go, Step::Replace);
        self.clues.add_body(&body, tasks.suffixes);
        step
    }

    fn ask(&mut self, counting: Counting, host: &impl Host) -> Step {
        let service = self.worker.settings.rate_limit_service.as_ref();
        let is_asked =
            service.is_some_and(|service| host.ask_rate_limit_service(service, &counting.question.body));
        self.phase = Phase::Counting(Box::new(counting));
        if is_asked { Step::Hold } else { self.counted(&[], host) }
    }
}

fn refuse(response: Response, body: &Body<'_>) -> Step {
    let has_no_request = body.fault.is_none() && body.request_ids().ids.is_empty();
    Step::Respond(if has_no_request { response.without_id() } else { response })
}
