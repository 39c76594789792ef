//! Functions on strings. Positions count code points.

use serde::{Deserialize, Serialize};

use crate::condition::stop::Stop;
use crate::condition::value::Value;
use crate::condition::{Budget, functions, path};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TextFunction {
    CharAt,
    Substring,
    Trim,
    Replace,
    Split,
    Join,
    /// `bool()`.
    Bool,
    /// `string()` where the author meant it to take a double.
    String,
}

pub(super) fn call<'a>(
    function: TextFunction,
    operands: &[Value<'a>],
    budget: &Budget,
) -> Result<Value<'a>, Stop> {
    use TextFunction as F;
    use Value as V;
    for operand in operands {
        if let V::Text(text) = operand {
            budget.spend(text.len() / 2)?;
        }
    }
    // A negative count means no limit.
    let most = |count: i64| usize::try_from(count).unwrap_or(usize::MAX);
    let part = |part: Option<&str>| budget.text(part.ok_or(Stop::Error)?.to_owned());
    match (function, operands) {
        (F::CharAt, [V::Text(text), V::Int(at)]) => {
            part(skip(text, *at).map(|rest| take(rest, 1).unwrap_or_default()))
        }
        (F::Substring, [V::Text(text), V::Int(start)]) => part(skip(text, *start)),
        (F::Substring, [V::Text(text), V::Int(start), V::Int(end)]) => {
            part(take(text, *end).and_then(|before| skip(before, *start)))
        }
        (F::Trim, [V::Text(text)]) => part(Some(text.trim())),
        (F::Replace, [V::Text(text), V::Text(old), V::Text(new)]) => {
            replace(text, old, new, usize::MAX, budget)
        }
        (F::Replace, [V::Text(text), V::Text(old), V::Text(new), V::Int(count)]) => {
            replace(text, old, new, most(*count), budget)
        }
        (F::Split, [V::Text(text), V::Text(separator)]) => split(text, separator, usize::MAX, budget),
        (F::Split, [V::Text(text), V::Text(separator), V::Int(count)]) => {
            split(text, separator, most(*count), budget)
        }
        (F::Join, [V::List(items)]) => join(items, "", budget),
        (F::Join, [V::List(items), V::Text(separator)]) => join(items, separator, budget),
        (F::Bool, [V::Bool(value)]) => Ok(V::Bool(*value)),
        (F::Bool, [V::Text(text)]) => match &**text {
            "1" | "t" | "T" | "true" | "True" | "TRUE" => Ok(V::Bool(true)),
            "0" | "f" | "F" | "false" | "False" | "FALSE" => Ok(V::Bool(false)),
            _ => Err(Stop::Error),
        },
        (F::String, [V::Double(number)]) => {
            budget.spend(2 * functions::FORMATTING)?;
            budget.text(decimal(*number))
        }
        (F::String, [other]) => functions::string(other, budget),
        _ => Err(Stop::Error),
    }
}

/// The first `count` code points, if there are so many.
fn take(text: &str, count: i64) -> Option<&str> {
    let mut boundaries = text.char_indices().map(|(at, _)| at).chain([text.len()]);
    text.get(..boundaries.nth(count.try_into().ok()?)?)
}

fn skip(text: &str, count: i64) -> Option<&str> {
    text.get(take(text, count)?.len()..)
}

/// Where `part` first begins at or after `start`. With `from_end`, where it last begins at or before it.
pub(super) fn position(
    text: &str,
    part: &str,
    start: Option<i64>,
    from_end: bool,
    budget: &Budget,
) -> Result<Option<usize>, Stop> {
    budget.spend(text.len() / 2 + part.len())?;
    let start = match start {
        Some(..0) => return Err(Stop::Error),
        Some(start) => take(text, start).map_or(text.len(), str::len),
        None if from_end => {
            text.floor_char_boundary(text.len().saturating_sub(usize::from(!part.is_empty())))
        }
        None => 0,
    };
    let found = if part.is_empty() {
        Some(start)
    } else if start == text.len() {
        None
    } else if from_end {
        text.get(..text.floor_char_boundary(start + part.len())).and_then(|before| before.rfind(part))
    } else {
        text.get(start..).and_then(|after| after.find(part)).map(|at| start + at)
    };
    if found.is_some() {
        path::check(text, part, budget)?;
    }
    Ok(found.and_then(|at| text.get(..at)).map(|before| before.chars().count()))
}

fn replace<'a>(text: &str, old: &str, new: &str, most: usize, budget: &Budget) -> Result<Value<'a>, Stop> {
    let mut result = String::new();
    let mut done = 0;
    for (at, _) in text.match_indices(old).take(most) {
        budget.spend(4 + new.len() / 2)?;
        result.extend([text.get(done..at).unwrap_or_default(), new]);
        done = at + old.len();
    }
    result.push_str(text.get(done..).unwrap_or_default());
    budget.text(result)
}

/// An empty separator splits between code points.
fn split<'a>(text: &str, separator: &str, most: usize, budget: &Budget) -> Result<Value<'a>, Stop> {
    path::check(text, separator, budget)?;
    let mut pieces = Vec::new();
    let mut done = 0;
    if most == 0 || text.is_empty() && separator.is_empty() {
        return Ok(Value::List(pieces.into()));
    }
    let cuts = text.match_indices(separator).map(|(at, _)| at);
    let cuts = cuts.filter(|at| !separator.is_empty() || (1..text.len()).contains(at));
    for at in cuts.take(most - 1).chain([text.len()]) {
        budget.hold(3)?;
        pieces.push(budget.text(text.get(done..at).unwrap_or_default().to_owned())?);
        done = at + separator.len();
    }
    Ok(Value::List(pieces.into()))
}

fn join<'a>(items: &[Value<'a>], separator: &str, budget: &Budget) -> Result<Value<'a>, Stop> {
    let mut result = String::new();
    for (at, item) in items.iter().enumerate() {
        let item = item.open(budget)?;
        let text = item.as_str()?;
        budget.spend(4 + (separator.len() + text.len()) / 2)?;
        result.extend([if at == 0 { "" } else { separator }, text]);
    }
    budget.text(result)
}

/// The shortest digits that identify the number, in the layout of Go's `%g`.
fn decimal(number: f64) -> String {
    let scientific = format!("{number:e}");
    match scientific.split_once('e').and_then(|(digits, power)| Some((digits, power.parse::<i32>().ok()?))) {
        Some((digits, power)) if !(-4..6).contains(&power) => format!("{digits}e{power:+03}"),
        _ => number.to_string(),
    }
}
