//! Audits what was found about a governed request, and makes the response that refuses it.

use toolgate_mcp::rpc::{Body, RequestIds};
use toolgate_policy::{Decision, Item, Millis, Reason};

use super::finding::{Finding, item_of, method_of, refusal_to_send};
use super::governed::GovernedRequest;
use crate::audit_log::{Judged, Subject};
use crate::host::Host;
use crate::refusal::{Refusal, Response};
use crate::sync::store::Store;
use crate::worker::Worker;

impl GovernedRequest {
    /// Audits a refusal that is about the request as a whole. `Ok` where the server only observes.
    pub fn refuse(
        &self,
        worker: &Worker,
        host: &impl Host,
        method: &str,
        refusal: Refusal,
        now: Millis,
    ) -> Result<(), Response> {
        self.audit_and_answer(
            worker,
            host,
            &[Finding::refused(method, None, refusal)],
            RequestIds::default,
            now,
        )
    }

    /// Audits and answers a request that is not going where it was judged for. Observe mode does not apply.
    pub fn refuse_for_its_route(
        &self,
        worker: &Worker,
        host: &impl Host,
        refusal: Refusal,
        body: Option<&Body<'_>>,
    ) -> Response {
        let messages = body.map_or(&[][..], |body| &body.messages);
        let mut findings: Vec<_> = messages
            .iter()
            .map(|message| Finding::refused(method_of(message), item_of(message), refusal.clone()))
            .collect();
        if findings.is_empty() {
            findings.push(Finding::refused("", None, refusal.clone()));
        }
        let to = || body.map(Body::request_ids).unwrap_or_default();
        let outcome = self.audit_and_answer(worker, host, &findings, to, host.now());
        outcome.err().unwrap_or_else(|| self.response(worker, &refusal, &to()))
    }

    /// Counts the pinned tools that a list has lost, and returns an audit event for each.
    pub fn report_changed_tools(&self, worker: &Worker, host: &impl Host, tools: &[String]) -> String {
        let (store, mut log) = (worker.store.borrow(), worker.log.borrow_mut());
        let (subject, decision) = (self.subject(&store, host.now()), Decision::refused(Reason::ToolChanged));
        log.clear();
        for item in tools.iter().map(|name| Some(Item::Tool(name))) {
            log.push(
                &subject,
                &Judged { method: "tools/list", item, decision, enforced: true, with_batch: false },
            );
            host.count(subject.server.map(|(id, _)| id), false, decision.reason);
        }
        log.text().to_owned()
    }

    fn subject<'a>(&'a self, store: &'a Store, now: Millis) -> Subject<'a> {
        Subject {
            now,
            request_id: &self.request_id,
            destination: &self.destination,
            server: store.server(&self.destination),
            caller: self.caller(),
            session: self.session.as_deref(),
        }
    }

    pub fn response(&self, worker: &Worker, refusal: &Refusal, to: &RequestIds) -> Response {
        let store = worker.store.borrow();
        let rules = store.server(&self.destination).map(|(_, server)| server.rules());
        let mut response = refusal.to_response(to, rules, self.from_browser);
        if let Some(oauth) = rules.and_then(|rules| rules.auth.oauth()).filter(|_| self.for_localhost) {
            response.point_to_localhost(oauth);
        }
        let resource = rules.and_then(|rules| rules.auth.oauth()?.resource.as_ref());
        if let Some(resource) =
            resource.filter(|own| store.claimants(&own.host, &own.metadata_path).count() > 1)
        {
            response.name_the_server(&resource.metadata_path, &self.destination);
        }
        response
    }

    /// Audits and counts each finding. One refusal refuses the whole request.
    pub(super) fn audit_and_answer(
        &self,
        worker: &Worker,
        host: &impl Host,
        findings: &[Finding<'_>],
        to: impl FnOnce() -> RequestIds,
        now: Millis,
    ) -> Result<(), Response> {
        // Any other refusal comes first. A caller who must sign in may then prove to own the session.
        let foreign =
            self.foreign_session.as_ref().filter(|_| findings.iter().all(|one| one.refusal.is_none()));
        let overruled = foreign.map(|refusal| Finding::all_refused(findings, refusal));
        let findings = overruled.as_deref().unwrap_or(findings);
        if findings.is_empty() {
            return Ok(());
        }
        let store = worker.store.borrow();
        let subject @ Subject { server, .. } = self.subject(&store, now);
        let refusal = refusal_to_send(findings.iter().filter_map(|finding| finding.refusal.as_ref()));
        let enforced = match &refusal {
            Some(refusal) => !self.only_observes(worker, refusal, now),
            None => server.is_none_or(|(_, server)| !server.rules().observe),
        };
        let refusal = refusal.filter(|_| enforced);
        let mut log = worker.log.borrow_mut();
        log.clear();
        for &Finding { method, item, mut decision, .. } in findings {
            let batch_refusal = refusal.as_ref().filter(|_| decision.allowed);
            if let Some(refusal) = batch_refusal {
                decision = Decision { allowed: false, reason: refusal.reason, ..decision };
            }
            log.push(
                &subject,
                &Judged { method, item, decision, enforced, with_batch: batch_refusal.is_some() },
            );
            host.count(server.map(|(id, _)| id), decision.allowed, decision.reason);
        }
        host.audit(log.text());
        self.forwarded.set(refusal.is_none().then(|| (log.text().to_owned(), now)));
        refusal.map_or(Ok(()), |refusal| Err(self.response(worker, &refusal, &to())))
    }
}
