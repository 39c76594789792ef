//! The `--upstream` argument, and the Envoy cluster for it.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::{Context, bail};
use serde_json::{Value, json};
use toolgate_policy::ServerId;
use toolgate_resources::is_dns_name;
use url::{Host, Url};

const CA_BUNDLES: [&str; 3] =
    ["/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt", "/etc/ssl/cert.pem"];

/// `[NAMESPACE/]NAME`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ServerName {
    pub namespace: Option<String>,
    pub name: String,
}

impl std::str::FromStr for ServerName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (namespace, name) =
            text.split_once('/').map_or((None, text), |(space, name)| (Some(space), name));
        if !is_dns_name(name, 253) || namespace.is_some_and(|namespace| !is_dns_name(namespace, 63)) {
            return Err("expected a server's NAME or NAMESPACE/NAME before the =".to_owned());
        }
        Ok(Self { namespace: namespace.map(str::to_owned), name: name.to_owned() })
    }
}

impl std::fmt::Display for ServerName {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.namespace.iter().try_for_each(|namespace| write!(f, "{namespace}/"))?;
        f.write_str(&self.name)
    }
}

impl ServerName {
    pub fn matches(&self, id: &ServerId) -> bool {
        self.name == id.name() && self.namespace.as_ref().is_none_or(|namespace| namespace == id.namespace())
    }
}

#[derive(Clone, Debug)]
pub struct Upstream {
    /// Absent for the one that serves all the rest.
    pub server: Option<ServerName>,
    pub url: Url,
}

impl std::str::FromStr for Upstream {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (server, url) = match text.split_once('=') {
            Some((server, url)) if !server.contains("://") => (Some(server.parse()?), url),
            _ => (None, text),
        };
        match Url::parse(url).ok().filter(|url| matches!(url.scheme(), "http" | "https")) {
            Some(url) if url.query().is_some() || !url.username().is_empty() || url.password().is_some() => {
                Err("the URL may have a path, but no query or credentials".to_owned())
            }
            Some(url) => Ok(Self { server, url }),
            None => Err("expected an http or https URL, such as http://127.0.0.1:8000/mcp".to_owned()),
        }
    }
}

pub fn check_distinct(upstreams: &[Upstream]) -> anyhow::Result<()> {
    let mut seen = BTreeSet::new();
    match upstreams.iter().find(|upstream| !seen.insert(&upstream.server)).map(|upstream| &upstream.server) {
        Some(Some(server)) => bail!("--upstream names {server} twice"),
        Some(None) => bail!("only one --upstream may be without NAME="),
        None => Ok(()),
    }
}

/// The upstream of a server, or else why it has none. `all` are the policy's servers.
pub fn choose<'a>(
    upstreams: &'a [Upstream],
    id: &ServerId,
    all: &[&ServerId],
) -> Result<&'a Upstream, String> {
    let fitting = upstreams.iter().filter(|one| one.server.as_ref().is_none_or(|server| server.matches(id)));
    // A name with a namespace sorts after one without, and that after no name.
    let upstream =
        fitting.max_by_key(|one| &one.server).ok_or_else(|| format!("give --upstream {id}=URL"))?;
    match &upstream.server {
        // Otherwise one namespace's grants would open another namespace's server.
        Some(name) if all.iter().any(|other| *other != id && name.matches(other)) => {
            Err(format!("several namespaces have a server `{name}`, so give --upstream {id}=URL"))
        }
        _ => Ok(upstream),
    }
}

impl Upstream {
    /// No platform writes a name of this form, so it never picks a server by itself.
    pub fn cluster_name(&self) -> String {
        self.server.as_ref().map_or("upstream".to_owned(), |server| {
            format!("upstream_{}", server.to_string().replace('.', "_"))
        })
    }

    pub fn cluster(&self) -> anyhow::Result<Value> {
        let host = self.url.host_str().unwrap_or_default().trim_matches(['[', ']']);
        let is_name = self.url.domain().is_some();
        let address =
            json!({"socket_address": {"address": host, "port_value": self.url.port_or_known_default()}});
        let tls = (self.url.scheme() == "https").then(|| tls(host, is_name)).transpose()?;
        Ok(json!({
            "name": self.cluster_name(),
            "type": if is_name { "LOGICAL_DNS" } else { "STATIC" },
            "dns_lookup_family": "ALL",
            "connect_timeout": "5s",
            "load_assignment": {"cluster_name": self.cluster_name(), "endpoints": [{"lb_endpoints": [{"endpoint": {"address": address}}]}]},
            "transport_socket": tls,
        }))
    }
}

pub fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        host => host == Some(Host::Domain("localhost")),
    }
}

fn tls(host: &str, is_name: bool) -> anyhow::Result<Value> {
    let bundle = std::env::var("SSL_CERT_FILE")
        .ok()
        .or(CA_BUNDLES.into_iter().find(|path| Path::new(path).exists()).map(str::to_owned));
    let bundle = bundle.context("an https upstream needs a CA bundle; name one in SSL_CERT_FILE")?;
    Ok(json!({
        "name": "envoy.transport_sockets.tls",
        "typed_config": {
            "@type": "type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.UpstreamTlsContext",
            "sni": is_name.then_some(host),
            "common_tls_context": {
                "tls_params": {"tls_maximum_protocol_version": "TLSv1_3"},
                "validation_context": {
                    "trusted_ca": {"filename": bundle},
                    "match_typed_subject_alt_names": [{"san_type": if is_name { "DNS" } else { "IP_ADDRESS" }, "matcher": {"exact": host}}],
                },
            },
        },
    }))
}
