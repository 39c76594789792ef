//! Serves RFC 9728 metadata, from which a client learns where to sign in.

use serde_json::json;
use toolgate_policy::Server;
use toolgate_policy::auth::METADATA_PREFIX;

use crate::refusal::Response;
use crate::request::headers::Headers;
use crate::sync::store::Store;

/// `routed` is the server that Envoy would send the request to. It answers where no server claims the
/// host, as when TLS ended earlier and the host was rewritten. `is_ours` is false if Envoy would send the request
/// to an ungoverned destination, which may have metadata of its own.
pub fn respond(
    headers: Headers<'_>,
    store: &Store,
    routed: Option<&Server>,
    is_ours: bool,
) -> Option<Response> {
    let path = headers.first(":path").split('?').next()?.trim_end_matches('/');
    let authority = headers.first(":authority").to_ascii_lowercase();
    let host = authority
        .rsplit_once(':')
        .filter(|(_, port)| !port.ends_with(']'))
        .map_or(&*authority, |(host, _)| host);
    let only = if is_ours && path == METADATA_PREFIX { only_server(store, host, routed) } else { None };
    let oauth = store.claimant(host, path).or(only).or(routed)?.rules().auth.oauth()?;
    let resource =
        oauth.resource.as_ref().filter(|resource| resource.metadata_path == path || only.is_some())?;

    let mut reply_headers = vec![("access-control-allow-origin", "*".to_owned())];
    let (status, body) = match headers.first(":method") {
        "GET" | "HEAD" => {
            let alias = oauth.localhost_urls().filter(|_| headers.is_for_localhost());
            let mut document = json!({
                "resource": alias.as_ref().map_or(&resource.url, |(url, _)| url),
                "authorization_servers": oauth.issuers.iter().map(|issuer| issuer.id.as_str()).collect::<Vec<_>>(),
                "bearer_methods_supported": ["header"],
            });
            if let Some(members) = document.as_object_mut().filter(|_| !oauth.scopes.is_empty()) {
                members.insert("scopes_supported".to_owned(), json!(oauth.advertise(&oauth.scopes)));
            }
            reply_headers.push(("content-type", "application/json".to_owned()));
            (200, document.to_string())
        }
        "OPTIONS" => {
            reply_headers.push(("access-control-allow-methods", "GET".to_owned()));
            reply_headers.push(("access-control-allow-headers", "*".to_owned()));
            (204, String::new())
        }
        _ => return None,
    };
    Some(Response { status, headers: reply_headers, body, detail: "oauth_metadata" })
}

/// MCP lets a client look for the metadata at the root, with no path. That has one answer only if no two servers
/// could be meant.
fn only_server<'a>(store: &'a Store, host: &str, routed: Option<&'a Server>) -> Option<&'a Server> {
    let mut servers = routed.into_iter().chain(store.claimants(host));
    servers.next().filter(|first| servers.all(|other| std::ptr::eq(*first, other)))
}
