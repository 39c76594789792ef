//! Refuses a JWT that says it is not a bearer access token.
//!
//! An issuer signs ID tokens, logout tokens and others with the same keys, and sometimes for the same audience.

use serde_json::{Map, Value};

/// What a header's `typ`, or Cognito's `token_use`, may say. Both have one purpose, so any other value is refused.
const ACCESS: [&str; 7] = ["", "jose", "jws", "at", "access", "bearer", "oktainternalat"];

/// Claims in which some issuers give the kind of token. Others use the same names for other things, so only
/// the values in [`OTHER_KINDS`] are refused.
const KIND_CLAIMS: [&str; 8] =
    ["typ", "type", "token_type", "tokenType", "tokenName", "token_usage", "ttyp", "ntt"];
const OTHER_KINDS: [&str; 16] = [
    "id",
    "identity",
    "serializedid",
    "idjag",
    "oauthidjag",
    "refresh",
    "offline",
    "logout",
    "secevent",
    "dpop",
    "pop",
    "initialaccess",
    "registrationaccess",
    "resetcredentials",
    "verifyemail",
    "executeactions",
];

pub(crate) fn check(header: &Map<String, Value>, claims: &Map<String, Value>) -> Result<(), &'static str> {
    let given = |value: &&Value| !value.is_null();
    let is_among =
        |kinds: &[&str], value: &Value| value.as_str().is_some_and(|text| kinds.contains(&&*kind(text)));
    if header.get("typ").filter(given).is_some_and(|typ| !is_among(&ACCESS, typ)) {
        return Err("The token's header (typ) says that it is not an access token.");
    }
    if claims.get("token_use").filter(given).is_some_and(|kind| !is_among(&ACCESS, kind))
        || KIND_CLAIMS
            .iter()
            .filter_map(|name| claims.get(*name))
            .flat_map(|kinds| kinds.as_array().map_or(std::slice::from_ref(kinds), Vec::as_slice))
            .any(|kind| is_among(&OTHER_KINDS, kind))
    {
        return Err("A claim such as typ or token_use says that the token is not an access token.");
    }
    // RFC 8417 names each event by a URI. A logout token is such a token, and need not have a `typ`.
    if claims
        .get("events")
        .and_then(Value::as_object)
        .is_some_and(|events| events.keys().any(|name| name.contains(':')))
    {
        return Err("The token reports a security event (events), and is not an access token.");
    }
    if claims.get("cnf").filter(given).is_some() {
        return Err(
            "The token is bound to a key or certificate (cnf), which is not verified here. Use a bearer token.",
        );
    }
    Ok(())
}

/// Reduces the spellings of a kind to one: `application/at+JWT` becomes `at`, and `ID_Token` becomes `id`.
fn kind(text: &str) -> String {
    let name = text
        .split(';')
        .next()
        .unwrap_or_default()
        .rsplit(':')
        .next()
        .unwrap_or_default()
        .to_ascii_lowercase();
    let name = name.trim();
    let letters: String =
        name.strip_prefix("application/").unwrap_or(name).chars().filter(|c| c.is_alphanumeric()).collect();
    let letters = letters.strip_suffix("jwt").unwrap_or(&letters);
    letters.strip_suffix("token").unwrap_or(letters).to_owned()
}
