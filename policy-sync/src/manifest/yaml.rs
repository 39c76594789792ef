//! Parses YAML, and so JSON, into values with the line of every field.

use serde::de::{Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::{Map, Value};
use serde_saphyr::Spanned;

use super::decode::Fault;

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

pub(super) fn documents(text: &str) -> Result<Vec<(Value, Outline)>, Fault> {
    // The file's size is bounded already. What aliases may expand to keeps the parser's own limits.
    let options = serde_saphyr::options! {
        with_snippet: false,
        budget: serde_saphyr::budget! {
            max_documents: usize::MAX,
            max_events: 50_000_000,
            max_nodes: 20_000_000,
            max_total_scalar_bytes: 256 << 20,
            enforce_alias_anchor_ratio: false,
        },
    };
    match serde_saphyr::from_multiple_with_options::<Spanned<Node>>(text, options) {
        Ok(nodes) => Ok(nodes.into_iter().map(|node| placed(node.referenced.line(), node.value)).collect()),
        Err(error) => {
            let line = error.location().map(|location| location.line());
            let is_template = line
                .and_then(|line| text.lines().nth(line.checked_sub(1)? as usize))
                .is_some_and(|text| text.contains("{{"));
            let hint = if is_template { "; if this is a Helm template, render it first" } else { "" };
            Err((line, format!("{}{hint}", error.render_with_formatter(&serde_saphyr::UserMessageFormatter))))
        }
    }
}

struct Node(Value, Vec<(Box<str>, Outline)>);

fn placed(line: u64, Node(value, children): Node) -> (Value, Outline) {
    (value, Outline { line, children })
}

impl<'de> Deserialize<'de> for Node {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Builder)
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
        let (mut values, mut children) = (Vec::new(), Vec::new());
        while let Some(item) = items.next_element::<Spanned<Node>>()? {
            let (value, outline) = placed(item.referenced.line(), item.value);
            values.push(value);
            children.push((Box::default(), outline));
        }
        Ok(Node(values.into(), children))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Node, A::Error> {
        let (mut members, mut children) = (Map::new(), Vec::new());
        while let Some((key, node)) = entries.next_entry::<Spanned<Node>, Node>()? {
            let name = key.value.0.as_str().map_or_else(|| key.value.0.to_string(), str::to_owned);
            let (value, outline) = placed(key.referenced.line(), node);
            children.push((name.as_str().into(), outline));
            members.insert(name, value);
        }
        Ok(Node(members.into(), children))
    }
}
