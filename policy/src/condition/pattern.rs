//! A regular expression with a known worst-case cost for each byte that it searches.

use regex_lite::{Regex, RegexBuilder};
use serde::{Deserialize, Serialize};

use super::Budget;
use super::stop::Stop;

/// Bytes of compiled program.
const SIZES: [usize; 6] = [512, 1024, 2048, 4096, 8192, 16384];
/// Each group multiplies the matcher's working memory.
const MAX_GROUPS: usize = 16;
const MAX_KEPT: usize = 8;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Pattern {
    text: Box<str>,
    /// The smallest of [`SIZES`] that holds the program. Compiling and searching cost more as it grows.
    size: usize,
}

impl Pattern {
    pub fn new(text: &str) -> Result<Self, String> {
        let mut failure = String::new();
        for size in SIZES {
            match compile(text, size) {
                Ok(regex) if regex.captures_len() > MAX_GROUPS + 1 => {
                    return Err(format!("it has more than {MAX_GROUPS} groups"));
                }
                Ok(_) => return Ok(Self { text: text.into(), size }),
                Err(error) => failure = error.to_string(),
            }
        }
        Err(failure)
    }

    pub(super) fn is_found_in(&self, text: &str, budget: &Budget) -> Result<bool, Stop> {
        budget.spend(text.len().saturating_add(2).saturating_mul(self.size / 64))?;
        let mut kept = budget.patterns.borrow_mut();
        if !kept.iter().any(|(source, _)| *source == self.text) {
            budget.spend(self.size.max(self.text.len()))?;
            kept.truncate(MAX_KEPT - 1);
            kept.push_front((self.text.clone(), compile(&self.text, self.size).map_err(|_| Stop::Error)?));
        }
        kept.iter()
            .find(|(source, _)| *source == self.text)
            .map(|(_, regex)| regex.is_match(text))
            .ok_or(Stop::Error)
    }
}

fn compile(text: &str, size: usize) -> Result<Regex, regex_lite::Error> {
    RegexBuilder::new(text).size_limit(size).build()
}
