//! What the filter needs from the proxy while it handles a request.

use toolgate_policy::{Millis, Reason, ServerId};

use crate::headers::{Edit, Headers};
use crate::refusal::Response;
use crate::settings::RateLimitService;

/// Values that all the workers of one Envoy share.
pub trait SharedData {
    /// A value and its version. One that was never set is empty.
    fn shared(&self, key: &str) -> (Vec<u8>, Option<u32>);

    /// Replaces a value, and says whether it did. It does not if the value no longer has that version.
    fn replace_shared(&self, key: &str, value: &[u8], version: Option<u32>) -> bool;
}

/// What concerns a request is done on the current stream, which is the one whose callback is running.
pub trait Host: SharedData {
    fn now(&self) -> Millis;

    fn attribute(&self, attribute: Attribute) -> Option<Vec<u8>>;

    /// Leaves a value in Envoy's filter state, for the filters that follow ours.
    fn set_state(&self, state: FilterState, value: &str);

    fn with_headers<T>(&self, map: HeaderMap, work: impl FnOnce(Headers<'_>) -> T) -> T;

    fn edit_headers(&self, map: HeaderMap, edits: Vec<Edit>);

    /// The first `size` bytes that Envoy holds of a body.
    fn body(&self, direction: Direction, size: usize) -> Vec<u8>;

    /// Puts `new` in the place of those bytes, and says whether it could.
    fn replace_body(&self, direction: Direction, size: usize, new: &[u8]) -> bool;

    /// Answers the client in the server's place.
    fn respond(&self, response: &Response);

    /// Lets a request go on that a callback has paused.
    fn resume_request(&self);

    /// Ends a reply whose headers may have left already.
    fn reset_reply(&self);

    /// Makes that stream the current one and runs `work`, unless the stream is gone.
    fn on_stream(&self, id: u32, work: impl FnOnce());

    /// Starts a call to the rate-limit service, and says whether it could.
    fn ask_rate_limit_service(&self, service: &RateLimitService, request: &[u8]) -> bool;

    /// Hands the request's audit events, one a line, to the access log. They replace any earlier ones.
    fn audit(&self, events: &str);

    fn count(&self, server: Option<&ServerId>, allowed: bool, reason: Reason);

    fn count_rate_limit_failure(&self);

    /// Whether the reply is a refusal by one of Envoy's RBAC filters, such as the route guard.
    fn was_stopped_by_rbac(&self) -> bool {
        self.text(Attribute::ResponseDetails).is_some_and(|details| details.starts_with("rbac_access_denied"))
    }

    fn text(&self, attribute: Attribute) -> Option<String> {
        let bytes = self.attribute(attribute).filter(|bytes| !bytes.is_empty())?;
        Some(
            String::from_utf8(bytes)
                .unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into_owned()),
        )
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum HeaderMap {
    Request,
    RequestTrailers,
    Reply,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Direction {
    Request,
    Reply,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Attribute {
    RouteServer,
    RouteName,
    ClusterName,
    SourceAddress,
    /// The first URI among the names in the peer's certificate.
    PeerUri,
    /// The peer's certificate as percent-encoded PEM. Older versions of Envoy do not have it.
    PeerCertificate,
    /// One byte, which is 0 for a certificate that the listener let in without verifying it.
    PeerVerified,
    IstioPeer,
    /// Present, though perhaps empty, if the request matched a route.
    RouteMetadata,
    /// The cluster's stat name, which on Envoy Gateway lists its backends.
    Backends,
    /// Present once Envoy has connected the request to an upstream.
    UpstreamAddress,
    /// The port that the client connected to, as eight bytes with the lowest first.
    DestinationPort,
    /// Who made the reply: the upstream, or which of Envoy's filters.
    ResponseDetails,
    /// From the route's metadata: what to put before the path in an HTTP+SSE server's `endpoint` event.
    EndpointPrefix,
}

/// What the filter tells the other filters of the shipped set-ups.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FilterState {
    /// The server in the route's metadata, or else the cluster, as the filter saw it.
    Destination,
    /// Set for a request that is not ours, so that the buffer filter does not hold it.
    Ungoverned,
    /// Set for an ungoverned request while there may be a server outside `namespaces`. The route guard does not
    /// know such servers, so it then lets no later filter move the request.
    Pinned,
    /// Set to [`ANONYMOUS`] if nothing proves who is calling. Observe mode and `enforceOn` forward some such
    /// requests, and the set-ups then add no credential for the server.
    Caller,
}

pub const ANONYMOUS: &str = "anonymous";

impl FilterState {
    /// Envoy puts `wasm.` before it.
    pub fn key(self) -> &'static str {
        match self {
            Self::Destination => "toolgate.destination",
            Self::Ungoverned => "toolgate.ungoverned",
            Self::Pinned => "toolgate.pinned",
            Self::Caller => "toolgate.caller",
        }
    }
}

impl Attribute {
    /// Envoy's path to the attribute, in the form that the ABI takes.
    pub fn path(self) -> &'static str {
        match self {
            Self::RouteServer => "xds\0route_metadata\0filter_metadata\0toolgate\0server",
            Self::EndpointPrefix => "xds\0route_metadata\0filter_metadata\0toolgate\0endpointPrefix",
            Self::RouteName => "xds\0route_name",
            Self::ClusterName => "xds\0cluster_name",
            Self::SourceAddress => "source\0address",
            Self::PeerUri => "connection\0uri_san_peer_certificate",
            Self::PeerCertificate => "connection\0peer_certificate",
            Self::PeerVerified => "connection\0peer_certificate_valid",
            Self::IstioPeer => "filter_state\0io.istio.peer_principal",
            Self::RouteMetadata => "xds\0route_metadata",
            Self::Backends => "filter_state\0toolgate.backends",
            Self::UpstreamAddress => "upstream\0address",
            Self::DestinationPort => "destination\0port",
            Self::ResponseDetails => "response\0code_details",
        }
    }
}
