//! The one evaluator. Enforcement, list filtering and every command ask [`Evaluator::decide`].

mod consent;
mod doubt;
mod evidence;
mod listing;
mod naming;
mod readings;
mod trust;
mod visibility;

use std::cell::{Cell, OnceCell};

use crate::condition::{Budget, Facts, Truth};
use crate::glob::glob_matches;
use crate::rules::{Cover, Forbid, Permit, Rule, Tool};
use crate::trace::{Check, Trace, Tracer};
use crate::{
    Action, Assume, Caller, Cause, Circumstances, Claim, Decision, Effects, Fact, Item, ItemKind, Reason,
    Server, Session, SideEffect, Trust, uri,
};
use naming::Match;
use readings::Readings;

/// Decides for one caller on one server. All its decisions share one budget for conditions.
pub struct Evaluator<'a> {
    server: &'a Server,
    caller: &'a Caller,
    readings: Readings,
    circumstances: Circumstances<'a>,
    session: Option<&'a Session>,
    /// Whether the caller named the session. Otherwise it was found by its subject, and a new one could replace it.
    is_session_named: bool,
    /// The trust of a session that the caller is taken to have, in the place of any real one.
    assumed_consent: Option<Trust>,
    permits: OnceCell<Vec<&'a Permit>>,
    /// Those that would name the caller for some value of its unknown facts.
    possible_permits: OnceCell<Vec<&'a Permit>>,
    forbids: OnceCell<Vec<&'a Forbid>>,
    budget: Budget,
    /// The last doubt that the present decision has met.
    cause: Cell<Option<Cause>>,
}

/// One action on one item.
struct Question<'a, 'q> {
    item: Item<'q>,
    /// The item's declaration, if it is a tool that has one.
    tool: Option<&'a Tool>,
    /// The item as a URI, resolved when first needed.
    target: uri::Target<'q>,
    listing: bool,
    assume: Assume,
    arguments: Fact<&'q str>,
    facts: Facts<'q>,
    /// Passes over the item's declaration, to find what the caller would be told if there were no such item.
    as_if_absent: bool,
}

/// One way in which a permit covers an item.
#[derive(Clone, Copy)]
struct Path<'a> {
    permit: &'a Permit,
    cover: &'a Cover,
    rule: Option<&'a Rule>,
    /// False if one of its conditions depends on an unknown fact.
    certain: bool,
}

impl<'a> Evaluator<'a> {
    pub fn new(server: &'a Server, caller: &'a Caller, circumstances: Circumstances<'a>) -> Self {
        let named =
            circumstances.session.and_then(|name| naming::session(server, caller, name, Match::Certain));
        Self {
            server,
            caller,
            readings: Readings::of(server, caller),
            circumstances,
            session: named.or_else(|| consent::best_session(server, caller, circumstances.now)),
            is_session_named: named.is_some(),
            assumed_consent: None,
            permits: OnceCell::new(),
            possible_permits: OnceCell::new(),
            forbids: OnceCell::new(),
            budget: Budget::default(),
            cause: Cell::new(None),
        }
    }

    /// The permits that name the caller, live or not.
    pub fn permits(&self) -> &[&'a Permit] {
        self.permits.get_or_init(|| naming::permits(self.server, self.caller, Match::Certain))
    }

    /// The forbids in force that may name the caller.
    fn forbids(&self) -> &[&'a Forbid] {
        self.forbids.get_or_init(|| {
            let Readings { split, unqualified, .. } = &self.readings;
            let readings = [split.as_ref().unwrap_or(self.doubted())].into_iter().chain(unqualified);
            naming::forbids(self.server, readings, self.circumstances.now)
        })
    }

    pub fn server(&self) -> &'a Server {
        self.server
    }

    /// The caller's session, live or not.
    pub fn session(&self) -> Option<&'a Session> {
        self.session
    }

    /// Whether some condition failed only because the budget was spent.
    pub fn ran_out(&self) -> bool {
        self.budget.ran_out()
    }

    pub fn decide(&self, action: Action<'_>) -> Decision<'a> {
        self.decide_with(action, &mut ())
    }

    /// Decides, and reports each check to `tracer`. A [`Trace`] then describes this decision alone.
    pub fn decide_with(&self, action: Action<'_>, tracer: &mut impl Tracer<'a>) -> Decision<'a> {
        start(tracer);
        self.cause.set(None);
        let mut decision = Decision { session: self.session, ..Decision::refused(Reason::Allowed) };
        let outcome = match action {
            Action::Identify => self.identified(tracer),
            Action::Connect => self.may_connect(&mut decision, tracer),
            Action::Resume => {
                let outcome = self.may_connect(&mut decision, tracer);
                self.has_consent(outcome, &decision, tracer)
            }
            Action::Use(item, arguments) => {
                let outcome = self.may_use(&self.question(item, arguments, false), &mut decision, tracer);
                if outcome == Err(Reason::NotVisible) {
                    decision.reason_if_absent = self.reason_if_absent(item, arguments);
                }
                self.has_consent(outcome, &decision, tracer)
            }
            Action::List(item) => {
                self.budget.allow_for_an_item();
                let arguments = if item.kind() == ItemKind::Resource { Fact::Absent } else { Fact::Unknown };
                self.may_see(&self.question(item, arguments, true), &mut decision, tracer)
            }
        };
        if let Some(trace) = tracer.trace() {
            self.add_evidence(action, &decision, trace);
        }
        match outcome {
            Ok(()) => Decision { allowed: true, ..decision },
            Err(reason) => Decision { reason, cause: self.cause.get(), ..decision },
        }
    }

    /// Runs only the check of the scopes that the server needs for every request. Returns the refusal, if any.
    pub fn check_scopes_only(&self, tracer: &mut impl Tracer<'a>) -> Option<Decision<'a>> {
        start(tracer);
        let refusal = Decision::refused(tracer.check(Check::HasScopes, self.has_scopes(None)).err()?);
        if let Some(trace) = tracer.trace() {
            self.add_evidence(Action::Connect, &refusal, trace);
        }
        Some(refusal)
    }

    /// The checks, in order.
    fn may_use(
        &self,
        question: &Question<'a, '_>,
        decision: &mut Decision<'a>,
        tracer: &mut impl Tracer<'a>,
    ) -> Result<(), Reason> {
        decision.tool = question.tool;
        decision.required_trust = question.tool.map(|tool| tool.trust);
        self.identified(tracer)?;
        tracer.check(Check::Visible, self.visible(question))?;
        tracer.check(Check::NotForbidden, self.not_forbidden(question, decision))?;
        let paths = match self.covering(question, decision, tracer) {
            Err(reason) if self.server.rules().default_allow => {
                decision.reason = reason;
                waive(tracer);
                Vec::new()
            }
            covering => covering?,
        };
        let paths = self.refusing_case(&paths, question, decision).unwrap_or(paths);
        if !paths.is_empty() {
            self.within_limits(paths, question, decision, tracer)?;
        }
        if question.listing { Ok(()) } else { tracer.check(Check::HasScopes, self.has_scopes(decision.tool)) }
    }

    /// Whether some permit that covers the item also allows its side effect, has its conditions met, and gives
    /// enough trust. Only tools have a declared side effect and a required trust.
    fn within_limits(
        &self,
        paths: Vec<Path<'a>>,
        question: &Question<'a, '_>,
        decision: &mut Decision<'a>,
        tracer: &mut impl Tracer<'a>,
    ) -> Result<(), Reason> {
        let effect = match question.item {
            Item::Tool(_) => tracer.check(Check::EffectDeclared, side_effect(question.item, decision))?,
            _ => SideEffect::Read,
        };
        let allows_effect = |path: &mut Path<'_>| path.cover.effects.contains(effect);
        let paths = narrow(paths, decision, Reason::SideEffectNotAllowed, allows_effect);
        let paths = tracer.check(Check::EffectAllowed, paths)?;

        // A rule's required trust is a restriction, so it counts unless its condition is known to be false.
        let mut required_in_doubt = Trust::default();
        let holds = |path: &mut Path<'_>| {
            let truth = self.test_path(path, question);
            if truth != Truth::Fails && (truth != Truth::Unknown || question.assume == Assume::Worst) {
                required_in_doubt = required_in_doubt.max(path.required_trust());
            }
            path.certain = truth == Truth::Holds;
            truth.may_hold()
        };
        let paths = narrow(paths, decision, Reason::ConditionFailed, holds).and_then(|paths| {
            let is_enough = question.assume == Assume::Best || paths.iter().any(|path| path.certain);
            require(is_enough, Reason::ConditionFailed).map(|()| paths)
        });
        let paths = tracer.check(Check::ConditionsHold, paths)?;

        let Some(tool) = decision.tool else { return Ok(()) };
        let least = tool.trust.max(required_in_doubt);
        let consent = self.consented_trust(question.listing);
        tracer.check(Check::TrustSuffices, trust::suffices(&paths, least, consent, question.assume, decision))
    }

    fn may_connect(&self, decision: &mut Decision<'a>, tracer: &mut impl Tracer<'a>) -> Result<(), Reason> {
        self.identified(tracer)?;
        tracer.check(Check::Visible, self.anything_visible())?;
        decision.by = self.live_permits().find(|permit| !permit.is_broken()).map(|permit| &permit.origin);
        let named = require(decision.by.is_some(), Reason::NoMatchingGrant);
        if let Err(reason) = tracer.check(Check::PermitNamesCaller, named) {
            decision.reason = reason;
            require(self.server.rules().default_allow, reason)?;
            waive(tracer);
        }
        tracer.check(Check::HasScopes, self.has_scopes(None))
    }

    /// A list shows an item if the caller could use it, or holds a permit that only allows listing it.
    fn may_see(
        &self,
        question: &Question<'a, '_>,
        decision: &mut Decision<'a>,
        tracer: &mut impl Tracer<'a>,
    ) -> Result<(), Reason> {
        let Err(reason) = self.may_use(question, decision, tracer) else { return Ok(()) };
        let may_list =
            |permit: &Permit| permit.cover(question.item.kind()).is_some_and(|cover| cover.list_only);
        require(self.live_permits().any(may_list), reason)?;
        // A permit to list does not lift the checks that come before permits.
        self.identified(tracer)?;
        tracer.check(Check::Visible, self.visible(question))?;
        tracer.check(Check::NotForbidden, self.not_forbidden(question, decision))?;
        let effect = side_effect(question.item, decision);
        let lists = |path: &mut Path<'_>| {
            let effects = path.cover.effects;
            path.cover.list_only
                && effect.map_or(effects == Effects::ALL, |effect| effects.contains(effect))
                && self.test_path(path, question).may_hold()
        };
        narrow(self.paths(question), decision, reason, lists)?;
        waive(tracer);
        Ok(())
    }

    fn identified(&self, tracer: &mut impl Tracer<'a>) -> Result<(), Reason> {
        tracer
            .check(Check::CallerIdentified, require(self.caller.is_identified(), Reason::MissingIdentity))?;
        tracer.check(Check::SessionLive, self.session_is_live())
    }

    fn session_is_live(&self) -> Result<(), Reason> {
        let rules = self.server.rules();
        let Some(session) = self.session else {
            let named = self.circumstances.session;
            // If the session may be the caller's own, ignoring it could avoid its revocation or its limit on trust.
            let may_be_own =
                |name| naming::session(self.server, self.caller, name, Match::Possible).is_some();
            let is_optional =
                !rules.session_required || rules.consent_by_link || self.assumed_consent.is_some();
            return require(
                is_optional && (self.caller.unknown.is_empty() || !named.is_some_and(may_be_own)),
                if named.is_some() { Reason::SessionNotFound } else { Reason::MissingSession },
            );
        };
        require(!session.revoked, Reason::SessionRevoked)?;
        let end = session.end(rules.session_lifetime);
        require(end.is_none_or(|end| self.circumstances.now < end), Reason::SessionExpired)
    }

    fn not_forbidden(&self, question: &Question<'a, '_>, decision: &mut Decision<'a>) -> Result<(), Reason> {
        let item = question.item;
        let applies = |forbid: &&&Forbid| {
            forbid.kind == item.kind()
                && (question.listing || !forbid.list_only)
                && forbid.only.as_deref().is_none_or(|names| forbids_item(names, question))
                && match self.test_broadly(&forbid.when, question) {
                    Truth::Holds | Truth::Error | Truth::InDoubt => true,
                    Truth::Unknown => question.assume == Assume::Worst,
                    Truth::Fails => false,
                }
        };
        let Some(forbid) = self.forbids().iter().find(applies) else { return Ok(()) };
        if forbid.to.agent.is_some() && forbid.to.agent.as_deref() != self.caller.agent.as_deref() {
            self.note_doubt(|claim| claim == Claim::Agent);
        }
        decision.by = Some(&forbid.origin);
        Err(match item.kind() {
            ItemKind::Tool => Reason::ToolDenied,
            ItemKind::Prompt => Reason::PromptDenied,
            ItemKind::Resource => Reason::ResourceDenied,
        })
    }

    /// The ways in which the caller's permits allow the item to be used.
    fn covering(
        &self,
        question: &Question<'a, '_>,
        decision: &mut Decision<'a>,
        tracer: &mut impl Tracer<'a>,
    ) -> Result<Vec<Path<'a>>, Reason> {
        let first = self.permits().first().ok_or(Reason::NoMatchingGrant);
        decision.by = Some(&tracer.check(Check::PermitNamesCaller, first)?.origin);
        let reason = match question.item.kind() {
            ItemKind::Tool => Reason::ToolNotGranted,
            ItemKind::Prompt => Reason::PromptNotGranted,
            ItemKind::Resource => Reason::ResourceNotGranted,
        };
        let paths = narrow(self.paths(question), decision, reason, |path| !path.cover.list_only);
        tracer.check(Check::PermitCoversItem, paths)
    }

    fn paths(&self, question: &Question<'a, '_>) -> Vec<Path<'a>> {
        Self::paths_of(self.live_permits(), question)
    }

    fn paths_of(
        permits: impl Iterator<Item = &'a Permit>,
        Question { item, target, .. }: &Question<'a, '_>,
    ) -> Vec<Path<'a>> {
        let mut paths = Vec::new();
        for permit in permits {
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

    /// Tests the permit's condition and the rule's together, as `&&` would.
    fn test_path(&self, path: &Path<'_>, question: &Question<'a, '_>) -> Truth {
        let of_permit = self.test(&path.permit.when, question);
        let Some(rule) = path.rule.filter(|_| of_permit != Truth::Fails) else { return of_permit };
        match (of_permit, self.test(&rule.when, question)) {
            (_, Truth::Fails) => Truth::Fails,
            (Truth::Holds, of_rule) | (Truth::Unknown, of_rule @ (Truth::Error | Truth::InDoubt)) => of_rule,
            _ => of_permit,
        }
    }

    fn has_scopes(&self, tool: Option<&'a Tool>) -> Result<(), Reason> {
        require(self.missing_scopes(tool).next().is_none(), Reason::InsufficientScope)
    }

    fn missing_scopes(&self, tool: Option<&'a Tool>) -> impl Iterator<Item = &'a String> {
        self.server.scopes_for(tool).filter(|scope| !self.server.is_satisfied(scope, &self.caller.scopes))
    }

    fn live_permits(&self) -> impl Iterator<Item = &'a Permit> {
        self.permits().iter().copied().filter(|permit| permit.is_live(self.circumstances.now))
    }

    fn question<'q>(&'q self, item: Item<'q>, arguments: Fact<&'q str>, listing: bool) -> Question<'a, 'q> {
        let assume = if listing { Assume::Best } else { self.circumstances.assume };
        let facts = Facts::new(self.doubted(), self.session, &self.circumstances, item.name(), arguments);
        let tool = if let Item::Tool(name) = item { self.server.tool(name) } else { None };
        Question {
            item,
            tool,
            target: uri::Target::new(item),
            listing,
            assume,
            arguments,
            facts,
            as_if_absent: false,
        }
    }
}

impl Path<'_> {
    fn required_trust(&self) -> Trust {
        self.rule.map(|rule| rule.trust).unwrap_or_default()
    }
}

/// Begins a new trace. The first check, that the server has a policy, passed when the evaluator was made.
fn start<'a>(tracer: &mut impl Tracer<'a>) {
    if let Some(trace) = tracer.trace() {
        *trace = Trace::default();
    }
    _ = tracer.check(Check::ServerKnown, Ok(()));
}

fn waive<'a>(tracer: &mut impl Tracer<'a>) {
    if let Some(trace) = tracer.trace() {
        trace.waive();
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

fn forbids_item(names: &[Box<str>], Question { item, target, .. }: &Question<'_, '_>) -> bool {
    match *item {
        Item::Tool(name) | Item::Prompt(name) => {
            // `Server::new` has put the names with a wildcard first, and sorted the rest.
            let (patterns, exact) = names.split_at(names.partition_point(|listed| listed.contains('*')));
            exact.binary_search_by(|listed| (**listed).cmp(name)).is_ok()
                || patterns.iter().any(|pattern| glob_matches(pattern, name))
        }
        Item::Resource(_) | Item::Template(_) => names.iter().any(|pattern| target.forbidden_by(pattern)),
    }
}
