//! Finds the bearer token in a request, and makes an identity of it.

use std::rc::Rc;
use std::sync::Arc;

use toolgate_identity::token::{self, Rejection, Verified};
use toolgate_policy::auth::OAuth;
use toolgate_policy::{Millis, Reason, Server, ServerId};

use super::{Identity, Proof, TokenCache};
use crate::headers::{Ambiguous, Headers};
use crate::sync::store::Store;

/// `Authorization` needs the scheme. Another header may hold the bare token.
pub(super) fn token_in<'a>(headers: Headers<'a>, header: &str) -> Result<&'a str, Rejection> {
    let value = headers.only(header).map_err(|Ambiguous| "The token header is repeated, or is not UTF-8.")?;
    let token = value.and_then(|value| match value.split_at_checked(7) {
        Some((scheme, token)) if scheme.eq_ignore_ascii_case("bearer ") => Some(token.trim_ascii_start()),
        _ => (header != "authorization").then_some(value),
    });
    let reason = Reason::MissingBearerToken;
    token.ok_or_else(|| Rejection { reason, sentence: reason.advice(), refresh: None })
}

pub fn from_bearer(
    headers: Headers<'_>,
    (id, server): (&ServerId, &Server),
    oauth: &Arc<OAuth>,
    store: &Store,
    cache: &mut TokenCache,
    now: Millis,
) -> Result<Rc<Identity>, Rejection> {
    let token = token_in(headers, &oauth.token_header)?;
    if let Some(identity) = cache.get(id, token)
        && identity.holds(server, store, now).is_ok()
    {
        return Ok(identity);
    }
    let Verified { caller, session, issuer, key, expires } =
        token::verify(token, oauth, |id| store.fetched_keys(id, now), now)?;
    let proof = Proof::Token { settings: oauth.clone(), issuer, key, expires, member: Default::default() };
    let identity = Rc::new(Identity { caller, session, proof });
    cache.put(id, token, identity.clone());
    Ok(identity)
}
