//! Compiles a `when`: the cel crate parses it, and this checks it and lowers it to the filter's metered tree.
//!
//! The crate's own interpreter stays out of the filter. It cannot be stopped part-way, and it would more
//! than double the module. `docs/reference/conditions.md` has the figures.

mod arguments;
mod zone;

use std::sync::Arc;

use cel::common::ast::{
    CallExpr, EntryExpr, Expr as Cel, IdedExpr, LiteralValue, SourceInfo, operators as op,
};
use toolgate_policy::condition::{
    CALLER_FIELDS, Condition, Expr, Function, Loop, Part, Pattern, SOURCE_FIELDS, Variable, parse_duration,
};

use crate::problem::suggestion;
pub use arguments::argument_names;

pub const MAX_SOURCE: usize = 1024;
const MAX_DEPTH: usize = 24;
const MAX_NESTED_LOOPS: usize = 2;
/// The parser recurses, and its frames are large.
const PARSER_STACK: usize = 64 << 20;

const VARIABLES: [(&str, Variable); 5] = [
    ("arguments", Variable::Arguments),
    ("tool", Variable::Tool),
    ("caller", Variable::Caller),
    ("source", Variable::Source),
    ("now", Variable::Now),
];

/// Each with how many operands it takes, its receiver included.
const FUNCTIONS: [(&str, Function, usize); 29] = [
    (op::LOGICAL_AND, Function::And, 2),
    (op::LOGICAL_OR, Function::Or, 2),
    (op::LOGICAL_NOT, Function::Not, 1),
    (op::CONDITIONAL, Function::Choose, 3),
    (op::EQUALS, Function::Equal, 2),
    (op::NOT_EQUALS, Function::NotEqual, 2),
    (op::LESS, Function::Less, 2),
    (op::LESS_EQUALS, Function::LessOrEqual, 2),
    (op::GREATER, Function::Greater, 2),
    (op::GREATER_EQUALS, Function::GreaterOrEqual, 2),
    (op::IN, Function::In, 2),
    (op::INDEX, Function::Index, 2),
    (op::ADD, Function::Add, 2),
    (op::SUBSTRACT, Function::Subtract, 2),
    (op::MULTIPLY, Function::Multiply, 2),
    (op::DIVIDE, Function::Divide, 2),
    (op::MODULO, Function::Remainder, 2),
    (op::NEGATE, Function::Negate, 1),
    ("size", Function::Size, 1),
    ("contains", Function::Contains, 2),
    ("startsWith", Function::StartsWith, 2),
    ("endsWith", Function::EndsWith, 2),
    ("lowerAscii", Function::LowerAscii, 1),
    ("upperAscii", Function::UpperAscii, 1),
    ("int", Function::Int, 1),
    ("double", Function::Double, 1),
    ("string", Function::String, 1),
    ("timestamp", Function::Timestamp, 1),
    ("duration", Function::Duration, 1),
];

const LOOPS: [(&str, Loop); 6] = [
    ("all", Loop::All),
    ("exists", Loop::Exists),
    ("exists_one", Loop::ExistsOne),
    ("existsOne", Loop::ExistsOne),
    ("map", Loop::Map),
    ("filter", Loop::Filter),
];

const PARTS: [(&str, Part); 9] = [
    ("getFullYear", Part::FullYear),
    ("getMonth", Part::Month),
    ("getDate", Part::Date),
    ("getDayOfMonth", Part::DayOfMonth),
    ("getDayOfWeek", Part::DayOfWeek),
    ("getDayOfYear", Part::DayOfYear),
    ("getHours", Part::Hours),
    ("getMinutes", Part::Minutes),
    ("getSeconds", Part::Seconds),
];

/// A condition that always fails to evaluate: as a permit's it never holds, as a forbid's it always does.
pub fn broken() -> Arc<Condition> {
    Arc::new(Condition { source: "(does not compile)".into(), expr: Expr::Broken })
}

/// An error starts with its position, as `line 1, column 5: `.
pub fn compile(source: &str) -> Result<Condition, String> {
    if source.is_empty() {
        return Err("it is empty".to_owned());
    }
    if source.len() > MAX_SOURCE {
        return Err(format!("it is longer than the limit of {MAX_SOURCE} bytes"));
    }
    // On a thread of its own, no tenant's text can overflow our stack or take us down with a panic.
    let expr = std::thread::scope(|scope| {
        let parser =
            std::thread::Builder::new().stack_size(PARSER_STACK).spawn_scoped(scope, || lower(source));
        parser
            .map_err(|error| error.to_string())?
            .join()
            .unwrap_or_else(|_| Err("line 1, column 1: it cannot be parsed".to_owned()))
    })?;
    Ok(Condition { source: source.into(), expr })
}

fn lower(source: &str) -> Result<Expr, String> {
    // An empty environment expands no macro, so `all` and `has` arrive as calls.
    let parser =
        cel::Env::default().parser().enable_optional_syntax(false).max_recursion_depth(MAX_DEPTH as u16);
    let (tree, info) =
        parser.parse_with_source_info(source).map_err(|errors| match errors.errors.first() {
            Some(error) => {
                format!("line {}, column {}: {}", error.pos.0.max(1), error.pos.1.max(1), error.msg)
            }
            None => "line 1, column 1: it cannot be parsed".to_owned(),
        })?;
    let mut lowering = Lowering { source, info, locals: Vec::new(), depth: 0 };
    let expr = lowering.expr(&tree)?;
    if may_be_boolean(&expr) {
        Ok(expr)
    } else {
        Err(lowering.error(&tree, "a condition must be true or false"))
    }
}

struct Lowering<'a> {
    source: &'a str,
    info: SourceInfo,
    locals: Vec<&'a str>,
    depth: usize,
}

impl<'a> Lowering<'a> {
    fn expr(&mut self, node: &'a IdedExpr) -> Result<Expr, String> {
        self.depth += 1;
        if self.depth > MAX_DEPTH {
            return Err(self.error(node, format_args!("it is nested deeper than the limit of {MAX_DEPTH}")));
        }
        let expr = match &node.expr {
            Cel::Literal(LiteralValue::Null) => Expr::Null,
            Cel::Literal(LiteralValue::Boolean(value)) => Expr::Bool(**value),
            Cel::Literal(LiteralValue::Int(value)) => Expr::Int(**value),
            Cel::Literal(LiteralValue::UInt(value)) => {
                Expr::Int((**value).try_into().map_err(|_| self.error(node, "the number is too large"))?)
            }
            Cel::Literal(LiteralValue::Double(value)) if value.is_finite() => Expr::Double(value.to_bits()),
            Cel::Literal(LiteralValue::String(text)) => Expr::Text(text.inner().into()),
            Cel::Ident(name) => self.variable(node, name)?,
            Cel::Select(select) => self.select(Function::Index, node, &select.operand, &select.field)?,
            Cel::List(list) => {
                Expr::List(list.elements.iter().map(|element| self.expr(element)).collect::<Result<_, _>>()?)
            }
            Cel::Map(map) => {
                Expr::Map(self.entries(node, map.entries.iter().map(|entry| &entry.expr))?.into())
            }
            Cel::Call(call) => self.call(node, call)?,
            _ => return Err(self.error(node, "bytes, messages and infinite numbers are not supported")),
        };
        self.depth -= 1;
        Ok(expr)
    }

    fn variable(&self, node: &IdedExpr, name: &str) -> Result<Expr, String> {
        let local = self.locals.iter().rposition(|local| *local == name).map(Expr::Local);
        local.or(lookup(&VARIABLES, name).map(Expr::Variable)).ok_or_else(|| {
            self.error(
                node,
                format_args!(
                    "`{name}` is not a variable{}",
                    suggestion(name, VARIABLES.map(|(known, _)| known))
                ),
            )
        })
    }

    fn select(
        &mut self,
        function: Function,
        node: &IdedExpr,
        operand: &'a IdedExpr,
        field: &str,
    ) -> Result<Expr, String> {
        let operand = self.expr(operand)?;
        let known: &[&str] = match operand {
            Expr::Variable(Variable::Caller) => &CALLER_FIELDS,
            Expr::Variable(Variable::Source) => &SOURCE_FIELDS,
            Expr::Variable(Variable::Tool) => {
                return Err(self.error(node, "`tool` is the name itself, and has no fields"));
            }
            Expr::Variable(Variable::Now) => {
                return Err(self.error(node, "`now` has no fields; use a function such as getHours()"));
            }
            _ => &[field],
        };
        if !known.contains(&field) {
            return Err(self.error(
                node,
                format_args!("there is no field `{field}`; the fields are {}", known.join(", ")),
            ));
        }
        Ok(Expr::Call(function, [operand, Expr::Text(field.into())].into()))
    }

    fn entries(
        &mut self,
        node: &IdedExpr,
        entries: impl Iterator<Item = &'a EntryExpr>,
    ) -> Result<Vec<(Box<str>, Expr)>, String> {
        let mut lowered: Vec<(Box<str>, Expr)> = Vec::new();
        for entry in entries {
            let EntryExpr::MapEntry(entry) = entry else {
                return Err(self.error(node, "messages are not supported"));
            };
            let key = self.literal(&entry.key, "a map's key")?;
            if lowered.iter().any(|(earlier, _)| **earlier == *key) {
                return Err(self.error(&entry.key, format_args!("the key `{key}` is repeated")));
            }
            lowered.push((key.into(), self.expr(&entry.value)?));
        }
        Ok(lowered)
    }

    fn call(&mut self, node: &'a IdedExpr, call: &'a CallExpr) -> Result<Expr, String> {
        let name = call.func_name.as_str();
        let operands: Vec<_> = call.target.as_deref().into_iter().chain(&call.args).collect();
        if let (Some(kind), [range, variable, body]) = (lookup(&LOOPS, name), operands.as_slice()) {
            return self.repeat(kind, range, variable, body);
        }
        if let (Some(part), [time, rest @ ..], 1..=2) =
            (lookup(&PARTS, name), operands.as_slice(), operands.len())
        {
            let zone = rest.first().map_or(Ok(zone::fixed(0)), |node| {
                let name = self.literal(node, "a time zone")?;
                zone::named(name).ok_or_else(|| {
                    self.error(
                        node,
                        format_args!("`{name}` is not a time zone such as Europe/Paris or +05:30"),
                    )
                })
            })?;
            return Ok(Expr::Calendar(Box::new(self.expr(time)?), part, zone));
        }
        match (name, operands.as_slice()) {
            ("has", [IdedExpr { expr: Cel::Select(select), .. }]) => {
                self.select(Function::Has, node, &select.operand, &select.field)
            }
            ("matches", [text, pattern]) => {
                let compiled = Pattern::new(self.literal(pattern, "a pattern")?);
                let compiled = compiled.map_err(|cause| {
                    self.error(pattern, format_args!("the pattern cannot be used: {cause}"))
                })?;
                Ok(Expr::Matches(Box::new(self.expr(text)?), Box::new(compiled)))
            }
            (
                "containsIP",
                [IdedExpr { expr: Cel::Call(CallExpr { func_name, target: None, args }), .. }, address],
            ) if func_name == "cidr" => {
                let [network] = args.as_slice() else {
                    return Err(self.error(node, "cidr takes one string"));
                };
                let text = self.literal(network, "a CIDR")?;
                let network = text.parse().map_err(|_| {
                    self.error(network, format_args!("`{text}` is not a CIDR such as 10.0.0.0/8"))
                })?;
                Ok(Expr::Within(Box::new(self.expr(address)?), network))
            }
            _ => self.function(node, name, &operands),
        }
    }

    fn function(&mut self, node: &IdedExpr, name: &str, operands: &[&'a IdedExpr]) -> Result<Expr, String> {
        let Some((_, function, _)) =
            FUNCTIONS.iter().find(|(known, _, count)| *known == name && *count == operands.len())
        else {
            let named = FUNCTIONS
                .map(|(known, ..)| known)
                .into_iter()
                .chain(PARTS.map(|(known, _)| known))
                .chain(LOOPS.map(|(known, _)| known));
            let hint = match name.to_ascii_lowercase() {
                lower if lower.contains("cidr") || lower.contains("ip") => {
                    r#"; to test an address, write cidr("10.0.0.0/8").containsIP(source.ip)"#.to_owned()
                }
                _ => suggestion(name, named.chain(["has", "matches"]).filter(|known| *known != name)),
            };
            return Err(self
                .error(node, format_args!("there is no function `{name}` that takes these operands{hint}")));
        };
        let lowered: Box<[_]> =
            operands.iter().map(|operand| self.expr(operand)).collect::<Result<_, _>>()?;
        match (function, &*lowered) {
            (Function::Timestamp, [Expr::Text(text)]) if text.parse::<jiff::Timestamp>().is_err() => {
                Err(self.error(node, format_args!("`{text}` is not a time such as 2030-01-31T17:00:00Z")))
            }
            (Function::Duration, [Expr::Text(text)]) if parse_duration(text).is_none() => {
                Err(self.error(node, format_args!("`{text}` is not a duration such as 90m")))
            }
            _ => Ok(Expr::Call(*function, lowered)),
        }
    }

    fn repeat(
        &mut self,
        kind: Loop,
        range: &'a IdedExpr,
        variable: &'a IdedExpr,
        body: &'a IdedExpr,
    ) -> Result<Expr, String> {
        let Cel::Ident(name) = &variable.expr else {
            return Err(self.error(variable, "a loop's first argument must be a name"));
        };
        if self.locals.len() == MAX_NESTED_LOOPS {
            return Err(self.error(
                variable,
                format_args!("loops are nested deeper than the limit of {MAX_NESTED_LOOPS}"),
            ));
        }
        let range = self.expr(range)?;
        self.locals.push(name);
        let body = self.expr(body)?;
        self.locals.pop();
        Ok(Expr::Loop(kind, Box::new(range), Box::new(body)))
    }

    fn literal(&self, node: &'a IdedExpr, what: &str) -> Result<&'a str, String> {
        match &node.expr {
            Cel::Literal(LiteralValue::String(text)) => Ok(text.inner()),
            _ => Err(self.error(node, format_args!("{what} must be written out as a string"))),
        }
    }

    fn error(&self, node: &IdedExpr, message: impl std::fmt::Display) -> String {
        let offset = self.info.offset_for(node.id).map_or(0, |(start, _)| start as usize);
        let before = self.source.get(..self.source.floor_char_boundary(offset)).unwrap_or_default();
        let column = before.rsplit('\n').next().unwrap_or_default().chars().count() + 1;
        format!("line {}, column {column}: {message}", before.matches('\n').count() + 1)
    }
}

fn lookup<T: Copy>(table: &[(&str, T)], name: &str) -> Option<T> {
    table.iter().find(|(known, _)| *known == name).map(|(_, value)| *value)
}

fn may_be_boolean(expr: &Expr) -> bool {
    use Function::{
        Add, Divide, Double, Duration, Int, LowerAscii, Multiply, Negate, Remainder, Size, Subtract,
        Timestamp, UpperAscii,
    };
    match expr {
        Expr::Bool(_) | Expr::Matches(..) | Expr::Within(..) => true,
        Expr::Loop(kind, ..) => !matches!(kind, Loop::Map | Loop::Filter),
        Expr::Call(function, _) => !matches!(
            function,
            Add | Subtract
                | Multiply
                | Divide
                | Remainder
                | Negate
                | Size
                | LowerAscii
                | UpperAscii
                | Int
                | Double
                | Function::String
                | Timestamp
                | Duration
        ),
        _ => false,
    }
}
