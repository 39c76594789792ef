//! A request that looked ungoverned at its headers.
//!
//! Another filter can still change its route, and a missing cluster can still arrive. So until Envoy has
//! connected it to an upstream, its destination is read again before each part of its body goes on.

use toolgate_policy::Reason;

use crate::decision::governed::GovernedRequest;
use crate::exchange::Step;
use crate::host::{Attribute, Host};
use crate::refusal::{Refusal, Response};
use crate::request::headers::Headers;
use crate::request::rpc::Body;
use crate::route::destination::{Destination, Route};
use crate::worker::Worker;

pub struct Ungoverned {
    route: Route,
    request_id: String,
    /// The body is compressed or not in UTF-8, so its bytes do not show whether it is a JSON-RPC message.
    opaque: bool,
    /// Envoy has chosen the upstream, and it is an ungoverned one.
    settled: bool,
}

impl Ungoverned {
    pub fn new(route: Route, headers: Headers<'_>) -> Self {
        let opaque = headers.is_encoded() || headers.has_foreign_charset();
        Self { route, request_id: headers.first("x-request-id").to_owned(), opaque, settled: false }
    }

    /// Whether the body that Envoy holds may go on. `read` gets that body.
    pub fn body(
        &mut self,
        worker: &Worker,
        complete: bool,
        read: impl FnOnce() -> Vec<u8>,
        host: &impl Host,
    ) -> Step {
        if self.settled {
            return Step::Go;
        }
        let (server, refusal, body) = match self.moved_to(worker, &Route::read(&worker.settings, host), host)
        {
            Destination::Ungoverned => {
                self.settled = !complete && host.text(Attribute::UpstreamAddress).is_some();
                return Step::Go;
            }
            // With no route at all, Envoy answers 404 whatever arrives later.
            Destination::NoCluster if host.attribute(Attribute::RouteMetadata).is_none() => return Step::Go,
            // Proxy-Wasm cannot tell a redirect from a route whose cluster has arrived since the headers did.
            // To spare the first, only what could be a call is refused.
            Destination::NoCluster => {
                let body = read();
                let is_last = complete || body.len() > worker.settings.max_body_bytes;
                match if self.opaque { Some(true) } else { may_be_a_message(&body) } {
                    Some(true) => (String::new(), Refusal::cluster_missing(), body),
                    None if !is_last => return Step::Hold,
                    None if !complete => (String::new(), Refusal::cluster_missing(), body),
                    Some(false) | None => return Step::Go,
                }
            }
            Destination::Server(server) => (server, Refusal::route_changed(), read()),
            Destination::Unnamed(_) => (String::new(), Refusal::route_changed(), read()),
        };
        let body = (body.len() <= worker.settings.max_body_bytes).then(|| Body::read(&body));
        Step::Respond(self.refuse(worker, server, refusal, body.as_ref(), host))
    }

    /// A request with no body cannot be stopped here, but a governed server's reply to it can.
    pub fn reply(&self, worker: &Worker, host: &impl Host) -> Result<(), Response> {
        if self.settled {
            return Ok(());
        }
        let route = Route::read(&worker.settings, host);
        let server = match self.moved_to(worker, &route, host) {
            Destination::Server(server) => server,
            Destination::Unnamed(_) => String::new(),
            _ if route != self.route && host.was_stopped_by_rbac() => String::new(),
            Destination::Ungoverned | Destination::NoCluster => return Ok(()),
        };
        Err(self.refuse(worker, server, Refusal::route_changed(), None, host))
    }

    fn moved_to(&self, worker: &Worker, route: &Route, host: &impl Host) -> Destination {
        if *route == self.route && !route.lacks_a_cluster() {
            return Destination::Ungoverned;
        }
        route.destination(&worker.settings, &worker.store.borrow(), host)
    }

    fn refuse(
        &self,
        worker: &Worker,
        server: String,
        refusal: Refusal,
        body: Option<&Body<'_>>,
        host: &impl Host,
    ) -> Response {
        let request_id = self.request_id.clone();
        GovernedRequest::anonymous(server, request_id, Reason::UnknownServer.into())
            .refuse_for_its_route(worker, host, refusal, body)
    }
}

/// Whether some JSON parser, however lenient, could find a JSON-RPC message in a body that starts so.
/// `None` means that it has none so far, but more of the body could bring one.
fn may_be_a_message(start: &[u8]) -> Option<bool> {
    // Without these bytes, UTF-16, UTF-32 and their byte-order marks read as ASCII.
    let is_filler = |byte: &u8| matches!(byte, 0 | 0x80..) || byte.is_ascii_whitespace();
    let text: Vec<u8> = start.iter().filter(|byte| !is_filler(byte)).map(u8::to_ascii_lowercase).collect();
    if !matches!(text.first()?, b'{' | b'[' | b'/') {
        return Some(false);
    }
    // An escape could spell either of the keys.
    let signs: [&[u8]; 3] = [b"jsonrpc", b"method", b"\\u"];
    signs.iter().any(|sign| memchr::memmem::find(&text, sign).is_some()).then_some(true)
}

#[cfg(test)]
mod tests {
    use super::may_be_a_message;

    #[test]
    fn a_message_is_seen_in_any_spelling() {
        let utf16: Vec<u8> = "\u{feff}{\"method\":1}".encode_utf16().flat_map(u16::to_be_bytes).collect();
        let messages: [&[u8]; 5] = [
            br#" {"jsonrpc":"2.0"}"#,
            br#"[{"METHOD":1}]"#,
            br#"{"\u006dethod":1}"#,
            b"/**/{method:1}",
            &utf16,
        ];
        for body in messages {
            assert_eq!(may_be_a_message(body), Some(true), "{body:?}");
        }
        assert_eq!(may_be_a_message(b"method=card&amount=1"), Some(false));
        for unfinished in ["", "  \n", r#"{"meth"#, r#"{"amount":1}"#] {
            assert_eq!(may_be_a_message(unfinished.as_bytes()), None, "{unfinished}");
        }
    }
}
