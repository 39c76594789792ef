//! Signing keys and made-up tokens. Every key is made afresh, so that no private key is committed.

use std::process::Command;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::EncodingKey;
use rustls::SignatureScheme;
use rustls::crypto::ring::sign::any_supported_type;
use rustls::pki_types::PrivatePkcs8KeyDer;
use serde_json::{Value, json};

use crate::manifests::merged;
use crate::tool;

/// Node.js makes an RSA key at once, where Rust that is not optimised takes many seconds.
const GENERATE: &str = r#"
const [type, namedCurve] = process.argv.slice(1);
const { publicKey, privateKey } = crypto.generateKeyPairSync(type, { namedCurve, modulusLength: 2048 });
const pkcs8 = privateKey.export({ type: "pkcs8", format: "der" }).toString("base64url");
console.log(JSON.stringify([publicKey.export({ format: "jwk" }), pkcs8]));
"#;

#[derive(Clone)]
pub struct Signer {
    alg: String,
    kid: String,
    public: Value,
    pkcs8: Vec<u8>,
}

impl Signer {
    /// `alg` is one of RS*, PS*, ES256, ES384 and EdDSA.
    pub fn new(alg: &str, kid: &str) -> Self {
        let kind: &[&str] = match alg {
            "ES256" => &["ec", "P-256"],
            "ES384" => &["ec", "P-384"],
            "EdDSA" => &["ed25519"],
            _ => &["rsa"],
        };
        let output = Command::new(tool("bin/node")).args(["--eval", GENERATE]).args(kind).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        let (public, pkcs8): (Value, String) = serde_json::from_slice(&output.stdout).unwrap();
        Self { alg: alg.into(), kid: kid.into(), public, pkcs8: URL_SAFE_NO_PAD.decode(pkcs8).unwrap() }
    }

    /// The same key under another ID, or for another algorithm of its kind.
    pub fn relabelled(&self, alg: &str, kid: &str) -> Self {
        Self { alg: alg.into(), kid: kid.into(), ..self.clone() }
    }

    /// The public key.
    pub fn jwk(&self) -> Value {
        merged(self.public.clone(), json!({"kid": self.kid, "alg": self.alg, "use": "sig"}))
    }

    /// A JWT with exactly these claims.
    pub fn sign(&self, claims: &Value) -> String {
        self.sign_with_header(&json!({"alg": self.alg, "kid": self.kid, "typ": "JWT"}), claims)
    }

    /// Signs with the key's own algorithm, whatever `header` says.
    pub fn sign_with_header(&self, header: &Value, claims: &Value) -> String {
        self.sign_text(&header.to_string(), &claims.to_string())
    }

    /// Signs a header and claims that are given as text, which may be JSON that no library would write.
    pub fn sign_text(&self, header: &str, claims: &str) -> String {
        let message = [header, claims].map(|part| URL_SAFE_NO_PAD.encode(part)).join(".");
        format!("{message}.{}", self.signature(message.as_bytes()))
    }

    /// rustls is quick even when not optimised, but does not write ECDSA signatures as a JWT needs them.
    fn signature(&self, message: &[u8]) -> String {
        let scheme = match self.alg.as_str() {
            "RS256" => SignatureScheme::RSA_PKCS1_SHA256,
            "RS384" => SignatureScheme::RSA_PKCS1_SHA384,
            "RS512" => SignatureScheme::RSA_PKCS1_SHA512,
            "PS256" => SignatureScheme::RSA_PSS_SHA256,
            "PS384" => SignatureScheme::RSA_PSS_SHA384,
            "PS512" => SignatureScheme::RSA_PSS_SHA512,
            "EdDSA" => SignatureScheme::ED25519,
            ecdsa => {
                let key = EncodingKey::from_ec_der(&self.pkcs8);
                return jsonwebtoken::crypto::sign(message, &key, ecdsa.parse().unwrap()).unwrap();
            }
        };
        let key = any_supported_type(&PrivatePkcs8KeyDer::from(self.pkcs8.as_slice()).into()).unwrap();
        URL_SAFE_NO_PAD.encode(key.choose_scheme(&[scheme]).unwrap().sign(message).unwrap())
    }
}

/// A key set as an issuer serves it, and as `auth.jwks` takes it.
pub fn jwks(signers: &[&Signer]) -> String {
    json!({"keys": signers.iter().map(|signer| signer.jwk()).collect::<Vec<_>>()}).to_string()
}

/// The first two parts of a JWT.
pub fn unsigned(header: &Value, claims: &Value) -> String {
    [header, claims].map(|part| URL_SAFE_NO_PAD.encode(part.to_string())).join(".")
}
