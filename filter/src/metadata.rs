//! Serves RFC 9728 metadata, from which a client learns where to sign in.

use serde_json::json;
use toolgate_policy::Server;

use crate::head::Head;
use crate::refusal::Response;
use crate::store::Store;

/// `routed` is the server that Envoy would send the request to. It answers where no server claims the
/// host, as when TLS ended earlier and the host was rewritten.
pub fn respond(head: Head<'_>, store: &Store, routed: Option<&Server>) -> Option<Response> {
    let path = head.first(":path").split('?').next()?.trim_end_matches('/');
    let authority = head.first(":authority").to_ascii_lowercase();
    let host = authority
        .rsplit_once(':')
        .filter(|(_, port)| !port.ends_with(']'))
        .map_or(&*authority, |(host, _)| host);
    let oauth = store.claimant(host, path).or(routed)?.rules().auth.oauth()?;
    let resource = oauth.resource.as_ref().filter(|resource| resource.metadata_path == path)?;

    let mut headers = vec![("access-control-allow-origin", "*".to_owned())];
    let (status, body) = match head.first(":method") {
        "GET" | "HEAD" => {
            let mut document = json!({
                "resource": resource.url,
                "authorization_servers": oauth.issuers.iter().map(|issuer| issuer.id.as_str()).collect::<Vec<_>>(),
                "bearer_methods_supported": ["header"],
            });
            if let Some(members) = document.as_object_mut().filter(|_| !oauth.scopes.is_empty()) {
                members.insert("scopes_supported".to_owned(), json!(oauth.scopes));
            }
            headers.push(("content-type", "application/json".to_owned()));
            (200, document.to_string())
        }
        "OPTIONS" => {
            headers.push(("access-control-allow-methods", "GET".to_owned()));
            headers.push(("access-control-allow-headers", "*".to_owned()));
            (204, String::new())
        }
        _ => return None,
    };
    Some(Response { status, headers, body, detail: "oauth_metadata" })
}
