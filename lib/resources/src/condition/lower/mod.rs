//! Walks a parsed expression, works out the type of each part, and builds the filter's tree.

mod calls;

use std::fmt::Display;

use cel::common::ast::{EntryExpr, Expr as Cel, IdedExpr, LiteralValue, MapExpr, SourceInfo};
use toolgate_policy::condition::{
    CALLER_FIELDS, Expr, Function, Library, Loop, OptionalFunction, SOURCE_FIELDS, Variable,
};

use super::types::Type;
use super::{MAX_DEPTH, MAX_NESTED_LOOPS};
use crate::problem::suggestion;

const VARIABLES: [(&str, Variable); 5] = [
    ("arguments", Variable::Arguments),
    ("tool", Variable::Tool),
    ("caller", Variable::Caller),
    ("source", Variable::Source),
    ("now", Variable::Now),
];

pub(super) struct Typed {
    pub(super) expr: Expr,
    pub(super) kind: Type,
}

/// The three ways to name a field: `a.b`, `a.?b` and `has(a.b)`.
#[derive(Clone, Copy)]
enum Selection {
    Plain,
    Optional,
    Test,
}

pub(super) struct Lowering<'a> {
    source: &'a str,
    info: SourceInfo,
    locals: Vec<(&'a str, Type)>,
    depth: usize,
}

impl<'a> Lowering<'a> {
    pub(super) fn new(source: &'a str, info: SourceInfo) -> Self {
        Self { source, info, locals: Vec::new(), depth: 0 }
    }

    pub(super) fn expr(&mut self, node: &'a IdedExpr) -> Result<Typed, String> {
        self.depth += 1;
        if self.depth > MAX_DEPTH {
            return Err(self.error(node, format_args!("it is nested deeper than the limit of {MAX_DEPTH}")));
        }
        let typed = match &node.expr {
            Cel::Literal(literal) => constant(literal).map_err(|cause| self.error(node, cause))?,
            Cel::Ident(name) => self.variable(node, name)?,
            Cel::Select(select) => self.select(Selection::Plain, node, &select.operand, &select.field)?,
            Cel::List(list) if list.optional_indices.is_empty() => self.list(&list.elements)?,
            Cel::List(_) => return Err(self.error(node, "an element cannot be optional; write .orValue(…)")),
            Cel::Map(map) => self.map(node, map)?,
            Cel::Call(call) => self.call(node, call)?,
            _ => return Err(self.error(node, "messages are not supported; write a map")),
        };
        self.depth -= 1;
        Ok(typed)
    }

    fn list(&mut self, nodes: &'a [IdedExpr]) -> Result<Typed, String> {
        let mut elements = Vec::new();
        let mut kind = Type::Nothing;
        for node in nodes {
            let element = self.expr(node)?;
            elements.push(element.expr);
            kind = kind.join(element.kind);
        }
        Ok(Typed { expr: Expr::List(elements.into()), kind: Type::list(kind) })
    }

    fn variable(&self, node: &IdedExpr, name: &str) -> Result<Typed, String> {
        if let Some((level, (_, kind))) =
            self.locals.iter().enumerate().rfind(|(_, (local, _))| *local == name)
        {
            return Ok(Typed { expr: Expr::Local(level), kind: kind.clone() });
        }
        let names = VARIABLES.map(|(known, _)| known);
        let Some((_, variable)) = VARIABLES.into_iter().find(|(known, _)| *known == name) else {
            let mut hint = suggestion(name, names);
            if hint.is_empty() {
                hint = format!("; the variables are {}", names.join(", "));
            }
            return Err(self.error(node, format_args!("`{name}` is not a variable{hint}")));
        };
        let kind = match variable {
            Variable::Arguments | Variable::Caller | Variable::Source => Type::map(Type::Json),
            Variable::Tool => Type::String,
            Variable::Now => Type::Timestamp,
        };
        Ok(Typed { expr: Expr::Variable(variable), kind })
    }

    fn select(
        &mut self,
        how: Selection,
        node: &IdedExpr,
        operand: &'a IdedExpr,
        field: &str,
    ) -> Result<Typed, String> {
        let operand = self.expr(operand)?;
        let kind = field_type(&operand, field).map_err(|cause| self.error(node, cause))?;
        let operands = [operand.expr, Expr::Text(field.into())].into();
        let (expr, kind) = match (how, operand.kind) {
            (Selection::Test, _) => (Expr::Call(Function::Has, operands), Type::Bool),
            (Selection::Optional, _) => {
                (Expr::Library(Library::Optional(OptionalFunction::Index), operands), Type::optional(kind))
            }
            (Selection::Plain, Type::Optional(_)) => {
                (Expr::Call(Function::Index, operands), Type::optional(kind))
            }
            (Selection::Plain, _) => (Expr::Call(Function::Index, operands), kind),
        };
        Ok(Typed { expr, kind })
    }

    fn map(&mut self, node: &IdedExpr, map: &'a MapExpr) -> Result<Typed, String> {
        let mut entries = Vec::<(Box<str>, Expr)>::new();
        let mut kind = Type::Nothing;
        for entry in &map.entries {
            let entry = match &entry.expr {
                EntryExpr::MapEntry(entry) if !entry.optional => entry,
                _ => return Err(self.error(node, "an entry cannot be optional; write .orValue(…)")),
            };
            let key = self.literal(&entry.key, "a map's key")?;
            if entries.iter().any(|(earlier, _)| **earlier == *key) {
                return Err(self.error(&entry.key, format_args!("the key `{key}` is repeated")));
            }
            let value = self.expr(&entry.value)?;
            entries.push((key.into(), value.expr));
            kind = kind.join(value.kind);
        }
        Ok(Typed { expr: Expr::Map(entries.into()), kind: Type::map(kind) })
    }

    fn repeat(
        &mut self,
        how: Loop,
        range: Typed,
        variable: &'a IdedExpr,
        body: &'a IdedExpr,
    ) -> Result<Typed, String> {
        let Cel::Ident(name) = &variable.expr else {
            return Err(self.error(variable, "a loop's first argument must be a name"));
        };
        if self.locals.len() == MAX_NESTED_LOOPS {
            let message = format!("loops are nested deeper than the limit of {MAX_NESTED_LOOPS}");
            return Err(self.error(variable, message));
        }
        let item = range.kind.item().ok_or_else(|| {
            let hint = if matches!(range.kind, Type::Optional(_)) { "; add .orValue([])" } else { "" };
            self.error(variable, format_args!("a loop needs a list or a map, not {}{hint}", range.kind))
        })?;
        self.locals.push((name, item.clone()));
        let lowered = self.expr(body)?;
        self.locals.pop();
        let kind = match how {
            Loop::Map => Type::list(lowered.kind),
            _ if !lowered.kind.may_be(&Type::Bool) => {
                return Err(self.error(body, super::advice::not_boolean(&lowered.kind)));
            }
            Loop::Filter => Type::list(item),
            Loop::All | Loop::Exists | Loop::ExistsOne => Type::Bool,
        };
        Ok(Typed { expr: Expr::Loop(how, Box::new(range.expr), Box::new(lowered.expr)), kind })
    }

    fn literal(&self, node: &'a IdedExpr, what: &str) -> Result<&'a str, String> {
        match &node.expr {
            Cel::Literal(LiteralValue::String(text)) => Ok(text.inner()),
            _ => Err(self.error(node, format_args!("{what} must be written out as a string"))),
        }
    }

    pub(super) fn error(&self, node: &IdedExpr, message: impl Display) -> String {
        let offset = self.info.offset_for(node.id).map_or(0, |(start, _)| start as usize);
        let before = self.source.get(..self.source.floor_char_boundary(offset)).unwrap_or_default();
        let column = before.rsplit('\n').next().unwrap_or_default().chars().count() + 1;
        format!("line {}, column {column}: {message}", before.matches('\n').count() + 1)
    }
}

fn constant(literal: &LiteralValue) -> Result<Typed, &'static str> {
    let (expr, kind) = match literal {
        LiteralValue::Null => (Expr::Null, Type::Null),
        LiteralValue::Boolean(value) => (Expr::Bool(**value), Type::Bool),
        LiteralValue::Int(value) => (Expr::Int(**value), Type::Int),
        LiteralValue::Double(value) if value.is_finite() => (Expr::Double(value.to_bits()), Type::Double),
        LiteralValue::String(text) => (Expr::Text(text.inner().into()), Type::String),
        LiteralValue::Double(_) => return Err("the number is too large"),
        LiteralValue::UInt(_) => return Err("there are no unsigned integers; write the number without `u`"),
        LiteralValue::Bytes(_) => return Err("there are no bytes; write a string without `b`"),
    };
    Ok(Typed { expr, kind })
}

fn field_type(operand: &Typed, field: &str) -> Result<Type, String> {
    let known: &[&str] = match operand.expr {
        Expr::Variable(Variable::Caller) => &CALLER_FIELDS,
        Expr::Variable(Variable::Source) => &SOURCE_FIELDS,
        Expr::Variable(Variable::Tool) => {
            return Err("`tool` is the name itself, and has no fields".to_owned());
        }
        Expr::Variable(Variable::Now) => {
            return Err("`now` has no fields; use a function such as getHours()".to_owned());
        }
        _ => {
            return operand.kind.element(&Type::String).ok_or_else(|| {
                let hint = match operand.kind {
                    Type::List(_) if !["length", "size"].contains(&field) => format!("\"{field}\" in …"),
                    Type::List(_) | Type::String => "a function such as size(…)".to_owned(),
                    _ => "a function, with its parentheses".to_owned(),
                };
                format!("the type {} has no fields; write {hint}", operand.kind)
            });
        }
    };
    match field {
        _ if !known.contains(&field) => {
            Err(format!("there is no field `{field}`; the fields are {}", known.join(", ")))
        }
        "teams" | "groups" | "roles" | "scopes" => Ok(Type::list(Type::String)),
        "claims" => Ok(Type::map(Type::Json)),
        _ => Ok(Type::String),
    }
}
