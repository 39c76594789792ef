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

pub(crate) use arguments::argument_names;
use lower::Lowering;
use toolgate_policy::condition::{Condition, Expr};
use types::Type;

pub(crate) const MAX_SOURCE: usize = 1024;
const MAX_DEPTH: usize = 24;
const MAX_NESTED_LOOPS: usize = 2;
/// The parser recurses, and its frames are large.
const PARSER_STACK: usize = 64 << 20;
const UNPARSED: &str = "line 1, column 1: it cannot be parsed";

/// Why a condition does not compile.
#[derive(Clone, Debug, PartialEq)]
pub struct CompileError {
    pub message: String,
    /// Version 0.1.0 compiled the condition, so it may be in a stored object whose other rules people rely on.
    pub is_retired: bool,
}

impl From<String> for CompileError {
    fn from(message: String) -> Self {
        Self { message, is_retired: false }
    }
}

/// A condition that always fails to evaluate: as a permit's it never holds, as a forbid's it always does.
pub(crate) fn broken() -> Arc<Condition> {
    Arc::new(Condition { source: "(does not compile)".into(), expr: Expr::Broken })
}

/// An error starts with its position, as `line 1, column 5: `.
pub fn compile(source: &str) -> Result<Condition, String> {
    compile_in_detail(source).map_err(|error| error.message)
}

pub(crate) fn compile_in_detail(source: &str) -> Result<Condition, CompileError> {
    Ok(Condition { source: source.into(), expr: compile_as(source, &Type::Bool)? })
}

/// Compiles an expression of any type, as the cases of CEL's conformance suite are.
pub fn compile_expression(source: &str) -> Result<Expr, String> {
    compile_as(source, &Type::Any).map_err(|error| error.message)
}

fn compile_as(source: &str, wanted: &Type) -> Result<Expr, CompileError> {
    if source.is_empty() {
        return Err("it is empty".to_owned().into());
    }
    if source.len() > MAX_SOURCE {
        return Err(format!("it is longer than the limit of {MAX_SOURCE} bytes").into());
    }
    // On a thread of its own, no tenant's text can overflow our stack or take us down with a panic.
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().stack_size(PARSER_STACK);
        let parser = thread.spawn_scoped(scope, || parse_and_lower(source, wanted));
        parser.map_err(|error| error.to_string())?.join().map_err(|_| UNPARSED.to_owned())?
    })
}

fn parse_and_lower(source: &str, wanted: &Type) -> Result<Expr, CompileError> {
    // An empty environment expands no macro, so `all` and `has` arrive as calls.
    let parser =
        cel::Env::default().parser().enable_optional_syntax(true).max_recursion_depth(MAX_DEPTH as u16);
    let (tree, info) = parser.parse_with_source_info(source).map_err(|errors| {
        let Some(error) = errors.errors.first() else { return UNPARSED.to_owned() };
        let (line, column) = error.pos;
        format!("line {}, column {}: {}", line.max(1), column.max(1), in_words(&error.msg))
    })?;
    let mut lowering = Lowering::new(source, info);
    let message = match lowering.expr(&tree) {
        Ok(typed) if typed.kind.may_be(wanted) => return Ok(typed.expr),
        Ok(typed) => lowering.error(&tree, advice::not_boolean(&typed.kind)),
        Err(message) => message,
    };
    Err(CompileError { message, is_retired: released::compiled(&tree) })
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
