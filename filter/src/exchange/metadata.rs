//! Serves RFC 9728 metadata, from which a client learns where to sign in.

use serde_json::json;
use toolgate_policy::auth::METADATA_PREFIX;
use toolgate_policy::{Millis, Reason, Server};

use crate::headers::Headers;
use crate::refusal::Response;
use crate::route::destination::Destination;
use crate::sync::store::Store;
use crate::worker::Worker;

/// `None` if the request is to be treated as any other.
pub fn respond(
    headers: Headers<'_>,
    destination: &Destination,
    worker: &Worker,
    now: Millis,
) -> Option<Response> {
    let store = &*worker.store.borrow();
    let name = if let Destination::Server(name) = destination { name } else { "" };
    let routed = match worker.server(store, name, now) {
        Err(refusal) if refusal.reason == Reason::PolicyUnavailable => return None,
        routed => routed.ok().map(|(_, server)| server),
    };
    // An ungoverned destination may have metadata of its own.
    let is_ours = !matches!(destination, Destination::Ungoverned | Destination::InDoubt(_));
    let target = headers.first(":path");
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    let path = path.trim_end_matches('/');
    let authority = headers.first(":authority").to_ascii_lowercase();
    let host = authority
        .rsplit_once(':')
        .filter(|(_, port)| !port.ends_with(']'))
        .map_or(&*authority, |(host, _)| host);
    let only = if is_ours && path == METADATA_PREFIX { only_server(store, host, routed) } else { None };
    let oauth = owner(store, host, path, query, routed).or(only)?.rules().auth.oauth()?;
    let resource = oauth.resource.as_ref()?;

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

/// The server whose metadata is at this path. Any tenant can claim any URL, but only the proxy's admin makes routes,
/// so a route counts before a claim. It also finds the server where the host was rewritten on the way here.
fn owner<'a>(
    store: &'a Store,
    host: &str,
    path: &str,
    query: &str,
    routed: Option<&'a Server>,
) -> Option<&'a Server> {
    let has_the_path = |server: &&Server| {
        let resource = server.rules().auth.oauth().and_then(|oauth| oauth.resource.as_ref());
        resource.is_some_and(|resource| resource.metadata_path == path)
    };
    // A challenge adds the name. It comes from the server to which the client's own URL is routed.
    let named = query.strip_prefix("server=").and_then(|id| store.server(id)).map(|(_, server)| server);
    let mut claimants = store.claimants(host, path).map(|(_, server)| server);
    let sole = claimants.next().filter(|_| claimants.next().is_none());
    routed.filter(has_the_path).or(named.filter(has_the_path)).or(sole)
}

/// MCP lets a client look for the metadata at the root, with no path. That has one answer only if no two servers
/// could be meant.
fn only_server<'a>(store: &'a Store, host: &str, routed: Option<&'a Server>) -> Option<&'a Server> {
    let mut servers = routed.into_iter().chain(store.claimants_of_host(host));
    servers.next().filter(|first| servers.all(|other| std::ptr::eq(*first, other)))
}
