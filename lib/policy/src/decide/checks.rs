//! The checks that a decision is made of. [`Evaluator::may_use`] runs them in order.

use super::naming::{self, Match};
use super::{Evaluator, Path, Question, require, trust};
use crate::condition::Truth;
use crate::rules::{Forbid, Permit, Tool};
use crate::trace::{Check, Tracer};
use crate::{Assume, Claim, Decision, Effects, Item, ItemKind, Reason, SideEffect, Trust};

impl<'a> Evaluator<'a> {
    /// The checks, in order.
    pub(super) fn may_use(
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
    pub(super) fn within_limits(
        &self,
        paths: Vec<Path<'a>>,
        question: &Question<'a, '_>,
        decision: &mut Decision<'a>,
        tracer: &mut impl Tracer<'a>,
    ) -> Result<(), Reason> {
        let effect = match question.item {
            Item::Tool(_) => tracer.check(Check::EffectDeclared, side_effect(question.item, decision))?,
            Item::Prompt(_) | Item::Resource(_) | Item::Template(_) => SideEffect::Read,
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

    pub(super) fn may_connect(
        &self,
        decision: &mut Decision<'a>,
        tracer: &mut impl Tracer<'a>,
    ) -> Result<(), Reason> {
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
    pub(super) fn may_see(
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

    pub(super) fn identified(&self, tracer: &mut impl Tracer<'a>) -> Result<(), Reason> {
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
        require(session.is_live(rules.session_lifetime, self.circumstances.now), Reason::SessionExpired)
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

    pub(super) fn paths(&self, question: &Question<'a, '_>) -> Vec<Path<'a>> {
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

    pub(super) fn has_scopes(&self, tool: Option<&'a Tool>) -> Result<(), Reason> {
        require(self.missing_scopes(tool).next().is_none(), Reason::InsufficientScope)
    }

    pub(super) fn missing_scopes(&self, tool: Option<&'a Tool>) -> impl Iterator<Item = &'a String> {
        self.server.scopes_for(tool).filter(|scope| !self.server.is_satisfied(scope, &self.caller.scopes))
    }
}

fn waive<'a>(tracer: &mut impl Tracer<'a>) {
    if let Some(trace) = tracer.trace() {
        trace.waive();
    }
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
        Item::Prompt(_) | Item::Resource(_) | Item::Template(_) => Ok(SideEffect::Read),
    }
}
