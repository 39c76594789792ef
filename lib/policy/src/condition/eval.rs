//! Walks a condition's tree. As in CEL, `&&`, `||`, `all` and `exists` ignore an error on one side
//! when the other settles the answer.

use super::functions::settle;
use super::library::{self, Library, OptionalFunction};
use super::stop::Stop;
use super::value::{Text, Value};
use super::{Budget, Expr, Facts, Function, Loop, Variable, functions};

const NOTHING_READ: usize = usize::MAX;

pub(super) fn value_of<'a>(
    expr: &'a Expr,
    facts: &'a Facts<'_>,
    budget: &'a Budget,
) -> Result<Value<'a>, Stop> {
    Walk { facts, budget, locals: Vec::new(), outermost_read: NOTHING_READ }.value(expr)
}

/// `'f` is the life of the facts, which outlasts the values (`'a`) made from them and from the tree.
struct Walk<'a, 'f> {
    facts: &'a Facts<'f>,
    budget: &'a Budget,
    locals: Vec<Value<'a>>,
    /// The outermost thing that varies and that the present part has read: 0 for the item, 1 for the variable of the
    /// outermost loop, and so on.
    outermost_read: usize,
}

impl<'a> Walk<'a, '_> {
    fn truth(&mut self, expr: &'a Expr) -> Result<bool, Stop> {
        self.value(expr)?.as_bool()
    }

    /// A part that reads neither the item nor the variable of a loop around it has the same value for every item.
    fn value(&mut self, expr: &'a Expr) -> Result<Value<'a>, Stop> {
        self.budget.spend(1)?;
        if !self.facts.has_memo() || !self.is_worth_keeping(expr) {
            return self.work_out(expr);
        }
        if let Some(outcome) = self.facts.recall(expr) {
            return outcome;
        }
        let read_before = std::mem::replace(&mut self.outermost_read, NOTHING_READ);
        let outcome = self.work_out(expr);
        if self.outermost_read > self.locals.len() && !self.budget.ran_out() {
            self.facts.remember(expr, &outcome);
        }
        self.outermost_read = self.outermost_read.min(read_before);
        outcome
    }

    /// Inside a loop, looking up each small part would cost more than it saves.
    fn is_worth_keeping(&self, expr: &Expr) -> bool {
        match expr {
            Expr::Loop(..) => true,
            Expr::List(_)
            | Expr::Call(..)
            | Expr::Matches(..)
            | Expr::Within(..)
            | Expr::Calendar(..)
            | Expr::Library(..) => self.locals.is_empty(),
            _ => false,
        }
    }

    fn work_out(&mut self, expr: &'a Expr) -> Result<Value<'a>, Stop> {
        let budget = self.budget;
        match expr {
            Expr::Broken => Err(Stop::Error),
            Expr::Null => Ok(Value::Null),
            Expr::Bool(value) => Ok(Value::Bool(*value)),
            Expr::Int(value) => Ok(Value::Int(*value)),
            Expr::Double(bits) => Ok(Value::Double(f64::from_bits(*bits))),
            Expr::Text(text) => Ok(Value::text(text)),
            Expr::Variable(variable) => {
                // A variable that is added later counts as part of the item until it is listed here.
                if !matches!(variable, Variable::Caller | Variable::Source | Variable::Now) {
                    self.outermost_read = 0;
                }
                self.facts.get(*variable, budget)
            }
            Expr::Local(level) => {
                self.outermost_read = self.outermost_read.min(level.saturating_add(1));
                self.locals.get(*level).cloned().ok_or(Stop::Error)
            }
            Expr::List(items) => {
                budget.hold(1)?;
                Ok(Value::List(
                    items.iter().map(|item| self.value(item)).collect::<Result<Vec<_>, _>>()?.into(),
                ))
            }
            Expr::Map(entries) => {
                budget.hold(1)?;
                let entries =
                    entries.iter().map(|(key, value)| Ok((Text::Borrowed(key), self.value(value)?)));
                Ok(Value::Map(entries.collect::<Result<Vec<_>, Stop>>()?.into()))
            }
            Expr::Call(function, operands) => self.call(*function, operands),
            Expr::Loop(kind, range, body) => self.repeat(*kind, range, body),
            Expr::Matches(text, pattern) => {
                pattern.is_found_in(self.value(text)?.as_str()?, budget).map(Value::Bool)
            }
            Expr::Within(address, network) => {
                budget.spend(8)?;
                let address = library::parse_ip(self.value(address)?.as_str()?).ok_or(Stop::Error)?;
                Ok(Value::Bool(network.contains(&address)))
            }
            Expr::Calendar(time, part, zone) => {
                budget.spend(4)?;
                functions::calendar(&self.value(time)?, *part, zone, budget).map(Value::Int)
            }
            Expr::Library(function, operands) => self.library(*function, operands),
        }
    }

    fn library(&mut self, function: Library, operands: &'a [Expr]) -> Result<Value<'a>, Stop> {
        use OptionalFunction::{Or, OrValue};
        self.budget.hold(2)?;
        // The alternative to an optional value is evaluated only if it is needed.
        if let (Library::Optional(choice @ (Or | OrValue)), [first, second]) = (function, operands) {
            return match self.value(first)? {
                Value::Optional(Some(value)) if choice == OrValue => Ok((*value).clone()),
                Value::Optional(None) => self.value(second),
                present @ Value::Optional(_) => Ok(present),
                _ => Err(Stop::Error),
            };
        }
        let mut values = Vec::with_capacity(operands.len());
        for operand in operands {
            match self.value(operand) {
                Ok(value) => values.push(value),
                Err(Stop::Error) => return Err(Stop::Error),
                Err(Stop::Unknown) => {}
            }
        }
        if values.len() < operands.len() {
            return Err(Stop::Unknown);
        }
        library::call(function, &values, self.budget)
    }

    fn call(&mut self, function: Function, operands: &'a [Expr]) -> Result<Value<'a>, Stop> {
        match (function, operands) {
            (Function::And | Function::Or, _) => {
                settle(function == Function::Or, operands.iter().map(|operand| self.truth(operand)))
            }
            (Function::Choose, [test, yes, no]) => {
                let chosen = if self.truth(test)? { yes } else { no };
                self.value(chosen)
            }
            // Only a written `null` compares with every type.
            (Function::Equal | Function::NotEqual, [Expr::Null, other] | [other, Expr::Null]) => {
                Ok(Value::Bool(matches!(self.value(other)?, Value::Null) == (function == Function::Equal)))
            }
            (_, [only]) => functions::unary(function, &self.value(only)?, self.budget),
            (_, [left, right]) => match (self.value(left), self.value(right)) {
                (Ok(left), Ok(right)) => functions::binary(function, &left, &right, self.budget),
                (Err(Stop::Error), _) | (_, Err(Stop::Error)) => Err(Stop::Error),
                _ => Err(Stop::Unknown),
            },
            _ => Err(Stop::Error),
        }
    }

    fn repeat(&mut self, kind: Loop, range: &'a Expr, body: &'a Expr) -> Result<Value<'a>, Stop> {
        let budget = self.budget;
        let items = match self.value(range)? {
            Value::List(items) => items,
            Value::Map(entries) => {
                budget.hold(entries.len())?;
                entries.iter().map(|(key, _)| Value::Text(key.clone())).collect::<Vec<_>>().into()
            }
            _ => return Err(Stop::Error),
        };
        let turns = items.iter().take_while(|_| !budget.ran_out()).map(|item| {
            let item = item.open(budget)?;
            self.locals.push(item.clone());
            let outcome = self.value(body);
            self.locals.pop();
            outcome.map(|outcome| (item, outcome))
        });
        let result = match kind {
            Loop::All | Loop::Exists => settle(kind == Loop::Exists, turns.map(|turn| turn?.1.as_bool()))?,
            Loop::ExistsOne | Loop::Filter | Loop::Map => {
                let mut kept = Vec::new();
                for turn in turns {
                    let (item, outcome) = turn?;
                    budget.hold(1)?;
                    if kind == Loop::Map {
                        kept.push(outcome);
                    } else if outcome.as_bool()? {
                        kept.push(item);
                    }
                }
                if kind == Loop::ExistsOne { Value::Bool(kept.len() == 1) } else { Value::List(kept.into()) }
            }
        };
        // A loop that was cut short has no answer.
        budget.spend(1)?;
        Ok(result)
    }
}
