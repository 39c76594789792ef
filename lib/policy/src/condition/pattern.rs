//! A regular expression with a known worst-case cost for each byte that it searches.

use regex_lite::{Regex, RegexBuilder};
use serde::{Deserialize, Serialize};

use super::stop::{Departure, Stop};
use super::{Budget, path};

/// Bytes of compiled program.
const SIZES: [usize; 6] = [512, 1024, 2048, 4096, 8192, 16384];
/// A counted repetition such as `.{1,255}` needs these.
const LARGE_SIZES: [usize; 3] = [32 << 10, 64 << 10, 128 << 10];
/// Each group multiplies the matcher's working memory.
const MAX_GROUPS: usize = 16;
const MAX_KEPT: usize = 8;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Pattern {
    text: Box<str>,
    /// The smallest size that holds the program. Compiling and searching cost more as it grows.
    size: usize,
    /// If a search can be in only a small part of the program at any one time, the size of that part.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    active: Option<usize>,
}

impl Pattern {
    pub fn new(text: &str) -> Result<Self, String> {
        Self::within(text, &SIZES)
    }

    /// Like [`Self::new`], with a higher limit on the size. `as_costly` is a pattern that takes as much work
    /// as this one for each byte searched, and may be smaller.
    pub fn large(text: &str, as_costly: &str) -> Result<Self, String> {
        Self::new(text).or_else(|_| {
            let active = Self::new(as_costly).ok().map(|small| small.size);
            Self::within(text, &LARGE_SIZES).map(|pattern| Self { active, ..pattern })
        })
    }

    fn within(text: &str, sizes: &[usize]) -> Result<Self, String> {
        let mut failure = String::new();
        for &size in sizes {
            match compile(text, size) {
                Ok(regex) if regex.captures_len() > MAX_GROUPS + 1 => {
                    return Err(format!("it has more than {MAX_GROUPS} groups"));
                }
                Ok(_) => return Ok(Self { text: text.into(), size, active: None }),
                Err(error) => failure = error.to_string(),
            }
        }
        Err(failure)
    }

    pub(super) fn is_found_in(&self, text: &str, budget: &Budget) -> Result<bool, Stop> {
        let is_found = self.search(text, budget)?;
        // A pattern that starts at the beginning is like `startsWith`, and any other is like `contains`.
        let has_slash = self.text.contains('/') || self.text.contains(r"\\");
        let is_anchored = || self.text.replace("[^", "").contains('^') || self.text.contains(r"\A");
        if has_slash && (is_found || is_anchored()) {
            path::check(text, "/", budget)?;
        }
        Ok(is_found)
    }

    fn search(&self, text: &str, budget: &Budget) -> Result<bool, Stop> {
        budget.spend(text.len().saturating_add(2).saturating_mul(self.active.unwrap_or(self.size) / 64))?;
        if self.reads_differently(text, budget)? {
            return Err(budget.refuse(Departure::AmbiguousCharacter));
        }
        let mut kept = budget.patterns.borrow_mut();
        if !kept.iter().any(|(source, _)| *source == self.text) {
            budget.spend(self.size.max(self.text.len()))?;
            kept.truncate(MAX_KEPT - 1);
            kept.push_front((self.text.clone(), compile(&self.text, self.size).map_err(|_| Stop::Error)?));
        }
        let (_, regex) = kept.iter().find(|(source, _)| *source == self.text).ok_or(Stop::Error)?;
        Ok(regex.is_match(text))
    }

    /// Our matcher and RE2 disagree on three characters. Only ours takes a vertical tab for `\s`, and only RE2
    /// takes the Kelvin sign and the long s for `k` and `s` when it ignores case. Either answer could let
    /// through what some stored deny rule means to stop, so neither is given.
    fn reads_differently(&self, text: &str, budget: &Budget) -> Result<bool, Stop> {
        let has_tab = memchr::memchr(0x0b, text.as_bytes()).is_some();
        let has_letter = !text.is_ascii() && text.contains(['\u{212a}', '\u{17f}']);
        if !has_tab && !has_letter {
            return Ok(false);
        }
        budget.spend(4 * self.text.len())?;
        let sets_i =
            |group: &str| group.chars().take_while(|flag| "imsU".contains(*flag)).any(|flag| flag == 'i');
        // A class or an escape may stand for either letter.
        let may_name_them = self.text.contains(['k', 'K', 's', 'S', '[', '\\']);
        Ok(has_tab && (self.text.contains(r"\s") || self.text.contains(r"\S"))
            || has_letter && may_name_them && self.text.split("(?").skip(1).any(sets_i))
    }
}

fn compile(text: &str, size: usize) -> Result<Regex, regex_lite::Error> {
    RegexBuilder::new(text).size_limit(size).build()
}
