//! Writes an audit event for each message that was judged, and counts it in Envoy's stats.

mod forwarded;
mod log;

use std::cell::RefCell;

pub use forwarded::Forwarded;
use log::{Judged, Log, Occasion};
use toolgate_policy::{Decision, Item, Millis, Reason};

use crate::host::Host;
use crate::judge::Verdict;
use crate::read::GovernedRequest;
use crate::sync::store::Store;
use crate::worker::Worker;

thread_local! {
    /// One log serves all of a worker's requests, so that its buffers are reused.
    static LOG: RefCell<Log> = RefCell::default();
}

/// Returns the events if the request goes on, so that its reply's status can be added to them.
pub fn record(
    request: &GovernedRequest,
    verdict: &Verdict<'_>,
    worker: &Worker,
    host: &impl Host,
    now: Millis,
) -> Option<Forwarded> {
    let stop = verdict.stop();
    let messages = verdict.findings.iter().map(|finding| {
        let mut decision = Decision { enforced: verdict.enforced, ..finding.decision };
        let with_batch = stop.filter(|_| decision.allowed);
        if let Some(refusal) = with_batch {
            decision = Decision { allowed: false, reason: refusal.reason, ..decision };
        }
        Judged { method: finding.method, item: finding.item, decision, with_batch: with_batch.is_some() }
    });
    LOG.with_borrow_mut(|log| {
        write(log, &occasion(request, &worker.store.borrow(), now), messages, host);
        host.audit(log.text());
        stop.is_none().then(|| Forwarded::new(log.text().to_owned(), now))
    })
}

/// Adds an event for each pinned tool that a list has lost.
pub fn record_changed_tools(
    request: &GovernedRequest,
    tools: &[String],
    forwarded: &mut Forwarded,
    worker: &Worker,
    host: &impl Host,
) {
    let decision = Decision::refused(Reason::ToolChanged);
    let messages = tools.iter().map(|name| Judged {
        method: "tools/list",
        item: Some(Item::Tool(name)),
        decision,
        with_batch: false,
    });
    LOG.with_borrow_mut(|log| {
        write(log, &occasion(request, &worker.store.borrow(), host.now()), messages, host);
        forwarded.add(log.text(), host);
    });
}

fn write<'a>(
    log: &mut Log,
    occasion: &Occasion<'_>,
    messages: impl Iterator<Item = Judged<'a>>,
    host: &impl Host,
) {
    log.clear();
    for message in messages {
        log.push(occasion, &message);
        host.count(occasion.server.map(|(id, _)| id), message.decision.allowed, message.decision.reason);
    }
}

fn occasion<'a>(request: &'a GovernedRequest, store: &'a Store, now: Millis) -> Occasion<'a> {
    Occasion {
        now,
        request_id: &request.request_id,
        destination: &request.destination,
        server: store.server(&request.destination),
        caller: request.caller(),
        session: request.session.as_deref(),
    }
}
