//! Finds what a condition reads, by walking its tree.

use super::{Condition, Expr, Function, Library, OptionalFunction, Variable};
use crate::Claim;

impl Expr {
    /// This expression and all that is in it.
    pub fn parts(&self) -> impl Iterator<Item = &Self> {
        let mut pending = vec![self];
        std::iter::from_fn(move || {
            let expr = pending.pop()?;
            match expr {
                Self::List(operands) | Self::Call(_, operands) | Self::Library(_, operands) => {
                    pending.extend(operands)
                }
                Self::Map(entries) => pending.extend(entries.iter().map(|(_, value)| value)),
                Self::Loop(_, range, body) => pending.extend([&**range, &**body]),
                Self::Matches(operand, _) | Self::Within(operand, _) | Self::Calendar(operand, ..) => {
                    pending.push(operand)
                }
                Self::Broken
                | Self::Null
                | Self::Bool(_)
                | Self::Int(_)
                | Self::Double(_)
                | Self::Text(_)
                | Self::Variable(_)
                | Self::Local(_) => {}
            }
            Some(expr)
        })
    }

    /// The map and the key, if this is one of `m.k`, `m["k"]`, `m.?k`, `has(m.k)` and `"k" in m`.
    pub fn as_member(&self) -> Option<(&Self, &str)> {
        let (function, operands) = match self {
            Self::Call(function, operands) => (*function, operands),
            Self::Library(Library::Optional(OptionalFunction::Index), operands) => {
                (Function::Index, operands)
            }
            _ => return None,
        };
        match (function, &**operands) {
            (Function::Index | Function::Has, [map, Self::Text(key)])
            | (Function::In, [Self::Text(key), map]) => Some((map, key)),
            _ => None,
        }
    }

    /// Whether this reads the member `key` of a map that `is_the_map` recognizes. Any use of the map that does not
    /// spell out one key may read every member.
    fn reads_member(&self, is_the_map: impl Fn(&Self) -> bool, is_the_key: impl Fn(&str) -> bool) -> bool {
        let uses = self.parts().filter(|part| is_the_map(part)).count();
        let members = self.parts().filter_map(Self::as_member);
        let of_other_keys = members.filter(|(map, key)| is_the_map(map) && !is_the_key(key)).count();
        uses > of_other_keys
    }

    fn is_caller(&self) -> bool {
        *self == Self::Variable(Variable::Caller)
    }
}

impl Condition {
    pub fn is_broken(&self) -> bool {
        self.expr == Expr::Broken
    }

    /// Whether the condition may read this fact about the caller.
    pub fn reads(&self, claim: Claim) -> bool {
        let fields: &[&str] = match claim {
            Claim::Human => &["humanID"],
            Claim::Agent => &["agentID"],
            Claim::Teams => &["teamID", "teams"],
            Claim::Groups => &["groups"],
            Claim::Roles => &["roles"],
            Claim::Scopes => &["scopes"],
        };
        self.expr.reads_member(Expr::is_caller, |field| fields.contains(&field))
    }

    /// Whether the condition may read a member of `caller.claims` whose name `is_wanted` accepts.
    pub(crate) fn reads_from_the_token(&self, is_wanted: impl Fn(&str) -> bool) -> bool {
        let is_claims =
            |expr: &Expr| expr.as_member().is_some_and(|(map, key)| map.is_caller() && key == "claims");
        let reads_all_of_the_caller = self.expr.reads_member(Expr::is_caller, |_| false);
        reads_all_of_the_caller || self.expr.reads_member(is_claims, is_wanted)
    }
}
