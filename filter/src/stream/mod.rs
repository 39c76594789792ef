//! Takes Envoy's callbacks for one HTTP stream to its exchange, and has Envoy do what the exchange says.

mod flow;
mod startup;

use std::cell::RefCell;
use std::rc::Rc;

pub use flow::Flow;
use flow::{answer, request_headers};
use foldhash::HashMap;
use startup::Startup;
use toolgate_policy::Millis;

use crate::exchange::{Exchange, GuardedReply, Step};
use crate::host::{Direction, HeaderMap, Host};
use crate::worker::Worker;

/// The streams of one worker that wait for something other than their own next callback.
#[derive(Default)]
pub struct Streams {
    pub startup: Startup,
    /// The guarded replies that are still open, by the ID of their stream.
    replies: RefCell<HashMap<u32, GuardedReply>>,
}

impl Streams {
    /// Closes the idle streams whose callers may no longer have them. Busy ones are checked at each chunk.
    pub fn close_ended(&self, now: Millis, host: &impl Host) {
        let ended: Vec<_> = self.replies.borrow_mut().extract_if(|_, reply| reply.is_over(now)).collect();
        for (id, _) in ended {
            host.on_stream(id, || host.reset_reply());
        }
    }
}

pub struct Stream {
    id: u32,
    /// Shared with `streams` while the request waits for the first policy.
    exchange: Rc<RefCell<Exchange>>,
    streams: Rc<Streams>,
    /// Whether the reply was added to `streams`. If it is no longer there, it has been closed.
    is_guarded: bool,
    /// How much of the request's body Envoy is holding for us.
    held: usize,
}

impl Stream {
    pub fn new(id: u32, worker: Rc<Worker>, streams: Rc<Streams>) -> Self {
        Self {
            id,
            exchange: Rc::new(RefCell::new(Exchange::new(worker))),
            streams,
            is_guarded: false,
            held: 0,
        }
    }

    pub fn request_headers(&mut self, complete: bool, host: &impl Host) -> Flow {
        if self.streams.startup.keeps(self.id, &self.exchange, complete, host) {
            return Flow::Pause;
        }
        request_headers(&mut self.exchange.borrow_mut(), complete, host)
    }

    pub fn request_body(&mut self, held: usize, complete: bool, host: &impl Host) -> Flow {
        self.held = held;
        let step = self.exchange.borrow_mut().request_body(held, complete, host);
        self.take(step, host)
    }

    /// If a request has trailers, no body callback is marked as the last. So the body is judged here, before
    /// Envoy releases it.
    pub fn request_trailers(&mut self, host: &impl Host) -> Flow {
        let forged = host.with_headers(HeaderMap::RequestTrailers, |trailers| {
            self.exchange.borrow().forged_trailers(trailers)
        });
        host.edit_headers(HeaderMap::RequestTrailers, forged);
        self.request_body(self.held, true, host)
    }

    /// `reply` is the body of the rate-limit service's reply, which is empty if the call failed.
    pub fn service_replied(&mut self, reply: &[u8], host: &impl Host) {
        let step = self.exchange.borrow_mut().counted(reply, host);
        if self.take(step, host) == Flow::Continue {
            host.resume_request();
        }
    }

    fn take(&mut self, step: Step, host: &impl Host) -> Flow {
        match step {
            Step::Go => {}
            // If this fails, the server gets a task's ID with its tag, and finds no such task.
            Step::Replace(body) => _ = host.replace_body(Direction::Request, body.len(), &body),
            Step::Hold => return Flow::Pause,
            Step::Discard => {
                if self.held > 0 {
                    host.replace_body(Direction::Request, self.held, &[]);
                }
                return Flow::Pause;
            }
            Step::Respond(response) => return answer(&response, host),
        }
        self.held = 0;
        Flow::Continue
    }

    pub fn reply_headers(&mut self, complete: bool, host: &impl Host) -> Flow {
        let guarded = self.exchange.borrow_mut().reply_headers(complete, host);
        match guarded {
            Err(response) => return answer(&response, host),
            Ok(None) => {}
            Ok(Some(reply)) => {
                self.is_guarded = true;
                self.streams.replies.borrow_mut().insert(self.id, reply);
            }
        }
        Flow::Continue
    }

    pub fn reply_body(&mut self, size: usize, last: bool, host: &impl Host) -> Flow {
        self.exchange.borrow_mut().reply_went_on(last, host);
        self.go_on_if(host, |reply| {
            if !reply.may_go_on(|| host.now()) {
                return false;
            }
            if !reply.reads() {
                return true;
            }
            let chunk = host.body(Direction::Reply, size);
            if chunk.len() != size {
                return false;
            }
            let Some(output) = reply.filter(&chunk, last, || host.now()) else { return false };
            self.exchange.borrow_mut().reply_lost(reply.newly_lost_tools(), host);
            *output == *chunk || host.replace_body(Direction::Reply, size, &output)
        })
    }

    /// Envoy cannot add to the body at this point, so the reply is ended if the filter still holds part of it.
    pub fn reply_trailers(&mut self, host: &impl Host) -> Flow {
        self.go_on_if(host, |reply| !reply.holds_anything())
    }

    /// Lets a guarded reply continue if `passes` says so. Otherwise ends it, and delivers nothing more.
    fn go_on_if(&self, host: &impl Host, passes: impl FnOnce(&mut GuardedReply) -> bool) -> Flow {
        let replies = &self.streams.replies;
        if !self.is_guarded || replies.borrow_mut().get_mut(&self.id).is_some_and(passes) {
            return Flow::Continue;
        }
        replies.borrow_mut().remove(&self.id);
        host.reset_reply();
        Flow::Pause
    }
}

/// Envoy is not given the callbacks for a stream's end (see policy-sync's `build.rs`), but it does delete it.
impl Drop for Stream {
    fn drop(&mut self) {
        if self.is_guarded {
            self.streams.replies.borrow_mut().remove(&self.id);
        }
    }
}
