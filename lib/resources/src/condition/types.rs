//! The types of expressions, as far as they are known before a request arrives.

use std::fmt;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Type {
    Null,
    Bool,
    Int,
    Double,
    /// An int or a double, such as the sum of an argument and an int.
    Number,
    String,
    Timestamp,
    Duration,
    Ip,
    Cidr,
    Url,
    List(Box<Type>),
    /// The keys are always strings.
    Map(Box<Type>),
    Optional(Box<Type>),
    /// Any value that JSON can hold, such as an argument. So it is never a timestamp, for example.
    Json,
    Any,
    /// The type of the elements of an empty list, which fits everywhere.
    Nothing,
}

impl Type {
    pub(super) fn list(element: Self) -> Self {
        Self::List(Box::new(element))
    }

    pub(super) fn map(value: Self) -> Self {
        Self::Map(Box::new(value))
    }

    pub(super) fn optional(value: Self) -> Self {
        Self::Optional(Box::new(value))
    }

    /// Whether the type is settled only when the condition is evaluated.
    pub(super) fn is_open(&self) -> bool {
        matches!(self, Self::Json | Self::Any | Self::Nothing)
    }

    /// Whether some value has both types.
    pub(super) fn may_be(&self, other: &Self) -> bool {
        self.meets(other, false)
    }

    /// Whether `==` can ever give an answer for the two types.
    pub(super) fn may_equal(&self, other: &Self) -> bool {
        self.meets(other, true)
    }

    fn meets(&self, other: &Self, to_compare: bool) -> bool {
        match (self, other) {
            (Self::Url, _) | (_, Self::Url) if to_compare => false,
            (Self::Any | Self::Nothing, _) | (_, Self::Any | Self::Nothing) => true,
            (Self::List(a), Self::List(b))
            | (Self::Map(a), Self::Map(b))
            | (Self::Optional(a), Self::Optional(b)) => a.meets(b, to_compare),
            (Self::Json, Self::List(inner) | Self::Map(inner))
            | (Self::List(inner) | Self::Map(inner), Self::Json) => inner.meets(&Self::Json, to_compare),
            (Self::Json, known) | (known, Self::Json) => known.is_json(),
            (Self::Int, Self::Double) | (Self::Double, Self::Int) => to_compare,
            _ => self == other || self.is_number() && other.is_number(),
        }
    }

    fn is_number(&self) -> bool {
        matches!(self, Self::Int | Self::Double | Self::Number)
    }

    fn is_json(&self) -> bool {
        match self {
            Self::Null | Self::Bool | Self::String | Self::Json | Self::Nothing => true,
            Self::List(inner) | Self::Map(inner) => inner.is_json(),
            other => other.is_number(),
        }
    }

    /// The narrowest type that covers both.
    pub(super) fn join(self, other: Self) -> Self {
        match (self, other) {
            (Self::Nothing, only) | (only, Self::Nothing) => only,
            (Self::List(a), Self::List(b)) => Self::list(a.join(*b)),
            (Self::Map(a), Self::Map(b)) => Self::map(a.join(*b)),
            (Self::Optional(a), Self::Optional(b)) => Self::optional(a.join(*b)),
            (a, b) if a == b => a,
            (a, b) if a.is_number() && b.is_number() => Self::Number,
            (a, b) if a.is_json() && b.is_json() => Self::Json,
            _ => Self::Any,
        }
    }

    /// The type of what a list, a map or an optional holds.
    pub(super) fn inner(&self) -> Self {
        match self {
            Self::List(inner) | Self::Map(inner) | Self::Optional(inner) => (**inner).clone(),
            other => other.clone(),
        }
    }

    /// The type of what a loop over this type sees, and of what `in` looks for.
    pub(super) fn item(&self) -> Option<Self> {
        match self {
            Self::List(element) => Some((**element).clone()),
            Self::Map(_) => Some(Self::String),
            open => open.is_open().then(|| open.clone()),
        }
    }

    /// The type of `self[key]`, looking through an optional.
    pub(super) fn element(&self, key: &Self) -> Option<Self> {
        let fits = match self {
            Self::Optional(inner) => {
                return inner.element(key).filter(|_| !matches!(**inner, Self::Optional(_)));
            }
            Self::List(_) => key.may_be(&Self::Int),
            Self::Map(_) => key.may_be(&Self::String),
            open => open.is_open() && (key.may_be(&Self::Int) || key.may_be(&Self::String)),
        };
        fits.then(|| self.inner())
    }
}

/// The names are CEL's.
impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Null => "null",
            Self::Bool => "bool",
            Self::Int => "int",
            Self::Double => "double",
            Self::Number => "number",
            Self::String => "string",
            Self::Timestamp => "timestamp",
            Self::Duration => "duration",
            Self::Ip => "IP",
            Self::Cidr => "CIDR",
            Self::Url => "URL",
            Self::Json => "JSON",
            Self::Any | Self::Nothing => "dyn",
            Self::List(element) => return write!(f, "list({element})"),
            Self::Map(value) => return write!(f, "map(string, {value})"),
            Self::Optional(value) => return write!(f, "optional({value})"),
        })
    }
}
