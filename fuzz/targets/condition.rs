//! The compiler and the interpreter of conditions. The first line is a condition, and each further line is a
//! call's arguments. What compiles must reach the filter unchanged, and must always give the same answer.

#![no_main]

use toolgate_policy::condition::{Expr, Inspection};
use toolgate_resources::condition::compile_expression;

libfuzzer_sys::fuzz_target!(|text: &str| {
    let mut lines = text.lines();
    let Ok(expr) = compile_expression(lines.next().unwrap_or_default()) else { return };
    let delivered: Expr = serde_json::from_str(&serde_json::to_string(&expr).unwrap()).unwrap();
    assert_eq!(delivered, expr);
    for arguments in lines.take(4) {
        let answer = |expr| Inspection::of(expr, arguments, 1_900_000_000_000);
        assert_eq!(answer(&expr), answer(&delivered));
    }
});
