//! Functions on lists, and on lists taken as sets. Elements of different types are an error, as they are for `==`.

use std::cmp::Ordering;

use serde::{Deserialize, Serialize};

use crate::condition::functions::{self, settle};
use crate::condition::stop::Stop;
use crate::condition::value::Value;
use crate::condition::{Budget, Function};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ListFunction {
    /// The second operand is the sum of an empty list, which depends on the list's type.
    Sum,
    Min,
    Max,
    IsSorted,
    SetContains,
    SetEquivalent,
    SetIntersects,
}

pub(super) fn call<'a>(
    function: ListFunction,
    operands: &[Value<'a>],
    budget: &Budget,
) -> Result<Value<'a>, Stop> {
    use ListFunction as F;
    use Value as V;
    let [first, rest @ ..] = operands else { return Err(Stop::Error) };
    let items = opened(first, budget)?;
    match (function, rest) {
        (F::Sum, [empty]) => {
            let zero = match items.first() {
                Some(V::Double(_)) => V::Double(0.0),
                Some(V::Duration(_)) => V::Duration(0),
                Some(_) => V::Int(0),
                None => empty.clone(),
            };
            items.iter().try_fold(zero, |sum, item| functions::arithmetic(Function::Add, &sum, item, budget))
        }
        (F::Min | F::Max, []) => {
            let better = if function == F::Min { Ordering::Less } else { Ordering::Greater };
            let best = items.iter().try_fold(items.first().ok_or(Stop::Error)?, |best, item| {
                item.order_or_refuse(best, budget).map(|order| if order == better { item } else { best })
            });
            best.cloned()
        }
        (F::IsSorted, []) => {
            // Comparing the first element with itself finds one that has no order.
            for (earlier, item) in items.first().into_iter().chain(&items).zip(&items) {
                if earlier.order_or_refuse(item, budget)?.is_gt() {
                    return Ok(V::Bool(false));
                }
            }
            Ok(V::Bool(true))
        }
        (F::SetContains, [other]) => contains(&items, &opened(other, budget)?, false, budget),
        (F::SetIntersects, [other]) => contains(&items, &opened(other, budget)?, true, budget),
        (F::SetEquivalent, [other]) => {
            let other = opened(other, budget)?;
            let both_ways = [(&items, &other), (&other, &items)].into_iter();
            settle(false, both_ways.map(|(set, wanted)| contains(set, wanted, false, budget)?.as_bool()))
        }
        _ => Err(Stop::Error),
    }
}

fn opened<'a>(list: &Value<'a>, budget: &Budget) -> Result<Vec<Value<'a>>, Stop> {
    let Value::List(items) = list else { return Err(Stop::Error) };
    budget.hold(items.len())?;
    items.iter().map(|item| item.open(budget)).collect()
}

/// Whether the set has all of `wanted`, or any of them.
fn contains<'a>(
    set: &[Value<'a>],
    wanted: &[Value<'a>],
    any: bool,
    budget: &Budget,
) -> Result<Value<'a>, Stop> {
    let has = |item: &Value<'a>| {
        budget.spend(set.len())?;
        settle(true, set.iter().map(|member| item.equals(member, budget)))?.as_bool()
    };
    settle(any, wanted.iter().map(has))
}

pub(super) fn position<'a>(
    list: &[Value<'a>],
    item: &Value<'a>,
    from_end: bool,
    budget: &Budget,
) -> Result<Option<usize>, Stop> {
    for step in 0..list.len() {
        budget.spend(2)?;
        let at = if from_end { list.len() - 1 - step } else { step };
        if list.get(at).ok_or(Stop::Error)?.open(budget)?.equals(item, budget)? {
            return Ok(Some(at));
        }
    }
    Ok(None)
}
