//! Matching resource URIs against patterns: exactly, or by a trailing `*`.
//!
//! A server may resolve a URI before it uses it. So a permit matches the text as sent, and a forbid
//! also matches what the text could resolve to.

use std::cell::OnceCell;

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
    climbs: bool,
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
        let Resolved { text, climbs } = self.resolved();
        let (literal, open) = pattern.strip_suffix('*').map_or((pattern, false), |prefix| (prefix, true));
        if *climbs && scheme(literal).is_none_or(|wanted| Some(wanted) == scheme(text)) {
            return true;
        }
        if open {
            return self.text.starts_with(literal) || text.starts_with(literal);
        }
        let bare = text.split(['?', '#']).next().unwrap_or_default();
        text == literal || bare.trim_end_matches('/') == literal.trim_end_matches('/')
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

fn scheme(uri: &str) -> Option<&str> {
    uri.split_once(':').map(|(scheme, _)| scheme)
}

/// Reads a URI as leniently as common parsers do: decoded, trimmed, without tabs or line breaks, with
/// `\` for `/`, runs of `/` as one, and scheme and host in lower case.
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
    let host_end =
        rest.strip_prefix("//").map_or(0, |after| 2 + after.find(['/', '?', '#']).unwrap_or(after.len()));
    let (host, path) = rest.split_at(host_end);
    let host = if scheme.eq_ignore_ascii_case("file:") && host.eq_ignore_ascii_case("//localhost") {
        ""
    } else {
        host
    };
    let mut text = [scheme, host].concat().to_ascii_lowercase() + path;
    let mut previous = ' ';
    text.retain(|c| std::mem::replace(&mut previous, c) != '/' || c != '/');
    let climbs = !settled || rest.split(['/', '?', '#', ';']).any(|segment| matches!(segment, "." | ".."));
    Resolved { text, climbs }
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
