//! The `--upstream` argument.

use std::collections::BTreeSet;

use anyhow::bail;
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

impl Upstream {
    /// Whether its name, or its lack of one, fits this server.
    pub fn fits(&self, id: &ServerId) -> bool {
        self.server.as_ref().is_none_or(|server| server.matches(id))
    }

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
