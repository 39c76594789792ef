//! Consent by link: the caller's session is found by its subject, and a call that lacks only consent is told so.

use std::cell::OnceCell;

use super::{Evaluator, naming};
use crate::rules::Permit;
use crate::trace::{Check, Tracer};
use crate::{Caller, Decision, Millis, Reason, Server, Session, Trust};

/// Of the caller's live sessions, the one with the highest trust, and of those the one that lasts longest.
pub(super) fn best_session<'a>(server: &'a Server, caller: &'a Caller, now: Millis) -> Option<&'a Session> {
    let rules = server.rules();
    if !rules.consent_by_link {
        return None;
    }
    naming::sessions(server, caller)
        .filter(|session| session.is_live(rules.session_lifetime, now))
        .max_by_key(|session| (session.trust, session.end(rules.session_lifetime).unwrap_or(Millis::MAX)))
}

impl<'a> Evaluator<'a> {
    /// Decides as if the caller had a live session with this trust, and no other.
    pub fn assuming_consent(self, trust: Trust) -> Self {
        Self {
            session: None,
            is_session_named: false,
            assumed_consent: Some(trust),
            memos: OnceCell::new(),
            ..self
        }
    }

    /// The live permit that gives the caller the most trust. A new session is capped by it.
    pub fn best_permit(&self) -> Option<&'a Permit> {
        let first_with_most =
            |best: &'a Permit, next: &'a Permit| if next.max_trust > best.max_trust { next } else { best };
        self.live_permits().filter(|permit| permit.gives_something()).reduce(first_with_most)
    }

    /// The sessions that can be found by the caller's subject, live or not. There are none if the caller named one.
    pub fn own_sessions(&self) -> impl Iterator<Item = &'a Session> {
        self.can_consent().then(|| naming::sessions(self.server, self.caller)).into_iter().flatten()
    }

    fn can_consent(&self) -> bool {
        self.server.rules().consent_by_link && !self.is_session_named && self.assumed_consent.is_none()
    }

    /// The cap that consent puts on trust. A list shows all that more consent could unlock.
    pub(super) fn consented_trust(&self, listing: bool) -> Trust {
        let session = self.session.filter(|_| !(listing && self.can_consent()));
        self.assumed_consent.or(session.map(|session| session.trust)).unwrap_or(Trust::High)
    }

    /// Takes the outcome of all the other checks, which passed over a missing session.
    pub(super) fn has_consent(
        &self,
        outcome: Result<(), Reason>,
        decision: &Decision<'a>,
        tracer: &mut impl Tracer<'a>,
    ) -> Result<(), Reason> {
        if !self.can_consent() {
            return outcome;
        }
        // Only a person can consent, and the portal gives no session without a permit.
        let could_get_it = || self.caller.human.is_some() && self.best_permit().is_some();
        match outcome {
            Ok(()) if self.session.is_none() => {
                let reason = if could_get_it() { Reason::ConsentRequired } else { Reason::MissingSession };
                tracer.check(Check::SessionLive, Err(reason))
            }
            Err(Reason::TrustTooLow) if could_get_it() && self.passes_with_full_consent(decision) => {
                tracer.check(Check::TrustSuffices, Err(Reason::ConsentRequired))
            }
            outcome => outcome,
        }
    }

    fn passes_with_full_consent(&self, decision: &Decision<'a>) -> bool {
        decision.admin_trust >= decision.required_trust && self.has_scopes(decision.tool).is_ok()
    }
}
