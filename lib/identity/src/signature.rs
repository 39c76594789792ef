//! Checks a JWT's signature with a public key.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use p256::ecdsa::signature::Verifier;
use rsa::traits::SignatureScheme;
use rsa::{BoxedUint, Pkcs1v15Sign, Pss, PublicKey};
use sha2::{Digest, Sha256, Sha384, Sha512};
use toolgate_policy::auth::{Key, Material};

/// The values of a token's `alg` that are accepted.
pub(crate) const ALGORITHMS: [&str; 10] =
    ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "EdDSA", "Ed25519"];

/// Whether the key made the signature. `None` for a key that is not for this algorithm.
pub(crate) fn verifies(key: &Key, algorithm: &str, signed: &str, signature: &str) -> Option<bool> {
    let is_edwards = matches!(algorithm, "EdDSA" | "Ed25519");
    if !is_edwards && key.algorithm.as_ref().is_some_and(|only| only != algorithm) {
        return None;
    }
    let message = signed.as_bytes();
    let signature = bytes(signature).unwrap_or_default();
    Some(match (&key.material, algorithm) {
        (Material::Rsa { n, e }, _) => {
            let check: fn(&PublicKey, &[u8], &[u8]) -> bool = match algorithm {
                "RS256" => |key, text, mark| rsa::<Sha256>(Pkcs1v15Sign::new::<Sha256>(), key, text, mark),
                "RS384" => |key, text, mark| rsa::<Sha384>(Pkcs1v15Sign::new::<Sha384>(), key, text, mark),
                "RS512" => |key, text, mark| rsa::<Sha512>(Pkcs1v15Sign::new::<Sha512>(), key, text, mark),
                "PS256" => |key, text, mark| rsa::<Sha256>(Pss::<Sha256>::new(), key, text, mark),
                "PS384" => |key, text, mark| rsa::<Sha384>(Pss::<Sha384>::new(), key, text, mark),
                "PS512" => |key, text, mark| rsa::<Sha512>(Pss::<Sha512>::new(), key, text, mark),
                _ => return None,
            };
            let number = |text| bytes(text).map(|bytes| BoxedUint::from_be_slice_vartime(&bytes));
            PublicKey::new(number(n)?, number(e)?).is_ok_and(|key| check(&key, message, &signature))
        }
        (Material::P256 { x, y }, "ES256") => p256::ecdsa::VerifyingKey::from_sec1_bytes(&point(x, y)?)
            .and_then(|key| key.verify(message, &p256::ecdsa::Signature::from_slice(&signature)?))
            .is_ok(),
        (Material::P384 { x, y }, "ES384") => p384::ecdsa::VerifyingKey::from_sec1_bytes(&point(x, y)?)
            .and_then(|key| key.verify(message, &p384::ecdsa::Signature::from_slice(&signature)?))
            .is_ok(),
        (Material::Ed25519 { x }, _) if is_edwards => {
            ed25519_dalek::VerifyingKey::from_bytes(&bytes(x)?.try_into().ok()?)
                .and_then(|key| key.verify(message, &ed25519_dalek::Signature::from_slice(&signature)?))
                .is_ok()
        }
        _ => return None,
    })
}

fn rsa<H: Digest>(scheme: impl SignatureScheme, key: &PublicKey, message: &[u8], signature: &[u8]) -> bool {
    key.verify(scheme, &H::digest(message), signature).is_ok()
}

/// A point on a curve, in SEC 1's uncompressed form.
fn point(x: &str, y: &str) -> Option<Vec<u8>> {
    Some([vec![4], bytes(x)?, bytes(y)?].concat())
}

fn bytes(base64url: &str) -> Option<Vec<u8>> {
    URL_SAFE_NO_PAD.decode(base64url).ok()
}
