//! The one evaluator. Enforcement, list filtering and every command ask [`Evaluator::decide`].

mod consent;
mod doubt;
mod evidence;
mod listing;
mod matching;
mod naming;
mod prefixes;
mod readings;
mod trust;
mod visibility;
mod work;

use std::cell::{Cell, OnceCell};

use doubt::Memos;
use matching::Indexes;
use naming::Match;
use readings::Readings;
use work::Work;

use crate::condition::{Budget, Facts, Truth};
use crate::rules::{Cover, Forbid, Permit, Rule, Tool};
use crate::trace::{Check, Trace, Tracer};
use crate::{
    Action, Assume, Caller, Cause, Circumstances, Claim, Decision, Effects, Fact, Item, ItemKind, Reason,
    Server, Session, SideEffect, Trust, uri,
};

/// Decides for one caller on one server. All its decisions share one budget for conditions, and one
/// for matching items with rules.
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
    work: Work,
    /// How many questions about items have been put.
    questions: Cell<usize>,
    indexes: Indexes<'a>,
    memos: OnceCell<Box<Memos>>,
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
            work: Work::default(),
            questions: Cell::new(0),
            indexes: Indexes::default(),
            memos: OnceCell::new(),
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

    /// Whether matching items with rules has passed its limit. Every item is then refused.
    pub fn has_too_much_work(&self) -> bool {
        self.work.is_too_much()
    }

    /// Counts other work on a list against that limit. The unit is one comparison of two short texts.
    pub fn add_work(&self, comparisons: usize) {
        self.work.add(comparisons);
    }

    /// Gives the next message of a stream budgets of its own, unless earlier ones have used two whole budgets.
    pub fn renew_budgets(&self) {
        self.budget.renew();
        self.work.renew();
    }

    pub fn decide(&self, action: Action<'_>) -> Decision<'a> {
        self.decide_with(action, &mut ())
    }

    /// Decides, and reports each check to `tracer`. A [`Trace`] then describes this decision alone.
    pub fn decide_with(&self, action: Action<'_>, tracer: &mut impl Tracer<'a>) -> Decision<'a> {
        start(tracer);
        self.cause.set(None);
        let mut decision = Decision { session: self.session, ..self.refused(Reason::Allowed) };
        let outcome = match action {
            Action::Identify => self.identified(tracer),
            Action::Connect => self.may_connect(&mut decision, tracer),
            Action::Resume => {
                let outcome = self.may_connect(&mut decision, tracer);
                self.has_consent(outcome, &decision, tracer)
            }
            Action::Use(item, arguments) => {
                let question = self.question(item, arguments, false);
                let outcome = self.may_use(&question, &mut decision, tracer);
                self.count_work_on(&question);
                if outcome == Err(Reason::NotVisible) {
                    decision.reason_if_absent = self.reason_if_absent(item, arguments);
                }
                self.has_consent(outcome, &decision, tracer)
            }
            Action::List(item) => {
                self.budget.allow_for_an_item();
                let arguments = if item.kind() == ItemKind::Resource { Fact::Absent } else { Fact::Unknown };
                let question = self.question(item, arguments, true);
                let outcome = self.may_see(&question, &mut decision, tracer);
                self.count_work_on(&question);
                outcome
            }
        };
        if let Some(trace) = tracer.trace() {
            self.add_evidence(action, &decision, trace);
        }
        match outcome {
            Ok(()) => Decision { allowed: true, ..decision },
            Err(reason) if self.work.is_too_much() => {
                Decision { reason, cause: Some(Cause::TooMuchWork), ..decision }
            }
            Err(reason) => Decision { reason, cause: self.cause.get(), ..decision },
        }
    }

    /// Counts the work that no index saves.
    fn count_work_on(&self, question: &Question<'a, '_>) {
        let passed_over = self.permits.get().map_or(0, Vec::len) + self.server.exposures.len();
        self.work.add(passed_over / 4 + question.target.work_so_far());
    }

    /// Runs only the check of the scopes that the server needs for every request. Returns the refusal, if any.
    pub fn check_scopes_only(&self, tracer: &mut impl Tracer<'a>) -> Option<Decision<'a>> {
        start(tracer);
        let refusal = self.refused(tracer.check(Check::HasScopes, self.has_scopes(None)).err()?);
        if let Some(trace) = tracer.trace() {
            self.add_evidence(Action::Connect, &refusal, trace);
        }
        Some(refusal)
    }

    fn refused(&self, reason: Reason) -> Decision<'a> {
        Decision { enforced: self.server.rules().enforces_refusal(reason, true), ..Decision::refused(reason) }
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
        let reason = match question.item.kind() {
            ItemKind::Tool => Reason::ToolDenied,
            ItemKind::Prompt => Reason::PromptDenied,
            ItemKind::Resource => Reason::ResourceDenied,
        };
        require(!self.work.is_too_much(), reason)?;
        let applies = |forbid: &Forbid| {
            (question.listing || !forbid.list_only)
                && match self.test_broadly(&forbid.when, question) {
                    Truth::Holds | Truth::Error | Truth::InDoubt => true,
                    Truth::Unknown => question.assume == Assume::Worst,
                    Truth::Fails => false,
                }
        };
        let Some(forbid) = self.first_forbid(question, applies) else { return Ok(()) };
        if forbid.to.agent.is_some() && forbid.to.agent.as_deref() != self.caller.agent.as_deref() {
            self.note_doubt(|claim| claim == Claim::Agent);
        }
        decision.by = Some(&forbid.origin);
        Err(reason)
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
        self.paths_of(self.live_permits(), &self.indexes.paths, question)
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
        let earlier = self.questions.replace(self.questions.get().saturating_add(1));
        let memos = (listing || earlier > 0).then(|| self.memos.get_or_init(Box::default));
        let facts = Facts::new(self.doubted(), self.session, &self.circumstances, item.name(), arguments)
            .with_memo(memos.map(|memos| &memos.doubted));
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
