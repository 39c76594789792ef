//! Token handling. The input is tried as a token, which must never pass; and as a header and a payload,
//! on two lines, that the issuer has signed, which may pass only if the claims are right.

#![no_main]

use std::sync::LazyLock;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use ed25519_dalek::{Signer, SigningKey};
use serde_json::{Value, json};
use toolgate_identity::token::verify;
use toolgate_policy::auth::OAuth;

const NOW: i64 = 1_000_000;

static KEY: LazyLock<SigningKey> = LazyLock::new(|| SigningKey::from_bytes(&[7; 32]));
static SETTINGS: LazyLock<OAuth> = LazyLock::new(|| {
    let (ours, junk) = (BASE64.encode(KEY.verifying_key()), |size| BASE64.encode(vec![0xff; size]));
    let materials = [
        ("e", json!({"ed25519": {"x": ours}})),
        ("r", json!({"rsa": {"n": junk(256), "e": "AQAB"}})),
        ("p", json!({"p256": {"x": junk(32), "y": junk(32)}})),
        ("q", json!({"p384": {"x": junk(48), "y": junk(1)}})),
    ];
    let keys = materials.map(|(id, material)| json!({"id": id, "material": material}));
    let claims = json!({"human": ["sub"], "agent": ["azp"], "team": ["tid"], "teams": ["teams"], "groups": ["groups"], "roles": ["a.roles"], "scopes": ["scope", "scp"], "session": ["sid"]});
    let settings = json!({"issuers": [{"id": "i", "keys": {"inline": keys}}], "audiences": ["a"], "client_ids": ["c"], "scopes": [], "claims": claims, "token_header": "authorization"});
    serde_json::from_value(settings).unwrap()
});

libfuzzer_sys::fuzz_target!(|text: &str| {
    assert!(verify(text, &SETTINGS, |_| None, NOW).is_err());

    let Some((header, payload)) = text.split_once('\n') else { return };
    let signed = format!("{}.{}", BASE64.encode(header), BASE64.encode(payload));
    let token = format!("{signed}.{}", BASE64.encode(KEY.sign(signed.as_bytes()).to_bytes()));
    match verify(&token, &SETTINGS, |_| None, NOW) {
        // The cause goes into a quoted parameter of a header.
        Err(rejection) => assert!(
            rejection.sentence.bytes().all(|byte| matches!(byte, b' '..=b'~') && !b"\"\\".contains(&byte))
        ),
        Ok(identity) => {
            let [header, claims] = [header, payload].map(|json| serde_json::from_str::<Value>(json).unwrap());
            assert!(header["alg"] == "EdDSA" || header["alg"] == "Ed25519");
            assert!(
                claims["iss"] == "i"
                    && claims["exp"].as_f64().unwrap() > 940.0
                    && claims["nbf"].as_f64().is_none_or(|start| start < 1061.0)
            );
            let for_us =
                claims["aud"] == "a" || claims["aud"].as_array().is_some_and(|all| all.contains(&json!("a")));
            assert!(
                for_us
                    || ["azp", "client_id", "appid", "cid"].iter().any(|name| claims[name] == "c")
                        && (claims["aud"].is_null() || claims["aud"] == json!([]))
            );
            let caller = &identity.caller;
            assert!(
                [caller.human.as_deref(), caller.agent.as_deref(), caller.team()]
                    .into_iter()
                    .flatten()
                    .all(|id| !id.contains(['\r', '\n', '\0']))
            );
        }
    }
});
