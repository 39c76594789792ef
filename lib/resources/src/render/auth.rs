//! Renders how a server's callers are identified.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use toolgate_policy::auth::{
    Auth, CLIENT_ID_CLAIMS, ClaimNames, Issuer, Keys, METADATA_PREFIX, Mode, OAuth, Resource, on_localhost,
};
use toolgate_policy::{Claim, Millis};

use crate::auth::{KeySource, headers, key_sources, lower, resource_url};
use crate::jwks;
use crate::object::Object;
use crate::options::Options;
use crate::types::{self, AuthMode, ScopeDefinition, ServerSpec, non_empty};

pub(super) fn render(spec: &ServerSpec, server: &Object, options: &Options) -> Auth {
    let mode = match spec.auth.mode {
        AuthMode::None | AuthMode::Header => Mode::Header,
        AuthMode::OAuth => Mode::OAuth(Arc::new(oauth(spec, server, options))),
        AuthMode::Mtls => Mode::Mtls { trust_domain: spec.auth.trust_domain.clone().unwrap_or_default() },
    };
    let omits_empty = BTreeSet::from_iter(spec.auth.omits_empty.iter().copied().map(Claim::from));
    Auth { mode, headers: headers(spec), omits_empty: omits_empty.into_iter().collect() }
}

fn oauth(spec: &ServerSpec, server: &Object, options: &Options) -> OAuth {
    let auth = &spec.auth;
    let inline = non_empty(&auth.jwks).map(|json| jwks::read(json.as_bytes()).unwrap_or_default());
    let issuer = |source: KeySource| Issuer {
        keys: inline.clone().map_or_else(|| Keys::Fetched(source.id()), Keys::Inline),
        id: source.issuer,
    };
    let resource = resource(spec, server, options);
    let mut audiences: Vec<_> =
        non_empty(&auth.audience).map(str::to_owned).into_iter().chain(auth.audiences.clone()).collect();
    if let Some(resource) = resource.as_ref().filter(|_| audiences.is_empty()) {
        audiences.push(resource.url.clone());
        // A URL with no path is the same with a slash and without, and clients send either.
        if resource.metadata_path == METADATA_PREFIX {
            audiences.push(
                resource.url.strip_suffix('/').map_or_else(|| format!("{}/", resource.url), str::to_owned),
            );
        }
        // Under `toolgate up`, a client may know the same listener as `localhost`.
        if options.base_url.is_some() && non_empty(&auth.resource_url).is_none() {
            let aliases: Vec<_> = audiences.iter().filter_map(|url| on_localhost(url)).collect();
            audiences.extend(aliases);
        }
    }
    let sources = key_sources(auth);
    let mut issuers: Vec<_> =
        sources.iter().filter(|source| options.allows(source)).cloned().map(issuer).collect();
    // The first issuer keeps its place even if it is not allowed, or the second would take over its IDs.
    if let Some(first) = sources.first()
        && !options.allows(first)
        && !issuers.is_empty()
        && !auth.shared_subjects
    {
        issuers.insert(0, Issuer { id: first.issuer.clone(), keys: Keys::Inline(Vec::new()) });
    }
    OAuth {
        shared_subjects: auth.shared_subjects && issuers.len() > 1,
        issuers,
        audiences,
        client_ids: auth.allowed_client_ids.clone(),
        scopes: auth.scopes.clone(),
        claims: claim_names(&auth.claims),
        token_header: lower(&auth.token_header).unwrap_or_else(|| "authorization".to_owned()),
        upstream_token_header: lower(&spec.session.upstream_token_header),
        resource,
        advertised: (auth.scope_definitions.iter())
            .filter_map(|scope| Some((scope.name.clone(), non_empty(&scope.advertise_as)?.to_owned())))
            .collect(),
        implied_by: implied_by(&auth.scope_definitions),
    }
}

/// The claims that are named, and the usual ones for the rest.
pub fn claim_names(named: &types::Claims) -> ClaimNames {
    let claim = |name: &Option<String>, usual: &[&str]| {
        non_empty(name)
            .as_ref()
            .map_or(usual, std::slice::from_ref)
            .iter()
            .map(|name| (*name).to_owned())
            .collect()
    };
    ClaimNames {
        human: claim(&named.human, &["sub"]),
        agent: claim(&named.agent, &CLIENT_ID_CLAIMS),
        team: claim(&named.team, &["team_id", "tenant_id", "tid"]),
        teams: claim(&named.teams, &["teams"]),
        groups: claim(&named.groups, &["groups"]),
        roles: claim(&named.roles, &["roles"]),
        scopes: claim(&named.scopes, &["scope", "scp"]),
        session: claim(&named.session, &["sid"]),
    }
}

fn implied_by(definitions: &[ScopeDefinition]) -> BTreeMap<String, Vec<String>> {
    let direct: BTreeMap<_, _> = definitions.iter().map(|scope| (&scope.name, &scope.implies)).collect();
    let mut implied_by = BTreeMap::<_, Vec<_>>::new();
    for (name, implies) in &direct {
        let mut reached = BTreeSet::from([*name]);
        let mut pending = Vec::from_iter(*implies);
        while let Some(scope) = pending.pop() {
            if reached.insert(scope) {
                pending.extend(direct.get(scope).copied().into_iter().flatten());
                implied_by.entry(scope.clone()).or_default().push((*name).clone());
            }
        }
    }
    implied_by
}

/// The sources that policy-sync has to fetch for a server.
pub fn fetched_sources(auth: &types::Auth, options: &Options) -> Vec<KeySource> {
    let mut sources = key_sources(auth);
    sources.retain(|source| non_empty(&auth.jwks).is_none() && options.allows(source));
    sources
}

/// Where clients connect, if the manifest or the options say.
pub fn public_url(spec: &ServerSpec, server: &Object, options: &Options) -> Option<String> {
    resource(spec, server, options).map(|resource| resource.url)
}

pub(crate) fn resource(spec: &ServerSpec, server: &Object, options: &Options) -> Option<Resource> {
    let base =
        non_empty(&spec.ingress_host).map(|host| format!("https://{host}")).or(options.base_url.clone());
    let url = non_empty(&spec.auth.resource_url)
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
