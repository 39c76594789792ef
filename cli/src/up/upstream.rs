//! The `--upstream` argument, and which server it is for.

use std::collections::BTreeSet;

use anyhow::bail;
pub use policy_sync::keys::is_loopback;
use toolgate_policy::ServerId;
use toolgate_resources::is_dns_name;
use url::{Position, Url};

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
    /// In this namespace, unless it names its own.
    pub fn or_in(self, namespace: Option<&str>) -> Self {
        Self { namespace: self.namespace.or(namespace.map(str::to_owned)), ..self }
    }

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
        let expected = "expected an http or https URL with no password, such as http://127.0.0.1:8000/mcp";
        Ok(Self { server, url: http_url(url).ok_or(expected)? })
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

    /// The URL without its query, which may hold a key.
    pub fn shown(&self) -> String {
        format!("{}{}", &self.url[..Position::AfterPath], if self.url.query().is_some() { "?…" } else { "" })
    }
}

/// An http or https URL with no user or password in it.
pub fn http_url(text: &str) -> Option<Url> {
    let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    url.filter(|url| url.username().is_empty() && url.password().is_none())
}
