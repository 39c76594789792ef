//! Which parts of a reply the caller may have.

use std::cell::{OnceCell, RefCell};

use toolgate_mcp::completion::Completion;
use toolgate_policy::{Action, Evaluator, Fact, Item, ItemKind, Reason, tool_digest, uri};

use super::tagging::Tagging;
use crate::reply::{Gate, Part};

/// The most changed tools that are audited for one reply.
const MAX_CHANGED_TOOLS: usize = 100;
/// The work of filling in a template, whose result can be 8 KiB long, in the evaluator's unit.
const WORK_OF_A_COMPLETION: usize = 256;

pub(super) struct Sight<'a, 'policy> {
    /// Absent where the server filters no lists.
    pub evaluator: Option<&'a Evaluator<'policy>>,
    /// Whether tasks are bound to their callers.
    pub binds: bool,
    pub tagging: Option<&'a Tagging>,
    /// The templates whose variables the request asked to complete. Absent if it asked for no completion at all.
    pub completions: Option<&'a [Completion]>,
    /// Gains each pinned tool that is left out because its definition differs.
    pub changed_tools: RefCell<&'a mut Vec<String>>,
    pub sees_every_resource: OnceCell<bool>,
}

impl Gate for Sight<'_, '_> {
    fn may_get(&self, part: Part<'_>) -> Result<bool, &'static str> {
        let is_own = match part {
            Part::Task(id) => self.tagging.is_some_and(|tagging| tagging.owns_task(id)),
            Part::TaskList => self.tagging.is_some_and(Tagging::owns_listed_tasks),
            _ => true,
        };
        if !is_own && self.binds {
            return Ok(false);
        }
        let Some(evaluator) = self.evaluator else { return Ok(true) };
        if matches!(part, Part::Task(_) | Part::TaskList) {
            return Ok(self.is_allowed(evaluator, part));
        }
        within_budgets(evaluator)?;
        let is_allowed = self.is_allowed(evaluator, part);
        within_budgets(evaluator).map(|()| is_allowed)
    }

    fn begin_message(&self) {
        if let Some(evaluator) = self.evaluator {
            evaluator.renew_budgets();
        }
    }
}

/// An evaluator that has run out refuses every item, which would cut a list short in silence.
fn within_budgets(evaluator: &Evaluator<'_>) -> Result<(), &'static str> {
    if evaluator.ran_out() {
        return Err("its conditions take more steps than their budget");
    }
    if evaluator.has_too_much_work() {
        return Err(
            "matching it with the server's rules takes more work than the limit of 20 million comparisons",
        );
    }
    Ok(())
}

impl Sight<'_, '_> {
    fn is_allowed(&self, evaluator: &Evaluator<'_>, part: Part<'_>) -> bool {
        match part {
            Part::Listed(item) => evaluator.decide(Action::List(item)).allowed,
            Part::Tool { name, definition } => {
                evaluator.decide(Action::List(Item::Tool(name))).allowed
                    && self.is_as_pinned(evaluator, name, definition)
            }
            Part::Content(uri) => may_read(evaluator, uri),
            Part::Completion(value) => self.may_be_suggested(evaluator, value),
            Part::Task(_) | Part::TaskList => evaluator.decide(Action::Resume).allowed,
        }
    }

    fn is_as_pinned(&self, evaluator: &Evaluator<'_>, name: &str, definition: &str) -> bool {
        let Some(pinned) = evaluator.server().rules().digests.get(name) else { return true };
        evaluator.add_work(2 * definition.len().min(tool_digest::MAX_BYTES));
        let is_same = tool_digest::of(definition) == Some(*pinned);
        let mut changed = self.changed_tools.borrow_mut();
        if !is_same && changed.len() < MAX_CHANGED_TOOLS {
            changed.push(name.to_owned());
        }
        is_same
    }

    /// A value is shown if a list would show what it makes of the template. Where that cannot be worked out, the
    /// value could name any resource.
    fn may_be_suggested(&self, evaluator: &Evaluator<'_>, value: &str) -> bool {
        let sees_all = || *self.sees_every_resource.get_or_init(|| evaluator.shows_every(ItemKind::Resource));
        let is_shown = |completion: &Completion| {
            evaluator.add_work(WORK_OF_A_COMPLETION);
            let Some(text) = completion.with(value) else { return sees_all() };
            let item = if uri::is_template(&text) { Item::Template(&text) } else { Item::Resource(&text) };
            evaluator.decide(Action::List(item)).allowed
        };
        self.completions.map_or_else(sees_all, |completions| completions.iter().all(is_shown))
    }
}

/// Whether the caller may have the content that a reply gives under `uri`.
///
/// An allow rule matches a URI's exact text, but a server may echo that URI percent-encoded, or with a final
/// slash or a fragment. So a URI that only lacks an allow rule is tried again without those.
fn may_read(evaluator: &Evaluator<'_>, uri: &str) -> bool {
    let decide = |uri: &str| evaluator.decide(Action::Use(Item::Resource(uri), Fact::Absent));
    let decision = decide(uri);
    if decision.allowed || decision.reason != Reason::ResourceNotGranted {
        return decision.allowed;
    }
    let whole = uri.split('#').next().unwrap_or(uri);
    [whole, whole.strip_suffix('/').unwrap_or(whole)].into_iter().any(|uri| {
        decide(uri).allowed || decide(&percent_encoding::percent_decode_str(uri).decode_utf8_lossy()).allowed
    })
}
