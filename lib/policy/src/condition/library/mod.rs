//! The functions of Kubernetes' CEL libraries. Each is charged before it does its work.

mod lists;
mod networks;
mod texts;
mod urls;

use std::rc::Rc;

pub use lists::ListFunction;
pub use networks::NetworkFunction;
pub(super) use networks::parse_ip;
use serde::{Deserialize, Serialize};
pub use texts::TextFunction;
pub use urls::UrlFunction;

use super::Budget;
use super::stop::Stop;
use super::value::Value;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Library {
    Text(TextFunction),
    List(ListFunction),
    Network(NetworkFunction),
    Url(UrlFunction),
    Optional(OptionalFunction),
    /// `indexOf`, on a string or a list.
    IndexOf,
    LastIndexOf,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum OptionalFunction {
    /// `a.?b` and `a[?b]`.
    Index,
    Of,
    None,
    HasValue,
    Value,
    Or,
    OrValue,
}

pub(super) fn call<'a>(
    function: Library,
    operands: &[Value<'a>],
    budget: &Budget,
) -> Result<Value<'a>, Stop> {
    let from_end = function == Library::LastIndexOf;
    match function {
        Library::Text(function) => texts::call(function, operands, budget),
        Library::List(function) => lists::call(function, operands, budget),
        Library::Network(function) => networks::call(function, operands, budget),
        Library::Url(function) => urls::call(function, operands, budget),
        Library::Optional(function) => optional(function, operands, budget),
        Library::IndexOf | Library::LastIndexOf => {
            let found = match operands {
                [Value::List(list), item] => lists::position(list, item, from_end, budget),
                [Value::Text(text), Value::Text(part)] => texts::position(text, part, None, from_end, budget),
                [Value::Text(text), Value::Text(part), Value::Int(start)] => {
                    texts::position(text, part, Some(*start), from_end, budget)
                }
                _ => Err(Stop::Error),
            };
            Ok(Value::Int(found?.map_or(-1, |at| at as i64)))
        }
    }
}

/// `or` and `orValue` are not here, since they do not always evaluate both operands.
fn optional<'a>(
    function: OptionalFunction,
    operands: &[Value<'a>],
    budget: &Budget,
) -> Result<Value<'a>, Stop> {
    use OptionalFunction as F;
    match (function, operands) {
        (F::Index, [container, key]) => container.optional_element(key, budget),
        (F::Of, [value]) => Ok(Value::Optional(Some(Rc::new(value.clone())))),
        (F::None, []) => Ok(Value::Optional(None)),
        (F::HasValue, [Value::Optional(value)]) => Ok(Value::Bool(value.is_some())),
        (F::Value, [Value::Optional(Some(value))]) => Ok((**value).clone()),
        _ => Err(Stop::Error),
    }
}
