//! Renders how a server's callers are identified.

use std::sync::Arc;

use toolgate_policy::Millis;
use toolgate_policy::auth::{
    Auth, CLIENT_ID_CLAIMS, ClaimNames, IdentityHeaders, Issuer, Keys, METADATA_PREFIX, Mode, OAuth, Resource,
};
use url::Url;

use super::Options;
use crate::keys::{KeySource, jwks};
use crate::object::Object;
use crate::resources::{self, AuthMode, ServerSpec, set};

pub(super) fn render(spec: &ServerSpec, server: &Object, options: &Options) -> Auth {
    let mode = match spec.auth.mode {
        AuthMode::None | AuthMode::Header => Mode::Header,
        AuthMode::OAuth => Mode::OAuth(Arc::new(oauth(spec, server, options))),
        AuthMode::Mtls => Mode::Mtls { trust_domain: spec.auth.trust_domain.clone().unwrap_or_default() },
    };
    Auth { mode, headers: headers(spec) }
}

pub(crate) fn headers(spec: &ServerSpec) -> IdentityHeaders {
    let (auth, usual) = (&spec.auth, IdentityHeaders::default());
    IdentityHeaders {
        human: lower(&auth.human_id_header).unwrap_or(usual.human),
        agent: lower(&auth.agent_id_header).unwrap_or(usual.agent),
        team: lower(&auth.team_id_header).unwrap_or(usual.team),
        session: lower(&auth.session_id_header).or(lower(&spec.session.header_name)).unwrap_or(usual.session),
        groups: lower(&auth.groups_header),
        roles: lower(&auth.roles_header),
    }
}

fn lower(name: &Option<String>) -> Option<String> {
    set(name).map(str::to_ascii_lowercase)
}

fn oauth(spec: &ServerSpec, server: &Object, options: &Options) -> OAuth {
    let auth = &spec.auth;
    let inline = set(&auth.jwks).map(|json| jwks::read(json.as_bytes()).unwrap_or_default());
    let issuer = |source: KeySource| Issuer {
        keys: inline.clone().map_or_else(|| Keys::Fetched(source.id()), Keys::Inline),
        id: source.issuer,
    };
    let resource = resource(spec, server, options);
    let mut audiences: Vec<_> =
        set(&auth.audience).map(str::to_owned).into_iter().chain(auth.audiences.clone()).collect();
    if let Some(resource) = resource.as_ref().filter(|_| audiences.is_empty()) {
        audiences.push(resource.url.clone());
        // A URL with no path is the same with a slash and without, and clients send either.
        if resource.metadata_path == METADATA_PREFIX {
            audiences.push(
                resource.url.strip_suffix('/').map_or_else(|| format!("{}/", resource.url), str::to_owned),
            );
        }
    }
    let claim = |name: &Option<String>, usual: &[&str]| {
        set(name).as_ref().map_or(usual, std::slice::from_ref).iter().map(|name| (*name).to_owned()).collect()
    };
    OAuth {
        issuers: key_sources(auth).into_iter().filter(|source| options.allows(source)).map(issuer).collect(),
        audiences,
        client_ids: auth.allowed_client_ids.clone(),
        scopes: auth.scopes.clone(),
        claims: ClaimNames {
            human: claim(&auth.claims.human, &["sub"]),
            agent: claim(&auth.claims.agent, &CLIENT_ID_CLAIMS),
            team: claim(&auth.claims.team, &["team_id", "tenant_id", "tid"]),
            teams: claim(&auth.claims.teams, &["teams"]),
            groups: claim(&auth.claims.groups, &["groups"]),
            roles: claim(&auth.claims.roles, &["roles"]),
            scopes: claim(&auth.claims.scopes, &["scope", "scp"]),
            session: claim(&auth.claims.session, &["sid"]),
        },
        token_header: lower(&auth.token_header).unwrap_or_else(|| "authorization".to_owned()),
        upstream_token_header: lower(&spec.session.upstream_token_header),
        resource,
    }
}

/// One for each issuer, in the order written.
pub fn key_sources(auth: &resources::Auth) -> Vec<KeySource> {
    let mut sources = Vec::new();
    for issuer in set(&auth.issuer_url).into_iter().chain(auth.issuers.iter().map(String::as_str)) {
        let source =
            KeySource { issuer: issuer.to_owned(), jwks_uri: set(&auth.jwks_uri).map(str::to_owned) };
        if auth.mode == AuthMode::OAuth && !sources.contains(&source) {
            sources.push(source);
        }
    }
    sources
}

/// The sources that policy-sync has to fetch for a server.
pub fn fetched_sources(auth: &resources::Auth, options: &Options) -> Vec<KeySource> {
    key_sources(auth)
        .into_iter()
        .filter(|source| set(&auth.jwks).is_none() && options.allows(source))
        .collect()
}

impl Options {
    /// With a list, a `jwksURI` must be on it or share its issuer's origin: or it would be a way around it.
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

pub(crate) fn resource(spec: &ServerSpec, server: &Object, options: &Options) -> Option<Resource> {
    let base = set(&spec.ingress_host).map(|host| format!("https://{host}")).or(options.base_url.clone());
    let url = set(&spec.auth.resource_url)
        .map(str::to_owned)
        .or_else(|| Some(base? + &spec.path(&server.key.name)))?;
    let parsed = resource_url(&url)?;
    let metadata_path = format!("{METADATA_PREFIX}{}", parsed.path().trim_end_matches('/'));
    Some(Resource {
        metadata_url: format!("{}{metadata_path}", parsed.origin().ascii_serialization()),
        host: parsed.host_str()?.to_owned(),
        metadata_path,
        claimed: server.created.unwrap_or(Millis::MAX),
        url,
    })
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
