//! Words for what is wrong with a condition, and for what to write instead.

use cel::common::ast::{Expr as Cel, IdedExpr, LiteralValue, operators as op};

use super::overloads::{OVERLOADS, Overload};
use super::types::Type;
use crate::problem::suggestion;

const MACROS: [&str; 6] = ["has", "all", "exists", "exists_one", "map", "filter"];

pub(super) fn not_boolean(kind: &Type) -> String {
    let hint = match kind {
        Type::Optional(_) => "add .orValue(false) or .hasValue()",
        _ => "compare it with something",
    };
    format!("a condition must be true or false, and this has the type {kind}; {hint}")
}

/// For a call that fails for the operands that are written out.
pub(super) fn bad_constant(name: &str, operands: &[&IdedExpr]) -> String {
    let expected = match name {
        "timestamp" => "a time such as 2030-01-31T17:00:00Z",
        "duration" => "a duration such as 90m",
        "cidr" => "a CIDR such as 10.0.0.0/8",
        "ip" | "ip.isCanonical" => "an address such as 10.0.0.1",
        "url" => "a URL such as https://example.com/a",
        "int" => "an integer of 64 bits",
        "double" => "a finite number such as 1.5",
        "bool" => "true or false",
        _ => return format!("`{}` always fails for these values; change them", spelling(name)),
    };
    format!(
        "`{}` is not {expected}",
        operands.first().map(|node| shown(node)).unwrap_or_default().trim_matches('"')
    )
}

/// For a call that no overload fits.
pub(super) fn bad_call(name: &str, nodes: &[&IdedExpr], kinds: &[Type]) -> String {
    let bare = name.trim_start_matches('.');
    let namesakes: Vec<_> = OVERLOADS.iter().filter(|one| one.name.trim_start_matches('.') == bare).collect();
    if namesakes.is_empty() {
        return format!("there is no function `{bare}` that takes these operands{}", instead_of(bare));
    }
    let texts: Vec<_> = nodes.iter().map(|node| shown(node)).collect();
    let hint = for_types(name, &texts, kinds).unwrap_or_else(|| match name {
        op::EQUALS | op::NOT_EQUALS | op::IN => "compare values of the same type".to_owned(),
        op::INDEX | op::OPT_INDEX => "index a list with an int, and a map with a string".to_owned(),
        _ => {
            let is_mixed =
                |one: &&Overload| one.operands.contains(&Type::Int) && one.operands.contains(&Type::Double);
            let plain = namesakes.into_iter().filter(|one| !is_mixed(one));
            format!("write {}", Vec::from_iter(plain.map(signature)).join(" or "))
        }
    });
    format!("`{}` does not take ({}); {hint}", spelling(name), listed(kinds))
}

fn for_types(name: &str, texts: &[String], kinds: &[Type]) -> Option<String> {
    use Type::{
        Cidr, Double, Duration, Int, Ip, Json, List, Map, Null, Optional, String as Text, Timestamp, Url,
    };
    let first = texts.first()?;
    let second = texts.get(1).unwrap_or(first);
    let side = |is_first: bool| if is_first { first } else { second };
    let compared: Vec<_> = match (name, kinds) {
        (op::IN, [item, List(element)]) => vec![item.clone(), (**element).clone()],
        _ => kinds.to_vec(),
    };
    if let Some((_, text)) = kinds.iter().zip(texts).find(|(kind, _)| matches!(kind, Optional(_))) {
        return Some(format!("write {text}.orValue(…) to give it a default"));
    }
    Some(match (name, compared.as_slice()) {
        (".contains", [List(_) | Map(_), _]) => format!("write {second} in {first}"),
        (op::IN, [_, Text]) if kinds.last() == Some(&Text) => format!("write {second}.contains({first})"),
        (".startsWith" | ".endsWith" | ".matches", [List(_), _]) => {
            format!("write {first}.exists(x, x{name}({second}))")
        }
        (".orValue" | ".hasValue" | ".or" | ".value", _) => {
            "select the field with `.?`, as in arguments.?x".to_owned()
        }
        (op::EQUALS, [Null, _] | [_, Null]) => {
            "it is never null; to test for a field, write has(a.b)".to_owned()
        }
        (_, [Json | Text]) if name.starts_with(".get") || name.starts_with(".is") || name == ".family" => {
            let overload = OVERLOADS.iter().find(|one| one.name == name)?;
            format!("write {}({first}){name}()", converter(overload.operands.first()?)?)
        }
        (op::MULTIPLY | op::DIVIDE | op::MODULO, _) if !kinds.contains(&Double) => return None,
        _ if !name.starts_with(['_', '@']) => return None,
        (op::EQUALS | op::NOT_EQUALS, [List(_), Text]) => format!("write {second} in {first}"),
        (_, [Url, _] | [_, Url]) => "compare a part of the URL, such as getHostname()".to_owned(),
        (
            op::ADD | op::SUBSTRACT | op::MULTIPLY | op::DIVIDE,
            [left @ Int, Double] | [left @ Double, Int],
        ) => {
            format!("write double({})", side(*left == Int))
        }
        (op::ADD, [Timestamp, Json | Text]) => format!("write duration({second})"),
        (op::ADD | op::SUBSTRACT, [Json | Text, Duration]) => format!("write timestamp({first})"),
        (_, [Json | Text, wanted @ (Timestamp | Duration | Ip | Cidr)]) => {
            format!("write {}({first})", converter(wanted)?)
        }
        (_, [wanted @ (Timestamp | Duration | Ip | Cidr), Json | Text]) => {
            format!("write {}({second})", converter(wanted)?)
        }
        (_, [left @ Text, Int | Double] | [left @ (Int | Double), Text]) => {
            format!("write string({}) or int({})", side(*left != Text), side(*left == Text))
        }
        _ => return None,
    })
}

fn converter(kind: &Type) -> Option<String> {
    matches!(kind, Type::Timestamp | Type::Duration | Type::Ip | Type::Cidr | Type::Url)
        .then(|| kind.to_string().to_lowercase())
}

/// What to write for a function that conditions lack, though Kubernetes or another language has it.
fn instead_of(name: &str) -> String {
    let hint = match name {
        "has" => "write has(a.b)",
        "all" | "exists" | "exists_one" | "existsOne" | "map" | "filter" => {
            return format!("; write list.{name}(x, …) with one variable, which for a map is the key");
        }
        "transformList" | "transformMap" | "transformMapEntry" => "write list.map(x, …)",
        "optMap" | "optFlatMap" | "ofNonZeroValue" => "write a.hasValue() ? … a.value() … : …",
        "find" | "findAll" => "write matches(), or split() and substring()",
        "format" | "quote" => "join the parts with + and string()",
        "includes" => "write x in list",
        "first" | "last" => "write list[?0] or list[?size(list) - 1]",
        "sort" | "sortBy" | "distinct" | "flatten" | "slice" | "reverse" | "range" => {
            "test the elements with all(), exists(), isSorted() or sets.contains()"
        }
        "uint" => "write int()",
        "bytes" => "use a string",
        "type" => r#"use an operation that only that type has: x.startsWith("") fails unless x is a string"#,
        "length" | "len" => "write size()",
        _ if name.to_ascii_lowercase().contains("cidr") || name.contains("IP") || name.starts_with("ip") => {
            r#"to test an address, write cidr("10.0.0.0/8").containsIP(source.ip)"#
        }
        _ => {
            let known = OVERLOADS.iter().map(|one| one.name.trim_start_matches('.')).chain(MACROS);
            let nearest = suggestion(name, known.filter(|known| known.starts_with(char::is_alphabetic)));
            if !nearest.is_empty() {
                return nearest;
            }
            "write one of those in the manual's page on conditions"
        }
    };
    format!("; {hint}")
}

fn signature(overload: &Overload) -> String {
    match (overload.name, overload.operands.as_slice()) {
        (name, [receiver, rest @ ..]) if name.starts_with('.') => {
            format!("{receiver}{name}({})", listed(rest))
        }
        (name, operands) if name.starts_with(char::is_alphabetic) => format!("{name}({})", listed(operands)),
        (op::CONDITIONAL, _) => "bool ? … : …".to_owned(),
        (name, [left, right]) => format!("{left} {} {right}", spelling(name)),
        (name, operands) => format!("{}{}", spelling(name), listed(operands)),
    }
}

fn listed(kinds: &[Type]) -> String {
    Vec::from_iter(kinds.iter().map(Type::to_string)).join(", ")
}

/// The parser calls `+` by the name `_+_`, and `in` by `@in`.
fn spelling(name: &str) -> String {
    name.trim_start_matches(['.', '@']).replace('_', "")
}

/// An operand as it was written, if it is short.
fn shown(node: &IdedExpr) -> String {
    match &node.expr {
        Cel::Ident(name) => name.clone(),
        Cel::Select(select) => format!("{}.{}", shown(&select.operand), select.field),
        Cel::Literal(LiteralValue::String(text)) => format!("\"{}\"", text.inner()),
        Cel::Literal(LiteralValue::Int(value)) => (**value).to_string(),
        Cel::Literal(LiteralValue::Double(value)) => format!("{:?}", **value),
        _ => "…".to_owned(),
    }
}
