//! Matching resource URIs against patterns.
//!
//! A server may resolve a URI before it uses it. So a permit matches the text as sent, exactly or up to a
//! trailing `*`. A forbid also matches what the text could resolve to, and may have a `*` or a template's
//! variable anywhere.

mod resolve;
mod text;

use std::cell::OnceCell;

use resolve::Resolved;
pub(crate) use text::decode;

use crate::Item;
use crate::glob::glob_matches;

/// The most bytes of a URI that are resolved, before and after its Unicode is normalized. A URI can have hundreds of
/// readings, and a reply can have a URI of any length.
const MAX_RESOLVED: usize = 32 << 10;

pub struct Target<'a> {
    text: &'a str,
    /// For a template, the text before its first variable.
    stem: Option<&'a str>,
    /// `None` if the URI is too long. It could then be read as anything.
    resolved: OnceCell<Option<Resolved>>,
    readings: OnceCell<Vec<String>>,
}

impl<'a> Target<'a> {
    pub fn new(item: Item<'a>) -> Self {
        let stem = match item {
            Item::Template(template) => template.split_once('{').map(|(stem, _)| stem),
            _ => None,
        };
        Self { text: item.name(), stem, resolved: OnceCell::new(), readings: OnceCell::new() }
    }

    /// Whether a permit's pattern covers this URI, or some expansion of this template.
    pub fn permitted_by(&self, pattern: &str) -> bool {
        let expands_into = |stem: &str| match pattern.strip_suffix('*') {
            Some(prefix) => prefix.starts_with(stem) && self.stays_in_place(),
            None => expands_to(self.text, pattern),
        };
        self.text == pattern || self.lies_under(pattern) || self.stem.is_some_and(expands_into)
    }

    /// Whether a pattern that ends in `*` covers the text as it stands.
    pub(crate) fn lies_under(&self, pattern: &str) -> bool {
        pattern.strip_suffix('*').is_some_and(|prefix| self.text.starts_with(prefix) && self.stays_in_place())
    }

    /// Whether a forbid's pattern covers anything that this URI could be read as. Ask for each of the
    /// pattern's [`spellings`].
    pub fn forbidden_by(&self, pattern: &str) -> bool {
        let Some(resolved) = self.resolved() else { return true };
        let has_same_scheme =
            pattern.starts_with(&resolved.scheme) || pattern.starts_with('*') || !pattern.contains(':');
        if has_same_scheme && self.could_be_anything(resolved) {
            return true;
        }
        self.readings_of(resolved)
            .iter()
            .any(|reading| glob_matches(pattern, reading) || has_the_parameters_of(pattern, reading))
    }

    /// A forbid's pattern covers the URI only if one of these starts with its [`start_of_a_forbid`]. `None` if any
    /// pattern may cover it.
    pub(crate) fn readings(&self) -> Option<&[String]> {
        let resolved = self.resolved().filter(|resolved| !self.could_be_anything(resolved))?;
        Some(self.readings_of(resolved))
    }

    pub(crate) fn is_template(&self) -> bool {
        self.stem.is_some()
    }

    /// The work of holding one short pattern against the readings that have been made, in comparisons of short texts.
    pub(crate) fn comparisons(&self) -> usize {
        let readings = self.readings.get().into_iter().flatten();
        readings.map(|reading| 1 + reading.len() / 64).sum::<usize>().max(1 + self.text.len() / 64)
    }

    /// The work that has gone into resolving the URI, in the same unit.
    pub(crate) fn work_so_far(&self) -> usize {
        if self.resolved.get().is_none() {
            return 0;
        }
        let normalizing = if self.text.is_ascii() { 0 } else { 4 * self.text.len().min(MAX_RESOLVED) };
        normalizing + 16 * self.comparisons()
    }

    fn readings_of(&self, resolved: &Resolved) -> &[String] {
        self.readings.get_or_init(|| resolve::readings(self.text, resolved))
    }

    /// Whether the URI could be read as any other of its scheme.
    fn could_be_anything(&self, resolved: &Resolved) -> bool {
        resolved.climbs || resolved.has_odd_host(self.text)
    }

    fn stays_in_place(&self) -> bool {
        self.resolved().is_some_and(|resolved| !resolved.climbs)
    }

    fn resolved(&self) -> Option<&Resolved> {
        let resolve = || {
            let resolved = (self.text.len() <= MAX_RESOLVED).then(|| Resolved::of(self.text));
            resolved.filter(|resolved| resolved.length <= MAX_RESOLVED)
        };
        self.resolved.get_or_init(resolve).as_ref()
    }
}

/// The text with which a reading must start for this spelling of a forbid's pattern to cover it.
pub(crate) fn start_of_a_forbid(spelling: &str) -> &str {
    let start = spelling.split(['*', '?']).next().unwrap_or_default();
    if spelling.contains('?') { start.trim_end_matches('/') } else { start }
}

/// Whether a reading has each parameter of a pattern's query, in any order and among any others.
fn has_the_parameters_of(pattern: &str, reading: &str) -> bool {
    let Some((path, given)) = reading.split_once('?') else { return false };
    let Some((wanted_path, wanted)) = pattern.split_once('?') else { return false };
    glob_matches(wanted_path.trim_end_matches('/'), path.trim_end_matches('/'))
        && wanted.split('&').all(|wanted| given.split('&').any(|given| glob_matches(wanted, given)))
}

/// A forbid's pattern as written, and in each form that a reading of a URI can have.
pub fn spellings(pattern: &str) -> impl Iterator<Item = Box<str>> + use<> {
    let glob = without_variables(pattern);
    let mut all = Resolved::of(&glob).pattern_forms();
    all.extend([pattern.to_owned(), glob]);
    all.sort_unstable();
    all.dedup();
    all.into_iter().map(String::into_boxed_str)
}

/// Whether the text has a variable of an RFC 6570 template, such as `{id}`.
pub fn is_template(text: &str) -> bool {
    text.split_once('{').is_some_and(|(_, rest)| rest.contains('}'))
}

/// Turns a template into a pattern that covers all its expansions. Even a plain `{id}` becomes `*`, because
/// its value may hold an encoded slash, and a server may decode that.
fn without_variables(template: &str) -> String {
    let mut glob = String::new();
    let mut rest = template;
    while let Some((before, (variable, after))) =
        rest.split_once('{').and_then(|(before, rest)| Some((before, rest.split_once('}')?)))
    {
        glob.push_str(before);
        match variable.chars().next() {
            // A pattern with no query or fragment covers every query and fragment.
            Some('?' | '#') if !glob.contains('?') => return glob,
            Some('/') if after.is_empty() || after.starts_with("{?") => glob.push_str("/*"),
            _ => glob.push('*'),
        }
        rest = after;
    }
    glob + rest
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
            let mut covering = spellings(pattern).filter(|spelling| self.forbidden_by(spelling)).peekable();
            let falls = covering.peek().is_some();
            for spelling in covering {
                let starts_so = |reading: &String| reading.starts_with(start_of_a_forbid(&spelling));
                let is_found = self.readings().is_none_or(|readings| readings.iter().any(starts_so));
                assert!(is_found, "an index would not find {spelling} for {}", self.text);
            }
            falls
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
            "%c0%ae%u002E/s",
            "．．／s",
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
        assert!(uri("http://wiki.test/hr/pay").falls_to("https://wiki.test/hr/*"));
        for text in [
            "https://wiki.test:8443/hr/pay",
            "ftp://wiki.test/hr/pay",
            "https://10.0.0.1/hr/pay",
            "https://wiki.test/it",
        ] {
            assert!(!uri(text).falls_to("https://wiki.test/hr/*"), "{text}");
        }
    }

    #[test]
    fn a_forbid_covers_its_folder_its_expansions_and_other_names_of_its_host() {
        for (pattern, covered, others) in [
            ("file:///hr/*", "file:///hr file:///hr?x file:///%68r#x file:/hr", "file:///hrx file:///"),
            ("db://hr/{id}", "db://hr/7 db://HR/7 db://hr/a%2Fb db://hr/{id}", "db://hrx/7 db://it/hr/7"),
            ("db://{table}/pay", "db://hr/pay db://hr/pay/ db://hr/pay?x", "db://hr/payday"),
            ("db://hr/{a}-{b}.txt", "db://hr/1-2.txt", "db://hr/1.txt"),
            ("db://hr{/id}{?q}", "db://hr db://hr/7 db://hr/7?q=1", "db://hrx"),
            ("db://hr/pay{?q,r}", "db://hr/pay db://hr/pay?r=1", "db://hr/payday"),
            ("db://hr/pay?a=1{&b}", "db://hr/pay?a=1 db://hr/pay?a=1&b=2", "db://hr/pay?a=2"),
            ("db://hr/pay?a=1", "db://hr/pay?a=1#x", "db://hr/pay"),
            ("db://hr?a=1&b=2", "db://hr?b=2&a=1 db://hr/?c=3&a=1&b=2#x", "db://hr?a=1 db://hr?a=1&b=22"),
            (
                "file:///hr/*",
                "file:///HR/pay file:///ｈr/pay file:///h\u{200c}r file:///hr./pay",
                "file:///hŕ/pay",
            ),
            ("file:///HR/Pay", "file:///hr/pay file:///hr/pay. file:///%48%52/pay", "file:///hr/pays"),
            (
                "x:/caf\u{e9}",
                "x:/cafe\u{301} x:/CAF\u{c9} x:/cafe%CC%81 x:/caf%C3%89",
                "x:/cafe x:/caf\u{e8}",
            ),
            ("x:/cafe\u{301}/*", "x:/caf\u{e9}/menu", "x:/cafe/menu"),
            ("x:/straße/οδός", "x:/STRASSE/ΟΔΌΣ x:/STRAẞE/οδόσ x:/ſtrasse/οδός", "x:/strase/οδός"),
            ("file://{+path}", "file:///etc/x file://host/x file:/x", "db://x"),
            ("file:///*/secret", "file:///a/secret file:///a/b/secret", "file:///a/secrets"),
            ("https://{name}.example.test/x", "https://u@A.example.test:443/x", "https://example.test/x"),
            (
                "file:///hr/*",
                "file://127.0.0.1/hr/pay file://[::1]/hr/pay file://host/hr/pay file://u@host:1/hr",
                "file://host/it/hr/pay",
            ),
            ("file://localhost/hr/*", "file:///hr/pay file://host/hr/pay", "file:///it"),
            ("notes:///hr/*", "notes://host/hr/pay", "notes://host/it"),
            ("file://hr/*", "file://hr/pay file:///hr/pay", "file:///it/pay file://it/hr/pay"),
            (
                "postgres://db/*",
                "postgres://x@db/t postgres://x:y@DB.:5432/t postgres://x@y@db/t postgres://a%2f@db/t \
                 postgres://a#@db/t postgres://a\\@db/t postgres://@db",
                "postgres://db@other/t postgres://db2/t postgres://other/db/t postgres://other/x@db/t",
            ),
            ("postgres://db:5432/*", "postgres://db/t postgres://x@db:05432/t", "postgres://db:6000/t"),
            (
                "mail://hr@host/*",
                "mail://hr:secret@host/1 mail://hr@host:25/1",
                "mail://it@host/1 mail://host/1",
            ),
            (
                "redis://localhost/*",
                "redis://127.0.0.2/0 redis://[0::1]:1/0 redis://0x7f.1/0 redis://2130706433/0 redis://0/0",
                "redis://10.0.0.1/0",
            ),
            ("redis://10.0.0.1/*", "redis://012.1/0 redis://[::ffff:10.0.0.1]/0", "redis://10.0.0.2/0"),
            ("http://127.0.0.1:81/a", "http://localhost:81/a http://[::1]:81/a", "http://localhost/a"),
            ("notes://", "notes:// notes:///", "notes://today notes://today/ notes://today?x"),
            ("users://0/*", "users://0/name", "users://1/name users://00x/name"),
        ] {
            for text in covered.split_whitespace() {
                assert!(uri(text).falls_to(pattern), "{pattern} must cover {text}");
            }
            for text in others.split_whitespace() {
                assert!(!uri(text).falls_to(pattern), "{pattern} must not cover {text}");
            }
        }
    }

    #[test]
    fn a_template_in_a_permit_is_only_text() {
        assert!(!uri("db://hr/7").permitted_by("db://hr/{id}"));
        assert!(!uri("file:///hr").permitted_by("file:///hr/*"));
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
