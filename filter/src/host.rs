//! What the filter needs from the proxy while it handles a request.

use toolgate_policy::{Millis, Reason, ServerId};

use crate::settings::RateLimitService;

pub trait Host {
    fn now(&self) -> Millis;
    fn attribute(&self, attribute: Attribute) -> Option<Vec<u8>>;
    /// Hands the request's audit events, one a line, to the access log.
    fn audit(&self, events: &str);
    fn count(&self, server: Option<&ServerId>, allowed: bool, reason: Reason);

    /// Leaves a value in Envoy's filter state, for the filters that follow ours.
    fn set_state(&self, _state: State, _value: &str) {}

    /// A value that all the workers of this Envoy share, and its version. One that was never set is empty.
    fn shared(&self, _key: &str) -> (Vec<u8>, Option<u32>) {
        (Vec::new(), None)
    }

    /// Replaces a shared value, and says whether it did. It does not if the value no longer has that version.
    fn replace_shared(&self, _key: &str, _value: &[u8], _version: Option<u32>) -> bool {
        false
    }

    /// Starts a call to the rate-limit service, and says whether it could.
    fn ask_rate_limit_service(&self, _service: &RateLimitService, _request: &[u8]) -> bool {
        false
    }

    fn count_rate_limit_failure(&self) {}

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
pub enum State {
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

impl State {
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
