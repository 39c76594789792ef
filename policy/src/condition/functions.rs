//! CEL's operators and functions, on values that are already evaluated.

use jiff::tz::Offset;
use jiff::{SignedDuration, Timestamp};

use super::stop::Stop;
use super::value::{Value, finite};
use super::{Budget, Function, Part, Zone};
use crate::Millis;

pub(super) fn unary<'a>(function: Function, value: &Value<'a>, budget: &Budget) -> Result<Value<'a>, Stop> {
    use {Function as F, Value as V};
    if let V::Text(text) = value {
        // Parsing costs more for each byte than passing over it.
        let parses = matches!(function, F::Int | F::Double | F::Timestamp | F::Duration);
        if parses { budget.spend(8 + text.len()) } else { budget.scan(text.len()) }?;
    }
    let result = match (function, value) {
        (F::Not, V::Bool(value)) => Some(V::Bool(!value)),
        (F::Negate, V::Int(value)) => value.checked_neg().map(V::Int),
        (F::Negate, V::Double(value)) => Some(V::Double(-value)),
        (F::Size, V::Text(text)) => Some(V::Int(text.chars().count() as i64)),
        (F::Size, V::List(list)) => Some(V::Int(list.len() as i64)),
        (F::Size, V::Map(map)) => Some(V::Int(map.len() as i64)),
        (F::LowerAscii, V::Text(text)) => Some(budget.text(text.to_ascii_lowercase())?),
        (F::UpperAscii, V::Text(text)) => Some(budget.text(text.to_ascii_uppercase())?),
        (F::Int, V::Double(value)) => (value.abs() < i64::MAX as f64).then_some(V::Int(*value as i64)),
        (F::Int, V::Text(text)) => text.parse().ok().map(V::Int),
        (F::Int, V::Time(time)) => Some(V::Int(time.div_euclid(1000))),
        (F::Double, V::Int(value)) => Some(V::Double(*value as f64)),
        (F::Double, V::Text(text)) => text.parse().ok().map(finite).transpose()?,
        (F::String, V::Int(value)) => Some(budget.hold(1).and_then(|()| budget.text(value.to_string()))?),
        (F::String, V::Bool(value)) => Some(V::text(if *value { "true" } else { "false" })),
        (F::Timestamp, V::Text(text)) => {
            text.parse().ok().map(|time: Timestamp| V::Time(time.as_millisecond()))
        }
        (F::Timestamp, V::Int(seconds)) => seconds.checked_mul(1000).map(V::Time),
        (F::Duration, V::Text(text)) => parse_duration(text).map(V::Duration),
        (F::Int, V::Int(_)) | (F::Double, V::Double(_)) | (F::String, V::Text(_)) => Some(value.clone()),
        _ => None,
    };
    result.ok_or(Stop::Error)
}

pub(super) fn binary<'a>(
    function: Function,
    left: &Value<'a>,
    right: &Value<'a>,
    budget: &Budget,
) -> Result<Value<'a>, Stop> {
    use {Function as F, Value as V};
    let truth = match (function, left, right) {
        (F::Equal, ..) => left.equals(right, budget)?,
        (F::NotEqual, ..) => !left.equals(right, budget)?,
        (F::Less, ..) => left.compare(right, budget)?.is_lt(),
        (F::LessOrEqual, ..) => left.compare(right, budget)?.is_le(),
        (F::Greater, ..) => left.compare(right, budget)?.is_gt(),
        (F::GreaterOrEqual, ..) => left.compare(right, budget)?.is_ge(),
        (F::In, _, V::List(list)) => {
            budget.spend(list.len())?;
            return settle(true, list.iter().map(|item| left.equals(&item.open(budget)?, budget)));
        }
        (F::In, V::Text(key), map) | (F::Has, map, V::Text(key)) => map.member(key, budget)?.is_some(),
        (F::Index, map, V::Text(key)) => return map.member(key, budget)?.ok_or(Stop::Error)?.open(budget),
        (F::Index, V::List(list), V::Int(at)) => {
            return usize::try_from(*at).ok().and_then(|at| list.get(at)).ok_or(Stop::Error)?.open(budget);
        }
        (F::Contains, V::Text(text), V::Text(part)) => {
            budget.spend(4 + (text.len() + part.len()) / 8)?;
            text.contains(&**part)
        }
        (F::StartsWith, V::Text(text), V::Text(part)) => {
            budget.scan(part.len()).map(|()| text.starts_with(&**part))?
        }
        (F::EndsWith, V::Text(text), V::Text(part)) => {
            budget.scan(part.len()).map(|()| text.ends_with(&**part))?
        }
        (F::Add, V::Text(a), V::Text(b)) => {
            budget.spend(4 + (a.len() + b.len()) / 4)?;
            return budget.text([&**a, &**b].concat());
        }
        (F::Add, V::List(a), V::List(b)) => {
            budget.hold(a.len() + b.len())?;
            return Ok(V::List([a.as_slice(), b].concat().into()));
        }
        _ => return arithmetic(function, left, right).ok_or(Stop::Error),
    };
    Ok(V::Bool(truth))
}

fn arithmetic<'a>(function: Function, left: &Value<'a>, right: &Value<'a>) -> Option<Value<'a>> {
    use {Function as F, Value as V};
    // JSON has one kind of number, so an integer may meet a double.
    let double = |value: &Value<'_>| match value {
        V::Int(value) => Some(*value as f64),
        V::Double(value) => Some(*value),
        _ => None,
    };
    match (function, left, right) {
        (F::Add, V::Int(a), V::Int(b)) => a.checked_add(*b).map(V::Int),
        (F::Subtract, V::Int(a), V::Int(b)) => a.checked_sub(*b).map(V::Int),
        (F::Multiply, V::Int(a), V::Int(b)) => a.checked_mul(*b).map(V::Int),
        (F::Divide, V::Int(a), V::Int(b)) => a.checked_div(*b).map(V::Int),
        (F::Remainder, V::Int(a), V::Int(b)) => a.checked_rem(*b).map(V::Int),
        (F::Add, V::Time(a), V::Duration(b)) | (F::Add, V::Duration(a), V::Time(b)) => {
            a.checked_add(*b).map(V::Time)
        }
        (F::Add, V::Duration(a), V::Duration(b)) => a.checked_add(*b).map(V::Duration),
        (F::Subtract, V::Time(a), V::Duration(b)) => a.checked_sub(*b).map(V::Time),
        (F::Subtract, V::Time(a), V::Time(b)) | (F::Subtract, V::Duration(a), V::Duration(b)) => {
            a.checked_sub(*b).map(V::Duration)
        }
        (F::Add, ..) => finite(double(left)? + double(right)?).ok(),
        (F::Subtract, ..) => finite(double(left)? - double(right)?).ok(),
        (F::Multiply, ..) => finite(double(left)? * double(right)?).ok(),
        (F::Divide, ..) => finite(double(left)? / double(right)?).ok(),
        _ => None,
    }
}

/// Counted as in CEL: months, days of the month and of the year from 0, dates from 1, Sunday as 0.
pub(super) fn calendar(time: &Value<'_>, part: Part, zone: &Zone) -> Option<i64> {
    let Value::Time(millis) = time else { return None };
    let second = millis.div_euclid(1000);
    let begun = zone.offsets.partition_point(|(from, _)| *from <= second);
    let (_, offset) = zone.offsets.get(begun.checked_sub(1)?).filter(|_| second < zone.until)?;
    let local = Offset::from_seconds(*offset).ok()?.to_datetime(Timestamp::from_second(second).ok()?);
    Some(match part {
        Part::FullYear => local.year().into(),
        Part::Month => i64::from(local.month()) - 1,
        Part::Date => local.day().into(),
        Part::DayOfMonth => i64::from(local.day()) - 1,
        Part::DayOfWeek => local.weekday().to_sunday_zero_offset().into(),
        Part::DayOfYear => i64::from(local.day_of_year()) - 1,
        Part::Hours => local.hour().into(),
        Part::Minutes => local.minute().into(),
        Part::Seconds => local.second().into(),
    })
}

/// Reads a duration as Go and CEL write it, such as `90s` or `1h30m`.
pub fn parse_duration(text: &str) -> Option<Millis> {
    if text == "0" {
        return Some(0);
    }
    text.parse::<SignedDuration>().ok()?.as_millis().try_into().ok()
}

/// Evaluates `||` if `decisive` is true, and `&&` if it is false. An operand that equals `decisive` gives the
/// result, even if an earlier operand was an error.
pub(super) fn settle<'a>(
    decisive: bool,
    operands: impl Iterator<Item = Result<bool, Stop>>,
) -> Result<Value<'a>, Stop> {
    let mut stop = None;
    for operand in operands {
        match operand {
            Ok(value) if value == decisive => return Ok(Value::Bool(decisive)),
            Ok(_) => {}
            Err(Stop::Unknown) => stop = Some(Stop::Unknown),
            Err(Stop::Error) => stop = stop.or(Some(Stop::Error)),
        }
    }
    stop.map_or(Ok(Value::Bool(!decisive)), Err)
}
