//! Keeps the values of the parts of conditions that do not read the item, so that a list evaluates each part once.

use std::cell::{Cell, RefCell};

use foldhash::HashMap;

use super::Expr;
use super::stop::Stop;
use super::value::{Text, Value};

const MAX_PARTS: usize = 1 << 16;
/// The most bytes of texts and lists that are copied.
const MAX_COPIED: usize = 1 << 20;

/// A part, by its address in the policy, and whether it saw the caller as if its token were not scoped to a team.
type Key = (*const Expr, bool);

/// It serves one caller in one set of circumstances, and must not outlast the policy.
#[derive(Default)]
pub(crate) struct Memo {
    outcomes: RefCell<HashMap<Key, Result<Value<'static>, Stop>>>,
    copied: Cell<usize>,
}

impl Memo {
    pub(super) fn get(&self, part: &Expr, unscoped: bool) -> Option<Result<Value<'static>, Stop>> {
        self.outcomes.borrow().get(&(std::ptr::from_ref(part), unscoped)).cloned()
    }

    /// An outcome that there is no room for is worked out again for the next item.
    pub(super) fn keep(&self, part: &Expr, unscoped: bool, outcome: &Result<Value<'_>, Stop>) {
        let mut outcomes = self.outcomes.borrow_mut();
        if outcomes.len() >= MAX_PARTS {
            return;
        }
        let copy = match outcome {
            Ok(value) => self.copy(value).map(Ok),
            Err(stop) => Some(Err(*stop)),
        };
        if let Some(copy) = copy {
            outcomes.insert((std::ptr::from_ref(part), unscoped), copy);
        }
    }

    fn copy(&self, value: &Value<'_>) -> Option<Value<'static>> {
        Some(match value {
            Value::Null => Value::Null,
            Value::Bool(value) => Value::Bool(*value),
            Value::Int(value) => Value::Int(*value),
            Value::Double(value) => Value::Double(*value),
            Value::Time(time) => Value::Time(*time),
            Value::Duration(nanos) => Value::Duration(*nanos),
            Value::Ip(address) => Value::Ip(*address),
            Value::Cidr(network) => Value::Cidr(*network),
            Value::Text(text) => {
                self.make_room(text.len())?;
                Value::Text(Text::Shared((**text).into()))
            }
            Value::List(items) => {
                self.make_room(items.len().saturating_mul(size_of::<Value<'_>>()))?;
                Value::List(items.iter().map(|item| self.copy(item)).collect::<Option<Vec<_>>>()?.into())
            }
            // These only lead to another value, which is kept.
            Value::Url(_) | Value::Optional(_) | Value::Map(_) | Value::Unread(_) | Value::Unknown => {
                return None;
            }
        })
    }

    fn make_room(&self, bytes: usize) -> Option<()> {
        self.copied.set(self.copied.get().saturating_add(bytes));
        (self.copied.get() <= MAX_COPIED).then_some(())
    }
}
