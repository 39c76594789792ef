//! The one evaluator. Enforcement, list filtering and every command ask [`Evaluator::decide`].

mod naming;
mod trust;
mod visibility;

use std::cell::OnceCell;
use std::sync::Arc;

use crate::condition::{Budget, Condition, Facts, Truth};
use crate::rules::{Cover, Forbid, Permit, Rule};
use crate::{
    Action, Assume, Caller, Circumstances, Decision, Effects, Fact, Item, ItemKind, Reason, Server, Session,
    SideEffect, Trust, uri,
};

/// Decides for one caller on one server. All its decisions share one budget for conditions.
pub struct Evaluator<'a> {
    server: &'a Server,
    caller: &'a Caller,
    circumstances: Circumstances<'a>,
    session: Option<&'a Session>,
    permits: OnceCell<Vec<&'a Permit>>,
    forbids: OnceCell<Vec<&'a Forbid>>,
    budget: Budget,
}

/// One action on one item.
struct Question<'q> {
    item: Item<'q>,
    /// The item as a URI, resolved when first needed.
    target: uri::Target<'q>,
    listing: bool,
    assume: Assume,
    facts: Facts<'q>,
}

/// One way in which a permit covers an item.
struct Path<'a> {
    permit: &'a Permit,
    cover: &'a Cover,
    rule: Option<&'a Rule>,
    /// False where it hangs on an unknown fact.
    certain: bool,
}

impl<'a> Evaluator<'a> {
    pub fn new(server: &'a Server, caller: &'a Caller, circumstances: Circumstances<'a>) -> Self {
        Self {
            server,
            caller,
            circumstances,
            session: circumstances.session.and_then(|name| naming::session(server, caller, name)),
            permits: OnceCell::new(),
            forbids: OnceCell::new(),
            budget: Budget::default(),
        }
    }

    /// The permits that name the caller, live or not.
    pub fn permits(&self) -> &[&'a Permit] {
        self.permits.get_or_init(|| naming::permits(self.server, self.caller))
    }

    /// Whether some condition failed only because the budget was spent.
    pub fn ran_out(&self) -> bool {
        self.budget.ran_out()
    }

    pub fn decide(&self, action: Action<'_>) -> Decision<'a> {
        let mut decision = Decision { session: self.session, ..Decision::refused(Reason::Allowed) };
        let outcome = match action {
            Action::Identify => self.identified(),
            Action::Connect => self.may_connect(&mut decision),
            Action::Use(item, arguments) => {
                self.may_use(&self.question(item, arguments, false), &mut decision)
            }
            Action::List(item) => {
                self.budget.allow_for_an_item();
                let arguments = if item.kind() == ItemKind::Resource { Fact::Absent } else { Fact::Unknown };
                self.may_see(&self.question(item, arguments, true), &mut decision)
            }
        };
        match outcome {
            Ok(()) => Decision { allowed: true, ..decision },
            Err(reason) => Decision { reason, ..decision },
        }
    }

    /// The checks, in order. The first, that there is a policy for the server, held when `self` was made.
    fn may_use(&self, question: &Question<'_>, decision: &mut Decision<'a>) -> Result<(), Reason> {
        if let Item::Tool(name) = question.item {
            decision.tool = self.server.rules().tools.get(name);
            decision.required_trust = decision.tool.map(|tool| tool.trust);
        }
        self.identified()?; // 2 and 3
        self.visible(question)?; // 4
        self.not_forbidden(question, decision)?; // 5
        match self.covering(question, decision) /* 6 and 7 */ {
            Err(reason) if self.server.rules().default_allow => decision.reason = reason,
            covering => {
                let paths = covering?;
                let effect = side_effect(question.item, decision)?; // 8
                let allows_effect = |path: &mut Path<'_>| path.cover.effects.contains(effect);
                let paths = narrow(paths, decision, Reason::SideEffectNotAllowed, allows_effect)?; // 9
                let holds = |path: &mut Path<'_>| self.conditions_hold(path, question);
                let paths = narrow(paths, decision, Reason::ConditionFailed, holds)?; // 10
                trust::suffices(&paths, question.assume, decision)?; // 11
            }
        }
        if question.listing { Ok(()) } else { self.has_scopes(decision) } // 12
    }

    fn may_connect(&self, decision: &mut Decision<'a>) -> Result<(), Reason> {
        self.identified()?;
        self.anything_visible()?;
        decision.by = self.live_permits().next().map(|permit| &permit.origin);
        if decision.by.is_none() {
            decision.reason = Reason::NoMatchingGrant;
            require(self.server.rules().default_allow, Reason::NoMatchingGrant)?;
        }
        self.has_scopes(decision)
    }

    /// An item is listed if the caller could use it, or holds a permit that only lists it.
    fn may_see(&self, question: &Question<'_>, decision: &mut Decision<'a>) -> Result<(), Reason> {
        let Err(reason) = self.may_use(question, decision) else { return Ok(()) };
        self.identified()?;
        self.visible(question)?;
        self.not_forbidden(question, decision)?;
        let effect = side_effect(question.item, decision);
        let lists = |path: &mut Path<'_>| {
            let effects = path.cover.effects;
            path.cover.list_only
                && effect.map_or(effects == Effects::ALL, |effect| effects.contains(effect))
                && self.conditions_hold(path, question)
        };
        narrow(self.paths(question), decision, reason, lists).map(drop)
    }

    fn identified(&self) -> Result<(), Reason> {
        require(self.caller.is_identified(), Reason::MissingIdentity)?;
        let rules = self.server.rules();
        let Some(session) = self.session else {
            let named = self.circumstances.session.is_some();
            return require(
                !rules.session_required,
                if named { Reason::SessionNotFound } else { Reason::MissingSession },
            );
        };
        require(!session.revoked, Reason::SessionRevoked)?;
        let end = session.end(rules.session_lifetime);
        require(end.is_none_or(|end| self.circumstances.now < end), Reason::SessionExpired)
    }

    fn not_forbidden(&self, question: &Question<'_>, decision: &mut Decision<'a>) -> Result<(), Reason> {
        let item = question.item;
        let applies = |forbid: &&&Forbid| {
            forbid.kind == item.kind()
                && (question.listing || !forbid.list_only)
                && forbid.only.as_deref().is_none_or(|names| forbids_item(names, question))
                && match self.test(&forbid.when, question) {
                    Truth::Holds | Truth::Error => true,
                    Truth::Unknown => question.assume == Assume::Worst,
                    Truth::Fails => false,
                }
        };
        let forbids =
            self.forbids.get_or_init(|| naming::forbids(self.server, self.caller, self.circumstances.now));
        let Some(forbid) = forbids.iter().find(applies) else { return Ok(()) };
        decision.by = Some(&forbid.origin);
        Err(match item.kind() {
            ItemKind::Tool => Reason::ToolDenied,
            ItemKind::Prompt => Reason::PromptDenied,
            ItemKind::Resource => Reason::ResourceDenied,
        })
    }

    fn covering(
        &self,
        question: &Question<'_>,
        decision: &mut Decision<'a>,
    ) -> Result<Vec<Path<'a>>, Reason> {
        decision.by = Some(&self.permits().first().ok_or(Reason::NoMatchingGrant)?.origin);
        let reason = match question.item.kind() {
            ItemKind::Tool => Reason::ToolNotGranted,
            ItemKind::Prompt => Reason::PromptNotGranted,
            ItemKind::Resource => Reason::ResourceNotGranted,
        };
        narrow(self.paths(question), decision, reason, |path| !path.cover.list_only)
    }

    fn paths(&self, Question { item, target, .. }: &Question<'_>) -> Vec<Path<'a>> {
        let mut paths = Vec::new();
        for permit in self.live_permits() {
            let Some(cover) = permit.cover(item.kind()) else { continue };
            let path = |rule| Path { permit, cover, rule, certain: true };
            match (cover.only.as_deref(), *item) {
                (None, _) => paths.push(path(None)),
                (Some(rules), Item::Tool(name) | Item::Prompt(name)) => {
                    let from = rules.iter().skip(rules.partition_point(|rule| *rule.name < *name));
                    paths.extend(from.take_while(|rule| *rule.name == *name).map(Some).map(path));
                }
                (Some(rules), Item::Resource(_) | Item::Template(_)) => {
                    paths.extend(
                        rules.iter().filter(|rule| target.permitted_by(&rule.name)).map(Some).map(path),
                    );
                }
            }
        }
        paths
    }

    fn conditions_hold(&self, path: &mut Path<'_>, question: &Question<'_>) -> bool {
        [Some(&path.permit.when), path.rule.map(|rule| &rule.when)].into_iter().flatten().all(|when| {
            let truth = self.test(when, question);
            path.certain &= truth == Truth::Holds;
            matches!(truth, Truth::Holds | Truth::Unknown)
        })
    }

    fn has_scopes(&self, decision: &Decision<'_>) -> Result<(), Reason> {
        let mut needed = self.server.scopes_for(decision.tool);
        require(needed.all(|scope| self.caller.scopes.contains(scope)), Reason::InsufficientScope)
    }

    fn live_permits(&self) -> impl Iterator<Item = &'a Permit> {
        self.permits().iter().copied().filter(|permit| permit.is_live(self.circumstances.now))
    }

    fn question<'q>(&'q self, item: Item<'q>, arguments: Fact<&'q str>, listing: bool) -> Question<'q> {
        let assume = if listing { Assume::Best } else { self.circumstances.assume };
        let facts = Facts::new(self.caller, self.session, &self.circumstances, item.name(), arguments);
        Question { item, target: uri::Target::new(item), listing, assume, facts }
    }

    fn test(&self, when: &Option<Arc<Condition>>, question: &Question<'_>) -> Truth {
        when.as_ref().map_or(Truth::Holds, |condition| condition.test(&question.facts, &self.budget))
    }
}

impl Path<'_> {
    fn required_trust(&self) -> Trust {
        self.rule.map(|rule| rule.trust).unwrap_or_default()
    }
}

fn require(holds: bool, otherwise: Reason) -> Result<(), Reason> {
    if holds { Ok(()) } else { Err(otherwise) }
}

/// Keeps the paths that pass a check. If none does, the check has failed.
fn narrow<'a>(
    mut paths: Vec<Path<'a>>,
    decision: &mut Decision<'a>,
    otherwise: Reason,
    passes: impl FnMut(&mut Path<'a>) -> bool,
) -> Result<Vec<Path<'a>>, Reason> {
    paths.retain_mut(passes);
    decision.by = Some(&paths.first().ok_or(otherwise)?.permit.origin);
    Ok(paths)
}

fn side_effect(item: Item<'_>, decision: &Decision<'_>) -> Result<SideEffect, Reason> {
    match item {
        Item::Tool(_) => decision.tool.map(|tool| tool.effect).ok_or(Reason::ToolSideEffectUnknown),
        _ => Ok(SideEffect::Read),
    }
}

fn forbids_item(names: &[Box<str>], Question { item, target, .. }: &Question<'_>) -> bool {
    match *item {
        Item::Tool(name) | Item::Prompt(name) => {
            names.binary_search_by(|listed| (**listed).cmp(name)).is_ok()
        }
        Item::Resource(_) | Item::Template(_) => names.iter().any(|pattern| target.forbidden_by(pattern)),
    }
}
