//! The variables of a condition. Each is built when a condition first asks for it.

use std::cell::{Cell, OnceCell};

use super::stop::{Departure, Stop};
use super::time::Time;
use super::value::{Text, Value};
use super::{Budget, Expr, Memo, Variable};
use crate::json::Reader;
use crate::{Caller, Circumstances, Claim, Fact, Membership, Session};

pub const CALLER_FIELDS: [&str; 9] =
    ["humanID", "agentID", "teamID", "sessionID", "teams", "groups", "roles", "scopes", "claims"];
pub const SOURCE_FIELDS: [&str; 1] = ["ip"];

pub(crate) struct Facts<'a> {
    caller: &'a Caller,
    session: Option<&'a Session>,
    circumstances: &'a Circumstances<'a>,
    name: &'a str,
    arguments: Fact<&'a str>,
    built_arguments: OnceCell<Result<Value<'a>, Stop>>,
    built_caller: OnceCell<Result<Value<'a>, Stop>>,
    /// The caller as if its token were not scoped to one team. While `unscoped` is set, conditions see this
    /// one.
    built_unscoped: OnceCell<Result<Value<'a>, Stop>>,
    unscoped: Cell<bool>,
    memo: Option<&'a Memo>,
    /// Whether a value has come from the memo. Such a value may depend on the caller.
    has_recalled: Cell<bool>,
}

impl<'a> Facts<'a> {
    pub(crate) fn new(
        caller: &'a Caller,
        session: Option<&'a Session>,
        circumstances: &'a Circumstances<'a>,
        name: &'a str,
        arguments: Fact<&'a str>,
    ) -> Self {
        Self {
            caller,
            session,
            circumstances,
            name,
            arguments,
            built_arguments: OnceCell::new(),
            built_caller: OnceCell::new(),
            built_unscoped: OnceCell::new(),
            unscoped: Cell::new(false),
            memo: None,
            has_recalled: Cell::new(false),
        }
    }

    /// The memo must be that of this caller, session and circumstances.
    pub(crate) fn with_memo(self, memo: Option<&'a Memo>) -> Self {
        Self { memo, ..self }
    }

    pub(super) fn has_memo(&self) -> bool {
        self.memo.is_some()
    }

    pub(super) fn recall(&self, part: &Expr) -> Option<Result<Value<'static>, Stop>> {
        let outcome = self.memo?.get(part, self.unscoped.get())?;
        self.has_recalled.set(true);
        Some(outcome)
    }

    pub(super) fn remember(&self, part: &Expr, outcome: &Result<Value<'_>, Stop>) {
        if let Some(memo) = self.memo {
            memo.keep(part, self.unscoped.get(), outcome);
        }
    }

    /// Evaluates a condition with and without the teams that a scoped token leaves out. If the two results
    /// differ, the condition counts as an error. So scoping a token can never gain a permit or avoid a
    /// forbid.
    pub(super) fn in_every_view(&self, evaluate: impl Fn() -> Result<bool, Stop>) -> Result<bool, Stop> {
        let scoped = evaluate();
        let may_read_the_caller = self.built_caller.get().is_some() || self.has_recalled.get();
        if self.caller.token_team.is_none() || !may_read_the_caller {
            return scoped;
        }
        self.unscoped.set(true);
        let unscoped = evaluate();
        self.unscoped.set(false);
        match (scoped, unscoped) {
            _ if scoped == unscoped => scoped,
            (Err(Stop::Unknown), Ok(_)) | (Ok(_), Err(Stop::Unknown)) => Err(Stop::Unknown),
            _ => Err(Stop::Error),
        }
    }

    pub(super) fn get(&self, variable: Variable, budget: &Budget) -> Result<Value<'a>, Stop> {
        match variable {
            Variable::Arguments => self.built_arguments.get_or_init(|| self.arguments(budget)).clone(),
            Variable::Caller if self.unscoped.get() => {
                self.built_unscoped.get_or_init(|| self.caller(budget)).clone()
            }
            Variable::Caller => self.built_caller.get_or_init(|| self.caller(budget)).clone(),
            Variable::Tool => Ok(Value::text(self.name)),
            Variable::Now => Time::from_millis(self.circumstances.now).map(Value::Time).ok_or(Stop::Error),
            Variable::Source => {
                budget.hold(4)?;
                let ip = match self.circumstances.source {
                    Fact::Known(ip) => Some(budget.text(ip.to_canonical().to_string())?),
                    Fact::Absent => None,
                    Fact::Unknown => Some(Value::Unknown),
                };
                Ok(record(SOURCE_FIELDS, [ip]))
            }
        }
    }

    fn arguments(&self, budget: &Budget) -> Result<Value<'a>, Stop> {
        match self.arguments {
            Fact::Unknown => Err(Stop::Unknown),
            Fact::Absent | Fact::Known("null") => Ok(record([], [])),
            Fact::Known(json) => {
                let mut reader = Reader::new(json);
                budget.spend(json.bytes().filter(|byte| *byte == b'\\').count() / 2)?;
                let checked =
                    reader.skip_unambiguous_while(&|key| budget.spend(key.map_or(4, steps_to_check)));
                checked.map_err(|stop| {
                    if budget.ran_out() { stop } else { budget.refuse(Departure::AmbiguousKey) }
                })?;
                reader.end()?;
                let arguments = Value::Unread(json).open(budget)?;
                if matches!(arguments, Value::Map(_)) { Ok(arguments) } else { Err(Stop::Error) }
            }
        }
    }

    fn caller(&self, budget: &Budget) -> Result<Value<'a>, Stop> {
        let caller = self.caller;
        budget.spend(
            16 + (caller.teams.len() + caller.groups.len() + caller.roles.len() + caller.scopes.len()) / 4,
        )?;
        let list = |texts: &'a [String]| {
            Value::List(texts.iter().map(|text| Value::text(text)).collect::<Vec<_>>().into())
        };
        let id = |team: &'a Membership| Value::text(&team.id);
        let teams: Vec<_> = if self.unscoped.get() {
            caller.teams.iter().map(id).collect()
        } else {
            caller.acting_teams().map(id).collect()
        };
        let claims = match &caller.claims {
            Fact::Known(json) if caller.withheld_claims.is_empty() => Value::Unread(json),
            Fact::Known(json) => with_unknown_members(json, &caller.withheld_claims, budget)?,
            Fact::Absent => record([], []),
            Fact::Unknown => Value::Unknown,
        };
        let known = |claim, value| if caller.is_unknown(claim) { Some(Value::Unknown) } else { value };
        let fields = [
            known(Claim::Human, caller.human.as_deref().map(Value::text)),
            known(Claim::Agent, caller.agent.as_deref().map(Value::text)),
            known(Claim::Teams, caller.team().map(Value::text)),
            self.session.map(|session| Value::text(session.name())),
            known(Claim::Teams, Some(Value::List(teams.into()))),
            known(Claim::Groups, Some(list(&caller.groups))),
            known(Claim::Roles, Some(list(&caller.roles))),
            known(Claim::Scopes, Some(list(&caller.scopes))),
            Some(claims),
        ];
        Ok(record(CALLER_FIELDS, fields))
    }
}

/// Comparing a key with the others of its object takes folding its case, which is slow outside ASCII.
fn steps_to_check(key: &str) -> usize {
    16 + if key.is_ascii() { key.len() / 4 } else { 8 * key.len() }
}

/// The JSON object, in which each of `names` is present and has an unknown value.
fn with_unknown_members<'a>(json: &'a str, names: &'a [String], budget: &Budget) -> Result<Value<'a>, Stop> {
    let Value::Map(members) = Value::Unread(json).open(budget)? else { return Err(Stop::Error) };
    budget.spend(members.len().saturating_mul(names.len()))?;
    let known = members.iter().filter(|(key, _)| !names.iter().any(|name| **name == **key)).cloned();
    let unknown = names.iter().map(|name| (Text::Borrowed(name), Value::Unknown));
    Ok(Value::Map(known.chain(unknown).collect::<Vec<_>>().into()))
}

fn record<'a, const N: usize>(names: [&'static str; N], values: [Option<Value<'a>>; N]) -> Value<'a> {
    let fields =
        names.into_iter().zip(values).filter_map(|(name, value)| Some((Text::Borrowed(name), value?)));
    Value::Map(fields.collect::<Vec<_>>().into())
}
