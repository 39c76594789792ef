//! The values of a condition, and how they compare.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::net::IpAddr;
use std::rc::Rc;

use ipnet::IpNet;

use super::Budget;
use super::stop::{Departure, Stop};
use super::time::Time;
use super::url::Url;
use crate::json::{self, Reader};

#[derive(Clone, Debug)]
pub(super) enum Text<'a> {
    Borrowed(&'a str),
    Shared(Rc<str>),
}

impl std::ops::Deref for Text<'_> {
    type Target = str;

    fn deref(&self) -> &str {
        match self {
            Self::Borrowed(text) => text,
            Self::Shared(text) => text,
        }
    }
}

impl<'a> From<Cow<'a, str>> for Text<'a> {
    fn from(text: Cow<'a, str>) -> Self {
        match text {
            Cow::Borrowed(text) => Self::Borrowed(text),
            Cow::Owned(text) => Self::Shared(text.into()),
        }
    }
}

/// Cloning one is cheap.
#[derive(Clone, Debug)]
pub(super) enum Value<'a> {
    Null,
    Bool(bool),
    Int(i64),
    Double(f64),
    Text(Text<'a>),
    Time(Time),
    /// Nanoseconds.
    Duration(i64),
    Ip(IpAddr),
    Cidr(IpNet),
    Url(Rc<Url>),
    Optional(Option<Rc<Value<'a>>>),
    List(Rc<Vec<Value<'a>>>),
    Map(Rc<Vec<(Text<'a>, Value<'a>)>>),
    /// JSON that has not been parsed yet. This and `Unknown` occur only inside lists and maps.
    Unread(&'a str),
    Unknown,
}

impl<'a> Value<'a> {
    pub(super) fn text(text: &'a str) -> Self {
        Self::Text(Text::Borrowed(text))
    }

    pub(super) fn as_str(&self) -> Result<&str, Stop> {
        if let Self::Text(text) = self { Ok(text) } else { Err(Stop::Error) }
    }

    pub(super) fn as_bool(&self) -> Result<bool, Stop> {
        if let Self::Bool(value) = self { Ok(*value) } else { Err(Stop::Error) }
    }

    /// An element of a list or map, ready for use. JSON is read one level at a time.
    pub(super) fn open(&self, budget: &Budget) -> Result<Self, Stop> {
        let json = match self {
            Self::Unread(json) => json,
            Self::Unknown => return Err(Stop::Unknown),
            value => return Ok(value.clone()),
        };
        budget.scan(json.len())?;
        let mut reader = Reader::new(json);
        let element =
            |reader: &mut Reader<'a>| budget.hold(1).and_then(|()| Ok(Self::Unread(reader.skip()?)));
        let value = match reader.peek() {
            Some(b'"') => Self::Text(reader.string()?.into()),
            Some(b't') => Self::Bool(true),
            Some(b'f') => Self::Bool(false),
            Some(b'n') => Self::Null,
            Some(b'[') => {
                let mut list = Vec::new();
                reader.array(|reader| element(reader).map(|value| list.push(value)))?;
                Self::List(list.into())
            }
            Some(b'{') => {
                let mut map = Vec::new();
                reader.object(|reader, key| element(reader).map(|value| map.push((key.into(), value))))?;
                Self::Map(map.into())
            }
            _ => match json.parse() {
                Ok(int) => Self::Int(int),
                Err(_) => budget.finite(json.parse().map_err(|_| Stop::Error)?)?,
            },
        };
        if reader.parts() > 1 {
            budget.spend(reader.parts() / 2)?;
        }
        Ok(value)
    }

    /// A map's value for a key, not yet parsed. It is an error if the map has the key in another case,
    /// because the server may ignore case and read a value that the condition took for absent.
    pub(super) fn member(&self, key: &str, budget: &Budget) -> Result<Option<&Self>, Stop> {
        let Self::Map(map) = self else { return Err(budget.refuse(Departure::UnexpectedType)) };
        budget.spend(map.len().saturating_mul(1 + key.len() / 16))?;
        if let Some((_, value)) = map.iter().find(|(name, _)| **name == *key) {
            return Ok(Some(value));
        }
        for (name, _) in map.iter() {
            let ascii = name.is_ascii() && key.is_ascii();
            budget.spend(if ascii {
                name.len() / 16
            } else {
                4 * name.len().min(4 * key.len()) + name.len() / 16
            })?;
            if json::folds_equal(name, key) {
                return Err(budget.refuse(Departure::AmbiguousKey));
            }
        }
        Ok(None)
    }

    /// The element of a map or a list, not yet parsed.
    pub(super) fn element(&self, key: &Value<'_>, budget: &Budget) -> Result<Option<&Self>, Stop> {
        match (self, key) {
            (_, Value::Text(key)) => self.member(key, budget),
            (Self::List(list), Value::Int(at)) => Ok(usize::try_from(*at).ok().and_then(|at| list.get(at))),
            _ => Err(budget.refuse(Departure::UnexpectedType)),
        }
    }

    /// The element as an optional value. One that is unknown is never taken for absent.
    pub(super) fn optional_element(&self, key: &Value<'_>, budget: &Budget) -> Result<Self, Stop> {
        let container = match self {
            Self::Optional(None) => return Ok(Self::Optional(None)),
            Self::Optional(Some(inner)) => inner,
            other => other,
        };
        budget.hold(1)?;
        let element = container.element(key, budget)?.map(|element| element.open(budget)).transpose()?;
        Ok(Self::Optional(element.map(Rc::new)))
    }

    pub(super) fn has(&self, key: &Value<'_>, budget: &Budget) -> Result<bool, Stop> {
        match self {
            Self::Optional(None) => Ok(false),
            Self::Optional(Some(inner)) => inner.has(key, budget),
            _ => match self.element(key, budget)? {
                Some(Self::Unknown) => Err(Stop::Unknown),
                element => Ok(element.is_some()),
            },
        }
    }

    /// Unlike CEL's, this is an error across types: `arguments.folder != "hr"` must not hold for `["hr"]`.
    pub(super) fn equals(&self, other: &Self, budget: &Budget) -> Result<bool, Stop> {
        let same = |a: &Self, b: &Self| a.open(budget)?.equals(&b.open(budget)?, budget);
        budget.spend(1)?;
        match (self, other) {
            (Self::Null, Self::Null) => Ok(true),
            (Self::List(a), Self::List(b)) if a.len() == b.len() => {
                a.iter().zip(b.iter()).try_fold(true, |all, (a, b)| Ok(all && same(a, b)?))
            }
            (Self::Map(a), Self::Map(b)) if a.len() == b.len() => a.iter().try_fold(true, |all, (key, a)| {
                Ok(all && other.member(key, budget)?.map_or(Ok(false), |b| same(a, b))?)
            }),
            (Self::List(_), Self::List(_)) | (Self::Map(_), Self::Map(_)) => Ok(false),
            (Self::Optional(Some(a)), Self::Optional(Some(b))) => a.equals(b, budget),
            (Self::Optional(a), Self::Optional(b)) => Ok(a.is_none() && b.is_none()),
            (Self::Ip(a), Self::Ip(b)) => Ok(a == b),
            (Self::Cidr(a), Self::Cidr(b)) => Ok(a == b),
            _ => Ok(self.order_or_refuse(other, budget)?.is_eq()),
        }
    }

    pub(super) fn compare(&self, other: &Self, budget: &Budget) -> Result<Ordering, Stop> {
        self.order(other, budget)?.ok_or(Stop::Error)
    }

    pub(super) fn order_or_refuse(&self, other: &Self, budget: &Budget) -> Result<Ordering, Stop> {
        self.order(other, budget)?.ok_or_else(|| budget.refuse(Departure::UnexpectedType))
    }

    /// `None` if the types have no order between them.
    fn order(&self, other: &Self, budget: &Budget) -> Result<Option<Ordering>, Stop> {
        Ok(match (self, other) {
            (Self::Bool(a), Self::Bool(b)) => Some(a.cmp(b)),
            (Self::Int(a), Self::Int(b)) | (Self::Duration(a), Self::Duration(b)) => Some(a.cmp(b)),
            (Self::Time(a), Self::Time(b)) => Some(a.instant().cmp(&b.instant())),
            (Self::Double(a), Self::Double(b)) => a.partial_cmp(b),
            (Self::Int(a), Self::Double(b)) => order_mixed(*a, *b, budget)?,
            (Self::Double(a), Self::Int(b)) => order_mixed(*b, *a, budget)?.map(Ordering::reverse),
            (Self::Text(a), Self::Text(b)) => {
                budget.scan(a.len().min(b.len()))?;
                Some(str::cmp(a, b))
            }
            _ => None,
        })
    }
}

/// CEL rounds the integer to a double first, and a server may not. It is an error if that changes the answer.
fn order_mixed(int: i64, double: f64, budget: &Budget) -> Result<Option<Ordering>, Stop> {
    match (int as f64).partial_cmp(&double) {
        Some(Ordering::Equal) if i128::from(int) != double as i128 => {
            Err(budget.refuse(Departure::AmbiguousNumber))
        }
        order => Ok(order),
    }
}

impl Budget {
    pub(super) fn finite<'a>(&self, number: f64) -> Result<Value<'a>, Stop> {
        if number.is_finite() {
            Ok(Value::Double(number))
        } else {
            Err(self.refuse(Departure::AmbiguousNumber))
        }
    }

    /// Charges for a new string, and makes it a value.
    pub(super) fn text<'a>(&self, text: String) -> Result<Value<'a>, Stop> {
        self.scan(text.len())?;
        Ok(Value::Text(Text::Shared(text.into())))
    }
}
