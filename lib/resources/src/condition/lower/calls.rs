//! Lowers the calls of operators, functions and macros.

use cel::common::ast::{CallExpr, Expr as Cel, IdedExpr, LiteralValue, operators as op};
use toolgate_policy::condition::{
    Expr, Function, Inspection, Library, ListFunction, Loop, NetworkFunction, TextFunction,
};

use super::{Lowering, Selection, Typed, field_type};
use crate::condition::overloads::{self, OVERLOADS, Target};
use crate::condition::types::Type;
use crate::condition::{advice, pattern, zone};

const COMPARISONS: [&str; 6] =
    [op::EQUALS, op::NOT_EQUALS, op::LESS, op::LESS_EQUALS, op::GREATER, op::GREATER_EQUALS];

impl<'a> Lowering<'a> {
    pub(super) fn call(&mut self, node: &'a IdedExpr, call: &'a CallExpr) -> Result<Typed, String> {
        let (name, nodes) = name_and_operands(call);
        if let (Some(how), &[range, variable, body]) = (loop_named(&name), nodes.as_slice()) {
            let range = self.expr(range)?;
            return self.repeat(how, range, variable, body);
        }
        match (name.as_str(), nodes.as_slice()) {
            (".map", &[range, variable, test, body]) => {
                let range = self.expr(range)?;
                let kept = self.repeat(Loop::Filter, range, variable, test)?;
                self.repeat(Loop::Map, kept, variable, body)
            }
            ("has", [IdedExpr { expr: Cel::Select(select), .. }]) => {
                self.select(Selection::Test, node, &select.operand, &select.field)
            }
            (op::OPT_SELECT, &[operand, field]) => {
                self.select(Selection::Optional, node, operand, self.literal(field, "a field")?)
            }
            _ => self.function(node, &name, &nodes),
        }
    }

    fn function(&mut self, node: &IdedExpr, name: &str, nodes: &[&'a IdedExpr]) -> Result<Typed, String> {
        // The receiver of a function such as `math.abs` is not a variable, but the function is what is missing.
        if !OVERLOADS
            .iter()
            .any(|overload| overload.name.trim_start_matches('.') == name.trim_start_matches('.'))
        {
            return Err(self.error(node, advice::bad_call(name, &[], &[])));
        }
        let operands: Vec<_> = nodes.iter().map(|node| self.operand(name, node)).collect::<Result<_, _>>()?;
        let field = match (name, operands.as_slice()) {
            (
                op::INDEX,
                [record @ Typed { expr: Expr::Variable(_), .. }, Typed { expr: Expr::Text(key), .. }],
            ) => Some(field_type(record, key).map_err(|cause| self.error(node, cause))?),
            _ => None,
        };
        let (operands, kinds): (Vec<_>, Vec<_>) =
            operands.into_iter().map(|one| (one.expr, one.kind)).unzip();
        let resolved = if name == op::NOT_EQUALS && operands.contains(&Expr::Null) {
            // This fails for an absent field and holds otherwise, so it is a working test of presence.
            Some((Target::Core(Function::NotEqual), Type::Bool))
        } else {
            overloads::resolve(name, &kinds)
        };
        let (target, kind) =
            resolved.ok_or_else(|| self.error(node, advice::bad_call(name, nodes, &kinds)))?;
        let is_operator = name.contains('_');
        let is_constant = !is_operator
            && operands.iter().all(|one| matches!(one, Expr::Int(_) | Expr::Double(_) | Expr::Text(_)));
        let expr = self.build(target, operands, &kinds, nodes)?;
        if is_constant && Inspection::of(&expr, "{}", 0).value.is_none() {
            return Err(self.error(node, advice::bad_constant(name, nodes)));
        }
        Ok(Typed { expr, kind: field.unwrap_or(kind) })
    }

    /// An unsigned literal compares as the same signed one does. In arithmetic they differ.
    fn operand(&mut self, function: &str, node: &'a IdedExpr) -> Result<Typed, String> {
        match &node.expr {
            Cel::Literal(LiteralValue::UInt(value)) if COMPARISONS.contains(&function) => {
                let value = (**value).try_into().map_err(|_| self.error(node, "the number is too large"))?;
                Ok(Typed { expr: Expr::Int(value), kind: Type::Int })
            }
            _ => self.expr(node),
        }
    }

    fn build(
        &self,
        target: Target,
        mut operands: Vec<Expr>,
        kinds: &[Type],
        nodes: &[&'a IdedExpr],
    ) -> Result<Expr, String> {
        let first = |operands: Vec<Expr>| Box::new(operands.into_iter().next().unwrap_or(Expr::Broken));
        Ok(match (target, kinds, nodes) {
            (Target::Operand, ..) => *first(operands),
            (Target::Matches, _, [_, node]) => {
                let pattern = pattern::compile(self.literal(node, "a pattern")?)
                    .map_err(|cause| self.error(node, format_args!("the pattern cannot be used: {cause}")))?;
                Expr::Matches(first(operands), Box::new(pattern))
            }
            (Target::Calendar(_), [Type::Any, _], [node, _]) => {
                return Err(
                    self.error(node, "only a timestamp has a time zone; write timestamp(…) around this")
                );
            }
            (Target::Calendar(part), _, [_, node]) => {
                let zone = zone::checked(self.literal(node, "a time zone")?)
                    .map_err(|cause| self.error(node, cause))?;
                Expr::Calendar(first(operands), part, zone)
            }
            (Target::Calendar(part), ..) => Expr::Calendar(first(operands), part, zone::fixed(0)),
            (Target::Core(Function::String), [Type::Double | Type::Any], _) => {
                Expr::Library(Library::Text(TextFunction::String), operands.into())
            }
            (Target::Core(function), ..) => Expr::Call(function, operands.into()),
            (Target::Library(function @ Library::List(ListFunction::Sum)), [list], _) => {
                operands.push(match list.inner() {
                    Type::Double => Expr::Double(0),
                    Type::Duration => Expr::Call(Function::Duration, [Expr::Text("0".into())].into()),
                    _ => Expr::Int(0),
                });
                Expr::Library(function, operands.into())
            }
            (Target::Library(function), ..) => {
                within(function, &operands, kinds).unwrap_or_else(|| Expr::Library(function, operands.into()))
            }
            (Target::Matches, ..) => Expr::Broken,
        })
    }
}

/// A method's name gets a leading dot, and its receiver comes first. In `sets.contains(a, b)`, `sets` is part of
/// the name.
fn name_and_operands(call: &CallExpr) -> (String, Vec<&IdedExpr>) {
    let Some(receiver) = call.target.as_deref() else {
        // A leading dot on a function only says that it is in no namespace.
        return (call.func_name.trim_start_matches('.').to_owned(), call.args.iter().collect());
    };
    if let Cel::Ident(namespace) = &receiver.expr {
        let qualified = format!("{namespace}.{}", call.func_name);
        if OVERLOADS.iter().any(|overload| overload.name == qualified) {
            return (qualified, call.args.iter().collect());
        }
    }
    (format!(".{}", call.func_name), [receiver].into_iter().chain(&call.args).collect())
}

fn loop_named(name: &str) -> Option<Loop> {
    match name {
        ".all" => Some(Loop::All),
        ".exists" => Some(Loop::Exists),
        ".exists_one" | ".existsOne" => Some(Loop::ExistsOne),
        ".map" => Some(Loop::Map),
        ".filter" => Some(Loop::Filter),
        _ => None,
    }
}

/// `cidr("…").containsIP(text)` has a form of its own, so that the filter need not parse the range for each call.
fn within(function: Library, operands: &[Expr], kinds: &[Type]) -> Option<Expr> {
    match (function, operands, kinds) {
        (
            Library::Network(NetworkFunction::ContainsIp),
            [Expr::Library(Library::Network(NetworkFunction::Cidr), range), address],
            [_, Type::String | Type::Json | Type::Nothing],
        ) => {
            let [Expr::Text(range)] = &**range else { return None };
            Some(Expr::Within(Box::new(address.clone()), range.parse().ok()?))
        }
        _ => None,
    }
}
