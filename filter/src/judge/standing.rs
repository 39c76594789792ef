//! Whether the policy of this moment knows a request's server, and accepts its caller's identity.

use toolgate_mcp::judge::Judge;
use toolgate_policy::{Action, Evaluator, Matter, Millis, Reason, Server};

use super::verdict::{Finding, Verdict};
use super::wording;
use crate::read::GovernedRequest;
use crate::refusal::Refusal;
use crate::settings::Settings;
use crate::sync::store::Store;
use crate::worker::Worker;

/// One step of a request works this out once, and takes its verdict from it.
pub struct Standing<'a> {
    pub request: &'a GovernedRequest,
    pub settings: &'a Settings,
    pub now: Millis,
    /// The server's policy, even if it is too old to decide by.
    pub last_known: Option<&'a Server>,
    /// The server's policy, or why there is none to decide by.
    pub server: Result<&'a Server, Refusal>,
    /// The error says why there is no such policy, or why the caller's identity is not accepted.
    pub judge: Result<Judge<'a>, Refusal>,
}

impl<'a> Standing<'a> {
    pub fn of(request: &'a GovernedRequest, worker: &'a Worker, store: &'a Store, now: Millis) -> Self {
        let server = worker.server(store, &request.destination, now).map(|(_, server)| server);
        let last_known = match server {
            Ok(server) => Some(server),
            Err(_) => store.server(&request.destination).map(|(_, server)| server),
        };
        let judge = match (request.unnamed_because, &server) {
            (Some(cause), _) => Err(Refusal::new(Reason::UnknownServer, cause)),
            (None, Err(refusal)) => Err(refusal.clone()),
            (None, Ok(server)) => authenticate(request, server, store, now),
        };
        Self { request, settings: &worker.settings, now, last_known, server, judge }
    }

    /// The error in `judge`, if it refuses such a request. Some requests need no identity.
    pub(super) fn failure(&self, matter: Matter) -> Option<&Refusal> {
        let refusal = self.judge.as_ref().err()?;
        let needs_an_identity = self.last_known.is_none_or(|server| server.rules().needs_an_identity(matter));
        (refusal.status != 401 || needs_an_identity).then_some(refusal)
    }

    /// The refusal that follows from the server and the caller alone, whatever the request asks for.
    pub(super) fn refusal_of_the_caller(&self) -> Option<Refusal> {
        match &self.judge {
            Err(_) => self.failure(Matter::Other).cloned(),
            Ok(judge) if judge.server.rules().judges(Matter::Other) => {
                wording::refusal(judge, &judge.evaluator.decide(Action::Identify))
            }
            Ok(_) => None,
        }
    }

    pub(super) fn enforces(&self, refusal: &Refusal) -> bool {
        let Ok(server) = self.server else { return true };
        server.rules().enforces_refusal(refusal.reason, self.request.identity.is_ok())
    }

    /// The verdict on a request that cannot be read. A caller who would be refused anyway is told that instead.
    pub fn on_a_flaw(&self, method: &'a str, flaw: Refusal) -> Verdict<'a> {
        self.refusing(method, self.refusal_of_the_caller().unwrap_or(flaw))
    }

    pub(super) fn refusing(&self, method: &'a str, refusal: Refusal) -> Verdict<'a> {
        self.verdict(vec![Finding::refused(method, None, refusal)])
    }

    /// Refuses the tool calls of a verdict that had allowed them, because they are over a limit.
    pub fn over_a_limit(&self, verdict: Verdict<'a>, refusal: &Refusal) -> Verdict<'a> {
        let mut findings = verdict.findings;
        for finding in findings.iter_mut().filter(|finding| finding.tool().is_some()) {
            finding.overrule(refusal);
        }
        self.verdict(findings)
    }

    pub(super) fn verdict(&self, findings: Vec<Finding<'a>>) -> Verdict<'a> {
        let mut verdict = Verdict::of(findings);
        // Any other refusal comes first. A caller who must sign in may then prove to own the session.
        if let (None, Some(foreign)) = (&verdict.refusal, &self.request.foreign_session) {
            verdict =
                Verdict::refusing_all(verdict.findings.iter().map(|one| (one.method, one.item)), foreign);
        }
        if let Some(refusal) = &verdict.refusal {
            verdict.enforced = self.enforces(refusal);
        }
        verdict
    }
}

/// Checks that the identity that was read from the headers is still valid.
fn authenticate<'a>(
    request: &'a GovernedRequest,
    server: &'a Server,
    store: &Store,
    now: Millis,
) -> Result<Judge<'a>, Refusal> {
    let identity = request.identity.as_ref().map_err(Refusal::clone)?;
    identity.holds(server, store, now)?;
    if store.revision() != request.revision && identity.with_teams(server, store) != request.member {
        let sentence = "The caller's teams changed during the request. Send it again.";
        return Err(Refusal::new(Reason::PolicyUnavailable, sentence));
    }
    let caller = request.member.as_deref().unwrap_or(&identity.caller);
    Ok(Judge::new(server, caller, request.circumstances(now)))
}

/// Runs `work` if the caller may still connect. It is given the evaluator, if lists are filtered.
pub fn while_connected<T>(
    request: &GovernedRequest,
    worker: &Worker,
    now: Millis,
    work: impl FnOnce(Option<&Evaluator<'_>>) -> T,
) -> Option<T> {
    if !request.guards_replies(worker) {
        return Some(work(None));
    }
    let store = worker.store.borrow();
    let Judge { evaluator, .. } = Standing::of(request, worker, &store, now).judge.ok()?;
    evaluator.decide(Action::Connect).allowed.then(|| work(Some(&evaluator)))
}
