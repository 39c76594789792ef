//! A strict RFC 8259 reader that borrows from its input.
//!
//! serde_json cannot give what the filter needs from one pass: the span of each value, a depth limit on
//! values that are skipped, and a check for keys that another parser would take for the same.

mod scan;

use std::borrow::Cow;

use scan::Scanner;
pub use scan::plain_run;

pub const MAX_DEPTH: usize = 128;
/// The limit on keys that are not ASCII and must be checked for duplicates. Folding their case is far slower.
const MAX_FOLDED_BYTES: usize = 256 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the JSON is malformed at byte {0}")]
    Syntax(usize),
    #[error("there is trailing data at byte {0}")]
    Trailing(usize),
    #[error("the JSON is nested deeper than the limit of {MAX_DEPTH}")]
    Depth,
    #[error("an object has a duplicate key, or keys that differ only by case")]
    DuplicateKey,
    #[error("keys that are not ASCII add up to more than the limit of {MAX_FOLDED_BYTES} bytes")]
    Folding,
}

pub struct Reader<'a> {
    text: &'a str,
    at: usize,
    depth: usize,
    /// Hashes of the folded keys of the objects that are open.
    keys: Vec<u64>,
    folded_bytes: usize,
    parts: usize,
}

#[derive(Clone, Copy)]
pub struct Mark {
    at: usize,
    depth: usize,
    keys: usize,
}

impl<'a> Reader<'a> {
    pub fn new(text: &'a str) -> Self {
        Self { text, at: 0, depth: 0, keys: Vec::new(), folded_bytes: 0, parts: 0 }
    }

    /// The first byte of the next value.
    #[inline]
    pub fn peek(&mut self) -> Option<u8> {
        while let Some(b' ' | b'\t' | b'\n' | b'\r') = self.byte() {
            self.at += 1;
        }
        self.byte()
    }

    pub fn offset(&self) -> usize {
        self.at
    }

    /// How many values, keys and escapes have been skipped. The time that reading takes grows with them.
    pub(crate) fn parts(&self) -> usize {
        self.parts
    }

    pub fn mark(&self) -> Mark {
        Mark { at: self.at, depth: self.depth, keys: self.keys.len() }
    }

    /// Goes back to a mark in an object or array that is still open.
    pub fn rewind(&mut self, mark: Mark) {
        self.at = mark.at;
        self.depth = mark.depth;
        self.keys.truncate(mark.keys);
    }

    pub fn end(&mut self) -> Result<(), Error> {
        self.peek().map_or(Ok(()), |_| Err(Error::Trailing(self.at)))
    }

    /// Checks the next value and returns its text.
    pub fn skip(&mut self) -> Result<&'a str, Error> {
        self.peek();
        let start = self.at;
        self.skip_value()?;
        Ok(self.since(start))
    }

    /// Checks the next value, and fails if any object in it has keys that another parser could confuse.
    pub fn skip_unambiguous(&mut self) -> Result<(), Error> {
        self.skip_unambiguous_while(&|_| Ok(()))
    }

    /// The same, but `visit` is called before each value, with its key if it has one, and can stop the reading.
    pub(crate) fn skip_unambiguous_while<E: From<Error>>(
        &mut self,
        visit: &impl Fn(Option<&str>) -> Result<(), E>,
    ) -> Result<(), E> {
        let inner = |reader: &mut Self, key: Option<&str>| {
            visit(key).and_then(|()| reader.skip_unambiguous_while(visit))
        };
        match self.peek() {
            Some(b'{') => self.unambiguous_object(|reader, key| inner(reader, Some(&key))),
            Some(b'[') => self.array(|reader| inner(reader, None)),
            _ => Ok(self.skip_value()?),
        }
    }

    /// Checks the next value, and fails if any object in it has the same key twice. Keys may differ by case.
    pub fn skip_without_repeated_keys(&mut self) -> Result<(), Error> {
        match self.peek() {
            Some(b'{') => {
                let mut keys = std::collections::BTreeSet::new();
                self.object(|reader, key| {
                    if keys.insert(key) {
                        reader.skip_without_repeated_keys()
                    } else {
                        Err(Error::DuplicateKey)
                    }
                })
            }
            Some(b'[') => self.array(Self::skip_without_repeated_keys),
            _ => self.skip_value(),
        }
    }

    /// The text from an earlier [`Self::offset`] up to here.
    pub fn since(&self, start: usize) -> &'a str {
        self.text.get(start..self.at).unwrap_or_default()
    }

    /// The next value, which must be a string of whole Unicode characters.
    #[inline]
    pub fn string(&mut self) -> Result<Cow<'a, str>, Error> {
        self.peek();
        let start = self.at;
        if self.skip_string()? {
            return unescape(self.since(start)).map(Cow::Owned).ok_or(Error::Syntax(start));
        }
        Ok(Cow::Borrowed(self.text.get(start + 1..self.at - 1).unwrap_or_default()))
    }

    /// Calls `element` for each element, which it must read.
    pub fn array<E: From<Error>>(
        &mut self,
        element: impl FnMut(&mut Self) -> Result<(), E>,
    ) -> Result<(), E> {
        self.sequence(b'[', b']', element)
    }

    /// Calls `member` with each key, and it must read the value.
    pub fn object<E: From<Error>>(
        &mut self,
        mut member: impl FnMut(&mut Self, Cow<'a, str>) -> Result<(), E>,
    ) -> Result<(), E> {
        self.sequence(b'{', b'}', |reader| {
            let key = reader.string()?;
            reader.expect(b':')?;
            member(reader, key)
        })
    }

    /// As [`Self::object`], and fails if two keys fold to the same.
    pub fn unambiguous_object<E: From<Error>>(
        &mut self,
        mut member: impl FnMut(&mut Self, Cow<'a, str>) -> Result<(), E>,
    ) -> Result<(), E> {
        let outer = self.keys.len();
        if outer == 0 {
            self.keys.reserve(16);
        }
        self.object(|reader, key| {
            reader.folded_bytes += if key.is_ascii() { 0 } else { key.len() };
            if reader.folded_bytes > MAX_FOLDED_BYTES {
                return Err(Error::Folding.into());
            }
            reader.keys.push(folded_hash(&key));
            member(reader, key)
        })?;
        let own = self.keys.get_mut(outer..).unwrap_or_default();
        own.sort_unstable();
        let repeated = own.windows(2).any(|pair| pair.first() == pair.last());
        self.keys.truncate(outer);
        if repeated { Err(Error::DuplicateKey.into()) } else { Ok(()) }
    }

    fn sequence<E: From<Error>>(
        &mut self,
        open: u8,
        close: u8,
        mut each: impl FnMut(&mut Self) -> Result<(), E>,
    ) -> Result<(), E> {
        self.expect(open)?;
        self.depth += 1;
        if self.depth > MAX_DEPTH {
            return Err(Error::Depth.into());
        }
        if self.peek() != Some(close) {
            each(self)?;
            while self.peek() == Some(b',') {
                self.at += 1;
                each(self)?;
            }
        }
        self.depth -= 1;
        Ok(self.expect(close)?)
    }

    fn skip_value(&mut self) -> Result<(), Error> {
        let depth = self.depth;
        self.scan(|scanner| scanner.value(depth))
    }

    /// Returns whether the string has an escape.
    #[inline]
    fn skip_string(&mut self) -> Result<bool, Error> {
        self.scan(|scanner| scanner.string())
    }

    #[inline(always)]
    fn scan<T>(&mut self, pass: impl FnOnce(&mut Scanner<'_>) -> T) -> T {
        let mut scanner = Scanner { bytes: self.text.as_bytes(), at: self.at, parts: self.parts };
        let outcome = pass(&mut scanner);
        self.at = scanner.at;
        self.parts = scanner.parts;
        outcome
    }

    #[inline]
    fn expect(&mut self, byte: u8) -> Result<(), Error> {
        if self.peek() != Some(byte) {
            return Err(Error::Syntax(self.at));
        }
        self.at += 1;
        Ok(())
    }

    #[inline]
    fn byte(&self) -> Option<u8> {
        self.text.as_bytes().get(self.at).copied()
    }
}

#[cold]
fn unescape(json: &str) -> Option<String> {
    serde_json::from_str(json).ok()
}

/// Whether a parser that ignores case could take one key for the other.
pub fn folds_equal(a: &str, b: &str) -> bool {
    if a.is_ascii() && b.is_ascii() { a.eq_ignore_ascii_case(b) } else { fold(a).eq(fold(b)) }
}

/// Going through upper case joins `ſ` with `s` and `ı` with `i`. Java also joins `İ` with `i`.
fn fold(key: &str) -> impl Iterator<Item = char> {
    let chars = key.chars().map(|c| if c == 'İ' { 'i' } else { c });
    chars.flat_map(char::to_lowercase).flat_map(char::to_uppercase).flat_map(char::to_lowercase)
}

/// A collision makes two keys look like duplicates, which refuses only the message that holds them.
fn folded_hash(key: &str) -> u64 {
    if key.is_ascii() {
        fnv(key.bytes().map(|byte| byte.to_ascii_lowercase()))
    } else {
        fnv(fold(key).collect::<String>().bytes())
    }
}

/// FNV-1a, 64 bits.
pub(crate) fn fnv(bytes: impl Iterator<Item = u8>) -> u64 {
    bytes.fold(0xcbf2_9ce4_8422_2325, |hash, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3))
}

#[cfg(test)]
mod tests {
    use wasm_bindgen_test::wasm_bindgen_test;

    use super::*;

    fn read(text: &str) -> Result<(), Error> {
        let mut reader = Reader::new(text);
        reader.skip_unambiguous()?;
        reader.end()
    }

    #[wasm_bindgen_test(unsupported = test)]
    fn every_byte_is_classed_rightly_at_every_position() {
        for byte in 0..=u8::MAX {
            for at in 0..40 {
                let mut bytes = [b'a'; 40];
                bytes[at] = byte;
                assert_eq!(plain_run(&bytes), if matches!(byte, b'"' | b'\\' | ..0x20) { at } else { 40 });
            }
        }
    }

    #[wasm_bindgen_test(unsupported = test)]
    fn only_standard_json_is_read() {
        for good in [r#" {"a":[1,-0.5e+3,true,null,"\u00e9\n\ud800"],"b":{"a":{}}} "#, "0", "[]"] {
            assert_eq!(read(good), Ok(()), "{good}");
        }
        for bad in [
            "",
            "01",
            "1.",
            "-",
            "+1",
            "[1,]",
            r#"{"a":1,}"#,
            "{a:1}",
            "\"\t\"",
            r#""\x41""#,
            r#""\u12""#,
            "nul",
            "NaN",
            "[] []",
            "\u{feff}1",
        ] {
            assert!(read(bad).is_err(), "{bad}");
        }
    }

    #[wasm_bindgen_test(unsupported = test)]
    fn nesting_stops_at_the_limit() {
        let nested = |depth| "[".repeat(depth) + &"]".repeat(depth);
        assert_eq!(read(&nested(MAX_DEPTH)), Ok(()));
        assert_eq!(read(&nested(MAX_DEPTH + 1)), Err(Error::Depth));
        assert_eq!(Reader::new(&nested(MAX_DEPTH + 1)).skip(), Err(Error::Depth));
    }

    #[wasm_bindgen_test(unsupported = test)]
    fn folding_stops_at_the_limit() {
        let with_key = |bytes: usize| read(&format!(r#"{{"{}":1}}"#, "é".repeat(bytes / 2)));
        assert_eq!(
            [with_key(MAX_FOLDED_BYTES), with_key(MAX_FOLDED_BYTES + 2)],
            [Ok(()), Err(Error::Folding)]
        );
    }

    #[wasm_bindgen_test(unsupported = test)]
    fn keys_that_fold_together_are_duplicates() {
        for (a, b) in [
            ("name", "Name"),
            ("name", r"n\u0061me"),
            ("params", "paramſ"),
            ("k", "\u{212a}"),
            ("id", "ıd"),
            ("id", "İd"),
        ] {
            assert_eq!(read(&format!(r#"[{{"{a}":1,"x":{{}},"{b}":2}}]"#)), Err(Error::DuplicateKey), "{b}");
        }
    }
}
