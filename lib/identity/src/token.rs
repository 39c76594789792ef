//! Verifies a bearer JWT against a server's issuers and audiences.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::{Map, Value};
use toolgate_policy::auth::{CLIENT_ID_CLAIMS, Issuer, Key, KeySetId, Keys, OAuth};
use toolgate_policy::json::{self, Reader};
use toolgate_policy::{Caller, Fact, Millis, Reason};

use crate::signature::{ALGORITHMS, verifies};
use crate::{claims, purpose};

const MAX_TOKEN: usize = 16 << 10;
const SKEW: Millis = 60_000;
/// How many keys are tried where key IDs do not single one out.
const MAX_TRIES: usize = 4;

const MALFORMED: &str = "The token is malformed: it is not a signed JWT.";
pub const EXPIRED: &str = "The token has expired.";
pub const UNKNOWN_KEY: &str = "The token is signed with an unknown key (kid).";

#[derive(Debug)]
pub struct Verified {
    pub caller: Caller,
    /// The session that the token names.
    pub session: Option<String>,
    /// The position of the token's issuer among the server's.
    pub issuer: usize,
    /// The key that signed the token.
    pub key: Arc<Key>,
    /// From this time on the token is refused.
    pub expires: Millis,
}

#[derive(Debug)]
pub struct Rejection {
    pub reason: Reason,
    pub sentence: &'static str,
    /// The key set that should be fetched again, if the token's key was not in it.
    pub refresh: Option<KeySetId>,
}

impl From<&'static str> for Rejection {
    fn from(sentence: &'static str) -> Self {
        Self { reason: Reason::InvalidToken, sentence, refresh: None }
    }
}

/// An issuer's keys. `fetched` looks up those that are not written in the policy itself.
pub fn keys_of<'a>(
    issuer: &'a Issuer,
    fetched: impl FnOnce(KeySetId) -> Option<&'a [Arc<Key>]>,
) -> Option<&'a [Arc<Key>]> {
    match &issuer.keys {
        Keys::Inline(keys) => Some(keys),
        Keys::Fetched(id) => fetched(*id),
    }
}

/// `fetched` is as for [`keys_of`].
pub fn verify<'a>(
    token: &str,
    oauth: &'a OAuth,
    fetched: impl FnOnce(KeySetId) -> Option<&'a [Arc<Key>]>,
    now: Millis,
) -> Result<Verified, Rejection> {
    if token.len() > MAX_TOKEN {
        return Err("The token is larger than the limit of 16 KiB.".into());
    }
    if token.contains(',') {
        return Err("The token header is repeated.".into());
    }
    let (signed, signature) = token.rsplit_once('.').ok_or(MALFORMED)?;
    let (header, payload) = signed.split_once('.').ok_or(MALFORMED)?;
    let (_, header) = decode(header)?;
    let (payload, claims) = decode(payload)?;
    let algorithm = algorithm(&header)?;

    let named = claims.get("iss").and_then(Value::as_str);
    let found = oauth.issuers.iter().enumerate().find(|(_, issuer)| Some(issuer.id.as_str()) == named);
    let (position, issuer) = found.ok_or("The token's issuer (iss) is not one that this server trusts.")?;
    let keys = keys_of(issuer, fetched);
    let key = signer(issuer, keys, &header, |key| verifies(key, algorithm, signed, signature))?;

    let expires = time(&claims, "exp")?.ok_or("The token has no expiry (exp).")?.saturating_add(SKEW);
    if now >= expires {
        return Err(EXPIRED.into());
    }
    if time(&claims, "nbf")?.is_some_and(|start| now < start.saturating_sub(SKEW)) {
        return Err("The token is not yet valid (nbf).".into());
    }
    check_audience(&claims, oauth)?;
    purpose::check(&header, &claims)?;

    let (mut caller, session) = claims::read(&claims, &oauth.claims)?;
    oauth.qualify(&issuer.id, &mut caller);
    caller.claims = Fact::Known(payload);
    Ok(Verified { caller, session, issuer: position, key, expires })
}

fn decode(part: &str) -> Result<(String, Map<String, Value>), &'static str> {
    let json =
        URL_SAFE_NO_PAD.decode(part).ok().and_then(|bytes| String::from_utf8(bytes).ok()).ok_or(MALFORMED)?;
    match serde_json::from_slice(json.as_bytes()) {
        Ok(Value::Object(members)) => match Reader::new(&json).skip_without_repeated_keys() {
            Ok(()) => Ok((json.trim_ascii().to_owned(), members)),
            Err(json::Error::DuplicateKey) => Err("The token has a claim or a header that appears twice."),
            Err(_) => Err(MALFORMED),
        },
        _ => Err(MALFORMED),
    }
}

fn algorithm(header: &Map<String, Value>) -> Result<&str, &'static str> {
    if header.contains_key("crit") {
        return Err("The token has a critical header (crit) that is not supported.");
    }
    let name = header.get("alg").and_then(Value::as_str).ok_or(MALFORMED)?;
    let allowed = ALGORITHMS.contains(&name).then_some(name);
    allowed.ok_or("The token's algorithm (alg) is not allowed. Use RS*, PS*, ES256, ES384 or EdDSA.")
}

/// The issuer's key that signed the token. `check` gives `None` for a key that is not for the algorithm.
fn signer(
    issuer: &Issuer,
    keys: Option<&[Arc<Key>]>,
    header: &Map<String, Value>,
    check: impl Fn(&Key) -> Option<bool>,
) -> Result<Arc<Key>, Rejection> {
    let refresh = if let Keys::Fetched(id) = issuer.keys { Some(id) } else { None };
    let Some(keys) = keys else {
        let sentence =
            "The issuer's keys have not been fetched in the last 24 hours. See the MCPServer's status.";
        return Err(Rejection { reason: Reason::PolicyUnavailable, sentence, refresh });
    };
    let kid = header.get("kid").and_then(Value::as_str);
    let candidates = keys.iter().filter(|key| kid.is_none() || key.id.is_none() || key.id.as_deref() == kid);
    let mut tried = candidates.clone().filter_map(|key| Some((key, check(key)?))).take(MAX_TRIES);
    if let Some((key, _)) = tried.find(|(_, valid)| *valid) {
        return Ok(key.clone());
    }
    let cause =
        if candidates.clone().next().is_some() { "The token's signature is not valid." } else { UNKNOWN_KEY };
    let key_is_known = candidates.clone().any(|key| kid.is_some() && key.id.is_some());
    Err(Rejection { refresh: refresh.filter(|_| !key_is_known), ..cause.into() })
}

fn time(claims: &Map<String, Value>, name: &str) -> Result<Option<Millis>, &'static str> {
    let millis = |value: &Value| value.as_f64().map(|seconds| (seconds * 1000.0) as Millis);
    claims.get(name).map(|value| millis(value).ok_or("The token's exp or nbf is not a number.")).transpose()
}

fn check_audience(claims: &Map<String, Value>, oauth: &OAuth) -> Result<(), &'static str> {
    let is_in = |allowed: &[String], value: &Value| allowed.iter().any(|one| value.as_str() == Some(one));
    let audiences = match claims.get("aud") {
        None | Some(Value::Null) => &[],
        Some(Value::Array(audiences)) => audiences.as_slice(),
        Some(audience) => std::slice::from_ref(audience),
    };
    if audiences.is_empty() {
        let client = CLIENT_ID_CLAIMS.iter().find_map(|name| claims.get(*name));
        let listed = client.is_some_and(|client| is_in(&oauth.client_ids, client));
        return listed
            .then_some(())
            .ok_or("The token has no audience (aud), and its client is not in allowedClientIDs.");
    }
    let ours = audiences.iter().any(|audience| is_in(&oauth.audiences, audience));
    ours.then_some(()).ok_or("The token's audience (aud) is not this server.")
}
