//! Finds the arguments that a condition names.

use std::collections::BTreeSet;

use toolgate_policy::condition::{Condition, Expr, Variable};

/// The top-level arguments that a condition names literally, as in `arguments.x`, `arguments["x"]`,
/// `arguments.?x`, `has(arguments.x)` and `"x" in arguments`.
pub(crate) fn argument_names(condition: &Condition) -> BTreeSet<String> {
    let members = condition.expr.parts().filter_map(Expr::as_member);
    members
        .filter(|(map, _)| **map == Expr::Variable(Variable::Arguments))
        .map(|(_, name)| name.to_owned())
        .collect()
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
