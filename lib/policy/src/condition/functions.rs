//! CEL's operators and functions, on values that are already evaluated.

use super::stop::{Departure, Stop};
use super::time::{self, Time};
use super::value::Value;
use super::{Budget, Function, Part, Zone, path};

pub(super) fn unary<'a>(function: Function, value: &Value<'a>, budget: &Budget) -> Result<Value<'a>, Stop> {
    use Function as F;
    use Value as V;
    if let V::Text(text) = value {
        // Parsing costs more for each byte than passing over it.
        let parses = matches!(function, F::Int | F::Double | F::Timestamp | F::Duration);
        if parses { budget.spend(8 + text.len()) } else { budget.scan(text.len()) }?;
    }
    let result = match (function, value) {
        (F::Not, V::Bool(value)) => Some(V::Bool(!value)),
        (F::Negate, V::Int(value)) => value.checked_neg().map(V::Int),
        (F::Negate, V::Duration(nanos)) => nanos.checked_neg().map(V::Duration),
        (F::Negate, V::Double(value)) => Some(V::Double(-value)),
        (F::Size, V::Text(text)) => Some(V::Int(text.chars().count() as i64)),
        (F::Size, V::List(list)) => Some(V::Int(list.len() as i64)),
        (F::Size, V::Map(map)) => Some(V::Int(map.len() as i64)),
        (F::LowerAscii, V::Text(text)) => Some(budget.text(text.to_ascii_lowercase())?),
        (F::UpperAscii, V::Text(text)) => Some(budget.text(text.to_ascii_uppercase())?),
        (F::Int, V::Double(value)) => (value.abs() < i64::MAX as f64).then_some(V::Int(*value as i64)),
        (F::Int, V::Text(text)) => text.parse().ok().map(V::Int),
        (F::Int, V::Time(time)) => Some(V::Int(time.instant().0)),
        (F::Int, V::Duration(nanos)) => Some(V::Int(*nanos)),
        (F::Double, V::Int(value)) => Some(V::Double(*value as f64)),
        (F::Double, V::Text(text)) => match text.parse() {
            Ok(number) => Some(budget.finite(number)?),
            // Go also reads hexadecimal, and digits with underscores between them.
            Err(_) if text.contains(['x', 'X', '_']) => return Err(budget.refuse(Departure::AmbiguousNumber)),
            Err(_) => None,
        },
        (F::String, _) => Some(string(value, budget)?),
        (F::Timestamp, V::Text(text)) => Time::parse(text).map(V::Time),
        (F::Timestamp, V::Int(seconds)) => Time::from_seconds(*seconds).map(V::Time),
        (F::Duration, V::Text(text)) => time::parse_nanos(text).map(V::Duration),
        (F::Int, V::Int(_))
        | (F::Double, V::Double(_))
        | (F::Timestamp, V::Time(_))
        | (F::Duration, V::Duration(_)) => Some(value.clone()),
        _ => None,
    };
    result.ok_or(Stop::Error)
}

/// Writing a time, an address or a double costs this many steps.
pub(super) const FORMATTING: usize = 256;

pub(super) fn string<'a>(value: &Value<'a>, budget: &Budget) -> Result<Value<'a>, Stop> {
    let text = match value {
        Value::Text(_) => return Ok(value.clone()),
        Value::Bool(value) => return Ok(Value::text(if *value { "true" } else { "false" })),
        Value::Int(value) => return budget.hold(1).and_then(|()| budget.text(value.to_string())),
        // An argument of `5.0` or `1e21` may not be the text that the server sees.
        Value::Double(_) => return Err(budget.refuse(Departure::UnexpectedType)),
        Value::Time(time) => time.format().ok_or(Stop::Error)?,
        Value::Duration(nanos) => format!("{}s", time::in_units(*nanos, time::SECOND)),
        Value::Ip(address) => address.to_string(),
        Value::Cidr(network) => network.to_string(),
        _ => return Err(Stop::Error),
    };
    budget.spend(FORMATTING)?;
    budget.text(text)
}

pub(super) fn binary<'a>(
    function: Function,
    left: &Value<'a>,
    right: &Value<'a>,
    budget: &Budget,
) -> Result<Value<'a>, Stop> {
    use Function as F;
    use Value as V;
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
        (F::In, key, map @ V::Map(_)) | (F::Has, map, key) => map.has(key, budget)?,
        (F::Index, V::Optional(_), key) => return left.optional_element(key, budget),
        (F::Index, container, key) => {
            return container.element(key, budget)?.ok_or(Stop::Error)?.open(budget);
        }
        (F::Contains, V::Text(text), V::Text(part)) => {
            budget.spend(4 + (text.len() + part.len()) / 8)?;
            let is_found = text.contains(&**part);
            // A `..` can lead out of a folder that the text names. It cannot lead into one that it does not name.
            if is_found {
                path::check(text, part, budget)?;
            }
            is_found
        }
        (F::StartsWith, V::Text(text), V::Text(part)) => path::starts_with(text, part, budget)?,
        (F::EndsWith, V::Text(text), V::Text(part)) => {
            budget.scan(part.len())?;
            path::check(text, part, budget)?;
            text.ends_with(&**part)
        }
        (F::Add, V::Text(a), V::Text(b)) => {
            budget.spend(4 + (a.len() + b.len()) / 4)?;
            return budget.text([&**a, &**b].concat());
        }
        (F::Add, V::List(a), V::List(b)) => {
            budget.hold(a.len() + b.len())?;
            return Ok(V::List([a.as_slice(), b].concat().into()));
        }
        _ => return arithmetic(function, left, right, budget),
    };
    Ok(V::Bool(truth))
}

pub(super) fn arithmetic<'a>(
    function: Function,
    left: &Value<'a>,
    right: &Value<'a>,
    budget: &Budget,
) -> Result<Value<'a>, Stop> {
    use Function as F;
    use Value as V;
    // JSON has one kind of number, so an integer may meet a double.
    let mixed = |a, b| {
        budget.record(Departure::MixedArithmetic);
        with_doubles(function, a, b, budget)
    };
    let result = match (function, left, right) {
        (F::Add, V::Int(a), V::Int(b)) => a.checked_add(*b).map(V::Int),
        (F::Subtract, V::Int(a), V::Int(b)) => a.checked_sub(*b).map(V::Int),
        (F::Multiply, V::Int(a), V::Int(b)) => a.checked_mul(*b).map(V::Int),
        (F::Divide, V::Int(a), V::Int(b)) => a.checked_div(*b).map(V::Int),
        (F::Remainder, V::Int(a), V::Int(b)) => a.checked_rem(*b).map(V::Int),
        (F::Add, V::Time(time), V::Duration(nanos)) | (F::Add, V::Duration(nanos), V::Time(time)) => {
            time.plus(*nanos).map(V::Time)
        }
        (F::Add, V::Duration(a), V::Duration(b)) => a.checked_add(*b).map(V::Duration),
        (F::Subtract, V::Time(time), V::Duration(nanos)) => {
            nanos.checked_neg().and_then(|nanos| time.plus(nanos)).map(V::Time)
        }
        (F::Subtract, V::Time(a), V::Time(b)) => a.since(*b).map(V::Duration),
        (F::Subtract, V::Duration(a), V::Duration(b)) => a.checked_sub(*b).map(V::Duration),
        (_, V::Double(a), V::Double(b)) => return with_doubles(function, *a, *b, budget),
        (_, V::Int(a), V::Double(b)) => return mixed(*a as f64, *b),
        (_, V::Double(a), V::Int(b)) => return mixed(*a, *b as f64),
        _ => None,
    };
    result.ok_or(Stop::Error)
}

fn with_doubles<'a>(function: Function, a: f64, b: f64, budget: &Budget) -> Result<Value<'a>, Stop> {
    budget.finite(match function {
        Function::Add => a + b,
        Function::Subtract => a - b,
        Function::Multiply => a * b,
        Function::Divide => a / b,
        _ => return Err(Stop::Error),
    })
}

/// Counted as in CEL: months, days of the month and of the year from 0, dates from 1, Sunday as 0.
pub(super) fn calendar(value: &Value<'_>, part: Part, zone: &Zone, budget: &Budget) -> Result<i64, Stop> {
    let (second, nanos) = match (value, part) {
        (Value::Time(time), _) => time.instant(),
        (Value::Duration(nanos), Part::Hours) => return Ok(time::in_units(*nanos, time::HOUR) as i64),
        (Value::Duration(nanos), Part::Minutes) => return Ok(time::in_units(*nanos, time::MINUTE) as i64),
        (Value::Duration(nanos), Part::Seconds) => return Ok(time::in_units(*nanos, time::SECOND) as i64),
        (Value::Duration(nanos), Part::Milliseconds) => return Ok(nanos / time::MILLISECOND),
        _ => return Err(Stop::Error),
    };
    let begun = zone.offsets.partition_point(|(from, _)| *from <= second);
    let change = begun.checked_sub(1).and_then(|at| zone.offsets.get(at)).filter(|_| second < zone.until);
    let (_, offset) = change.ok_or_else(|| budget.refuse(Departure::OutsideTimeZone))?;
    let (year, local) = time::civil(second + i64::from(*offset)).ok_or(Stop::Error)?;
    Ok(match part {
        Part::FullYear => year,
        Part::Month => i64::from(local.month()) - 1,
        Part::Date => local.day().into(),
        Part::DayOfMonth => i64::from(local.day()) - 1,
        Part::DayOfWeek => local.weekday().to_sunday_zero_offset().into(),
        Part::DayOfYear => i64::from(local.day_of_year()) - 1,
        Part::Hours => local.hour().into(),
        Part::Minutes => local.minute().into(),
        Part::Seconds => local.second().into(),
        Part::Milliseconds => nanos / time::MILLISECOND,
    })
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
