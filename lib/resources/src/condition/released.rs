//! Tells whether version 0.1.0 compiled a condition. If it did and we refuse it, the rest of its object stays in
//! force, as it was then. Any other condition that we refuse has always stopped its whole object from permitting.
//!
//! Do not add to these rules: that would bring stored objects to life which have never permitted anything.

use std::collections::BTreeSet;

use cel::common::ast::{CallExpr, EntryExpr, Expr as Cel, IdedExpr, LiteralValue, SelectExpr};
use toolgate_policy::condition::{Expr, Pattern, parse_duration};

use super::zone;

const DEPTH: usize = 24;
const LOOPS: &str = "all exists exists_one existsOne map filter";
const PARTS: &str =
    "getFullYear getMonth getDate getDayOfMonth getDayOfWeek getDayOfYear getHours getMinutes getSeconds";
const UNARY: &str = "!_ -_ size lowerAscii upperAscii int double string timestamp duration";
const BINARY: &str =
    "_&&_ _||_ _==_ _!=_ _<_ _<=_ _>_ _>=_ @in _[_] _+_ _-_ _*_ _/_ _%_ contains startsWith endsWith";
const NEVER_BOOLEAN: &str =
    "_+_ _-_ _*_ _/_ _%_ -_ size lowerAscii upperAscii int double string timestamp duration map filter";

pub(super) fn compiled(tree: &IdedExpr) -> bool {
    let may_be_boolean = match &tree.expr {
        Cel::Literal(LiteralValue::Boolean(_)) | Cel::Select(_) => true,
        Cel::Call(call) => !is_among(&call.func_name, NEVER_BOOLEAN) && !is_among(&call.func_name, PARTS),
        _ => false,
    };
    may_be_boolean && Scope { locals: &[], depth: 0 }.accepts(tree)
}

#[derive(Clone, Copy)]
struct Scope<'a> {
    locals: &'a [&'a str],
    depth: usize,
}

impl Scope<'_> {
    fn accepts(mut self, node: &IdedExpr) -> bool {
        self.depth += 1;
        match &node.expr {
            _ if self.depth > DEPTH => false,
            Cel::Literal(LiteralValue::UInt(value)) => i64::try_from(**value).is_ok(),
            Cel::Literal(LiteralValue::Double(value)) => value.is_finite(),
            Cel::Literal(literal) => !matches!(literal, LiteralValue::Bytes(_)),
            Cel::Ident(name) => {
                self.locals.contains(&name.as_str()) || is_among(name, "arguments tool caller source now")
            }
            Cel::Select(select) => self.accepts_field(select),
            Cel::List(list) => {
                list.optional_indices.is_empty() && list.elements.iter().all(|one| self.accepts(one))
            }
            Cel::Map(map) => {
                let mut keys = BTreeSet::new();
                map.entries.iter().all(|entry| {
                    let EntryExpr::MapEntry(entry) = &entry.expr else { return false };
                    !entry.optional
                        && text(&entry.key).is_some_and(|key| keys.insert(key))
                        && self.accepts(&entry.value)
                })
            }
            Cel::Call(call) => self.accepts_call(call),
            _ => false,
        }
    }

    fn accepts_field(self, SelectExpr { operand, field, .. }: &SelectExpr) -> bool {
        let exists = match &operand.expr {
            Cel::Ident(name) if !self.locals.contains(&name.as_str()) => match name.as_str() {
                "caller" => {
                    is_among(field, "humanID agentID teamID sessionID teams groups roles scopes claims")
                }
                "source" => field == "ip",
                other => other == "arguments",
            },
            _ => true,
        };
        exists && self.accepts(operand)
    }

    /// A receiver counted as the first operand, so `a.f(b)` and `f(a, b)` were the same.
    fn accepts_call(self, call: &CallExpr) -> bool {
        let operands: Vec<_> = call.target.as_deref().into_iter().chain(&call.args).collect();
        let passes = |node, test: fn(&str) -> bool| text(node).is_some_and(test);
        match (call.func_name.as_str(), operands.as_slice()) {
            (name, [range, IdedExpr { expr: Cel::Ident(variable), .. }, body]) if is_among(name, LOOPS) => {
                let locals = &[self.locals, &[variable.as_str()]].concat();
                locals.len() <= 2 && self.accepts(range) && Scope { locals, ..self }.accepts(body)
            }
            (name, [time]) if is_among(name, PARTS) => self.accepts(time),
            (name, [time, named]) if is_among(name, PARTS) => {
                passes(named, |name| zone::named(name).is_some()) && self.accepts(time)
            }
            ("has", [IdedExpr { expr: Cel::Select(select), .. }]) => self.accepts_field(select),
            ("matches", [subject, pattern]) => {
                passes(pattern, |text| Pattern::new(text).is_ok()) && self.accepts(subject)
            }
            (
                "containsIP",
                [IdedExpr { expr: Cel::Call(CallExpr { func_name, target: None, args }), .. }, address],
            ) => {
                let is_range =
                    |text: &str| text.parse().map(|range| Expr::Within(Expr::Null.into(), range)).is_ok();
                func_name == "cidr"
                    && matches!(args.as_slice(), [range] if passes(range, is_range))
                    && self.accepts(address)
            }
            ("timestamp", [only]) if passes(only, |text| text.parse::<jiff::Timestamp>().is_err()) => false,
            ("duration", [only]) if passes(only, |text| parse_duration(text).is_none()) => false,
            (name, operands) => {
                let exists = match operands.len() {
                    1 => is_among(name, UNARY),
                    2 => is_among(name, BINARY),
                    _ => name == "_?_:_",
                };
                exists && operands.iter().all(|operand| self.accepts(operand))
            }
        }
    }
}

fn is_among(name: &str, names: &str) -> bool {
    names.split(' ').any(|known| known == name)
}

fn text(node: &IdedExpr) -> Option<&str> {
    if let Cel::Literal(LiteralValue::String(text)) = &node.expr { Some(text.inner()) } else { None }
}
