//! Turns Envoy's callbacks for one HTTP stream into steps of an [`Exchange`].

use std::cell::RefCell;
use std::rc::Rc;

use proxy_wasm::hostcalls;
use proxy_wasm::traits::{Context, HttpContext};
use proxy_wasm::types::{Action, BufferType, MapType};

use super::Watches;
use super::envoy::{self, Envoy};
use super::startup::Startup;
use crate::exchange::{Exchange, Gate, Step};
use crate::host::Host;
use crate::identity::Edit;
use crate::refusal::Response;
use crate::watch::Watch;

pub struct Stream {
    id: u32,
    /// Shared with `startup` while the request waits for the first policy.
    exchange: Rc<RefCell<Exchange>>,
    startup: Rc<Startup>,
    watches: Watches,
    /// The reply was put among the `watches`. If it is no longer there, it has been closed.
    watched: bool,
    /// How much of the request's body Envoy is holding for us.
    held: usize,
}

impl Stream {
    pub fn new(id: u32, gate: Rc<Gate>, startup: Rc<Startup>, watches: Watches) -> Self {
        Self {
            id,
            exchange: Rc::new(RefCell::new(Exchange::new(gate))),
            startup,
            watches,
            watched: false,
            held: 0,
        }
    }

    fn body(&mut self, complete: bool) -> Action {
        let held = self.held;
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
            Step::Hold => Action::Pause,
            Step::Respond(response) => respond(&response),
        }
    }

    /// Ends a watched reply, with nothing more delivered, unless it passes the test.
    fn go_on_if(&self, passes: impl FnOnce(&mut Watch) -> bool) -> Action {
        if !self.watched || self.watches.borrow_mut().get_mut(&self.id).is_some_and(passes) {
            return Action::Continue;
        }
        self.watches.borrow_mut().remove(&self.id);
        _ = hostcalls::reset_http_response();
        Action::Pause
    }
}

/// Acts on the request headers of Envoy's current stream.
pub fn request_headers(exchange: &mut Exchange, complete: bool) -> Action {
    match envoy::with_head(MapType::HttpRequestHeaders, |head| exchange.request_head(head, complete, &Envoy))
    {
        Ok(edits) => {
            envoy::edit(MapType::HttpRequestHeaders, edits);
            Action::Continue
        }
        Err(response) => respond(&response),
    }
}

fn respond(response: &Response) -> Action {
    envoy::respond(response);
    Action::Pause
}

impl Context for Stream {}

/// Envoy is not given the callbacks for a stream's end (see policy-sync's `build.rs`), but it does delete it.
impl Drop for Stream {
    fn drop(&mut self) {
        if self.watched {
            self.watches.borrow_mut().remove(&self.id);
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

    /// With trailers no body callback is the last, and going on from here would release the body unjudged.
    fn on_http_request_trailers(&mut self, _: usize) -> Action {
        let forged = envoy::with_head(MapType::HttpRequestTrailers, |trailers| {
            self.exchange.borrow().forged_trailers(trailers)
        });
        envoy::edit(MapType::HttpRequestTrailers, forged);
        self.body(true)
    }

    fn on_http_response_headers(&mut self, _: usize, complete: bool) -> Action {
        let mut exchange = self.exchange.borrow_mut();
        if !exchange.watches_reply() {
            return exchange
                .reply_route(&Envoy)
                .map_or_else(|response| respond(&response), |()| Action::Continue);
        }
        match envoy::with_head(MapType::HttpResponseHeaders, |head| {
            exchange.reply_head(head, complete, &Envoy)
        }) {
            Err(response) => return respond(&response),
            Ok(None) => {}
            Ok(Some(watch)) => {
                if watch.filters() {
                    let about_the_bytes = ["content-length", "etag", "content-digest", "repr-digest"];
                    envoy::edit(
                        MapType::HttpResponseHeaders,
                        about_the_bytes.map(|name| Edit::Remove(name.into())).into(),
                    );
                }
                self.watched = true;
                self.watches.borrow_mut().insert(self.id, watch);
            }
        }
        Action::Continue
    }

    fn on_http_response_body(&mut self, size: usize, last: bool) -> Action {
        self.go_on_if(|watch| {
            if !watch.filters() {
                return !watch.is_over(Envoy.now());
            }
            let chunk = envoy::buffer(BufferType::HttpResponseBody, size);
            let Some(output) = watch.filter(&chunk, last, Envoy.now()).filter(|_| chunk.len() == size) else {
                return false;
            };
            output == chunk || hostcalls::set_buffer(BufferType::HttpResponseBody, 0, size, &output).is_ok()
        })
    }

    /// No body can be added here, so a reply that still owes some is cut.
    fn on_http_response_trailers(&mut self, _: usize) -> Action {
        self.go_on_if(|watch| !watch.holds_anything())
    }
}
