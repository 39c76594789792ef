//! Compiles a `when`: the cel crate parses it, and this checks it and lowers it to the filter's metered tree.
//!
//! The crate's own interpreter stays out of the filter. It cannot be stopped part-way, and it would more
//! than double the module. `docs/reference/conditions.md` has the figures.

mod advice;
mod arguments;
mod lower;
mod overloads;
mod pattern;
mod released;
mod types;
mod zone;

use std::sync::Arc;

pub use arguments::argument_names;
use lower::Lowering;
use toolgate_policy::condition::{Condition, Expr};
use types::Type;

pub const MAX_SOURCE: usize = 1024;
const MAX_DEPTH: usize = 24;
const MAX_NESTED_LOOPS: usize = 2;
/// The parser recurses, and its frames are large.
const PARSER_STACK: usize = 64 << 20;
const UNPARSED: &str = "line 1, column 1: it cannot be parsed";

/// How a condition fares now, against version 0.1.0.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Change {
    /// It compiled then, and does not now.
    Refused,
    /// It did not compile then, and does now.
    Compiles,
    /// It compiled then, but a part of it could never be evaluated.
    Evaluates,
    /// It may read a time or a duration differently.
    ReadsTimes,
}

impl Change {
    pub fn explanation(self) -> &'static str {
        match self {
            Self::Refused => {
                "Version 0.1.0 accepted this condition, so the rest of this object stays in force. Until it is \
                 mended, an allow with it does not apply and a deny with it always does"
            }
            Self::Compiles => {
                "did not compile in version 0.1.0, so this object permitted nothing. Now the condition and its \
                 grant or policy come to life, and a deny with it applies only when it holds"
            }
            Self::Evaluates => {
                "has a part that version 0.1.0 could never evaluate. Now the condition and its grant or policy \
                 come to life, and a deny with it applies only when it holds"
            }
            Self::ReadsTimes => {
                "reads times and durations as Kubernetes does, to the nanosecond. Version 0.1.0 dropped anything \
                 finer than a millisecond and took other spellings, so some answers differ"
            }
        }
    }
}

/// A condition that always fails to evaluate: as a permit's it never holds, as a forbid's it always does.
pub fn broken() -> Arc<Condition> {
    Arc::new(Condition { source: "(does not compile)".into(), expr: Expr::Broken })
}

/// An error starts with its position, as `line 1, column 5: `.
pub fn compile(source: &str) -> Result<Condition, String> {
    compile_with_change(source).0
}

pub fn compile_with_change(source: &str) -> (Result<Condition, String>, Option<Change>) {
    let (expr, change) = compile_as(source, &Type::Bool);
    (expr.map(|expr| Condition { source: source.into(), expr }), change)
}

/// Compiles an expression of any type, as the cases of CEL's conformance suite are.
pub fn compile_expression(source: &str) -> Result<Expr, String> {
    compile_as(source, &Type::Any).0
}

type Outcome = (Result<Expr, String>, Option<Change>);

fn compile_as(source: &str, wanted: &Type) -> Outcome {
    let outcome = if source.is_empty() {
        Err("it is empty".to_owned())
    } else if source.len() > MAX_SOURCE {
        Err(format!("it is longer than the limit of {MAX_SOURCE} bytes"))
    } else {
        // On a thread of its own, no tenant's text can overflow our stack or take us down with a panic.
        std::thread::scope(|scope| {
            let thread = std::thread::Builder::new().stack_size(PARSER_STACK);
            let parser = thread.spawn_scoped(scope, || parse_and_lower(source, wanted));
            parser.map_err(|error| error.to_string())?.join().unwrap_or_else(|_| Err(UNPARSED.to_owned()))
        })
    };
    outcome.unwrap_or_else(|error| (Err(error), None))
}

/// The error is for text that does not parse.
fn parse_and_lower(source: &str, wanted: &Type) -> Result<Outcome, String> {
    // An empty environment expands no macro, so `all` and `has` arrive as calls.
    let parser =
        cel::Env::default().parser().enable_optional_syntax(true).max_recursion_depth(MAX_DEPTH as u16);
    let (tree, info) =
        parser.parse_with_source_info(source).map_err(|errors| match errors.errors.first() {
            Some(error) => {
                format!(
                    "line {}, column {}: {}",
                    error.pos.0.max(1),
                    error.pos.1.max(1),
                    in_words(&error.msg)
                )
            }
            None => UNPARSED.to_owned(),
        })?;
    let mut lowering = Lowering::new(source, info);
    let expr = lowering.expr(&tree).and_then(|typed| {
        if typed.kind.may_be(wanted) {
            Ok(typed.expr)
        } else {
            Err(lowering.error(&tree, advice::not_boolean(&typed.kind)))
        }
    });
    let change = match (released::compiled(&tree), &expr) {
        (true, Ok(_)) => lowering.change,
        (true, Err(_)) => Some(Change::Refused),
        (false, Ok(_)) => Some(Change::Compiles),
        (false, Err(_)) => None,
    };
    Ok((expr, change))
}

/// The parser shows some of its errors as Rust values.
fn in_words(message: &str) -> String {
    match message.strip_prefix("Syntax error: OtherError(") {
        Some(inner) if inner.contains("Recursion limit") => {
            format!("it is nested deeper than the limit of {MAX_DEPTH}")
        }
        Some(_) => "it cannot be parsed".to_owned(),
        None if message.contains("'`'") => format!(r#"{message}; write a["b-c"] for such a key"#),
        None => message.to_owned(),
    }
}
