//! The operators and functions, with the types that each takes and gives.

use std::sync::LazyLock;

use cel::common::ast::operators as op;
use toolgate_policy::condition::{
    Function as F, Library, ListFunction as L, NetworkFunction as N, OptionalFunction as O, Part,
    TextFunction as T, UrlFunction as U,
};

use super::types::Type::{self, Any, Bool, Cidr, Double, Duration, Int, Ip, String as Text, Timestamp, Url};

/// What a call is lowered to.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Target {
    Core(F),
    Library(Library),
    /// The second operand, if there is one, is a time zone.
    Calendar(Part),
    /// The second operand is a pattern.
    Matches,
    /// `dyn()`, which changes only the type.
    Operand,
}

pub(super) struct Overload {
    /// A method's name starts with a dot, and its receiver is the first operand.
    pub(super) name: &'static str,
    pub(super) operands: Vec<Type>,
    result: Type,
    target: Target,
}

pub(super) static OVERLOADS: LazyLock<Vec<Overload>> = LazyLock::new(|| {
    let mut table = Table(Vec::new());
    table.operators();
    table.conversions();
    table.strings();
    table.lists();
    table.times();
    table.networks();
    table.0
});

/// The target and the type of a call, or `None` if it could never be evaluated.
pub(super) fn resolve(name: &str, operands: &[Type]) -> Option<(Target, Type)> {
    let fits = |overload: &&Overload| {
        overload.name == name
            && overload.operands.len() == operands.len()
            && operands.iter().zip(&overload.operands).all(|(given, wanted)| given.may_be(wanted))
    };
    let mut fitting = OVERLOADS.iter().filter(fits);
    let first = fitting.next()?;
    let result = fitting.fold(first.result.clone(), |result, other| result.join(other.result.clone()));
    Some((first.target, narrow(name, operands, result)?))
}

/// Applies the rules that tie the type of one operand to another's, or to the result.
fn narrow(name: &str, operands: &[Type], result: Type) -> Option<Type> {
    let is_optional = |kind: &Type| matches!(kind, Type::Optional(_));
    match (name, operands) {
        (op::EQUALS | op::NOT_EQUALS, [a, b]) => a.may_equal(b).then_some(result),
        (op::IN, [item, container]) | (".indexOf" | ".lastIndexOf", [container @ Type::List(_), item]) => {
            item.may_equal(&container.item()?).then_some(result)
        }
        ("sets.contains" | "sets.equivalent" | "sets.intersects", [a, b]) => {
            a.inner().may_equal(&b.inner()).then_some(result)
        }
        (op::CONDITIONAL, [_, a, b]) => Some(a.clone().join(b.clone())),
        (op::INDEX, [container, key]) if !is_optional(container) => container.element(key),
        (op::INDEX | op::OPT_INDEX, [container, key]) => container.element(key).map(Type::optional),
        // An argument may be either kind of number. Where both kinds are known, CEL's rule holds.
        (op::ADD | op::SUBSTRACT | op::MULTIPLY | op::DIVIDE, [Int, Double] | [Double, Int]) => None,
        (op::ADD, [a, b]) if matches!(result, Type::List(_)) => Some(Type::list(a.inner().join(b.inner()))),
        (op::ADD, [Type::Json, Type::Json]) => Some(Type::Json),
        ("dyn", [only]) => Some(only.clone().join(Type::Json)),
        ("optional.of", [value]) => Some(Type::optional(value.clone())),
        (".value", [optional]) => Some(optional.inner()),
        (".or", [a, b]) => Some(Type::optional(a.inner().join(b.inner()))),
        (".orValue", [optional, other]) => Some(optional.inner().join(other.clone())),
        _ => Some(result),
    }
}

struct Table(Vec<Overload>);

impl Table {
    fn add<const N: usize>(&mut self, name: &'static str, operands: [Type; N], result: Type, target: Target) {
        self.0.push(Overload { name, operands: operands.into(), result, target });
    }

    fn operators(&mut self) {
        use Target::Core;
        self.add(op::LOGICAL_AND, [Bool, Bool], Bool, Core(F::And));
        self.add(op::LOGICAL_OR, [Bool, Bool], Bool, Core(F::Or));
        self.add(op::LOGICAL_NOT, [Bool], Bool, Core(F::Not));
        self.add(op::CONDITIONAL, [Bool, Any, Any], Any, Core(F::Choose));
        self.add(op::EQUALS, [Any, Any], Bool, Core(F::Equal));
        self.add(op::NOT_EQUALS, [Any, Any], Bool, Core(F::NotEqual));
        self.add(op::IN, [Any, Any], Bool, Core(F::In));
        self.add(op::INDEX, [Any, Any], Any, Core(F::Index));
        let numbers = [[Int, Int], [Double, Double], [Int, Double], [Double, Int]];
        for (name, function) in [
            (op::LESS, F::Less),
            (op::LESS_EQUALS, F::LessOrEqual),
            (op::GREATER, F::Greater),
            (op::GREATER_EQUALS, F::GreaterOrEqual),
        ] {
            let others = [Bool, Text, Timestamp, Duration].map(|kind| [kind.clone(), kind]);
            for operands in numbers.clone().into_iter().chain(others) {
                self.add(name, operands, Bool, Core(function));
            }
        }
        for (name, function) in [
            (op::ADD, F::Add),
            (op::SUBSTRACT, F::Subtract),
            (op::MULTIPLY, F::Multiply),
            (op::DIVIDE, F::Divide),
        ] {
            for operands in numbers.clone() {
                let result = if operands == [Int, Int] { Int } else { Double };
                self.add(name, operands, result, Core(function));
            }
        }
        self.add(op::MODULO, [Int, Int], Int, Core(F::Remainder));
        for kind in [Int, Double, Duration] {
            self.add(op::NEGATE, [kind.clone()], kind, Core(F::Negate));
        }
        for kind in [Text, Duration, Type::list(Any)] {
            self.add(op::ADD, [kind.clone(), kind.clone()], kind, Core(F::Add));
        }
        self.add(op::ADD, [Timestamp, Duration], Timestamp, Core(F::Add));
        self.add(op::ADD, [Duration, Timestamp], Timestamp, Core(F::Add));
        self.add(op::SUBSTRACT, [Timestamp, Duration], Timestamp, Core(F::Subtract));
        self.add(op::SUBSTRACT, [Timestamp, Timestamp], Duration, Core(F::Subtract));
        self.add(op::SUBSTRACT, [Duration, Duration], Duration, Core(F::Subtract));
        for kind in [Text, Type::list(Any), Type::map(Any)] {
            self.add("size", [kind.clone()], Int, Core(F::Size));
            self.add(".size", [kind], Int, Core(F::Size));
        }

        let optional = || Type::optional(Any);
        let target = |function| Target::Library(Library::Optional(function));
        self.add(op::OPT_INDEX, [Any, Any], optional(), target(O::Index));
        self.add("optional.of", [Any], optional(), target(O::Of));
        self.add("optional.none", [], Type::optional(Type::Nothing), target(O::None));
        self.add(".hasValue", [optional()], Bool, target(O::HasValue));
        self.add(".value", [optional()], Any, target(O::Value));
        self.add(".or", [optional(), optional()], optional(), target(O::Or));
        self.add(".orValue", [optional(), Any], Any, target(O::OrValue));
    }

    fn conversions(&mut self) {
        let mut convert = |name, from: &[Type], to: Type, target| {
            for from in from {
                self.add(name, [from.clone()], to.clone(), target);
            }
        };
        convert("int", &[Int, Double, Text, Timestamp, Duration], Int, Target::Core(F::Int));
        convert("double", &[Int, Double, Text], Double, Target::Core(F::Double));
        convert(
            "string",
            &[Text, Int, Bool, Double, Timestamp, Duration, Ip, Cidr],
            Text,
            Target::Core(F::String),
        );
        convert("timestamp", &[Text, Int, Timestamp], Timestamp, Target::Core(F::Timestamp));
        convert("duration", &[Text, Duration], Duration, Target::Core(F::Duration));
        convert("bool", &[Text, Bool], Bool, Target::Library(Library::Text(T::Bool)));
        convert("dyn", &[Any], Any, Target::Operand);
    }

    fn strings(&mut self) {
        let text = |function| Target::Library(Library::Text(function));
        self.add(".contains", [Text, Text], Bool, Target::Core(F::Contains));
        self.add(".startsWith", [Text, Text], Bool, Target::Core(F::StartsWith));
        self.add(".endsWith", [Text, Text], Bool, Target::Core(F::EndsWith));
        self.add(".lowerAscii", [Text], Text, Target::Core(F::LowerAscii));
        self.add(".upperAscii", [Text], Text, Target::Core(F::UpperAscii));
        self.add(".matches", [Text, Text], Bool, Target::Matches);
        self.add("matches", [Text, Text], Bool, Target::Matches);
        self.add(".charAt", [Text, Int], Text, text(T::CharAt));
        self.add(".substring", [Text, Int], Text, text(T::Substring));
        self.add(".substring", [Text, Int, Int], Text, text(T::Substring));
        self.add(".trim", [Text], Text, text(T::Trim));
        self.add(".replace", [Text, Text, Text], Text, text(T::Replace));
        self.add(".replace", [Text, Text, Text, Int], Text, text(T::Replace));
        self.add(".split", [Text, Text], Type::list(Text), text(T::Split));
        self.add(".split", [Text, Text, Int], Type::list(Text), text(T::Split));
        self.add(".join", [Type::list(Text)], Text, text(T::Join));
        self.add(".join", [Type::list(Text), Text], Text, text(T::Join));
        for (name, function) in [(".indexOf", Library::IndexOf), (".lastIndexOf", Library::LastIndexOf)] {
            self.add(name, [Text, Text], Int, Target::Library(function));
            self.add(name, [Text, Text, Int], Int, Target::Library(function));
            self.add(name, [Type::list(Any), Any], Int, Target::Library(function));
        }
    }

    fn lists(&mut self) {
        let list = |function| Target::Library(Library::List(function));
        for kind in [Int, Double, Duration] {
            self.add(".sum", [Type::list(kind.clone())], kind, list(L::Sum));
        }
        for kind in [Int, Double, Text, Bool, Duration, Timestamp] {
            self.add(".min", [Type::list(kind.clone())], kind.clone(), list(L::Min));
            self.add(".max", [Type::list(kind.clone())], kind.clone(), list(L::Max));
            self.add(".isSorted", [Type::list(kind)], Bool, list(L::IsSorted));
        }
        for (name, function) in [
            ("sets.contains", L::SetContains),
            ("sets.equivalent", L::SetEquivalent),
            ("sets.intersects", L::SetIntersects),
        ] {
            self.add(name, [Type::list(Any), Type::list(Any)], Bool, list(function));
        }
    }

    fn times(&mut self) {
        for (name, part, of_duration) in [
            (".getFullYear", Part::FullYear, false),
            (".getMonth", Part::Month, false),
            (".getDate", Part::Date, false),
            (".getDayOfMonth", Part::DayOfMonth, false),
            (".getDayOfWeek", Part::DayOfWeek, false),
            (".getDayOfYear", Part::DayOfYear, false),
            (".getHours", Part::Hours, true),
            (".getMinutes", Part::Minutes, true),
            (".getSeconds", Part::Seconds, true),
            (".getMilliseconds", Part::Milliseconds, true),
        ] {
            self.add(name, [Timestamp], Int, Target::Calendar(part));
            self.add(name, [Timestamp, Text], Int, Target::Calendar(part));
            if of_duration {
                self.add(name, [Duration], Int, Target::Calendar(part));
            }
        }
    }

    fn networks(&mut self) {
        let network = |function| Target::Library(Library::Network(function));
        for (name, operand, result, function) in [
            ("ip", Text, Ip, N::Ip),
            ("isIP", Text, Bool, N::IsIp),
            ("ip.isCanonical", Text, Bool, N::IsCanonical),
            (".family", Ip, Int, N::Family),
            (".isUnspecified", Ip, Bool, N::IsUnspecified),
            (".isLoopback", Ip, Bool, N::IsLoopback),
            (".isLinkLocalMulticast", Ip, Bool, N::IsLinkLocalMulticast),
            (".isLinkLocalUnicast", Ip, Bool, N::IsLinkLocalUnicast),
            (".isGlobalUnicast", Ip, Bool, N::IsGlobalUnicast),
            ("cidr", Text, Cidr, N::Cidr),
            ("isCIDR", Text, Bool, N::IsCidr),
            (".ip", Cidr, Ip, N::Address),
            (".masked", Cidr, Cidr, N::Masked),
            (".prefixLength", Cidr, Int, N::PrefixLength),
        ] {
            self.add(name, [operand], result, network(function));
        }
        self.add(".containsIP", [Cidr, Text], Bool, network(N::ContainsIp));
        self.add(".containsIP", [Cidr, Ip], Bool, network(N::ContainsIp));
        self.add(".containsCIDR", [Cidr, Text], Bool, network(N::ContainsCidr));
        self.add(".containsCIDR", [Cidr, Cidr], Bool, network(N::ContainsCidr));
        for (name, operand, result, function) in [
            ("url", Text, Url, U::Url),
            ("isURL", Text, Bool, U::IsUrl),
            (".getScheme", Url, Text, U::Scheme),
            (".getHost", Url, Text, U::Host),
            (".getHostname", Url, Text, U::Hostname),
            (".getPort", Url, Text, U::Port),
            (".getEscapedPath", Url, Text, U::EscapedPath),
            (".getQuery", Url, Type::map(Type::list(Text)), U::Query),
        ] {
            self.add(name, [operand], result, Target::Library(Library::Url(function)));
        }
    }
}
