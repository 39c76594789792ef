//! `when` conditions: CEL that policy-sync has parsed, checked and lowered to the tree below.
//!
//! Evaluation is metered. Every step and every byte looked at draws on a [`Budget`], so no condition can
//! hold a worker, whatever the arguments.

mod budget;
mod eval;
mod facts;
mod functions;
mod inspect;
mod library;
mod memo;
mod path;
mod pattern;
mod reads;
mod stop;
mod time;
mod url;
mod value;

use std::sync::Arc;

pub(crate) use budget::Budget;
pub(crate) use facts::Facts;
pub use facts::{CALLER_FIELDS, SOURCE_FIELDS};
pub use inspect::Inspection;
pub use library::{Library, ListFunction, NetworkFunction, OptionalFunction, TextFunction, UrlFunction};
pub(crate) use memo::Memo;
pub use pattern::Pattern;
use serde::{Deserialize, Serialize};
pub use stop::Departure;
use stop::Stop;
pub use time::parse_duration;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Condition {
    /// As it was written.
    pub source: Box<str>,
    pub expr: Expr,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Expr {
    /// Stands for a condition that did not compile. It always fails to evaluate.
    Broken,
    Null,
    Bool(bool),
    Int(i64),
    /// The bits of an `f64`, so that it travels exactly.
    Double(u64),
    Text(Box<str>),
    Variable(Variable),
    /// The variable of an enclosing loop, counted from the outermost.
    Local(usize),
    List(Box<[Expr]>),
    Map(Box<[(Box<str>, Expr)]>),
    Call(Function, Box<[Expr]>),
    /// The range, then the body.
    Loop(Loop, Box<Expr>, Box<Expr>),
    Matches(Box<Expr>, Box<Pattern>),
    /// Whether an address lies in the network.
    Within(Box<Expr>, ipnet::IpNet),
    /// A part of a timestamp, read in a time zone, or the length of a duration in that unit.
    Calendar(Box<Expr>, Part, Zone),
    /// The receiver, if there is one, is the first operand.
    Library(Library, Box<[Expr]>),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Variable {
    Arguments,
    Tool,
    Caller,
    Source,
    Now,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Function {
    And,
    Or,
    Not,
    Choose,
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
    In,
    Index,
    Has,
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
    Negate,
    Size,
    Contains,
    StartsWith,
    EndsWith,
    LowerAscii,
    UpperAscii,
    Int,
    Double,
    String,
    Timestamp,
    Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Loop {
    All,
    Exists,
    ExistsOne,
    Map,
    Filter,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Part {
    FullYear,
    Month,
    Date,
    DayOfMonth,
    DayOfWeek,
    DayOfYear,
    Hours,
    Minutes,
    Seconds,
    Milliseconds,
}

/// A time zone as its offsets from UTC, so that the filter needs no time zone database.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Zone {
    /// From each Unix second on, this many seconds east of UTC. Sorted.
    pub offsets: Arc<[(i64, i32)]>,
    /// The Unix second from which the table says nothing.
    pub until: i64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Truth {
    Holds,
    Fails,
    Error,
    /// It depends on a fact that was not given, such as the arguments of a tool in a list.
    Unknown,
    /// It may depend on a fact that the caller's token leaves unknown, and so will be unknown in every call.
    InDoubt,
}

impl Truth {
    /// Whether the condition holds, or could once the facts that were not given are known.
    pub(crate) fn may_hold(self) -> bool {
        matches!(self, Self::Holds | Self::Unknown)
    }
}

impl Condition {
    pub(crate) fn test(&self, facts: &Facts<'_>, budget: &Budget) -> Truth {
        let outcome = facts.in_every_view(|| eval::value_of(&self.expr, facts, budget)?.as_bool());
        match outcome {
            Ok(true) => Truth::Holds,
            Ok(false) => Truth::Fails,
            Err(Stop::Unknown) => Truth::Unknown,
            Err(Stop::Error) => Truth::Error,
        }
    }
}
