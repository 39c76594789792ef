//! Empties the shards in policy-sync's answers and keeps their hashes, so that thousands of workers fit into memory.

use std::cell::RefCell;
use std::collections::BTreeMap;

use serde_json::value::RawValue;
use toolgate_policy::sync::Update;

const MOST_KEPT: usize = 256;
/// The members that follow the servers in an answer, and are each worker's own.
const OWN_MEMBERS: [&[u8]; 2] = [br#"}},"seal":"#, br#"}},"next":"#];

/// The pages seen lately, each with its short form, by their length. A page is parsed only when it is new.
#[derive(Default)]
pub struct Shortener(RefCell<BTreeMap<usize, Vec<[Vec<u8>; 2]>>>);

impl Shortener {
    pub fn keep_hashes(&self, answer: Vec<u8>) -> Vec<u8> {
        let tail = answer.len().saturating_sub(2048);
        let own = OWN_MEMBERS.iter().find_map(|member| memchr::memmem::find(&answer[tail..], member));
        let Some((page, own)) = own.map(|at| answer.split_at(tail + at + 2)) else { return answer };
        let mut pages = self.0.borrow_mut();
        if let Some([_, short]) =
            pages.get(&page.len()).into_iter().flatten().find(|[known, _]| known == page)
        {
            return [short, own].concat();
        }
        if pages.values().map(Vec::len).sum::<usize>() >= MOST_KEPT {
            pages.clear();
        }
        let short = shorten(page);
        let answer = [&short, own].concat();
        pages.entry(page.len()).or_default().push([page.to_vec(), short]);
        answer
    }
}

/// Both the page and its short form lack their closing brace.
fn shorten(page: &[u8]) -> Vec<u8> {
    let whole = [page, b"}"].concat();
    let [rules, bucket] = ["{}", "[]"].map(|json| serde_json::from_str::<&RawValue>(json).unwrap());
    let mut update: Update<'_> = serde_json::from_slice(&whole).unwrap();
    for (id, server) in &mut update.units {
        for (at, _, json) in &mut server.shards {
            *json = if *at == 0 || id.server().is_none() { rules } else { bucket };
        }
    }
    let mut short = serde_json::to_vec(&update).unwrap();
    short.pop();
    short
}
