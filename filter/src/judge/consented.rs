//! Notices that a caller has withdrawn consent while a stream is open.
//!
//! With consent by link, opening a stream needs no session. So its end cannot follow from the check that let it
//! open, and the sessions that the caller had along the way are remembered instead.

use std::cell::RefCell;

use toolgate_policy::{Evaluator, Millis, Session};

#[derive(Default)]
pub struct Consented {
    /// The caller's sessions that were revoked before the stream began. Sorted.
    revoked_before: Vec<Box<str>>,
    /// The session that the caller's calls used when this was last looked at.
    latest: RefCell<Option<Box<str>>>,
}

impl Consented {
    pub fn begin(evaluator: &Evaluator<'_>) -> Self {
        let mut revoked_before: Vec<_> = revoked(evaluator).map(Box::from).collect();
        revoked_before.sort_unstable();
        let is_by_link = evaluator.server().rules().consent_by_link;
        Self {
            revoked_before,
            latest: evaluator.session().filter(|_| is_by_link).map(|session| session.name().into()).into(),
        }
    }

    /// False once one of the caller's sessions has been revoked, or the one in use has ended.
    pub fn holds(&self, evaluator: &Evaluator<'_>, now: Millis) -> bool {
        let server = evaluator.server();
        if !server.rules().consent_by_link {
            return true;
        }
        let is_live = |name: Box<str>| {
            server
                .sessions
                .get(&name)
                .is_some_and(|session| session.is_live(server.rules().session_lifetime, now))
        };
        self.latest.replace(evaluator.session().map(|session| session.name().into())).is_none_or(is_live)
            && revoked(evaluator)
                .all(|name| self.revoked_before.binary_search_by(|known| (**known).cmp(name)).is_ok())
    }
}

fn revoked<'a>(evaluator: &Evaluator<'a>) -> impl Iterator<Item = &'a str> {
    evaluator.own_sessions().filter(|session| session.revoked).map(Session::name)
}
