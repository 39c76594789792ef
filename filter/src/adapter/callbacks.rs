//! Proxy-Wasm's callbacks for one HTTP stream.

use proxy_wasm::traits::{Context, HttpContext};
use proxy_wasm::types::{Action, BufferType};

use super::envoy::{self, Envoy};
use crate::stream::{Flow, Stream};

fn action(flow: Flow) -> Action {
    match flow {
        Flow::Continue => Action::Continue,
        Flow::Pause => Action::Pause,
    }
}

impl Context for Stream {
    /// The only call that a stream makes is to the rate-limit service.
    fn on_http_call_response(&mut self, _: u32, header_count: usize, size: usize, _: usize) {
        let reply =
            if header_count > 0 { envoy::buffer(BufferType::HttpCallResponseBody, size) } else { Vec::new() };
        self.service_replied(&reply, &Envoy);
    }
}

impl HttpContext for Stream {
    fn on_http_request_headers(&mut self, _: usize, complete: bool) -> Action {
        action(self.request_headers(complete, &Envoy))
    }

    fn on_http_request_body(&mut self, held: usize, complete: bool) -> Action {
        action(self.request_body(held, complete, &Envoy))
    }

    fn on_http_request_trailers(&mut self, _: usize) -> Action {
        action(self.request_trailers(&Envoy))
    }

    fn on_http_response_headers(&mut self, _: usize, complete: bool) -> Action {
        action(self.reply_headers(complete, &Envoy))
    }

    fn on_http_response_body(&mut self, size: usize, last: bool) -> Action {
        action(self.reply_body(size, last, &Envoy))
    }

    fn on_http_response_trailers(&mut self, _: usize) -> Action {
        action(self.reply_trailers(&Envoy))
    }
}
