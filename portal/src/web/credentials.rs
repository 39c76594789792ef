//! Finds out which person a program acts for. The API never reads a cookie, so no other site can use a browser's.

use std::sync::Arc;

use http::HeaderMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use toolgate_policy::{Millis, Sha256, session_key};
use toolgate_resources::duration;

use super::input::header;
use crate::actions::api_keys;
use crate::context::{Actor, Portal, Via};
use crate::failure::{Failure, Fallible};
use crate::person::{Claims, Person};

const LOGIN_PREFIX: &str = "tgl_";
const LOGIN: &str = "login";
/// A login cannot be revoked, and holds the claims that the person had at its start. So it is short.
const LOGIN_LIFETIME: Millis = 12 * 60 * 60_000;
const CODE: &str = "login-code";
const CODE_LIFETIME: Millis = 2 * 60_000;

pub async fn actor(portal: Arc<Portal>, headers: &HeaderMap) -> Fallible<Actor> {
    portal.mirror.until_not_throttled().await;
    let authorization = header(headers, "authorization").and_then(|value| value.split_once(' '));
    let bearer = authorization
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
        .map(|(_, token)| token.trim());
    let api_key = header(headers, "x-api-key").or(bearer.filter(|token| token.starts_with(api_keys::PREFIX)));
    let invalid = |message| Failure::new(401, "invalid_token", message);
    let (person, via) = match (api_key, bearer, &portal.provider) {
        (Some(key), ..) => {
            let hash = Sha256::of(key);
            (api_keys::owner(&portal, hash).await?, Via::ApiKey(hash))
        }
        (_, Some(token), _) if token.starts_with(session_key::PREFIX) => {
            return Err(invalid("A session key is for its MCP server, and is not taken here."));
        }
        (_, Some(token), _) if let Some(sealed) = token.strip_prefix(LOGIN_PREFIX) => {
            let person = portal.sealer.open::<Person>(LOGIN, sealed);
            let person = person.filter(|person| person.issuer == portal.settings.flags.issuer);
            let person =
                person.ok_or_else(|| invalid("This login has expired. Run toolgate login again."))?;
            (person, Via::Login(Sha256::of(token)))
        }
        (_, Some(token), Some(provider)) => {
            let claims = provider.verify(token, &portal.settings).await?;
            refuse_a_servers_token(&portal, &claims)?;
            (Person::from_claims(claims, &portal.settings)?, Via::Token)
        }
        (_, None, Some(_)) => {
            let message = "Send an access token for the portal, or an API key.";
            return Err(Failure::new(401, "not_signed_in", message));
        }
        (_, _, None) => {
            let name = header(headers, "x-mcp-human-id")
                .ok_or_else(|| Failure::new(401, "not_signed_in", "Send your ID in X-MCP-Human-ID."))?;
            (Person::named(name, header(headers, "x-mcp-team-id"), &portal.settings)?, Via::Header)
        }
    };
    Ok(Actor { portal, person, via })
}

/// An agent holds the tokens for MCP servers, and must not be able to consent for its user. A token can have
/// several audiences, and a server can name the portal's.
fn refuse_a_servers_token(portal: &Portal, claims: &Claims) -> Fallible<()> {
    let audiences = match claims.get("aud") {
        Some(Value::Array(all)) => all.as_slice(),
        Some(one) => std::slice::from_ref(one),
        None => &[],
    };
    let issuer = claims.get("iss").and_then(Value::as_str);
    portal.mirror.read(|view| {
        let takes_it = view.policy.servers().find(|(_, server)| {
            server.rules().auth.oauth().is_some_and(|oauth| {
                oauth.audiences.iter().any(|own| audiences.iter().any(|audience| audience == own))
                    && oauth.issuers.iter().any(|trusted| Some(&*trusted.id) == issuer)
            })
        });
        let Some((server, _)) = takes_it else { return Ok(()) };
        tracing::warn!(%server, "a token was refused, because this server takes its audience too");
        Err(Failure::new(
            401,
            "token_for_mcp_server",
            "An MCP server takes this token's audience too. Use a token for the portal alone.",
        ))
    })
}

/// What the browser hands to `toolgate login`. Only the holder of the secret behind `challenge` can redeem it.
pub fn login_code(actor: &Actor, challenge: Sha256) -> Fallible<String> {
    Ok(actor.portal.sealer.seal(CODE, &(actor.person.without_admin_rights(), challenge), CODE_LIFETIME)?)
}

#[derive(Deserialize, JsonSchema)]
pub struct Redemption {
    /// The code that the browser was given.
    code: String,
    /// The secret whose SHA-256 was the challenge.
    verifier: String,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Login {
    /// A bearer token for this API. It never has an admin's rights.
    token: String,
    expires_at: String,
}

pub fn redeem(portal: &Portal, Redemption { code, verifier }: Redemption) -> Fallible<Login> {
    let opened = portal.sealer.open::<(Person, Sha256)>(CODE, &code);
    let opened = opened.filter(|(_, challenge)| *challenge == Sha256::of(verifier));
    let (person, _) = opened.ok_or_else(|| {
        Failure::new(401, "invalid_code", "This code has expired, or is for another command.")
    })?;
    let token = format!("{LOGIN_PREFIX}{}", portal.sealer.seal(LOGIN, &person, LOGIN_LIFETIME)?);
    Ok(Login { token, expires_at: duration::time(toolgate_service::now() + LOGIN_LIFETIME) })
}
