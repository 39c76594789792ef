//! What a callback tells Envoy, and the steps that both a callback and the end of the start-up wait take.

use crate::exchange::Exchange;
use crate::host::{HeaderMap, Host};
use crate::refusal::Response;

/// Whether Envoy hands what it has just delivered to the next filter.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Flow {
    Continue,
    Pause,
}

pub fn request_headers(exchange: &mut Exchange, complete: bool, host: &impl Host) -> Flow {
    match host.with_headers(HeaderMap::Request, |headers| exchange.request_headers(headers, complete, host)) {
        Ok(edits) => {
            host.edit_headers(HeaderMap::Request, edits);
            Flow::Continue
        }
        Err(response) => answer(&response, host),
    }
}

pub fn answer(response: &Response, host: &impl Host) -> Flow {
    host.respond(response);
    Flow::Pause
}
