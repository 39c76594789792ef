//! What the evaluator is asked: an action on an item, and the circumstances of the request.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::Millis;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ItemKind {
    Tool,
    Prompt,
    Resource,
}

impl ItemKind {
    pub const ALL: [Self; 3] = [Self::Tool, Self::Prompt, Self::Resource];

    pub fn plural(self) -> &'static str {
        match self {
            Self::Tool => "tools",
            Self::Prompt => "prompts",
            Self::Resource => "resources",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Item<'a> {
    Tool(&'a str),
    Prompt(&'a str),
    Resource(&'a str),
    /// An RFC 6570 template, which stands for every URI it can expand to.
    Template(&'a str),
}

impl<'a> Item<'a> {
    pub fn new(kind: ItemKind, name: &'a str) -> Self {
        match kind {
            ItemKind::Tool => Self::Tool(name),
            ItemKind::Prompt => Self::Prompt(name),
            ItemKind::Resource => Self::Resource(name),
        }
    }

    pub fn name(self) -> &'a str {
        let (Self::Tool(name) | Self::Prompt(name) | Self::Resource(name) | Self::Template(name)) = self;
        name
    }

    pub fn kind(self) -> ItemKind {
        match self {
            Self::Tool(_) => ItemKind::Tool,
            Self::Prompt(_) => ItemKind::Prompt,
            Self::Resource(_) | Self::Template(_) => ItemKind::Resource,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Action<'a> {
    /// Only the identity and the session: what can be judged before the message is read.
    Identify,
    /// Any message that uses no item.
    Connect,
    /// Go on with a use that began earlier, as by reading its task. It needs what connecting needs, and consent.
    Resume,
    /// Call a tool, get a prompt or read a resource, with arguments as JSON.
    Use(Item<'a>, Fact<&'a str>),
    /// See an item in a list.
    List(Item<'a>),
}

/// Something a condition may ask about.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Fact<T> {
    Known(T),
    /// The request has none.
    #[default]
    Absent,
    /// It cannot be told here: the arguments of a listed tool, or what an audit log does not keep.
    Unknown,
}

impl<T> From<Option<T>> for Fact<T> {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Absent, Self::Known)
    }
}

/// What to assume when a condition depends on an unknown fact: the outcome that is best for the caller, or
/// the worst. If both assumptions give the same decision, the fact does not matter.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Assume {
    Best,
    #[default]
    Worst,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Circumstances<'a> {
    pub now: Millis,
    /// The session ID that the caller gave.
    pub session: Option<&'a str>,
    pub source: Fact<IpAddr>,
    /// Lists always assume the best.
    pub assume: Assume,
}
