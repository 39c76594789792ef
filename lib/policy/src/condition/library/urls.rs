//! Functions on URLs.

use std::collections::BTreeMap;
use std::rc::Rc;

use serde::{Deserialize, Serialize};

use crate::condition::Budget;
use crate::condition::stop::{Departure, Stop};
use crate::condition::url::{Url, split_host};
use crate::condition::value::{Text, Value};

/// Go takes a query with more pairs than this for an empty one.
const MAX_PAIRS: usize = 10_000;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum UrlFunction {
    Url,
    IsUrl,
    Scheme,
    Host,
    Hostname,
    Port,
    EscapedPath,
    Query,
}

pub(super) fn call<'a>(
    function: UrlFunction,
    operands: &[Value<'a>],
    budget: &Budget,
) -> Result<Value<'a>, Stop> {
    use UrlFunction as F;
    use Value as V;
    let length = match operands {
        [V::Text(text)] => text.len(),
        [V::Url(url)] => url.length(),
        _ => return Err(Stop::Error),
    };
    budget.spend(length.saturating_add(16).saturating_mul(8))?;
    let text = match (function, operands) {
        (F::Url, [V::Text(text)]) => return Url::parse(text).map(Rc::new).map(V::Url).ok_or(Stop::Error),
        (F::IsUrl, [V::Text(text)]) => return Ok(V::Bool(Url::is_valid(text))),
        (F::Query, [V::Url(url)]) => return query(url, budget),
        (F::EscapedPath, [V::Url(url)]) => return budget.text(url.escaped_path()),
        (F::Scheme, [V::Url(url)]) => &url.scheme,
        (F::Host, [V::Url(url)]) => utf8(&url.host, budget)?,
        (F::Hostname, [V::Url(url)]) => split_host(utf8(&url.host, budget)?).0,
        (F::Port, [V::Url(url)]) => split_host(utf8(&url.host, budget)?).1,
        _ => return Err(Stop::Error),
    };
    budget.text(text.to_owned())
}

fn query<'a>(url: &Url, budget: &Budget) -> Result<Value<'a>, Stop> {
    if url.query.split('&').nth(MAX_PAIRS).is_some() {
        return Err(budget.refuse(Departure::OverBudget));
    }
    let mut values = BTreeMap::<Rc<str>, Vec<_>>::new();
    for [name, value] in url.pairs() {
        budget.hold(16)?;
        let value = budget.text(utf8(&value, budget)?.to_owned())?;
        values.entry(utf8(&name, budget)?.into()).or_default().push(value);
    }
    let entries = values.into_iter().map(|(name, values)| (Text::Shared(name), Value::List(values.into())));
    Ok(Value::Map(entries.collect::<Vec<_>>().into()))
}

fn utf8<'b>(bytes: &'b [u8], budget: &Budget) -> Result<&'b str, Stop> {
    str::from_utf8(bytes).map_err(|_| budget.refuse(Departure::AmbiguousCharacter))
}
