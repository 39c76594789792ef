//! Splits a URL as Kubernetes' `url()` does, which follows Go's `net/url`. It normalizes nothing but the case
//! of the scheme.

use std::net::Ipv6Addr;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

/// What is escaped when a path has to be written anew.
const ESCAPED_IN_PATH: &AsciiSet = &{
    let mut set = NON_ALPHANUMERIC.union(AsciiSet::EMPTY);
    let mut kept = b"-_.~$&+,/:;=@".as_slice();
    while let [byte, rest @ ..] = kept {
        set = set.remove(*byte);
        kept = rest;
    }
    set
};

#[derive(Debug, Default)]
pub(super) struct Url {
    pub(super) scheme: String,
    /// With its port, and with escapes decoded, so it may not be UTF-8.
    pub(super) host: Vec<u8>,
    path: String,
    pub(super) query: String,
}

impl Url {
    /// Whether the text is an absolute URL or an absolute path. Here `#` has no special meaning.
    pub(super) fn is_valid(text: &str) -> bool {
        Self::split(text, true).is_some()
    }

    pub(super) fn parse(text: &str) -> Option<Self> {
        let (reference, fragment) = text.split_once('#').unwrap_or((text, ""));
        Self::split(reference, false).filter(|_| Self::is_valid(text) && escapes_are_whole(fragment))
    }

    /// In the target of a request, `//a/b` is a path. Elsewhere it names the host `a`.
    fn split(text: &str, is_request: bool) -> Option<Self> {
        if text.bytes().any(|byte| byte.is_ascii_control()) {
            return None;
        }
        let is_scheme = |name: &str| {
            name.starts_with(|c: char| c.is_ascii_alphabetic())
                && name.bytes().all(|byte| is_in(byte, b"+-."))
        };
        let (scheme, rest) = text.split_once(':').filter(|(name, _)| is_scheme(name)).unwrap_or(("", text));
        let (mut path, query) = rest.split_once('?').unwrap_or((rest, ""));
        let mut url =
            Self { scheme: scheme.to_ascii_lowercase(), query: query.to_owned(), ..Self::default() };
        if !path.starts_with('/') && text != "*" {
            // A URL such as `mailto:a@b` has neither a host nor a path.
            return (!scheme.is_empty()).then_some(url);
        }
        if let Some(after) = path.strip_prefix("//")
            && (!scheme.is_empty() || !is_request && !after.starts_with('/'))
        {
            let authority;
            (authority, path) = after.split_at_checked(after.find('/').unwrap_or(after.len()))?;
            let (user, host) = authority.rsplit_once('@').unwrap_or(("", authority));
            let user_is_valid = user.bytes().all(|byte| is_in(byte, b"-._:~!$&'()*+,;=%@"));
            if !user_is_valid || !escapes_are_whole(user) || !is_host(host, &url.scheme) {
                return None;
            }
            url.host = percent_decode_str(host).collect();
        }
        url.path = path.to_owned();
        escapes_are_whole(path).then_some(url)
    }

    pub(super) fn length(&self) -> usize {
        self.scheme.len() + self.host.len() + self.path.len() + self.query.len()
    }

    /// The path as it was written, unless that has a character that should have been escaped.
    pub(super) fn escaped_path(&self) -> String {
        if self.path.bytes().all(|byte| is_in(byte, b"-_.~$&+,/:;=@!'()*[]%")) {
            return self.path.clone();
        }
        percent_encode(&percent_decode_str(&self.path).collect::<Vec<_>>(), ESCAPED_IN_PATH).to_string()
    }

    /// The names and values in the query. As in Go, a pair with a semicolon or a broken escape is left out.
    pub(super) fn pairs(&self) -> impl Iterator<Item = [Vec<u8>; 2]> {
        let is_read = |pair: &&str| !pair.is_empty() && !pair.contains(';') && escapes_are_whole(pair);
        self.query.split('&').filter(is_read).map(|pair| {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            [name, value].map(|part| percent_decode_str(&part.replace('+', " ")).collect())
        })
    }
}

/// The name, without the brackets of an IPv6 address, and the port.
pub(super) fn split_host(host: &str) -> (&str, &str) {
    let (name, port) = host.rsplit_once(':').filter(|(_, port)| is_port(port)).unwrap_or((host, ""));
    (name.strip_prefix('[').and_then(|name| name.strip_suffix(']')).unwrap_or(name), port)
}

fn is_host(host: &str, scheme: &str) -> bool {
    let is_plain = |byte: u8| is_in(byte, b"-_.~!$&'()*+,;=:]<>\"");
    let is_name = |name: &str, may_escape: &dyn Fn(u8) -> bool| {
        name.bytes().all(|byte| !byte.is_ascii() || byte == b'%' || is_plain(byte))
            && escapes(name).all(|byte| byte.is_some_and(|byte| byte == b'%' || may_escape(byte)))
    };
    let Some(bracketed) = host.strip_prefix('[') else {
        // Other schemes may list several hosts, each with a port.
        let port =
            if matches!(scheme, "http" | "https") { host.split_once(':') } else { host.rsplit_once(':') };
        return port.is_none_or(|(_, port)| is_port(port)) && is_name(host, &|byte| !byte.is_ascii());
    };
    let Some((inside, port)) = bracketed.rsplit_once(']') else { return false };
    let (address, zone) = inside.split_once("%25").map_or((inside, None), |(a, zone)| (a, Some(zone)));
    let may_escape = |byte| matches!(byte, b' ' | b'[') || is_plain(byte);
    (port.is_empty() || port.strip_prefix(':').is_some_and(is_port))
        && address.parse::<Ipv6Addr>().is_ok()
        && zone.is_none_or(|zone| !zone.is_empty() && is_name(zone, &may_escape))
}

fn is_port(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit())
}

fn is_in(byte: u8, punctuation: &[u8]) -> bool {
    byte.is_ascii_alphanumeric() || punctuation.contains(&byte)
}

/// The byte that each `%` stands for, or `None` if two hexadecimal digits do not follow it.
fn escapes(text: &str) -> impl Iterator<Item = Option<u8>> {
    text.split('%').skip(1).map(|after| {
        let mut digits = after.chars().map(|digit| digit.to_digit(16));
        Some((digits.next()?? * 16 + digits.next()??) as u8)
    })
}

fn escapes_are_whole(text: &str) -> bool {
    escapes(text).all(|byte| byte.is_some())
}
