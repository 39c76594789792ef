//! The one evaluator. Enforcement, list filtering and every command ask [`Evaluator::decide`].

mod checks;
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

use crate::condition::{Budget, Facts};
use crate::rules::{Cover, Forbid, Permit, Rule, Tool};
use crate::trace::{Check, Trace, Tracer};
use crate::{
    Action, Assume, Caller, Cause, Circumstances, Decision, Fact, Item, ItemKind, Matter, Reason, Server,
    Session, Trust, uri,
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
        let mut decision = Decision { session: self.session, ..self.unchecked() };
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
        let reason = tracer.check(Check::HasScopes, self.has_scopes(None)).err()?;
        let refusal = Decision { reason, ..self.unchecked() };
        if let Some(trace) = tracer.trace() {
            self.add_evidence(Action::Connect, &refusal, trace);
        }
        Some(refusal)
    }

    /// Whatever the evaluator is asked about is enforced as a tool call would be.
    fn unchecked(&self) -> Decision<'a> {
        Decision { enforced: self.server.rules().enforces(Matter::ToolCall), ..Decision::unchecked() }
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
        let target = uri::Target::new(item);
        Question { item, tool, target, listing, assume, arguments, facts, as_if_absent: false }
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

fn require(holds: bool, otherwise: Reason) -> Result<(), Reason> {
    if holds { Ok(()) } else { Err(otherwise) }
}
