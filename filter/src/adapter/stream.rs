//! Turns Envoy's callbacks for one HTTP stream into steps of an [`Exchange`].

use std::cell::RefCell;
use std::rc::Rc;

use proxy_wasm::hostcalls;
use proxy_wasm::traits::{Context, HttpContext};
use proxy_wasm::types::{Action, BufferType, MapType};

use super::GuardedReplies;
use super::actions::{request_headers, respond};
use super::envoy::{self, Envoy};
use super::startup::Startup;
use crate::exchange::{Exchange, GuardedReply, Step};
use crate::host::Host;
use crate::worker::Worker;

pub struct Stream {
    id: u32,
    /// Shared with `startup` while the request waits for the first policy.
    exchange: Rc<RefCell<Exchange>>,
    startup: Rc<Startup>,
    replies: GuardedReplies,
    /// Whether the reply was added to `replies`. If it is no longer there, it has been closed.
    guarded: bool,
    /// How much of the request's body Envoy is holding for us.
    held: usize,
}

impl Stream {
    pub fn new(id: u32, worker: Rc<Worker>, startup: Rc<Startup>, replies: GuardedReplies) -> Self {
        Self {
            id,
            exchange: Rc::new(RefCell::new(Exchange::new(worker))),
            startup,
            replies,
            guarded: false,
            held: 0,
        }
    }

    fn body(&mut self, complete: bool) -> Action {
        let held = self.held;
        if held > 0 && !complete && self.exchange.borrow().discards_body() {
            _ = hostcalls::set_buffer(BufferType::HttpRequestBody, 0, held, &[]);
        }
        match self.exchange.borrow_mut().request_body(
            held,
            complete,
            || envoy::buffer(BufferType::HttpRequestBody, held),
            &Envoy,
        ) {
            Step::Go => {
                self.held = 0;
                Action::Continue
            }
            Step::Replace(body) => {
                self.held = 0;
                replace_body(&body);
                Action::Continue
            }
            Step::Hold => Action::Pause,
            Step::Respond(response) => respond(&response),
        }
    }

    /// Lets a guarded reply continue if `passes` says so. Otherwise ends it, and delivers nothing more.
    fn go_on_if(&self, passes: impl FnOnce(&mut GuardedReply) -> bool) -> Action {
        if !self.guarded || self.replies.borrow_mut().get_mut(&self.id).is_some_and(passes) {
            return Action::Continue;
        }
        self.replies.borrow_mut().remove(&self.id);
        _ = hostcalls::reset_http_response();
        Action::Pause
    }
}

/// If this fails, the server gets a task's ID with its tag, and finds no such task.
fn replace_body(body: &[u8]) {
    _ = hostcalls::set_buffer(BufferType::HttpRequestBody, 0, body.len(), body);
}

impl Context for Stream {
    /// The only call that a stream makes is to the rate-limit service.
    fn on_http_call_response(&mut self, _: u32, header_count: usize, size: usize, _: usize) {
        let reply =
            if header_count > 0 { envoy::buffer(BufferType::HttpCallResponseBody, size) } else { Vec::new() };
        let step = self.exchange.borrow_mut().counted(&reply, &Envoy);
        match step {
            Step::Go => _ = hostcalls::resume_http_request(),
            Step::Replace(body) => {
                replace_body(&body);
                _ = hostcalls::resume_http_request();
            }
            Step::Hold => {}
            Step::Respond(response) => _ = respond(&response),
        }
    }
}

/// Envoy is not given the callbacks for a stream's end (see policy-sync's `build.rs`), but it does delete it.
impl Drop for Stream {
    fn drop(&mut self) {
        if self.guarded {
            self.replies.borrow_mut().remove(&self.id);
        }
    }
}

impl HttpContext for Stream {
    fn on_http_request_headers(&mut self, _: usize, complete: bool) -> Action {
        if self.startup.keeps(self.id, &self.exchange, complete) {
            return Action::Pause;
        }
        request_headers(&mut self.exchange.borrow_mut(), complete)
    }

    fn on_http_request_body(&mut self, held: usize, complete: bool) -> Action {
        self.held = held;
        self.body(complete)
    }

    /// If a request has trailers, no body callback is marked as the last. So the body is judged here, before
    /// Envoy releases it.
    fn on_http_request_trailers(&mut self, _: usize) -> Action {
        let forged = envoy::with_headers(MapType::HttpRequestTrailers, |trailers| {
            self.exchange.borrow().forged_trailers(trailers)
        });
        envoy::edit(MapType::HttpRequestTrailers, forged);
        self.body(true)
    }

    fn on_http_response_headers(&mut self, _: usize, complete: bool) -> Action {
        let mut exchange = self.exchange.borrow_mut();
        if !exchange.was_forwarded() {
            return exchange
                .reply_route(&Envoy)
                .map_or_else(|response| respond(&response), |()| Action::Continue);
        }
        match envoy::with_headers(MapType::HttpResponseHeaders, |headers| {
            let reply = exchange.reply_headers(headers, complete, &Envoy);
            let mut edits = exchange.reply_edits(headers, reply.as_ref().ok().and_then(Option::as_ref));
            edits.extend(exchange.reply_began(headers, complete, &Envoy));
            envoy::edit(MapType::HttpResponseHeaders, edits);
            reply
        }) {
            Err(response) => return respond(&response),
            Ok(None) => {}
            Ok(Some(reply)) => {
                self.guarded = true;
                self.replies.borrow_mut().insert(self.id, reply);
            }
        }
        Action::Continue
    }

    fn on_http_response_body(&mut self, size: usize, last: bool) -> Action {
        self.exchange.borrow_mut().reply_went_on(last, &Envoy);
        self.go_on_if(|reply| {
            if !reply.may_go_on(|| Envoy.now()) {
                return false;
            }
            if !reply.reads() {
                return true;
            }
            let chunk = envoy::buffer(BufferType::HttpResponseBody, size);
            let Some(output) = reply.filter(&chunk, last, || Envoy.now()).filter(|_| chunk.len() == size)
            else {
                return false;
            };
            self.exchange.borrow_mut().reply_lost(reply.newly_lost_tools(), &Envoy);
            *output == *chunk || hostcalls::set_buffer(BufferType::HttpResponseBody, 0, size, &output).is_ok()
        })
    }

    /// Envoy cannot add to the body at this point, so the reply is ended if the filter still holds part of
    /// it.
    fn on_http_response_trailers(&mut self, _: usize) -> Action {
        self.go_on_if(|reply| !reply.holds_anything())
    }
}
