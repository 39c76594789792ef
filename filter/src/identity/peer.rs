//! The other end of the connection: its address, its SPIFFE ID, and whether its headers are trusted.

use std::net::{IpAddr, SocketAddr};

use toolgate_policy::{Caller, Reason, Server, ServerId};

use super::{Identity, Proof, certificate};
use crate::host::{Attribute, Host};
use crate::refusal::Refusal;
use crate::settings::{Peer, PeerIdentity, Settings};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum PeerAddress {
    Direct(IpAddr),
    /// Envoy took the address from a header, which the client may have written.
    Forwarded(IpAddr),
    NotIp,
}

impl PeerAddress {
    /// Envoy gives an address that it took from a header the port 0, which no connection has. The address is
    /// not cached for the connection, because asking Envoy for the connection's ID costs as much.
    pub fn of(host: &impl Host) -> Self {
        match host.text(Attribute::SourceAddress).and_then(|address| address.parse::<SocketAddr>().ok()) {
            Some(address) if address.port() == 0 => Self::Forwarded(address.ip().to_canonical()),
            Some(address) => Self::Direct(address.ip().to_canonical()),
            None => Self::NotIp,
        }
    }

    pub fn for_conditions(self, settings: &Settings) -> Option<IpAddr> {
        match self {
            Self::Direct(ip) => Some(ip),
            Self::Forwarded(ip) => settings.trust_forwarded_for.then_some(ip),
            Self::NotIp => None,
        }
    }
}

/// Envoy reports a resumed session as it does a certificate that failed verification and was let through.
const UNVERIFIED: &str = "Envoy did not verify the client certificate on this connection: it is untrusted, or the \
                          TLS session was resumed. Turn resumption off, or set the filter's peerIdentity to listener.";

const UNTRUSTED: &str = "Identity headers count only from the peers in the filter's trustedPeers setting, and this \
                         connection is from none of them. Connect through one, or ask the proxy's admin to list \
                         this peer's address or SPIFFE ID there.";

/// Why the URI in a certificate is not taken as the peer's ID.
enum Unusable {
    Unverified,
    /// SPIFFE does not allow such a certificate to name a caller. It has the sentence that says why.
    Unfit(&'static str),
}

/// `Ok` if the peer's identity headers count.
pub fn is_trusted(settings: &Settings, source: PeerAddress, host: &impl Host) -> Result<(), Refusal> {
    let mut peer_id = None;
    let listed = settings.trusted_peers.iter().any(|peer| match peer {
        Peer::Network(network) => matches!(source, PeerAddress::Direct(ip) if network.contains(&ip)),
        Peer::Spiffe(id) => {
            matches!(peer_id.get_or_insert_with(|| uri(settings, host)), Ok(Some(uri)) if uri == id)
        }
    });
    let sentence = match peer_id {
        _ if listed => return Ok(()),
        Some(Err(Unusable::Unverified)) => UNVERIFIED,
        Some(Err(Unusable::Unfit(sentence))) => sentence,
        _ => UNTRUSTED,
    };
    Err(Refusal::new(Reason::UntrustedSource, sentence))
}

fn uri(settings: &Settings, host: &impl Host) -> Result<Option<String>, Unusable> {
    if settings.peer_identity == PeerIdentity::Istio {
        return Ok(host.text(Attribute::IstioPeer));
    }
    let Some(uri) = host.text(Attribute::PeerUri) else { return Ok(None) };
    let must_ask = settings.peer_identity == PeerIdentity::Certificate;
    if must_ask && host.attribute(Attribute::PeerVerified).is_some_and(|flag| flag == [0]) {
        return Err(Unusable::Unverified);
    }
    if let Some(pem) = host.attribute(Attribute::PeerCertificate) {
        certificate::check(&pem).map_err(Unusable::Unfit)?;
    }
    Ok(Some(uri))
}

pub fn from_certificate(
    settings: &Settings,
    (id, server): (&ServerId, &Server),
    trust_domain: &str,
    host: &impl Host,
) -> Result<Identity, Refusal> {
    let missing = |sentence| Refusal::new(Reason::MissingClientCertificate, sentence);
    let invalid = |sentence| Refusal::new(Reason::InvalidSpiffeIdentity, sentence);
    let uri = match uri(settings, host) {
        Ok(Some(uri)) => uri,
        Ok(None) => return Err(missing("Connect with a verified client certificate that has a SPIFFE ID.")),
        Err(Unusable::Unverified) => return Err(missing(UNVERIFIED)),
        Err(Unusable::Unfit(sentence)) => return Err(invalid(sentence)),
    };
    let (domain, segments) =
        parse_spiffe(&uri).ok_or_else(|| invalid("The certificate's URI is not a SPIFFE ID."))?;
    if domain != trust_domain {
        return Err(invalid("The certificate is from another trust domain."));
    }
    let proof = Proof::Certificate { trust_domain: trust_domain.to_owned() };
    match segments.as_slice() {
        ["ns", namespace, "session", name] if *namespace == id.namespace() => {
            let session = server.sessions.get(name).ok_or(Reason::SessionNotFound)?;
            Ok(Identity { caller: server.caller_of(session), session: Some((*name).to_owned()), proof })
        }
        ["ns", _, "session", _] => Err(invalid("The certificate is for a session in another namespace.")),
        _ => Ok(Identity {
            caller: Caller { agent: Some(uri.clone()), ..Caller::default() },
            session: None,
            proof,
        }),
    }
}

/// The trust domain and the path's segments, where the ID is as the SPIFFE standard allows.
fn parse_spiffe(uri: &str) -> Option<(&str, Vec<&str>)> {
    let (domain, path) = uri.strip_prefix("spiffe://")?.split_once('/')?;
    let segments: Vec<_> = path.split('/').collect();
    let allowed = |segment: &&str| {
        !matches!(*segment, "" | "." | "..")
            && segment.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte))
    };
    segments.iter().all(allowed).then_some((domain, segments))
}
