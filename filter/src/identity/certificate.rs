//! Checks that a client's certificate is one that SPIFFE lets name a workload: it has one URI, and is no CA's.
//!
//! Envoy has verified the certificate, but reports only the first of its URIs.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use der::asn1::{AnyRef, BitStringRef};
use der::{Decode, Reader, SliceReader, Tag, TagNumber, Tagged};

const UNREADABLE: &str = "The client certificate cannot be read. Connect with one that is valid DER.";
const SEVERAL_URIS: &str = "The client certificate has more than one URI, which SPIFFE forbids. Connect with one \
                            that has only its SPIFFE ID.";
const SIGNS_OTHERS: &str = "The client certificate is a CA's, or may sign certificates or revocation lists, which \
                            SPIFFE forbids for a caller. Connect with a workload's own certificate.";

// These tags and object identifiers are those of RFC 5280.
const EXTENSIONS: Tag = Tag::ContextSpecific { constructed: true, number: TagNumber(3) };
const URI: TagNumber = TagNumber(6);
const KEY_USAGE: &[u8] = &[0x55, 0x1d, 15];
const ALTERNATIVE_NAMES: &[u8] = &[0x55, 0x1d, 17];
const BASIC_CONSTRAINTS: &[u8] = &[0x55, 0x1d, 19];
/// The bits `keyCertSign` and `cRLSign`, in the first byte of a key usage.
const SIGNING_USAGES: u8 = 0b0000_0110;

#[derive(Default)]
struct Facts {
    uris: usize,
    signs_others: bool,
}

/// Takes the certificate as Envoy gives it, in percent-encoded PEM. The error is a sentence for the caller.
pub fn check(encoded: &[u8]) -> Result<(), &'static str> {
    let facts = der_of(encoded).and_then(|der| read(&der)).ok_or(UNREADABLE)?;
    match facts {
        Facts { signs_others: true, .. } => Err(SIGNS_OTHERS),
        Facts { uris: 0, .. } => Err(UNREADABLE),
        Facts { uris: 1, .. } => Ok(()),
        Facts { .. } => Err(SEVERAL_URIS),
    }
}

fn der_of(encoded: &[u8]) -> Option<Vec<u8>> {
    let pem = percent_encoding::percent_decode(encoded).decode_utf8().ok()?;
    let base64: String = pem.lines().filter(|line| !line.starts_with("-----")).collect();
    STANDARD.decode(base64).ok()
}

fn read(der: &[u8]) -> Option<Facts> {
    let signed_part = *members(AnyRef::from_der(der).ok()?)?.first()?;
    let wrapper = members(signed_part)?.into_iter().find(|field| field.tag() == EXTENSIONS)?;
    let mut facts = Facts::default();
    for extension in members(AnyRef::from_der(wrapper.value()).ok()?)? {
        // An optional flag stands between an extension's identifier and its content.
        let fields = members(extension)?;
        let content = AnyRef::from_der(fields.last()?.value());
        match fields.first()?.value() {
            ALTERNATIVE_NAMES => {
                facts.uris +=
                    members(content.ok()?)?.iter().filter(|name| name.tag().number() == URI).count();
            }
            BASIC_CONSTRAINTS => {
                let is_ca = |field: &AnyRef<'_>| field.tag() == Tag::Boolean && field.value() != [0];
                facts.signs_others |= members(content.ok()?)?.iter().any(is_ca);
            }
            KEY_USAGE => {
                let usages: BitStringRef<'_> = content.ok()?.decode_as().ok()?;
                facts.signs_others |=
                    usages.raw_bytes().first().is_some_and(|byte| byte & SIGNING_USAGES != 0);
            }
            _ => {}
        }
    }
    Some(facts)
}

fn members(sequence: AnyRef<'_>) -> Option<Vec<AnyRef<'_>>> {
    let mut reader = SliceReader::new(sequence.value()).ok()?;
    let mut members = Vec::new();
    while !reader.is_finished() {
        members.push(reader.decode().ok()?);
    }
    Some(members)
}

#[cfg(test)]
mod tests {
    use super::{UNREADABLE, check};

    #[test]
    fn what_is_no_certificate_is_refused() {
        for text in ["", "%ff", "-----BEGIN%20CERTIFICATE-----%0A!%0A", "MAA=", "MAIwAA==", "MIT/////"] {
            assert_eq!(check(text.as_bytes()), Err(UNREADABLE), "{text}");
        }
    }
}
