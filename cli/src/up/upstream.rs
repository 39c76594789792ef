//! The `--upstream` argument.

use std::collections::BTreeSet;

use anyhow::bail;
use toolgate_policy::ServerId;
use toolgate_service::fetch;
use url::{Position, Url};

use crate::flags::ServerName;

#[derive(Clone)]
pub struct Upstream {
    /// Absent for the one that serves all the rest.
    pub server: Option<ServerName>,
    pub url: Url,
}

impl std::str::FromStr for Upstream {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (server, url) = match text.split_once('=') {
            Some((server, url)) if !server.contains("://") => {
                let expected = "expected a server's NAME or NAMESPACE/NAME before the =";
                (Some(server.parse().or(Err(expected))?), url)
            }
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
    fetch::http_url(text).filter(|url| url.username().is_empty() && url.password().is_none())
}
