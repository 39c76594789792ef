//! Works out how large a YAML text becomes once it is read, and refuses it before anything is copied.
//!
//! The YAML library copies a value for each alias to it, and again for each anchor, merge key or key that it lies
//! within. Its own limits miss most of those copies, so a few kilobytes of text could take gigabytes to read.

use std::collections::HashMap;

use serde_saphyr::granit_parser::{self, Event, Parser};

use super::Fault;

const MAX_LEVELS: usize = 64;
/// A file may always have this many values, and two more for each of its bytes.
const BASE_VALUES: usize = 2_000_000;
/// A policy of 1,000 servers, 10,000 grants and 100,000 sessions fits.
pub(super) const MAX_VALUES: usize = 5_000_000;
/// A mapping takes about 1 KiB of memory, which is several times more than another value.
const MAX_MAPPINGS: usize = 1_000_000;
pub(super) const MAX_TEXT: usize = 64 << 20;
/// The most bytes of JSON that one byte of text can need, as in `\u0000`.
const JSON_BYTES_PER_BYTE: usize = 6;
const COPIES: &str = "counting the copies made for aliases, merge keys, and keys that are lists or mappings";

/// A syntax error ends the check and is not reported, since the library stops at the same place and words it better.
pub(super) fn check(text: &str) -> Result<(), Fault> {
    let max_values = (BASE_VALUES + 2 * text.len()).min(MAX_VALUES);
    let parser = Parser::new_from_str_with_options(text, granit_parser::options! { emit_comments: false });
    let mut count = Count::default();
    for (event, span) in parser.map_while(Result::ok) {
        count.take(&event);
        let cause = if count.deepest > MAX_LEVELS {
            too_deep()
        } else if count.total.values > max_values {
            format!("this file has more than {max_values} values, {COPIES}; split it")
        } else if count.total.mappings > MAX_MAPPINGS {
            format!("this file has more than {MAX_MAPPINGS} mappings, {COPIES}; split it")
        } else if count.total.text > MAX_TEXT {
            format!("this file has more than {} MiB of text, {COPIES}; split it", MAX_TEXT >> 20)
        } else {
            continue;
        };
        return Err((Some(span.start.line() as u64), cause));
    }
    Ok(())
}

pub(super) fn too_deep() -> String {
    format!(
        "lists and mappings are nested more than {MAX_LEVELS} levels deep, counting those that aliases stand for"
    )
}

#[derive(Clone, Copy, Default)]
struct Size {
    /// Scalars, lists and mappings, keys included.
    values: usize,
    mappings: usize,
    /// In bytes, tags included.
    text: usize,
}

impl std::ops::AddAssign for Size {
    fn add_assign(&mut self, more: Self) {
        self.values += more.values;
        self.mappings += more.mappings;
        self.text += more.text;
    }
}

/// A value, with all that is in it.
#[derive(Clone, Copy, Default)]
struct Node {
    size: Size,
    /// Its size, plus that of the copies that are made of its parts while it is read.
    size_with_copies: Size,
    /// Zero for a scalar.
    levels: usize,
    /// The levels of lists above its mappings and scalars: two for `[[{a: [1]}]]`, and zero if it is no list.
    list_levels: usize,
    /// Whether it is the scalar `<<`.
    is_merge_key: bool,
}

/// What the next value in a list or mapping is.
#[derive(Clone, Copy, PartialEq)]
enum Place {
    Item,
    Key,
    Value,
    MergedValue,
}

/// A list or mapping whose end has not come yet.
struct Open {
    node: Node,
    anchor: Option<usize>,
    next: Place,
}

#[derive(Default)]
struct Count {
    /// Of the whole text so far, with its copies.
    total: Size,
    deepest: usize,
    open: Vec<Open>,
    anchors: HashMap<usize, Node>,
}

impl Count {
    fn take(&mut self, event: &Event<'_>) {
        let scalar = event.scalar().map_or("", |(text, _)| text);
        let tag = event
            .tag()
            .map_or(0, |tag| tag.handle().len() + tag.original_handle().len() + tag.suffix().len());
        let mappings = matches!(event, Event::MappingStart { .. }).into();
        let size = Size { values: 1, mappings, text: scalar.len() + tag };
        let node = Node { size, size_with_copies: size, is_merge_key: scalar == "<<", ..Node::default() };
        match event {
            Event::Scalar { .. } => {
                self.count(node);
                self.finish(node, event.anchor_id());
            }
            Event::Alias { anchor_id, .. } => {
                // An alias inside its own anchor finds nothing here. The library refuses it.
                let node = self.anchors.get(anchor_id).copied().unwrap_or_default();
                self.count(node);
                self.finish(node, None);
            }
            Event::SequenceStart { .. } | Event::MappingStart { .. } => {
                let is_list = matches!(event, Event::SequenceStart { .. });
                let node = Node { levels: 1, list_levels: is_list.into(), ..node };
                let next = if is_list { Place::Item } else { Place::Key };
                self.count(node);
                self.open.push(Open { node, anchor: event.anchor_id(), next });
            }
            Event::SequenceEnd { .. } | Event::MappingEnd { .. } => {
                if let Some(Open { node, anchor, .. }) = self.open.pop() {
                    self.finish(node, anchor);
                }
            }
            Event::DocumentEnd { .. } => self.anchors = HashMap::new(),
            _ => {}
        }
    }

    fn count(&mut self, node: Node) {
        self.total += node.size_with_copies;
        self.deepest = self.deepest.max(self.open.len() + node.levels);
    }

    /// Counts the copies that are made of a complete value, and adds it to the list or mapping around it.
    fn finish(&mut self, mut node: Node, anchor: Option<usize>) {
        if let Some(anchor) = anchor {
            self.anchors.insert(anchor, node);
            self.total += node.size;
        }
        let Some(parent) = self.open.last_mut() else { return };
        let is_compound_key = parent.next == Place::Key && node.levels > 0;
        if is_compound_key {
            // Such a key is named by its JSON text, which escapes the names of the keys inside it once more.
            node.size.text = JSON_BYTES_PER_BYTE * (node.size.text + node.size.values);
        }
        let copies = match parent.next {
            // A list of things to merge is copied, and then each of its items is.
            Place::MergedValue => 1 + node.list_levels,
            _ => is_compound_key.into(),
        };
        for _ in 0..copies {
            self.total += node.size;
            node.size_with_copies += node.size;
        }
        parent.node.size += node.size;
        parent.node.size_with_copies += node.size_with_copies;
        parent.node.levels = parent.node.levels.max(node.levels + 1);
        if parent.next == Place::Item {
            parent.node.list_levels = parent.node.list_levels.max(node.list_levels + 1);
        }
        parent.next = match parent.next {
            Place::Item => Place::Item,
            Place::Key if node.is_merge_key => Place::MergedValue,
            Place::Key => Place::Value,
            Place::Value | Place::MergedValue => Place::Key,
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::manifest::values;

    /// Ways to put a value, `X`, inside another. `N` stands for a number that is not used twice.
    const WRAPPERS: [&str; 6] = ["[X]", "{k: X}", "{<<: X}", "{? X : 1}", "&aN [X]", "!t [X]"];

    /// The count describes how the library works inside, so this fails if the library makes a copy that it misses.
    #[test]
    fn the_memory_for_reading_a_text_is_in_proportion_to_its_count() {
        let core = format!("{{k: [{}], s: \"{}\\n\"}}", "1,".repeat(300), "x".repeat(20_000));
        let mut compared = 0;
        for outer in WRAPPERS {
            for (first, second) in WRAPPERS.iter().flat_map(|first| WRAPPERS.map(|second| (*first, second))) {
                let wrappers = [first, second].repeat(15).into_iter().chain([outer]).enumerate();
                let text = wrappers.fold(core.clone(), |inner, (number, wrapper)| {
                    wrapper.replace('N', &number.to_string()).replace('X', &inner)
                });
                if check(&text).is_err() {
                    continue;
                }
                let mut count = Count::default();
                Parser::new_from_str(&text).for_each(|event| count.take(&event.unwrap().0));
                let allowed = (512 << 10) + 600 * count.total.values + 3 * count.total.text;
                let used = allocation_counter::measure(|| drop(values(&text))).bytes_max;
                assert!(
                    used < allowed as u64,
                    "{outer} around {second} and {first}: {used} of {allowed} bytes"
                );
                compared += 1;
            }
        }
        assert!(compared > 100, "{compared}");
    }
}
