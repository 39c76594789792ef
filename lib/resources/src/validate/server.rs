//! Errors and warnings that an `MCPServer` shows by itself.

use std::collections::BTreeSet;
use std::fmt::Display;

use toolgate_policy::auth::IdentityHeaders;
use toolgate_policy::condition::parse_duration;
use toolgate_policy::{ItemKind, Visibility, glob_matches};

use super::{hash, human, id};
use crate::names::{is_dns_name, origin};
use crate::problem::{Problems, suggestion};
use crate::types::{AuthMode, PolicyMode, ServerSpec, non_empty};
use crate::{auth, jwks};

pub fn server(spec: &ServerSpec, problems: &mut Problems) {
    inventory(spec, problems);
    header_names(spec, problems);
    identity(spec, problems);
    limits(spec, problems);
    digests(spec, problems);
    if spec.auth.session_keys && spec.auth.mode.has_token() && !spec.auth.scopes.is_empty() {
        let message = "a key has no scopes, so auth.scopes refuses every request with one";
        problems.warn("spec.auth.sessionKeys", message);
    }
    for (name, value) in
        [("maxLifetime", &spec.session.max_lifetime), ("idleTimeout", &spec.session.idle_timeout)]
    {
        if let Some(text) =
            non_empty(value).filter(|text| parse_duration(text).is_none_or(|millis| millis <= 0))
        {
            problems.error(
                format_args!("spec.session.{name}"),
                format_args!("`{text}` is not a positive duration such as 30m or 24h"),
            );
        }
    }
    for kind in spec.kinds_declared_empty() {
        let list = match kind {
            ItemKind::Tool => continue,
            ItemKind::Prompt => "prompts",
            ItemKind::Resource => "mcpResources",
        };
        problems.warn(
            format_args!("spec.{list}"),
            "is empty, so every item of this kind is refused; to allow undeclared ones, remove it",
        );
    }
    if non_empty(&spec.session.store).is_some() {
        problems.warn("spec.session.store", "has no effect: sessions are the MCPAgentSession objects");
    }
    if let Some(other) =
        non_empty(&spec.policy.enforce_on).filter(|value| !matches!(*value, "call_tool" | "all"))
    {
        problems.warn(
            "spec.policy.enforceOn",
            format_args!("`{other}` is neither call_tool nor all, so every method is governed"),
        );
    }
    if non_empty(&spec.ingress_path).is_some_and(|path| !path.starts_with('/')) {
        problems.error("spec.ingressPath", "must start with /");
    }
    for (at, _) in
        spec.policy.allowed_methods.iter().enumerate().filter(|(_, method)| method.trim().is_empty())
    {
        problems
            .error(format_args!("spec.policy.allowedMethods[{at}]"), "is blank; name a method, or remove it");
    }
    for (at, service) in spec.services.iter().enumerate() {
        if !is_dns_name(service, 63) {
            problems.error(
                format_args!("spec.services[{at}]"),
                "must be the bare name of a Service in the server's own namespace",
            );
        }
    }
    for (at, _) in
        spec.allowed_origins.iter().flatten().enumerate().filter(|(_, text)| origin(text).is_none())
    {
        problems.error(
            format_args!("spec.allowedOrigins[{at}]"),
            "must be an origin such as https://app.example.com, with no path and no wildcard",
        );
    }
    id(&spec.team_id, "spec.teamID", problems);
}

fn limits(spec: &ServerSpec, problems: &mut Problems) {
    const DAY: i64 = 24 * 60 * 60_000;
    for (at, limit) in spec.limits.iter().enumerate() {
        let field = format!("spec.limits[{at}]");
        if limit.calls < 1 {
            problems
                .error(format_args!("{field}.calls"), "must be at least 1; to allow no call, write a deny");
        }
        if parse_duration(&limit.every)
            .is_none_or(|millis| !(1000..=DAY).contains(&millis) || millis % 1000 != 0)
        {
            problems.error(
                format_args!("{field}.every"),
                format_args!(
                    "`{}` is not a duration of whole seconds from 1s to 24h, written with h, m and s",
                    limit.every
                ),
            );
        }
        let names = || spec.tools.iter().map(|tool| &*tool.name);
        for (at, pattern) in limit.tools.iter().enumerate() {
            if !names().any(|name| glob_matches(pattern, name)) {
                problems.warn(
                    format_args!("{field}.tools[{at}]"),
                    format_args!("`{pattern}` matches no declared tool{}", suggestion(pattern, names())),
                );
            }
        }
    }
}

fn digests(spec: &ServerSpec, problems: &mut Problems) {
    for (at, tool) in spec.tools.iter().enumerate() {
        hash(&tool.digest, format_args!("spec.tools[{at}].digest"), problems);
    }
    let pinned = spec.tools.iter().position(|tool| non_empty(&tool.digest).is_some());
    if let Some(at) = pinned.filter(|_| spec.policy.mode == PolicyMode::Observe) {
        problems.warn(
            format_args!("spec.tools[{at}].digest"),
            "no digest has an effect while policy.mode is observe, since no list is filtered",
        );
    }
}

fn inventory(spec: &ServerSpec, problems: &mut Problems) {
    let tools = spec.tools.iter().enumerate().map(|(at, tool)| ("tools", at, &*tool.name, &tool.details));
    let prompts =
        spec.prompts.iter().enumerate().map(|(at, prompt)| ("prompts", at, &*prompt.name, &prompt.details));
    let resources = spec
        .mcp_resources
        .iter()
        .enumerate()
        .map(|(at, resource)| ("mcpResources", at, resource.pattern(), &resource.details));
    let mut seen = BTreeSet::new();
    for (list, at, name, details) in tools.chain(prompts).chain(resources) {
        let field = format!("spec.{list}[{at}]");
        if !seen.insert((list, name)) {
            problems.error(format_args!("{field}.name"), format_args!("`{name}` is declared twice"));
        }
        exposure(details.visibility, &details.owner, spec, &field, problems);
        if list == "mcpResources" && details.visibility.is_some() && !name.contains(':') {
            problems
                .error(format_args!("{field}.visibility"), "cannot take effect without the resource's uri");
        }
    }
    exposure(spec.visibility, &spec.owner, spec, "spec", problems);
    for (at, tool) in spec.tools.iter().enumerate().filter(|(_, tool)| !tool.scopes.is_empty()) {
        scopes(&tool.scopes, format_args!("spec.tools[{at}].scopes"), problems);
        if !spec.auth.mode.has_token() {
            problems.warn(
                format_args!("spec.tools[{at}].scopes"),
                "only a token has scopes, so without auth.mode oauth nobody can call this tool",
            );
        }
    }
}

fn exposure(
    visibility: Option<Visibility>,
    owner: &Option<String>,
    spec: &ServerSpec,
    field: &str,
    problems: &mut Problems,
) {
    human(owner, format_args!("{field}.owner"), problems);
    match visibility {
        Some(Visibility::Private) if non_empty(owner).or(non_empty(&spec.owner)).is_none() => {
            problems.warn(format_args!("{field}.visibility"), "private with no owner admits nobody");
        }
        Some(Visibility::Team) if non_empty(&spec.team_id).is_none() => {
            problems.warn(format_args!("{field}.visibility"), "team with no spec.teamID admits nobody");
        }
        _ => {}
    }
}

fn scopes(scopes: &[String], field: impl Display, problems: &mut Problems) {
    for (at, name) in scopes.iter().enumerate() {
        scope(name, format_args!("{field}[{at}]"), problems);
    }
}

fn scope(scope: &str, field: impl Display, problems: &mut Problems) {
    if scope.is_empty() || !scope.bytes().all(auth::is_quotable) {
        problems
            .error(field, format_args!("`{scope}` is not one OAuth scope: no spaces, quotes or backslashes"));
    }
}

fn scope_definitions(spec: &ServerSpec, problems: &mut Problems) {
    let definitions = &spec.auth.scope_definitions;
    let needed = spec.auth.scopes.iter().chain(spec.tools.iter().flat_map(|tool| &tool.scopes));
    let implying = definitions.iter().filter(|scope| !scope.implies.is_empty()).map(|scope| &scope.name);
    let useful: BTreeSet<_> = needed.chain(implying).map(String::as_str).collect();
    let mut seen = BTreeSet::new();
    for (at, definition) in definitions.iter().enumerate() {
        let field = format!("spec.auth.scopeDefinitions[{at}]");
        let name = &definition.name;
        scope(name, format_args!("{field}.name"), problems);
        scopes(&definition.implies, format_args!("{field}.implies"), problems);
        if let Some(advertised) = non_empty(&definition.advertise_as) {
            scope(advertised, format_args!("{field}.advertiseAs"), problems);
        }
        if !seen.insert(name) {
            problems.error(format_args!("{field}.name"), format_args!("`{name}` is defined twice"));
        }
        let mut unused =
            [name].into_iter().chain(&definition.implies).filter(|name| !useful.contains(name.as_str()));
        if let Some(name) = unused.next() {
            let hint = suggestion(name, useful.iter().copied());
            problems.warn(field, format_args!("neither auth.scopes nor any tool needs `{name}`{hint}"));
        }
    }
}

/// The filter writes these headers with values that a tenant controls, so none may mean anything to Envoy.
fn header_names(spec: &ServerSpec, problems: &mut Problems) {
    const RESERVED: [&str; 14] = [
        "host",
        "connection",
        "keep-alive",
        "te",
        "trailer",
        "transfer-encoding",
        "upgrade",
        "expect",
        "forwarded",
        "origin",
        "via",
        "x-request-id",
        "x-real-ip",
        "x-forwarded-client-cert",
    ];
    const RESERVED_PREFIXES: [&str; 12] = [
        "content-",
        "accept",
        "proxy-",
        "mcp-",
        "grpc-",
        "x-envoy-",
        "x-istio-",
        "x-forwarded-for",
        "x-forwarded-host",
        "x-forwarded-p",
        "x-original-",
        "access-control-",
    ];
    let auth = &spec.auth;
    let session = &spec.session;
    let named = [
        ("auth.humanIDHeader", &auth.human_id_header),
        ("auth.agentIDHeader", &auth.agent_id_header),
        ("auth.teamIDHeader", &auth.team_id_header),
        ("auth.sessionIDHeader", &auth.session_id_header),
        ("session.headerName", &session.header_name),
        ("auth.groupsHeader", &auth.groups_header),
        ("auth.rolesHeader", &auth.roles_header),
        ("auth.tokenHeader", &auth.token_header),
        ("session.upstreamTokenHeader", &session.upstream_token_header),
    ];
    for (field, name) in named {
        let Some(name) = auth::lower(name) else { continue };
        if name.len() > 128 || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
        {
            problems.error(format_args!("spec.{field}"), format_args!("`{name}` is not a header name"));
        } else if RESERVED.contains(&&*name)
            || RESERVED_PREFIXES.iter().any(|prefix| name.starts_with(prefix))
        {
            problems.error(
                format_args!("spec.{field}"),
                format_args!("`{name}` already means something to HTTP, MCP or Envoy"),
            );
        }
    }

    // Each header has one meaning, and the usual names keep theirs.
    let headers = auth::headers(spec);
    let token = non_empty(&auth.token_header).unwrap_or("authorization");
    let mut meanings: Vec<_> =
        headers.ids().into_iter().enumerate().chain(IdentityHeaders::USUAL.into_iter().enumerate()).collect();
    let others = [
        (4, headers.groups.as_deref()),
        (5, headers.roles.as_deref()),
        (6, Some(token)),
        (6, non_empty(&session.upstream_token_header)),
    ];
    meanings.extend(others.into_iter().filter_map(|(meaning, name)| Some((meaning, name?))));
    let clashes = |(meaning, name): &&(usize, &str)| {
        meanings.iter().any(|(other, same)| other != meaning && same.eq_ignore_ascii_case(name))
    };
    if let Some((_, name)) = meanings.iter().find(clashes) {
        problems.error("spec.auth", format_args!("the header `{name}` is given two meanings"));
    }
    if non_empty(&session.header_name).is_some_and(|name| !name.eq_ignore_ascii_case(&headers.session)) {
        problems.warn(
            "spec.session.headerName",
            "has no effect, because auth.sessionIDHeader names another header",
        );
    }
}

fn identity(spec: &ServerSpec, problems: &mut Problems) {
    let auth = &spec.auth;
    let mode = match auth.mode {
        AuthMode::None | AuthMode::Header => "header",
        AuthMode::OAuth => "oauth",
        AuthMode::Mtls => "mtls",
    };
    let only_for = [
        ("issuerURL", non_empty(&auth.issuer_url).is_some(), "oauth"),
        ("issuers", !auth.issuers.is_empty(), "oauth"),
        ("audience", non_empty(&auth.audience).is_some(), "oauth"),
        ("audiences", !auth.audiences.is_empty(), "oauth"),
        ("allowedClientIDs", !auth.allowed_client_ids.is_empty(), "oauth"),
        ("jwks", non_empty(&auth.jwks).is_some(), "oauth"),
        ("jwksURI", non_empty(&auth.jwks_uri).is_some(), "oauth"),
        ("scopes", !auth.scopes.is_empty(), "oauth"),
        ("scopeDefinitions", !auth.scope_definitions.is_empty(), "oauth"),
        ("claims", auth.claims != Default::default(), "oauth"),
        ("resourceURL", non_empty(&auth.resource_url).is_some(), "oauth"),
        ("sharedSubjects", auth.shared_subjects, "oauth"),
        ("trustDomain", non_empty(&auth.trust_domain).is_some(), "mtls"),
    ];
    let is_misplaced = |(_, given, needed): &(&str, bool, &str)| *given && *needed != mode;
    // Whoever wrote one of these expects callers to prove who they are in a way that this mode never asks for.
    for (field, _, name) in only_for.into_iter().filter(is_misplaced) {
        problems.error(
            format_args!("spec.auth.{field}"),
            format_args!("is read only in {name} mode; set auth.mode: {name}, or remove this field"),
        );
    }
    let harmless = [
        ("tokenHeader", non_empty(&auth.token_header).is_some(), "oauth"),
        ("groupsHeader", non_empty(&auth.groups_header).is_some(), "header"),
        ("rolesHeader", non_empty(&auth.roles_header).is_some(), "header"),
    ];
    for (field, _, name) in harmless.into_iter().filter(is_misplaced) {
        problems.warn(
            format_args!("spec.auth.{field}"),
            format_args!("has no effect unless auth.mode is {name}"),
        );
    }
    if !auth.mode.has_token() && non_empty(&spec.session.upstream_token_header).is_some() {
        problems.warn("spec.session.upstreamTokenHeader", "has no effect unless auth.mode is oauth");
    }
    match auth.mode {
        AuthMode::None | AuthMode::Header => {}
        AuthMode::OAuth => oauth(spec, problems),
        AuthMode::Mtls => trust_domain(non_empty(&auth.trust_domain), problems),
    }
}

fn trust_domain(domain: Option<&str>, problems: &mut Problems) {
    let is_allowed = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'.' | b'-' | b'_');
    if !domain.is_some_and(|domain| domain.bytes().all(is_allowed)) {
        let message = "mode mtls needs a trust domain in lower case, such as cluster.local";
        problems.error("spec.auth.trustDomain", message);
    }
}

fn oauth(spec: &ServerSpec, problems: &mut Problems) {
    let auth = &spec.auth;
    let sources = auth::key_sources(auth);
    if sources.is_empty() || sources.iter().any(|source| source.issuer.is_empty()) {
        problems.error("spec.auth.issuerURL", "mode oauth needs an issuer");
    }
    if auth.audiences.iter().chain(&auth.allowed_client_ids).any(String::is_empty) {
        problems.error("spec.auth", "an audience or a client ID is empty");
    }
    scopes(&auth.scopes, "spec.auth.scopes", problems);
    scope_definitions(spec, problems);
    match (non_empty(&auth.jwks).map(|json| jwks::read(json.as_bytes())), non_empty(&auth.jwks_uri)) {
        (Some(_), Some(_)) => problems.error("spec.auth.jwks", "give jwks or jwksURI, not both"),
        (Some(Err(error)), _) => problems.error("spec.auth.jwks", error),
        (Some(Ok(keys)), _) if keys.is_empty() => problems.error("spec.auth.jwks", jwks::NO_USABLE_KEY),
        _ => {}
    }
    let public = non_empty(&spec.ingress_host)
        .map(|host| ("spec.ingressHost", format!("https://{host}{}", spec.path("name"))));
    if let Some((field, url)) =
        non_empty(&auth.resource_url).map(|url| ("spec.auth.resourceURL", url.to_owned())).or(public)
        && auth::resource_url(&url).is_none()
    {
        problems.error(field, format_args!("`{url}` is not an http or https URL with no query or fragment"));
    }
}
