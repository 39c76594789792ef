//! Finds the arguments that a condition names.

use std::collections::BTreeSet;

use toolgate_policy::condition::{Condition, Expr, Function, Library, OptionalFunction, Variable};

/// The top-level arguments that a condition names literally, as in `arguments.x`, `arguments["x"]`,
/// `arguments.?x`, `has(arguments.x)` and `"x" in arguments`.
pub fn argument_names(condition: &Condition) -> BTreeSet<String> {
    parts(&condition.expr).filter_map(named_by).map(str::to_owned).collect()
}

/// An expression and all that is in it.
pub(crate) fn parts(whole: &Expr) -> impl Iterator<Item = &Expr> {
    let mut pending = vec![whole];
    std::iter::from_fn(move || {
        let expr = pending.pop()?;
        match expr {
            Expr::List(operands) | Expr::Call(_, operands) | Expr::Library(_, operands) => {
                pending.extend(operands)
            }
            Expr::Map(entries) => pending.extend(entries.iter().map(|(_, value)| value)),
            Expr::Loop(_, range, body) => pending.extend([&**range, &**body]),
            Expr::Matches(operand, _) | Expr::Within(operand, _) | Expr::Calendar(operand, ..) => {
                pending.push(operand)
            }
            Expr::Broken
            | Expr::Null
            | Expr::Bool(_)
            | Expr::Int(_)
            | Expr::Double(_)
            | Expr::Text(_)
            | Expr::Variable(_)
            | Expr::Local(_) => {}
        }
        Some(expr)
    })
}

fn named_by(expr: &Expr) -> Option<&str> {
    let (function, operands) = match expr {
        Expr::Call(function, operands) => (*function, operands),
        Expr::Library(Library::Optional(OptionalFunction::Index), operands) => (Function::Index, operands),
        _ => return None,
    };
    match (function, &**operands) {
        (Function::Index | Function::Has, [Expr::Variable(Variable::Arguments), Expr::Text(name)])
        | (Function::In, [Expr::Text(name), Expr::Variable(Variable::Arguments)]) => Some(name),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use crate::condition::{argument_names, compile};

    #[test]
    fn only_literal_top_level_names_are_found() {
        for (source, expected) in [
            ("arguments.a.inner == arguments['b'] && has(arguments.c) && 'd' in arguments", "a b c d"),
            ("arguments.a.all(x, x in [arguments.b]) || {'k': arguments.c}.k.matches('x')", "a b c"),
            ("timestamp(arguments.a).getHours() == 1 && cidr('::/0').containsIP(arguments.b)", "a b"),
            ("arguments.?a.?inner.orValue(arguments[?'b'].value()) == arguments.c.trim()", "a b c"),
            ("arguments[tool] == 1 && 'x' in arguments.a && caller.claims.y == 1", "a"),
            ("arguments.a.all(arguments, arguments.hidden == 1)", "a"),
        ] {
            let names = Vec::from_iter(argument_names(&compile(source).unwrap()));
            assert_eq!(names.join(" "), expected, "{source}");
        }
    }
}
