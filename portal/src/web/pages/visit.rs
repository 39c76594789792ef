//! A browser's sign-in, which lives in an encrypted cookie, and the defence against forms from other sites.

use std::sync::Arc;

use cookie::{Cookie, SameSite};
use http::{HeaderMap, header};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use toolgate_policy::{Millis, Sha256};
use toolgate_service::random;

use crate::context::{Actor, Portal, Via};
use crate::failure::{Failure, Fallible};
use crate::person::Person;
use crate::web::input::header;

/// The cookie holds the claims that the person had at sign-in, so it is short. Signing in again is usually silent.
pub const SIGNED_IN: CookieKind = CookieKind { name: "toolgate", lifetime: 60 * 60_000 };
pub const SIGNING_IN: CookieKind = CookieKind { name: "toolgate-sign-in", lifetime: 10 * 60_000 };

pub struct CookieKind {
    name: &'static str,
    lifetime: Millis,
}

impl CookieKind {
    fn cookie(&self, portal: &Portal, value: String, lifetime: Millis) -> Cookie<'static> {
        // Browsers let no other host of the same domain set a cookie with this prefix.
        let is_https = portal.settings.origin.starts_with("https:");
        let name = format!("{}{}", if is_https { "__Host-" } else { "" }, self.name);
        let cookie =
            Cookie::build((name, value)).path("/").http_only(true).secure(is_https).same_site(SameSite::Lax);
        cookie.max_age(cookie::time::Duration::milliseconds(lifetime)).build()
    }

    /// A value for `Set-Cookie`.
    pub fn set(&self, portal: &Portal, value: &impl Serialize) -> Fallible<String> {
        let sealed = portal.sealer.seal(self.name, value, self.lifetime)?;
        Ok(self.cookie(portal, sealed, self.lifetime).to_string())
    }

    pub fn clear(&self, portal: &Portal) -> String {
        self.cookie(portal, String::new(), 0).to_string()
    }

    pub fn read<T: DeserializeOwned>(&self, portal: &Portal, headers: &HeaderMap) -> Option<T> {
        let ours = self.cookie(portal, String::new(), 0);
        let lines = headers.get_all(header::COOKIE).iter().filter_map(|line| line.to_str().ok());
        let all = lines.flat_map(Cookie::split_parse).flatten();
        all.filter(|cookie| cookie.name() == ours.name())
            .find_map(|cookie| portal.sealer.open(self.name, cookie.value()))
    }
}

#[derive(Serialize, Deserialize)]
struct SignedIn {
    person: Person,
    form_token: String,
}

/// The cookie that signs a person in.
pub fn sign_in(portal: &Portal, person: Person) -> Fallible<String> {
    SIGNED_IN.set(portal, &SignedIn { person: person.fit_for_a_cookie(), form_token: random::secret("")? })
}

/// A request from a browser that is signed in.
#[derive(Clone)]
pub struct Visit {
    pub actor: Actor,
    /// Every form carries it, and no other site can read it.
    pub form_token: String,
    /// The word with which the last form said what it did.
    pub done: Option<String>,
}

impl Visit {
    pub fn of(portal: Arc<Portal>, headers: &HeaderMap) -> Option<Self> {
        let SignedIn { person, form_token } = SIGNED_IN.read(&portal, headers)?;
        if person.issuer != portal.settings.flags.issuer {
            return None;
        }
        Some(Self { actor: Actor { portal, person, via: Via::Browser }, form_token, done: None })
    }

    /// Hashes are compared, so that the time taken tells nothing of the token.
    pub fn check_form_token(&self, sent: Option<String>) -> Fallible<()> {
        if sent.map(Sha256::of) == Some(Sha256::of(&self.form_token)) { Ok(()) } else { Err(forged()) }
    }
}

/// Refuses a form that the browser says comes from another site.
pub fn check_origin(portal: &Portal, headers: &HeaderMap) -> Fallible<()> {
    let is_ours = |origin: &str| {
        origin == portal.settings.origin
            || portal.provider.is_none() && origin.strip_prefix("http://") == header(headers, "host")
    };
    let is_same = header(headers, "origin").is_none_or(is_ours)
        && header(headers, "sec-fetch-site").is_none_or(|site| site == "same-origin");
    if is_same { Ok(()) } else { Err(forged()) }
}

fn forged() -> Failure {
    Failure::new(
        403,
        "forged_form",
        "This form did not come from a current page of the portal. Go back, load the page again, and retry.",
    )
}
