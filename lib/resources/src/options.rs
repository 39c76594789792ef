//! The settings of policy-sync that change how objects are rendered.

use url::Url;

use crate::auth::KeySource;

/// What the admin who runs policy-sync adds to the objects.
#[derive(Clone, Debug, Default)]
pub struct Options {
    /// Where present, no other issuer is trusted.
    pub allowed_issuers: Option<Vec<String>>,
    /// The scheme and authority of servers that have no `ingressHost`.
    pub base_url: Option<String>,
}

impl Options {
    /// Whether keys may be taken from this source. If there is a list of allowed issuers, a `jwksURI` must
    /// be on it too, or share its issuer's origin. Otherwise a tenant could pair a listed issuer with any keys.
    pub fn allows(&self, source: &KeySource) -> bool {
        let Some(allowed) = &self.allowed_issuers else { return true };
        let listed =
            |url: &str| allowed.iter().any(|one| one.trim_end_matches('/') == url.trim_end_matches('/'));
        let origin = |url: &str| Url::parse(url).ok().map(|url| url.origin());
        listed(&source.issuer)
            && source.jwks_uri.as_ref().is_none_or(|uri| {
                listed(uri) || origin(uri).is_some_and(|of| Some(of) == origin(&source.issuer))
            })
    }
}
