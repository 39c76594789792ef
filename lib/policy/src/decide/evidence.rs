//! Adds to a trace the parts of the policy that a decision rests on. This runs only when a trace is asked for.

use super::Evaluator;
use crate::rules::Origin;
use crate::trace::Trace;
use crate::{Action, Decision, Fact};

impl<'a> Evaluator<'a> {
    pub(super) fn add_evidence(&self, action: Action<'_>, decision: &Decision<'a>, trace: &mut Trace<'a>) {
        let question = match action {
            Action::Use(item, _) | Action::List(item) => Some(self.question(item, Fact::Unknown, false)),
            Action::Identify | Action::Connect | Action::Resume => None,
        };
        let rules = self.server.rules();
        trace.exposure = Some(question.as_ref().map_or(&rules.exposure, |question| {
            self.hiding_exposure(question).unwrap_or_else(|| self.exposure(question))
        }));
        trace.permits = self.permits().to_vec();
        trace.missing_scopes = self.missing_scopes(decision.tool).map(String::as_str).collect();

        // Several bindings of one policy can have equal origins, so origins are compared by address.
        let decided = |origin: &Origin| decision.by.is_some_and(|by| std::ptr::eq(by, origin));
        let forbid = rules.forbids.iter().find(|forbid| decided(&forbid.origin));
        let mut conditions: Vec<_> = forbid.iter().map(|forbid| &forbid.when).collect();
        if let Some(question) = &question
            && let Some(permit) = self.permits().iter().find(|permit| decided(&permit.origin))
        {
            let paths = self.paths(question).into_iter().filter(|path| decided(&path.permit.origin));
            conditions.push(&permit.when);
            conditions.extend(paths.filter_map(|path| path.rule).map(|rule| &rule.when));
        }
        trace.conditions = conditions.into_iter().filter_map(Option::as_deref).collect();
    }
}
