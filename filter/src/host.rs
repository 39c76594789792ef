//! What the filter needs from the proxy while it handles a request.

use toolgate_policy::{Millis, Reason, ServerId};

pub trait Host {
    fn now(&self) -> Millis;
    fn attribute(&self, attribute: Attribute) -> Option<Vec<u8>>;
    /// Hands the request's audit events, one a line, to the access log.
    fn audit(&self, events: &str);
    fn count(&self, server: Option<&ServerId>, allowed: bool, reason: Reason);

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
    PeerUri,
    /// One byte, which is 0 for a certificate that the listener let in without verifying it.
    PeerVerified,
    IstioPeer,
}

impl Attribute {
    /// Envoy's path to the attribute, in the form that the ABI takes.
    pub fn path(self) -> &'static str {
        match self {
            Self::RouteServer => "xds\0route_metadata\0filter_metadata\0toolgate\0server",
            Self::RouteName => "xds\0route_name",
            Self::ClusterName => "xds\0cluster_name",
            Self::SourceAddress => "source\0address",
            Self::PeerUri => "connection\0uri_san_peer_certificate",
            Self::PeerVerified => "connection\0peer_certificate_valid",
            Self::IstioPeer => "filter_state\0io.istio.peer_principal",
        }
    }
}
