//! What an `MCPServer`'s `auth` settings mean once defaults are applied. Validation and rendering share this.

use toolgate_policy::auth::{IdentityHeaders, KeySetId};
use url::Url;

use crate::digest::digest;
use crate::types::{self, ServerSpec, non_empty};

/// Where one issuer's signing keys are fetched from.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
pub struct KeySource {
    pub issuer: String,
    pub jwks_uri: Option<String>,
}

impl KeySource {
    pub fn id(&self) -> KeySetId {
        digest(self)
    }
}

/// One source for each of a server's issuers, in the order in which they are written.
pub(crate) fn key_sources(auth: &types::Auth) -> Vec<KeySource> {
    let mut sources = Vec::new();
    for issuer in non_empty(&auth.issuer_url).into_iter().chain(auth.issuers.iter().map(String::as_str)) {
        let source =
            KeySource { issuer: issuer.to_owned(), jwks_uri: non_empty(&auth.jwks_uri).map(str::to_owned) };
        if auth.mode.has_token() && !sources.contains(&source) {
            sources.push(source);
        }
    }
    sources
}

pub(crate) fn headers(spec: &ServerSpec) -> IdentityHeaders {
    let auth = &spec.auth;
    let usual = IdentityHeaders::default();
    IdentityHeaders {
        human: lower(&auth.human_id_header).unwrap_or(usual.human),
        agent: lower(&auth.agent_id_header).unwrap_or(usual.agent),
        team: lower(&auth.team_id_header).unwrap_or(usual.team),
        session: lower(&auth.session_id_header).or(lower(&spec.session.header_name)).unwrap_or(usual.session),
        groups: lower(&auth.groups_header),
        roles: lower(&auth.roles_header),
    }
}

pub(crate) fn lower(name: &Option<String>) -> Option<String> {
    non_empty(name).map(str::to_ascii_lowercase)
}

/// A URL that can name a resource, and stand in a quoted header parameter as it is.
pub(crate) fn resource_url(text: &str) -> Option<Url> {
    let url = Url::parse(text).ok().filter(|_| text.bytes().all(is_quotable))?;
    let bare = url.query().is_none()
        && url.fragment().is_none()
        && url.username().is_empty()
        && url.password().is_none();
    (bare && matches!(url.scheme(), "https" | "http") && url.as_str().bytes().all(is_quotable)).then_some(url)
}

/// The characters of an RFC 6749 scope.
pub(crate) fn is_quotable(byte: u8) -> bool {
    byte.is_ascii_graphic() && !matches!(byte, b'"' | b'\\')
}
