//! Who may read the policy, and how much of it.
//!
//! A token in the token file reads everything. From each such token, one for some namespaces can be derived:
//! `ns.NAMESPACES.` followed by the hexadecimal SHA-256 of `NAMESPACES:TOKEN`, where the names are separated by
//! commas. The chart gives those to proxies that run in a team's namespace, where the team can read them.

use std::path::PathBuf;

use axum::http::{HeaderMap, HeaderValue};
use subtle::ConstantTimeEq;
use toolgate_policy::Sha256;
use toolgate_policy::binding::MAX_NAMESPACES;
use toolgate_policy::sync::Scope;
use toolgate_resources::is_dns_name;

use crate::filters::TOKEN_HEADER;
use crate::secret_file::SecretFile;

/// Who may read the policy.
pub enum Access {
    /// Anyone who can connect, which on loopback is the pod.
    Open,
    Token(String),
    TokenFile(SecretFile),
}

/// What a request shows of its sender. It is a copy, because headers keep their connection's whole buffer in memory.
pub(crate) struct Presented {
    token: Vec<u8>,
    has_origin: bool,
}

impl Presented {
    pub(crate) fn by(headers: &HeaderMap) -> Self {
        let first = |name| headers.get(name).map(HeaderValue::as_bytes);
        let token = first(TOKEN_HEADER).or_else(|| first("authorization")?.strip_prefix(b"Bearer "));
        Self { token: token.unwrap_or_default().to_vec(), has_origin: headers.contains_key("origin") }
    }
}

/// How much of the policy a request may read.
#[derive(Debug, PartialEq)]
pub(crate) enum Reach<'a> {
    Everything,
    /// Their names, separated by commas.
    Namespaces(&'a str),
}

impl<'a> Reach<'a> {
    pub(crate) fn namespaces(&self) -> Option<&'a str> {
        if let Self::Namespaces(names) = self { Some(names) } else { None }
    }

    pub(crate) fn reads(&self, namespace: &str) -> bool {
        self.namespaces().is_none_or(|names| names.split(',').any(|name| name == namespace))
    }

    /// Whether a filter with this scope governs any namespace that the token reads.
    pub(crate) fn overlaps(&self, scope: &Scope) -> bool {
        match &scope.server {
            Some(server) => self.reads(server.namespace()),
            None => self.namespaces().is_none_or(|names| names.split(',').any(|name| scope.governs(name))),
        }
    }

    pub(crate) fn covers(&self, scope: &Scope) -> bool {
        match (&scope.server, &scope.namespaces) {
            (Some(server), _) => self.reads(server.namespace()),
            (None, Some(globs)) => globs.iter().all(|glob| self.reads(glob)),
            (None, None) => *self == Self::Everything,
        }
    }
}

impl Access {
    pub fn from_file(path: PathBuf) -> anyhow::Result<Self> {
        SecretFile::open(path, "--token-file", "token").map(Self::TokenFile)
    }

    /// `None` if the request may read nothing.
    pub(crate) fn reach<'a>(&self, presented: &'a Presented) -> Option<Reach<'a>> {
        match self.tokens() {
            // A web page can reach loopback too, and its POST has an origin.
            None => (!presented.has_origin).then_some(Reach::Everything),
            Some(tokens) => reach_of(&presented.token, &tokens),
        }
    }

    /// As [`Self::reach`], for the list of filters, which a [`token_for_listing`] may read too.
    pub(crate) fn reach_of_listing<'a>(&self, presented: &'a Presented) -> Option<Reach<'a>> {
        let tokens = self.tokens().unwrap_or_default();
        let is_given = |token| bool::from(token_for_listing(token).as_bytes().ct_eq(&presented.token));
        if tokens.split_ascii_whitespace().any(is_given) {
            Some(Reach::Everything)
        } else {
            self.reach(presented)
        }
    }

    /// The current tokens, one a line. `None` if no token is asked for.
    pub(crate) fn tokens(&self) -> Option<String> {
        match self {
            Self::Open => None,
            Self::Token(token) => Some(token.clone()),
            Self::TokenFile(file) => Some(file.text()),
        }
    }
}

fn reach_of<'a>(given: &'a [u8], tokens: &str) -> Option<Reach<'a>> {
    let is_given = |token: &str| bool::from(token.as_bytes().ct_eq(given));
    if tokens.split_ascii_whitespace().any(is_given) {
        return Some(Reach::Everything);
    }
    let (names, _) = std::str::from_utf8(given).ok()?.strip_prefix("ns.")?.split_once('.')?;
    let are_names =
        names.split(',').all(|name| is_dns_name(name, 63)) && names.split(',').count() <= MAX_NAMESPACES;
    let is_derived = tokens.split_ascii_whitespace().any(|token| is_given(&for_namespace(token, names)));
    (are_names && is_derived).then_some(Reach::Namespaces(names))
}

/// A token that lists the filters and reads no policy, for a way to policy-sync that is not encrypted.
pub fn token_for_listing(token: &str) -> String {
    // No namespace has a slash in its name, so this digest is never part of a namespace's token.
    format!("list.{}", derive(token, "/filters"))
}

fn for_namespace(token: &str, names: &str) -> String {
    format!("ns.{names}.{}", derive(token, names))
}

fn derive(token: &str, purpose: &str) -> String {
    Sha256::of(format!("{purpose}:{token}")).hex()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_for_listing_reads_no_policy() {
        let access = Access::Token("root".to_owned());
        let presented = |token: &str| Presented { token: token_for_listing(token).into(), has_origin: false };
        assert_eq!(access.reach_of_listing(&presented("root")), Some(Reach::Everything));
        assert_eq!(access.reach(&presented("root")), None);
        assert_eq!(access.reach_of_listing(&presented("other")), None);
    }

    #[test]
    fn a_namespaces_token_reads_that_namespace_alone() {
        let token = for_namespace("second", "team-a");
        let reach = reach_of(token.as_bytes(), "first\nsecond\n").unwrap();
        let covers = |scope: &str| reach.covers(&serde_json::from_str(scope).unwrap());
        assert!(covers(r#"{"server":"team-a/notes"}"#) && covers(r#"{"namespaces":["team-a"]}"#));
        for wider in [
            "{}",
            r#"{"server":"team-b/notes"}"#,
            r#"{"namespaces":["team-*"]}"#,
            r#"{"namespaces":["team-a","team-b"]}"#,
        ] {
            assert!(!covers(wider), "{wider}");
        }
        for forged in
            [token.replace("team-a", "team-b"), for_namespace("other", "team-a"), for_namespace("first", "*")]
        {
            assert_eq!(reach_of(forged.as_bytes(), "first\nsecond\n"), None, "{forged}");
        }
    }
}
