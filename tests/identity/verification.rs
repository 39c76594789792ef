//! Which tokens are accepted, and what the others are told.

use jsonwebtoken::{Algorithm, EncodingKey};
use serde_json::json;
use toolgate_tests::client::{self, Reply, call, request};
use toolgate_tests::stack::Stack;
use toolgate_tests::tokens::{Signer, jwks, unsigned};

use crate::bearer::*;

#[tokio::test]
async fn only_a_sound_token_for_this_server_is_accepted() {
    let rsa = ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512"].map(|alg| KEY.relabelled(alg, alg));
    let curves = ["ES256", "ES384", "EdDSA"].map(|alg| Signer::new(alg, alg));
    let signers: Vec<_> = rsa.iter().chain(&curves).collect();
    let objects = [
        granted("a/notes", json!({"auth": oauth(json!({}))})),
        granted("a/every", json!({"auth": oauth(json!({"jwks": jwks(&signers)}))})),
        granted("a/observed", json!({"auth": oauth(json!({})), "policy": {"mode": "observe"}})),
        granted("a/calls", json!({"auth": oauth(json!({})), "policy": {"enforceOn": "call_tool"}})),
    ];
    let stack = Stack::start(&objects.concat()).await;

    every_algorithm_is_verified(&stack, &signers).await;
    harmless_variations_are_accepted(&stack).await;
    each_bad_token_is_told_its_cause(&stack).await;
    the_token_header_is_read_strictly(&stack).await;
    an_observing_server_still_refuses_an_invalid_token(&stack).await;
    judging_only_calls_still_needs_a_token_for_everything(&stack).await;
    assert_no_token_is_logged(&stack, "a/notes").await;
}

fn with_signature_of(token: &str, message: &str) -> String {
    format!("{message}.{}", token.rsplit('.').next().unwrap())
}

async fn every_algorithm_is_verified(stack: &Stack, signers: &[&Signer]) {
    for signer in signers {
        let (token, jwk) = (signer.sign(&claims(json!({}))), signer.jwk());
        assert_eq!(read_note(stack, "a/every", &token).await.outcome(), "200", "{}", jwk["alg"]);
        let altered = unsigned(&json!({"alg": jwk["alg"], "kid": jwk["kid"]}), &claims(json!({"n": 1})));
        let (message, _) = token.rsplit_once('.').unwrap();
        for bad in [with_signature_of(&token, &altered), format!("{message}."), format!("{message}.AAAA")] {
            assert_invalid(&read_note(stack, "a/every", &bad).await, "signature");
        }
    }
}

async fn harmless_variations_are_accepted(stack: &Stack) {
    for (what, token) in [
        ("one audience of several", token(json!({"aud": ["api://other", AUDIENCE]}))),
        ("valid within the skew", token(json!({"nbf": seconds() + 50}))),
        ("a fractional expiry", token(json!({"exp": seconds() as f64 + 3600.5}))),
        ("no key ID", KEY.sign_with_header(&json!({"alg": "RS256"}), &claims(json!({})))),
        ("just under the limit", token(json!({"padding": "x".repeat(11_700)}))),
    ] {
        assert_eq!(read_note(stack, "a/notes", &token).await.outcome(), "200", "{what}");
    }
}

async fn each_bad_token_is_told_its_cause(stack: &Stack) {
    let (good, usual) = (token(json!({})), claims(json!({})));
    assert_eq!(read_note(stack, "a/notes", &good).await.outcome(), "200");
    stack.upstream.take();
    let header = |alg: &str| json!({"alg": alg, "kid": "key-1", "typ": "JWT"});
    let hmac = |secret: String| {
        let (message, key) =
            (unsigned(&header("HS256"), &usual), EncodingKey::from_secret(secret.as_bytes()));
        let signature = jsonwebtoken::crypto::sign(message.as_bytes(), &key.unwrap(), Algorithm::HS256);
        format!("{message}.{}", signature.unwrap())
    };
    let stranger = Signer::new("RS256", "key-1");
    for (token, cause) in [
        (unsigned(&header("none"), &usual) + ".", "algorithm"),
        (unsigned(&header("nOnE"), &usual) + ".", "algorithm"),
        (hmac(KEY.jwk().to_string()), "algorithm"),
        (hmac(KEY.jwk()["n"].to_string()), "algorithm"),
        (token(json!({"iss": "https://other.example.test"})), "issuer"),
        (token(json!({"iss": format!("{ISSUER}/")})), "issuer"),
        (token(json!({"iss": null})), "issuer"),
        (token(json!({"aud": "api://other"})), "audience"),
        (token(json!({"aud": format!("{AUDIENCE}/more")})), "audience"),
        (token(json!({"aud": []})), "no audience"),
        (token(json!({"exp": seconds() - 61})), "expired"),
        (token(json!({"nbf": seconds() + 3000})), "not yet valid"),
        (token(json!({"exp": null})), "no expiry"),
        (token(json!({"exp": "never"})), "not a number"),
        (with_signature_of(&good, &unsigned(&header("RS256"), &claims(json!({"sub": "x"})))), "signature"),
        (stranger.sign(&usual), "signature"),
        (stranger.sign_with_header(&json!({"alg": "RS256", "jwk": stranger.jwk()}), &usual), "signature"),
        (KEY.relabelled("PS256", "key-1").sign(&usual), "signature"),
        (KEY.relabelled("RS256", "key-2").sign(&usual), "unknown key"),
        (KEY.sign_with_header(&json!({"alg": "RS256", "crit": ["b64"]}), &usual), "critical"),
        (token(json!({"padding": "x".repeat(12_400)})), "16 KiB"),
        (token(json!({"sub": "user-1\r\nx-admin: yes"})), "control character"),
        (token(json!({"scope": {"type": "planet", "target": "a"}})), "scope object"),
        (KEY.sign(&json!(["claims"])), "malformed"),
        ("opaque".to_owned(), "malformed"),
        (format!("{good}.more.parts"), "malformed"),
    ] {
        assert_invalid(&read_note(stack, "a/notes", &token).await, cause);
    }
    let nobody = token(json!({"sub": null}));
    assert_eq!(read_note(stack, "a/notes", &nobody).await.outcome(), "401 missing_identity");
    assert_eq!(stack.upstream.take().len(), 0);
}

async fn the_token_header_is_read_strictly(stack: &Stack) {
    let good = token(json!({}));
    let (usual, lower) = (format!("Bearer {good}"), format!("bearer  {good}"));
    for (values, outcome) in [
        (vec![&*lower], "200"),
        (vec![], "401 missing_bearer_token"),
        (vec![&good], "401 missing_bearer_token"),
        (vec!["Basic dXNlcg=="], "401 missing_bearer_token"),
        (vec![&usual, &usual], "401 invalid_token"),
        (vec![&usual, "Bearer other"], "401 invalid_token"),
    ] {
        let headers: Vec<_> = values.iter().map(|value| ("authorization", *value)).collect();
        assert_eq!(stack.send("a/notes", &headers, call("read_note")).await.outcome(), outcome, "{values:?}");
    }
    let in_query = format!("{}?access_token={good}", stack.url("a/notes"));
    assert_eq!(client::send(&in_query, &[], call("read_note")).await.outcome(), "401 missing_bearer_token");
}

async fn an_observing_server_still_refuses_an_invalid_token(stack: &Stack) {
    assert_eq!(send(stack, "a/observed", &token(json!({})), call("drop_notes")).await.outcome(), "200");
    assert_eq!(stack.send("a/observed", &[], call("drop_notes")).await.outcome(), "401 missing_bearer_token");
    stack.upstream.take();
    let (expired, url) = (token(json!({"exp": 1})), stack.url("a/observed"));
    let http = client::http1();
    for request in [
        http.post(&url).json(&call("read_note")),
        http.post(&url).json(&json!([])),
        http.post(&url).body("not JSON"),
        http.get(&url),
        http.put(&url),
    ] {
        assert_invalid(&Reply::to(request.bearer_auth(&expired)).await, "expired");
    }
    assert_eq!(stack.upstream.take().len(), 0);
}

async fn judging_only_calls_still_needs_a_token_for_everything(stack: &Stack) {
    let (http, url) = (client::http1(), stack.url("a/calls"));
    let ungranted = token(json!({"sub": "user-2@example.test"}));
    let post = |method| http.post(&url).json(&request(method, json!({})));
    for request in [post("initialize"), post("tools/list"), post("x/y"), http.get(&url), http.delete(&url)] {
        let again = || request.try_clone().unwrap();
        assert_eq!(Reply::to(again()).await.outcome(), "401 missing_bearer_token");
        assert_invalid(&Reply::to(again().bearer_auth("opaque")).await, "malformed");
        assert_eq!(Reply::to(again().bearer_auth(&ungranted)).await.outcome(), "200");
    }
    assert_eq!(read_note(stack, "a/calls", &ungranted).await.outcome(), "403 no_matching_grant");
}
