//! Matching resource URIs against patterns: exactly, or by a trailing `*`.
//!
//! A server may resolve a URI before it uses it. So a permit matches the text as sent, and a forbid
//! also matches what the text could resolve to.

use std::cell::OnceCell;
use std::net::Ipv4Addr;

use percent_encoding::percent_decode_str;

use crate::Item;

/// Layers of percent-encoding that are undone. A URI with more is taken to hide dot segments.
const MAX_ENCODINGS: usize = 3;

pub struct Target<'a> {
    text: &'a str,
    /// For a template, the text before its first variable.
    stem: Option<&'a str>,
    resolved: OnceCell<Resolved>,
}

struct Resolved {
    text: String,
    /// The scheme, including its colon.
    scheme: String,
    /// The length of the text without query, fragment or final slash.
    bare: usize,
    climbs: bool,
    /// The host has spellings that are not undone here: it is not ASCII, or is a number such as `0x7f.1`.
    odd_host: bool,
}

impl<'a> Target<'a> {
    pub fn new(item: Item<'a>) -> Self {
        let stem = match item {
            Item::Template(template) => template.split_once('{').map(|(stem, _)| stem),
            _ => None,
        };
        Self { text: item.name(), stem, resolved: OnceCell::new() }
    }

    /// Whether a permit's pattern covers this URI, or some expansion of this template.
    pub fn permitted_by(&self, pattern: &str) -> bool {
        let expands_into = |stem: &str| match pattern.strip_suffix('*') {
            Some(prefix) => prefix.starts_with(stem) && !self.resolved().climbs,
            None => expands_to(self.text, pattern),
        };
        self.text == pattern || self.lies_under(pattern) || self.stem.is_some_and(expands_into)
    }

    /// Whether a pattern that ends in `*` covers the text as it stands.
    pub fn lies_under(&self, pattern: &str) -> bool {
        pattern
            .strip_suffix('*')
            .is_some_and(|prefix| self.text.starts_with(prefix) && !self.resolved().climbs)
    }

    /// Whether a forbid's pattern covers anything that this URI could be read as. Ask for each of the
    /// pattern's [`spellings`].
    pub fn forbidden_by(&self, pattern: &str) -> bool {
        let Resolved { text, scheme, bare, climbs, odd_host } = self.resolved();
        let (literal, open) = pattern.strip_suffix('*').map_or((pattern, false), |prefix| (prefix, true));
        if (*climbs || *odd_host) && (literal.starts_with(scheme) || !literal.contains(':')) {
            return true;
        }
        if open {
            return self.text.starts_with(literal) || text.starts_with(literal);
        }
        text == literal || text.get(..*bare) == Some(literal.trim_end_matches('/'))
    }

    fn resolved(&self) -> &Resolved {
        self.resolved.get_or_init(|| resolve(self.text))
    }
}

/// A pattern as written and, where that differs, as resolved.
pub fn spellings(pattern: &str) -> impl Iterator<Item = Box<str>> + use<> {
    let resolved = Some(resolve(pattern).text).filter(|resolved| resolved != pattern);
    [pattern.into()].into_iter().chain(resolved.map(String::into_boxed_str))
}

/// Reads a URI as leniently as common parsers do: decoded, trimmed, without tabs or line breaks, with
/// `\` for `/`, runs of `/` as one, scheme and host in lower case, and no user or default port.
fn resolve(uri: &str) -> Resolved {
    let mut decoded = uri.to_owned();
    let mut settled = false;
    for _ in 0..=MAX_ENCODINGS {
        decoded.retain(|c| !matches!(c, '\t' | '\n' | '\r'));
        let next = percent_decode_str(&decoded).decode_utf8_lossy();
        settled = next == decoded;
        if settled {
            break;
        }
        decoded = next.into_owned();
    }
    let decoded = decoded.trim_matches(|c| c <= ' ').replace('\\', "/");
    let (scheme, rest) = decoded.split_at(decoded.find(':').map_or(0, |colon| colon + 1));
    let scheme = scheme.to_ascii_lowercase();
    let default_port = [("http:", 80), ("ws:", 80), ("https:", 443), ("wss:", 443), ("ftp:", 21)]
        .into_iter()
        .find(|(web, _)| *web == scheme)
        .map(|(_, port)| port);

    // Web schemes have a host after any number of slashes. Others have one after two.
    let from_host =
        if default_port.is_some() { Some(rest.trim_start_matches('/')) } else { rest.strip_prefix("//") };
    let (authority, path) =
        from_host.map_or(("", rest), |rest| rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len())));
    let host = plain_host(authority, default_port);
    let is_number = |label: &str| label.starts_with("0x") || label.bytes().all(|byte| byte.is_ascii_digit());
    let name = host.split(':').next().unwrap_or_default();
    let odd_number = name.rsplit('.').next().is_some_and(is_number) && name.parse::<Ipv4Addr>().is_err();
    // Undoing the encoding may have cut the authority short of its `@`.
    let odd_host = default_port.is_some()
        && (odd_number
            || !host.is_ascii()
            || uri.contains('%') && uri.contains('@') && !authority.contains('@'));

    let mut text = match &*scheme {
        "file:" if host == "localhost" => format!("file:/{path}"),
        _ if from_host.is_some() || scheme == "file:" => format!("{scheme}/{host}{path}"),
        _ => format!("{scheme}{path}"),
    };
    let mut previous = ' ';
    text.retain(|c| std::mem::replace(&mut previous, c) != '/' || c != '/');
    let bare = text.split(['?', '#']).next().unwrap_or_default().trim_end_matches('/').len();
    let climbs = !settled || rest.split(['/', '?', '#', ';']).any(|segment| matches!(segment, "." | ".."));
    Resolved { text, scheme, bare, climbs, odd_host }
}

fn plain_host(authority: &str, default_port: Option<u16>) -> String {
    // In other schemes the part before `@` may be what tells two resources apart.
    let host = authority
        .rsplit('@')
        .next()
        .filter(|_| default_port.is_some())
        .unwrap_or(authority)
        .to_ascii_lowercase();
    let (name, port) = host
        .rsplit_once(':')
        .filter(|(_, port)| port.bytes().all(|byte| byte.is_ascii_digit()))
        .unwrap_or((&host, ""));
    let name = name.strip_suffix('.').unwrap_or(name);
    match port.parse().ok().filter(|port| Some(*port) != default_port) {
        Some(port) => format!("{name}:{port}"),
        None => name.to_owned(),
    }
}

/// Whether the template's literal parts appear in `uri` in order, from its start to its end.
fn expands_to(template: &str, uri: &str) -> bool {
    let mut literals =
        template.split('{').map(|part| part.split_once('}').map_or(part, |(_, literal)| literal));
    let rest = literals.next().and_then(|first| uri.strip_prefix(first));
    let rest = rest.and_then(|rest| rest.strip_suffix(literals.next_back().unwrap_or_default()));
    rest.and_then(|rest| literals.try_fold(rest, |rest, literal| Some(rest.split_once(literal)?.1))).is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn uri(text: &str) -> Target<'_> {
        Target::new(Item::Resource(text))
    }

    impl Target<'_> {
        fn falls_to(&self, pattern: &str) -> bool {
            spellings(pattern).any(|spelling| self.forbidden_by(&spelling))
        }
    }

    #[test]
    fn a_permit_matches_exactly_or_by_prefix() {
        assert!(uri("file:///a/b").permitted_by("file:///a/b"));
        assert!(uri("file:///a/b..c/.d").permitted_by("file:///a/*"));
        assert!(uri("x:y").permitted_by("*"));
        assert!(!uri("file:///a/b").permitted_by("file:///a/"));
        assert!(!uri("FILE:///a/b").permitted_by("file:///a/*"));
    }

    #[test]
    fn dot_segments_never_match_a_wildcard_permit_and_match_every_forbid_of_their_scheme() {
        for tail in [
            "../s",
            "./s",
            "%2e%2E/s",
            ".%2e%2fs",
            "%252e%252e/s",
            "..\\s",
            ".\t./s",
            "..",
            "..?x",
            "..;/s",
            "%2525252e/s",
        ] {
            let text = format!("file:///public/{tail}");
            assert!(!uri(&text).permitted_by("file:///public/*"), "{text}");
            assert!(uri(&text).falls_to("file:///secret/*"), "{text}");
            assert!(uri(&text).falls_to("file:///s"), "{text}");
            assert!(!uri(&text).falls_to("db://secret/*"), "{text}");
        }
    }

    #[test]
    fn a_forbid_matches_other_spellings_of_the_same_resource() {
        for text in [
            "FILE:///secret/a",
            "file:///%73ecret/a",
            " file:///secret/a",
            "file:////secret//a",
            "file:/secret/a",
            "file://localhost/secret/a",
            "file:///secret/a#top",
            "file:///secret/a/",
        ] {
            assert!(uri(text).falls_to("file:///secret/*"), "{text}");
            assert!(uri(text).falls_to("file:///secret/a"), "{text}");
        }
        assert!(!uri("file:///secrets/a").falls_to("file:///secret/*"));
        assert!(!uri("file:///secret/ab").falls_to("file:///secret/a"));
    }

    #[test]
    fn a_forbid_matches_what_a_url_parser_would_make_of_a_web_address() {
        assert!(!uri("mail://me@example.test/1").falls_to("mail://hr@example.test/*"));
        assert!(uri("file:secret/a").falls_to("file:///secret/*"));
        for authority in [
            "//wiki.test:443",
            "//wiki.test:0443",
            "//wiki.test:",
            "wiki.test",
            "/WIKI.test",
            "///a:b@wiki.test.",
            "//a%2f@wiki.test",
            "//ｗiki.test",
            "//0x7f.1",
        ] {
            let text = format!("https:{authority}/hr/pay");
            assert!(
                uri(&text).falls_to("https://wiki.test/hr/*")
                    && uri(&text).falls_to("https://wiki.test:443/hr/pay"),
                "{text}"
            );
        }
        for text in [
            "https://wiki.test:8443/hr/pay",
            "http://wiki.test/hr/pay",
            "https://10.0.0.1/hr/pay",
            "https://wiki.test/it",
        ] {
            assert!(!uri(text).falls_to("https://wiki.test/hr/*"), "{text}");
        }
    }

    #[test]
    fn a_template_is_permitted_if_some_expansion_is_and_forbidden_if_all_are() {
        let template = Target::new(Item::Template("db://notes/{id}/text"));
        for pattern in ["db://*", "db://notes/7*", "db://notes/7/text", "db://notes/{id}/text"] {
            assert!(template.permitted_by(pattern), "{pattern}");
        }
        for pattern in ["db://hr/*", "db://notes/7/title"] {
            assert!(!template.permitted_by(pattern), "{pattern}");
        }
        assert!(template.falls_to("db://notes/*"));
        assert!(!template.falls_to("db://notes/7*"));
    }
}
