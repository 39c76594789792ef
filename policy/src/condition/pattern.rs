//! A regular expression with a known worst-case cost for each byte that it searches.

use std::sync::OnceLock;

use regex_lite::{Regex, RegexBuilder};
use serde::{Deserialize, Serialize};

use super::Budget;
use super::value::Stop;

/// Bytes of compiled program.
const SIZES: [usize; 6] = [512, 1024, 2048, 4096, 8192, 16384];
/// Each group multiplies the matcher's working memory.
const MAX_GROUPS: usize = 16;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Pattern {
    text: Box<str>,
    /// The smallest of [`SIZES`] that holds the program. A search's cost grows with it.
    size: usize,
    #[serde(skip)]
    compiled: OnceLock<Option<Regex>>,
}

impl PartialEq for Pattern {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

impl Pattern {
    pub fn new(text: &str) -> Result<Self, String> {
        let mut failure = String::new();
        for size in SIZES {
            match compile(text, size) {
                Ok(regex) if regex.captures_len() > MAX_GROUPS + 1 => {
                    return Err(format!("it has more than {MAX_GROUPS} groups"));
                }
                Ok(_) => return Ok(Self { text: text.into(), size, compiled: OnceLock::new() }),
                Err(error) => failure = error.to_string(),
            }
        }
        Err(failure)
    }

    pub(super) fn is_found_in(&self, text: &str, budget: &Budget) -> Result<bool, Stop> {
        // Charged on every use, so that no answer depends on what an earlier request compiled.
        budget.spend(text.len().saturating_add(2).saturating_mul(self.size / 64))?;
        let regex = self.compiled.get_or_init(|| compile(&self.text, self.size).ok());
        regex.as_ref().map(|regex| regex.is_match(text)).ok_or(Stop::Error)
    }
}

fn compile(text: &str, size: usize) -> Result<Regex, regex_lite::Error> {
    RegexBuilder::new(text).size_limit(size).build()
}
