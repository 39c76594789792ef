//! Paging and search, which every list has.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

const DEFAULT_LIMIT: usize = 50;
const MAX_LIMIT: usize = 500;

#[derive(Clone, Default, Deserialize, JsonSchema)]
pub struct Paging {
    /// Keeps the items that have all these words, in any case.
    #[serde(default)]
    pub q: String,
    /// How many items to skip.
    #[serde(default)]
    pub offset: usize,
    /// The most items to return. Default: 50. At most 500.
    pub limit: Option<usize>,
}

#[derive(Serialize, JsonSchema)]
pub struct Page<T> {
    pub items: Vec<T>,
    /// How many items there are on all pages.
    pub total: usize,
    /// The offset of the next page, if there is one.
    pub next: Option<usize>,
}

pub struct Search(Vec<String>);

impl Search {
    pub fn finds<'a>(&self, texts: impl IntoIterator<Item = &'a str>) -> bool {
        if self.0.is_empty() {
            return true;
        }
        let text = texts.into_iter().collect::<Vec<_>>().join("\n").to_lowercase();
        self.0.iter().all(|word| text.contains(word))
    }
}

impl Paging {
    pub fn search(&self) -> Search {
        const MAX_WORDS: usize = 8;
        Search(self.q.split_whitespace().take(MAX_WORDS).map(str::to_lowercase).collect())
    }

    pub fn limit(&self) -> usize {
        self.limit.unwrap_or(DEFAULT_LIMIT).clamp(1, MAX_LIMIT)
    }

    /// `show` is called only for the items of this page.
    pub fn page<S, T>(&self, all: impl IntoIterator<Item = S>, mut show: impl FnMut(S) -> T) -> Page<T> {
        let mut items = Vec::new();
        let mut total = 0;
        let end = self.offset.saturating_add(self.limit());
        for item in all {
            if (self.offset..end).contains(&total) {
                items.push(show(item));
            }
            total += 1;
        }
        Page { items, total, next: (end < total).then_some(end) }
    }
}
