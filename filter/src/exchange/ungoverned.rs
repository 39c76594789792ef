//! A request that looked ungoverned at its headers, or whose destination is in doubt.
//!
//! Another filter can still change its route, and a missing cluster can still arrive. So until Envoy has
//! connected it to an upstream, its destination is read again before each part of its body goes on.

use toolgate_mcp::rpc::Body;

use super::moved;
use super::step::Step;
use crate::headers::Headers;
use crate::host::{Attribute, Direction, FilterState, Host};
use crate::read::GovernedRequest;
use crate::refusal::{Refusal, Response};
use crate::route::destination::{Destination, Doubt, Route};
use crate::worker::Worker;

pub struct Ungoverned {
    route: Route,
    request_id: String,
    /// Present until the body has shown that it is no JSON-RPC message.
    doubt: Option<Doubt>,
    /// The body is compressed or not in UTF-8, so its bytes do not show whether it is a JSON-RPC message.
    opaque: bool,
    /// Envoy has chosen the upstream, and it is an ungoverned one.
    settled: bool,
}

impl Ungoverned {
    /// Tells the other filters that the request is not ours. The error is the answer to an MCP request whose
    /// destination is in doubt.
    pub fn open(
        worker: &Worker,
        route: Route,
        destination: &Destination,
        headers: Headers<'_>,
        host: &impl Host,
    ) -> Result<Self, Response> {
        let request = Self {
            route,
            request_id: headers.first("x-request-id").to_owned(),
            doubt: if let Destination::InDoubt(doubt) = destination { Some(*doubt) } else { None },
            opaque: headers.is_encoded() || headers.has_foreign_charset(),
            settled: false,
        };
        if let Some(doubt) = request.doubt.filter(|_| headers.suggest_mcp()) {
            return Err(request.refuse(worker, String::new(), doubt.refusal(), None, host));
        }
        request.route.record(host);
        host.set_state(FilterState::Ungoverned, "true");
        if request.doubt.is_some() || worker.may_have_unlisted_servers() {
            host.set_state(FilterState::Pinned, "true");
        }
        Ok(request)
    }

    /// Whether the body that Envoy holds may go on.
    pub fn body(&mut self, worker: &Worker, held: usize, complete: bool, host: &impl Host) -> Step {
        if self.settled {
            return Step::Go;
        }
        let read = || host.body(Direction::Request, held);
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
                if let Some(step) = self.step_unless_a_call(worker, &body, complete) {
                    return step;
                }
                (String::new(), Refusal::cluster_missing(), body)
            }
            Destination::InDoubt(doubt) => {
                let body = read();
                if let Some(step) = self.step_unless_a_call(worker, &body, complete) {
                    self.doubt.take_if(|_| matches!(step, Step::Go));
                    return step;
                }
                (String::new(), doubt.refusal(), body)
            }
            Destination::Server(server) => (server, Refusal::route_changed(), read()),
            Destination::Unnamed(_) => (String::new(), Refusal::route_changed(), read()),
        };
        let body = (body.len() <= worker.settings.max_body_bytes).then(|| Body::read(&body));
        Step::Respond(self.refuse(worker, server, refusal, body.as_ref(), host))
    }

    /// What to do with a body that may go on only if it is no call. `None` means that it must be refused.
    fn step_unless_a_call(&self, worker: &Worker, body: &[u8], complete: bool) -> Option<Step> {
        match if self.opaque { Some(true) } else { may_be_a_message(body) } {
            Some(true) => None,
            Some(false) => Some(Step::Go),
            None if complete => Some(Step::Go),
            None => (body.len() <= worker.settings.max_body_bytes).then_some(Step::Hold),
        }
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
            Destination::Ungoverned | Destination::InDoubt(_) | Destination::NoCluster => return Ok(()),
        };
        Err(self.refuse(worker, server, Refusal::route_changed(), None, host))
    }

    fn moved_to(&self, worker: &Worker, route: &Route, host: &impl Host) -> Destination {
        if *route == self.route && !route.lacks_a_cluster() {
            return self.doubt.map_or(Destination::Ungoverned, Destination::InDoubt);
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
        let request = GovernedRequest::unidentified(server, self.request_id.clone());
        moved::refuse(&request, &refusal, body, worker, host)
    }
}

/// Whether some JSON parser, however lenient, could find a JSON-RPC message in a body that starts so.
/// `None` means that it has none so far, but more of the body could bring one.
fn may_be_a_message(start: &[u8]) -> Option<bool> {
    // Without these bytes, UTF-16, UTF-32 and their byte-order marks read as ASCII.
    let is_filler = |byte: &u8| matches!(byte, 0 | 0x80..) || byte.is_ascii_whitespace();
    let mut text = start.iter().filter(|byte| !is_filler(byte)).map(u8::to_ascii_lowercase).peekable();
    if !matches!(text.peek()?, b'{' | b'[' | b'/') {
        return Some(false);
    }
    let text: Vec<u8> = text.collect();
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
