//! The hosts and web origins that may be used to call. This keeps a web page from reaching a local server,
//! whether directly or by DNS rebinding. Servers cannot check these themselves, since they see only their own host.

use std::net::SocketAddr;

use serde_json::{Value, json};
use toolgate_policy::auth::METADATA_PREFIX;
use url::Url;

/// The name of the filter in `envoy/envoy.yaml` that applies these rules.
pub const FILTER: &str = "toolgate.origins";

/// Each rule's name, with the status and the message of its refusal.
pub const REFUSALS: [(&str, u16, &str); 3] = [
    ("foreign-host", 403, "This Host is not allowed. Give it to toolgate up with --allow-host."),
    ("foreign-origin", 403, "Pages of this Origin may not call. Give it to toolgate up with --allow-origin."),
    ("query", 400, "The URL may have no query, because this server's --upstream has one of its own."),
];

pub struct Admission<'a> {
    pub listen: SocketAddr,
    pub origins: &'a [String],
    pub hosts: &'a [String],
}

/// Parses `--allow-origin` into the form in which browsers send an origin.
pub fn origin(text: &str) -> Result<String, &'static str> {
    match Url::parse(text) {
        Ok(url) if url.origin().is_tuple() => Ok(url.origin().ascii_serialization()),
        // An extension or a desktop program has a scheme of its own, and a sandboxed page sends `null`.
        _ if text.contains("://") || text == "null" => Ok(text.trim_end_matches('/').to_owned()),
        _ => Err("expected an origin with its scheme, such as http://localhost:6274"),
    }
}

/// Parses `--allow-host`. A port is dropped, since every port is allowed.
pub fn host(text: &str) -> Result<String, &'static str> {
    let url = Url::parse(&format!("http://{text}")).ok().filter(|_| !text.contains(['/', '@', '*']));
    let host = url.as_ref().and_then(Url::host_str);
    host.map(str::to_owned).ok_or("expected a host's name, such as mcp.example.test")
}

/// A header matcher for requests to this host, on any port.
pub fn is_for_host(host: &str) -> Value {
    let pattern = format!(r"(?i)\Q{}\E(:\d+)?", host.replace('\\', ""));
    json!({"name": ":authority", "string_match": {"safe_regex": {"regex": pattern}}})
}

impl Admission<'_> {
    /// The settings of [`FILTER`]. `declared` are the hosts that the servers' manifests name.
    pub fn rules(&self, declared: &[String], refuse_queries: bool) -> Value {
        let header = |name: &str, how: &str, value: &str| json!({"header": {"name": name, "string_match": {how: value}}});
        let none_of = |rules: Vec<Value>| json!({"not_rule": {"or_rules": {"rules": rules}}});
        let address = match self.listen {
            SocketAddr::V4(address) => address.ip().to_string(),
            SocketAddr::V6(address) => format!("[{}]", address.ip()),
        };
        let own = ["localhost", "127.0.0.1", "[::1]", &address];

        let own_origins = own.iter().map(|host| format!("http://{host}:{}", self.listen.port()));
        let origins = own_origins.chain(self.origins.iter().cloned());
        let mut allowed: Vec<_> = origins.map(|origin| header("origin", "exact", &origin)).collect();
        allowed.push(json!({"header": {"name": "origin", "present_match": false}}));
        // OAuth metadata is public.
        let reads = ["GET", "HEAD", "OPTIONS"].map(|method| header(":method", "exact", method));
        let metadata = [header(":path", "prefix", METADATA_PREFIX), json!({"or_rules": {"rules": reads}})];
        allowed.push(json!({"and_rules": {"rules": metadata}}));

        let hosts = own.into_iter().chain(self.hosts.iter().chain(declared).map(String::as_str));
        let hosts = hosts.map(|host| json!({"header": is_for_host(host)})).collect();
        // Other machines may know this one by any name, so only a loopback listener limits hosts unasked.
        let limits_hosts = self.listen.ip().is_loopback() || !self.hosts.is_empty();
        let rules = [
            limits_hosts.then(|| none_of(hosts)),
            Some(none_of(allowed)),
            refuse_queries.then(|| header(":path", "contains", "?")),
        ];
        let policies = REFUSALS.iter().zip(rules).filter_map(|((name, ..), rule)| {
            Some(((*name).to_owned(), json!({"permissions": [rule?], "principals": [{"any": true}]})))
        });
        json!({
            "@type": "type.googleapis.com/envoy.extensions.filters.http.rbac.v3.RBACPerRoute",
            "rbac": {"rules": {"action": "DENY", "policies": policies.collect::<serde_json::Map<_, _>>()}},
        })
    }
}
