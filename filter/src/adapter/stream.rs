//! Turns Envoy's callbacks for one HTTP stream into steps of an [`Exchange`].

use std::rc::Rc;

use proxy_wasm::hostcalls;
use proxy_wasm::traits::{Context, HttpContext};
use proxy_wasm::types::{Action, BufferType, MapType};

use super::OpenStreams;
use super::envoy::{self, Envoy};
use crate::exchange::{Chunk, Exchange, Gate, Step};
use crate::host::Host;
use crate::identity::Edit;
use crate::refusal::Response;

pub struct Stream {
    id: u32,
    exchange: Exchange,
    open_streams: OpenStreams,
    /// How much of the request's body Envoy is holding for us.
    held: usize,
}

impl Stream {
    pub fn new(id: u32, gate: Rc<Gate>, open_streams: OpenStreams) -> Self {
        Self { id, exchange: Exchange::new(gate), open_streams, held: 0 }
    }

    fn body(&mut self, complete: bool) -> Action {
        let held = self.held;
        match self.exchange.request_body(
            held,
            complete,
            || envoy::buffer(BufferType::HttpRequestBody, held),
            &Envoy,
        ) {
            Step::Go(()) => Action::Continue,
            Step::Hold => Action::Pause,
            Step::Respond(response) => respond(&response),
        }
    }

    fn close(&self) -> Action {
        self.open_streams.borrow_mut().remove(&self.id);
        _ = hostcalls::reset_http_response();
        Action::Pause
    }
}

fn respond(response: &Response) -> Action {
    envoy::respond(response);
    Action::Pause
}

impl Context for Stream {
    fn on_done(&mut self) -> bool {
        if self.exchange.open_stream().is_some() {
            self.open_streams.borrow_mut().remove(&self.id);
        }
        true
    }
}

impl HttpContext for Stream {
    fn on_http_request_headers(&mut self, _: usize, complete: bool) -> Action {
        match envoy::with_head(MapType::HttpRequestHeaders, |head| {
            self.exchange.request_head(head, complete, &Envoy)
        }) {
            Ok(edits) => {
                envoy::edit(MapType::HttpRequestHeaders, edits);
                Action::Continue
            }
            Err(response) => respond(&response),
        }
    }

    fn on_http_request_body(&mut self, held: usize, complete: bool) -> Action {
        self.held = held;
        self.body(complete)
    }

    /// With trailers no body callback is the last, and going on from here would release the body unjudged.
    fn on_http_request_trailers(&mut self, _: usize) -> Action {
        let forged = envoy::with_head(MapType::HttpRequestTrailers, |trailers| {
            self.exchange.forged_trailers(trailers)
        });
        envoy::edit(MapType::HttpRequestTrailers, forged);
        self.body(true)
    }

    fn on_http_response_headers(&mut self, _: usize, complete: bool) -> Action {
        if !self.exchange.watches_reply() {
            return Action::Continue;
        }
        match envoy::with_head(MapType::HttpResponseHeaders, |head| {
            self.exchange.reply_head(head, complete, &Envoy)
        }) {
            Step::Respond(response) => return respond(&response),
            Step::Go(true) => {
                let about_the_bytes = ["content-length", "etag", "content-digest", "repr-digest"];
                envoy::edit(
                    MapType::HttpResponseHeaders,
                    about_the_bytes.map(|name| Edit::Remove(name.into())).into(),
                );
                self.open_streams
                    .borrow_mut()
                    .extend(self.exchange.open_stream().map(|admission| (self.id, admission.clone())));
            }
            Step::Go(false) | Step::Hold => {}
        }
        Action::Continue
    }

    fn on_http_response_body(&mut self, size: usize, last: bool) -> Action {
        if self.exchange.open_stream().is_none() {
            return Action::Continue;
        }
        let chunk = envoy::buffer(BufferType::HttpResponseBody, size);
        match self.exchange.reply_body(&chunk, last, Envoy.now()) {
            Chunk::Replace(output) if chunk.len() == size => {
                if output != chunk {
                    _ = hostcalls::set_buffer(BufferType::HttpResponseBody, 0, size, &output);
                }
                Action::Continue
            }
            Chunk::Replace(_) | Chunk::Close => self.close(),
        }
    }

    fn on_http_response_trailers(&mut self, _: usize) -> Action {
        if self.exchange.reply_may_end() { Action::Continue } else { self.close() }
    }
}
