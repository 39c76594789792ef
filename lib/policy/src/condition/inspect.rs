//! Evaluates an expression of any type outside a request. The compiler tries constants with this, and the tests
//! compare its answers with cel-go's.

use serde_json::{Value as Json, json};

use super::stop::{Departure, Stop};
use super::value::Value;
use super::{Budget, Expr, Facts, eval};
use crate::{Caller, Circumstances, Fact, Millis};

#[derive(Clone, Debug, PartialEq)]
pub struct Inspection {
    /// `None` if the evaluation failed. Every type but null, booleans, integers, strings and lists is an object
    /// whose one key names the type.
    pub value: Option<Json>,
    pub departures: Vec<Departure>,
}

impl Inspection {
    /// `arguments` is a JSON object. The caller is anonymous.
    pub fn of(expr: &Expr, arguments: &str, now: Millis) -> Self {
        let caller = Caller::default();
        let budget = Budget::default();
        let circumstances = Circumstances { now, ..Circumstances::default() };
        let facts = Facts::new(&caller, None, &circumstances, "", Fact::Known(arguments));
        let value = eval::value_of(expr, &facts, &budget).and_then(|value| describe(&value, &budget)).ok();
        Self {
            value,
            departures: Departure::ALL.into_iter().filter(|one| budget.has_recorded(*one)).collect(),
        }
    }
}

fn describe(value: &Value<'_>, budget: &Budget) -> Result<Json, Stop> {
    budget.spend(1)?;
    Ok(match value {
        Value::Unread(_) | Value::Unknown => describe(&value.open(budget)?, budget)?,
        Value::Null => Json::Null,
        Value::Bool(value) => json!(value),
        Value::Int(value) => json!(value),
        Value::Text(text) => json!(**text),
        Value::Double(value) => json!({"double": format!("{:x}", value.to_bits())}),
        Value::Time(time) => json!({"timestamp": time.instant()}),
        Value::Duration(nanos) => json!({"duration": nanos}),
        Value::Ip(address) => json!({"ip": address}),
        Value::Cidr(network) => json!({"cidr": network}),
        Value::Url(url) => json!({"url": [url.scheme, url.escaped_path(), url.query]}),
        Value::Optional(None) => json!({"optional": []}),
        Value::Optional(Some(inner)) => json!({"optional": [describe(inner, budget)?]}),
        Value::List(items) => items.iter().map(|item| describe(item, budget)).collect::<Result<_, _>>()?,
        Value::Map(entries) => {
            let entries = entries.iter().map(|(key, value)| Ok((&**key, describe(value, budget)?)));
            json!({"map": entries.collect::<Result<Json, Stop>>()?})
        }
    })
}
