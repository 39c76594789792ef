//! Steps on Envoy's current stream that both a stream's callbacks and the end of the start-up wait take.

use proxy_wasm::types::{Action, MapType};

use super::envoy::{self, Envoy};
use crate::exchange::Exchange;
use crate::refusal::Response;

/// Acts on the request headers of Envoy's current stream.
pub fn request_headers(exchange: &mut Exchange, complete: bool) -> Action {
    match envoy::with_headers(MapType::HttpRequestHeaders, |headers| {
        exchange.request_headers(headers, complete, &Envoy)
    }) {
        Ok(edits) => {
            envoy::edit(MapType::HttpRequestHeaders, edits);
            Action::Continue
        }
        Err(response) => respond(&response),
    }
}

pub fn respond(response: &Response) -> Action {
    envoy::respond(response);
    Action::Pause
}
