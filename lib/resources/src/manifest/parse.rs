//! Parses YAML, and so JSON, into values with the line of every field.

use std::collections::BTreeSet;

use serde::de::{Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::{Map, Value};
use serde_saphyr::Spanned;
use serde_saphyr::budget::BudgetBreach;
use serde_saphyr::granit_parser::{Event, Parser};

use super::{Fault, limits};

/// The lines of a value and of all that is in it.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Outline {
    /// From 1. Zero is unknown.
    line: u64,
    /// By key, or with no name for the items of a list.
    children: Vec<(Box<str>, Outline)>,
}

impl Outline {
    /// The line of a field such as `spec.tools[0].name`, or of the nearest enclosing one that is there.
    pub(super) fn line_of(&self, field: &str) -> Option<u64> {
        let mut here = self;
        for step in field.split(['.', '[']) {
            let child = match step.strip_suffix(']').and_then(|position| position.parse::<usize>().ok()) {
                Some(position) => here.children.get(position),
                None => here.children.iter().find(|(name, _)| **name == *step),
            };
            let Some((_, child)) = child else { break };
            here = child;
        }
        (here.line > 0).then_some(here.line)
    }

    pub(super) fn into_child(self, name: &str) -> Self {
        self.children.into_iter().find(|(key, _)| **key == *name).map(|(_, child)| child).unwrap_or_default()
    }

    pub(super) fn into_children(self) -> impl Iterator<Item = Self> {
        self.children.into_iter().map(|(_, child)| child).chain(std::iter::repeat_with(Self::default))
    }
}

/// The words that are read as true and false.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Booleans {
    /// Those of YAML 1.1, which kubectl reads. They include `yes`, `no`, `on` and `off`.
    AsKubectl,
    TrueAndFalse,
}

pub(super) fn documents(text: &str, booleans: Booleans) -> Result<Vec<(Value, Outline)>, Fault> {
    let escaped = escape_json(text);
    let text = escaped.as_deref().unwrap_or(text);
    limits::check(text)?;
    // The library's limits on size are lifted to ours, which have been checked. Those on the number of anchors,
    // aliases and merge keys stay as they are.
    let options = serde_saphyr::options! {
        with_snippet: false,
        emit_comments: false,
        strict_booleans: booleans == Booleans::TrueAndFalse,
        alias_limits: serde_saphyr::alias_limits! { max_total_replayed_events: usize::MAX },
        budget: serde_saphyr::budget! {
            max_documents: usize::MAX,
            max_events: usize::MAX,
            max_nodes: limits::MAX_VALUES,
            max_total_scalar_bytes: limits::MAX_TEXT,
            max_recorded_anchor_events: usize::MAX,
            max_recorded_anchor_bytes: usize::MAX,
            enforce_alias_anchor_ratio: false,
        },
    };
    match serde_saphyr::from_multiple_with_options::<Spanned<Node>>(text, options) {
        Ok(nodes) => Ok(nodes.into_iter().map(|node| placed(node.referenced.line(), node.value)).collect()),
        Err(error) => {
            let line = error.location().map(|location| location.line());
            let message = error.render_with_formatter(&serde_saphyr::UserMessageFormatter);
            if let Some(cause) = passed_limit(&error, &message) {
                return Err((line, cause));
            }
            let hint = line.and_then(|line| likely_cause(text, line as usize, &message));
            Err((line, hint.map_or_else(|| message.clone(), |hint| format!("{message}; {hint}"))))
        }
    }
}

/// Words the library's own limits, for which it would show a Rust value.
fn passed_limit(error: &serde_saphyr::Error, message: &str) -> Option<String> {
    let serde_saphyr::Error::Budget { breach, .. } = error else {
        return message.starts_with("recursion limit exceeded").then(limits::too_deep);
    };
    let (count, things) = match breach {
        BudgetBreach::Anchors { anchors } => (anchors, "anchors (&name)"),
        BudgetBreach::Aliases { aliases } => (aliases, "aliases (*name)"),
        BudgetBreach::MergeKeys { merge_keys } => (merge_keys, "merge keys (<<)"),
        BudgetBreach::Depth { .. } => return Some(limits::too_deep()),
        _ => return Some("this file is too large to read; split it".to_owned()),
    };
    Some(format!("this file has more than {} {things}; split it", count.saturating_sub(1)))
}

/// The lines of a text that have a comment. A `#` inside a string starts none.
pub fn commented_lines(text: &str) -> Vec<&str> {
    let events = Parser::new_from_str(text).map_while(Result::ok);
    let comments = events.filter(|(event, _)| matches!(event, Event::Comment { .. }));
    let numbers: BTreeSet<_> = comments.map(|(_, span)| span.start.line()).collect();
    let lines = text.lines().flat_map(|line| line.split('\r'));
    (1..).zip(lines).filter(|(number, _)| numbers.contains(number)).map(|(_, line)| line).collect()
}

/// JSON may hold raw a few characters that YAML may not. They can only be in its strings, so they can be escaped.
fn escape_json(text: &str) -> Option<String> {
    let is_barred = |c: char| matches!(c, '\u{7f}'..='\u{9f}' | '\u{feff}' | '\u{fffe}' | '\u{ffff}');
    let escape = |c: char| if is_barred(c) { format!("\\u{:04x}", u32::from(c)) } else { c.to_string() };
    (text.contains(is_barred) && serde_json::from_str::<serde::de::IgnoredAny>(text).is_ok())
        .then(|| text.chars().map(escape).collect())
}

/// Guesses which mistake caused a syntax error. The parser's own message seldom says.
fn likely_cause(text: &str, line: usize, message: &str) -> Option<String> {
    // The parser may stumble one line after the fault.
    let mut near = (1..).zip(text.lines()).take(line).skip(line.saturating_sub(2));
    let here = near.clone().last()?.1;
    let is_odd_space = |c: char| c.is_whitespace() && !c.is_ascii();
    if let Some((number, odd)) =
        near.find_map(|(number, text)| Some((number, text.chars().find(|c| is_odd_space(*c))?)))
    {
        return Some(format!(
            "line {number} has U+{:04X}, which looks like a space and is none",
            u32::from(odd)
        ));
    }
    let repeats_the_head =
        message.contains("duplicate") && ["apiVersion:", "kind:"].iter().any(|key| here.starts_with(key));
    let causes = [
        (here.contains("{{"), "if this is a Helm template, render it first"),
        (here.starts_with("```"), "remove the Markdown fence"),
        (repeats_the_head, "is a line of --- missing above it?"),
    ];
    causes.into_iter().find(|(applies, _)| *applies).map(|(_, cause)| cause.to_owned())
}

struct Node(Value, Vec<(Box<str>, Outline)>);

fn placed(line: u64, Node(value, children): Node) -> (Value, Outline) {
    (value, Outline { line, children })
}

impl<'de> Deserialize<'de> for Node {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        // In a build without optimization, the deepest nesting allowed needs more stack than a thread has.
        stacker::maybe_grow(512 << 10, 4 << 20, || deserializer.deserialize_any(Builder))
    }
}

struct Builder;

macro_rules! scalars {
    ($($method:ident: $type:ty),+) => {$(
        fn $method<E>(self, value: $type) -> Result<Node, E> {
            Ok(Node(value.into(), Vec::new()))
        }
    )+};
}

impl<'de> Visitor<'de> for Builder {
    type Value = Node;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("a value that JSON can hold")
    }

    scalars!(visit_bool: bool, visit_i64: i64, visit_u64: u64, visit_f64: f64, visit_str: &str);

    fn visit_unit<E>(self) -> Result<Node, E> {
        Ok(Node(Value::Null, Vec::new()))
    }

    fn visit_none<E: serde::de::Error>(self) -> Result<Node, E> {
        self.visit_unit()
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Node, A::Error> {
        let mut values = Vec::new();
        let mut children = Vec::new();
        while let Some(item) = items.next_element::<Spanned<Node>>()? {
            let (value, outline) = placed(item.referenced.line(), item.value);
            values.push(value);
            children.push((Box::default(), outline));
        }
        // Most lists are short, and the spare room would be most of their memory.
        values.shrink_to_fit();
        children.shrink_to_fit();
        Ok(Node(values.into(), children))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Node, A::Error> {
        let mut members = Map::new();
        let mut children = Vec::new();
        while let Some((key, node)) = entries.next_entry::<Spanned<Node>, Node>()? {
            // Other tools' files may have any key: an unquoted `{{ name }}` is a mapping whose key is a mapping.
            let name = key.value.0.as_str().map_or_else(|| key.value.0.to_string(), str::to_owned);
            let (value, outline) = placed(key.referenced.line(), node);
            children.push((name.as_str().into(), outline));
            members.insert(name, value);
        }
        children.shrink_to_fit();
        Ok(Node(members.into(), children))
    }
}
