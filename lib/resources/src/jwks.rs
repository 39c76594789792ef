//! Reads a JSON Web Key Set, keeping the public signing keys that the filter can use.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::Value;
use toolgate_policy::auth::{Key, Material};

const MAX_KEYS: usize = 64;
pub const NO_USABLE_KEY: &str =
    "it has no usable signing key (RSA of 2048 to 4096 bits, P-256, P-384 or Ed25519)";

/// Sorted, so that a provider that shuffles its keys changes nothing.
pub fn read(json: &[u8]) -> Result<Vec<Arc<Key>>, &'static str> {
    let set: Value = serde_json::from_slice(json).map_err(|_| "it is not JSON")?;
    let listed =
        set.get("keys").and_then(Value::as_array).ok_or("it is not a key set: it has no `keys` array")?;
    let mut keys: Vec<_> = listed.iter().filter_map(usable).take(MAX_KEYS).map(Arc::new).collect();
    keys.sort();
    keys.dedup();
    Ok(keys)
}

fn usable(jwk: &Value) -> Option<Key> {
    let text = |name: &str| jwk.get(name).and_then(Value::as_str);
    // Some providers pad their numbers, or use the other alphabet.
    let bytes = |name: &str| {
        URL_SAFE_NO_PAD.decode(text(name)?.trim_end_matches('=').replace('+', "-").replace('/', "_")).ok()
    };
    let fixed = |name: &str, size: usize| {
        bytes(name).filter(|bytes| bytes.len() == size).map(|bytes| URL_SAFE_NO_PAD.encode(bytes))
    };
    let number = |name: &str, sizes: std::ops::RangeInclusive<usize>| {
        let digits: Vec<_> = bytes(name)?.into_iter().skip_while(|byte| *byte == 0).collect();
        (sizes.contains(&digits.len()) && digits.last().is_some_and(|last| last % 2 == 1))
            .then(|| URL_SAFE_NO_PAD.encode(digits))
    };
    let (material, algorithms): (_, &[&str]) = match (text("kty")?, text("crv")) {
        ("RSA", _) => (
            Material::Rsa { n: number("n", 256..=512)?, e: number("e", 1..=4)? },
            &["RS256", "RS384", "RS512", "PS256", "PS384", "PS512"],
        ),
        ("EC", Some("P-256")) => (Material::P256 { x: fixed("x", 32)?, y: fixed("y", 32)? }, &["ES256"]),
        ("EC", Some("P-384")) => (Material::P384 { x: fixed("x", 48)?, y: fixed("y", 48)? }, &["ES384"]),
        ("OKP", Some("Ed25519")) => (Material::Ed25519 { x: fixed("x", 32)? }, &["EdDSA", "Ed25519"]),
        _ => return None,
    };
    let signs = text("use").is_none_or(|purpose| purpose == "sig")
        && jwk
            .get("key_ops")
            .and_then(Value::as_array)
            .is_none_or(|operations| operations.iter().any(|one| one == "verify"))
        && text("alg").is_none_or(|algorithm| algorithms.contains(&algorithm))
        && text("kid").is_none_or(|id| id.len() <= 256);
    signs.then(|| Key {
        id: text("kid").map(str::to_owned),
        algorithm: text("alg").map(str::to_owned),
        material,
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn unusable_keys_are_skipped_and_private_parts_dropped() {
        let of = |size: usize| URL_SAFE_NO_PAD.encode(vec![0xff; size]);
        let set = json!({"keys": [
            {"kty": "oct", "kid": "hmac", "k": of(32)},
            {"kty": "RSA", "kid": "weak", "n": of(128), "e": "AQAB"},
            {"kty": "RSA", "kid": "encrypts", "use": "enc", "n": of(256), "e": "AQAB"},
            {"kty": "RSA", "kid": "wraps", "alg": "RSA-OAEP", "n": of(256), "e": "AQAB"},
            {"kty": "OKP", "kid": "short", "crv": "Ed25519", "x": of(31)},
            {"kty": "EC", "kid": "p521", "crv": "P-521", "x": of(66), "y": of(66)},
            7,
            {"kty": "RSA", "kid": "good", "n": of(256) + "==", "e": "AAEAAQ", "d": "secret"},
        ]});
        let good = Key {
            id: Some("good".into()),
            algorithm: None,
            material: Material::Rsa { n: of(256), e: "AQAB".into() },
        };
        assert_eq!(read(set.to_string().as_bytes()), Ok(vec![Arc::new(good)]));
        assert!(read(b"{}").is_err());
    }
}
