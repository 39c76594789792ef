//! The values that the flags of several commands take.

use anyhow::Context;
use http::{HeaderName, HeaderValue};
use toolgate_policy::ServerId;
use toolgate_resources::is_dns_name;
use toolgate_service::fetch;
use url::Url;

/// A name such as a namespace has.
pub fn label(text: &str) -> Result<String, &'static str> {
    let expected = "expected at most 63 lower-case letters, digits and dashes";
    if is_dns_name(text, 63) { Ok(text.to_owned()) } else { Err(expected) }
}

/// A name such as any other object has.
pub fn name(text: &str) -> Result<String, &'static str> {
    let expected = "expected lower-case letters, digits, dashes and dots";
    if is_dns_name(text, 253) { Ok(text.to_owned()) } else { Err(expected) }
}

/// The letters and digits of a text in lower case, with dashes between its words, as a name may have them.
pub fn slug(text: &str, longest: usize) -> String {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
    let mut slug = words.collect::<Vec<_>>().join("-").to_ascii_lowercase();
    slug.truncate(longest);
    slug.trim_end_matches('-').to_owned()
}

pub fn http_url(text: &str) -> Result<Url, &'static str> {
    fetch::http_url(text).ok_or("expected an http or https URL, such as http://127.0.0.1:15000")
}

/// Reads each `--header`. The error never quotes one, since it may hold a token.
pub fn headers<T: FromIterator<(HeaderName, HeaderValue)>>(given: &[String]) -> anyhow::Result<T> {
    let header = |text: &String| {
        let (name, value) = text.split_once(':')?;
        Some((HeaderName::try_from(name.trim()).ok()?, HeaderValue::try_from(value.trim()).ok()?))
    };
    given.iter().map(header).collect::<Option<T>>().context("a --header is not of the form `Name: value`")
}

/// `[NAMESPACE/]NAME`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ServerName {
    pub namespace: Option<String>,
    pub name: String,
}

impl std::str::FromStr for ServerName {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Ok(match text.split_once('/') {
            Some((namespace, rest)) => Self { namespace: Some(label(namespace)?), name: name(rest)? },
            None => Self { namespace: None, name: name(text)? },
        })
    }
}

impl std::fmt::Display for ServerName {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match &self.namespace {
            Some(namespace) => write!(f, "{namespace}/{}", self.name),
            None => f.write_str(&self.name),
        }
    }
}

impl ServerName {
    /// In this namespace, unless it names its own.
    pub fn or_in(self, namespace: Option<&str>) -> Self {
        Self { namespace: self.namespace.or(namespace.map(str::to_owned)), ..self }
    }

    pub fn matches(&self, id: &ServerId) -> bool {
        self.matches_parts(id.namespace(), id.name())
    }

    pub fn matches_parts(&self, namespace: &str, name: &str) -> bool {
        self.name == name && self.namespace.as_ref().is_none_or(|wanted| wanted == namespace)
    }
}

/// The servers that `--namespace` and a repeated `--server` leave in. With neither flag, that is all of them.
#[derive(Clone, Copy)]
pub struct Selection<'a> {
    pub namespace: Option<&'a str>,
    pub servers: &'a [ServerName],
}

impl Selection<'_> {
    pub fn includes(self, namespace: &str, name: &str) -> bool {
        self.namespace.is_none_or(|only| only == namespace)
            && (self.servers.is_empty() || self.servers.iter().any(|one| one.matches_parts(namespace, name)))
    }
}
