//! Notices that the policy no longer allows a request whose reply is still coming.

use toolgate_mcp::judge::Judge;
use toolgate_mcp::rpc::{Body, DIRECTORY_READ, Intent, RequestIds};
use toolgate_policy::{Action, Fact, Matter, Millis};

use super::earlier::{Use, lost_use};
use super::wording;
use crate::read::GovernedRequest;
use crate::refusal::Refusal;
use crate::worker::Worker;

/// The most bytes of arguments that are kept for one request while its reply comes.
const MAX_KEPT_ARGUMENTS: usize = 64 << 10;

/// What a request was allowed to do, and must still be allowed to do for its reply to go on.
pub struct Ongoing {
    pub uses: Vec<Use>,
    /// The requests that a refusal must answer.
    pub to: RequestIds,
    decided: Millis,
    /// The store's revision when this was last found to be allowed.
    revision: u64,
}

impl Ongoing {
    pub fn new(uses: Vec<Use>, to: RequestIds, worker: &Worker, now: Millis) -> Self {
        Self { uses, to, decided: now, revision: worker.store.borrow().revision() }
    }

    /// `None` if the body uses no item and no task. `uses` are those that made its tasks.
    pub fn after(body: &Body<'_>, mut uses: Vec<Use>, worker: &Worker, now: Millis) -> Option<Self> {
        let mut room = MAX_KEPT_ARGUMENTS;
        // The reply about a directory is a list, and is filtered as one.
        for message in
            body.messages.iter().filter(|message| message.method.as_deref() != Some(DIRECTORY_READ))
        {
            let Intent::Use { kind, name, arguments } = &message.intent else { continue };
            let arguments = match arguments {
                Some(json) if json.len() > room => Fact::Unknown,
                Some(json) => {
                    room -= json.len();
                    Fact::Known((*json).to_owned())
                }
                None => Fact::Absent,
            };
            uses.push(Use { kind: *kind, name: name.clone().into_owned(), arguments });
        }
        let goes_on =
            !uses.is_empty() || body.messages.iter().any(|message| message.intent == Intent::Resume);
        goes_on.then(|| Self::new(uses, body.request_ids(), worker, now))
    }

    /// As [`Self::ending`], but only if the policy may have changed. It is cheap enough for each part of a reply.
    pub fn ending_by_a_change(
        &mut self,
        worker: &Worker,
        governed: &GovernedRequest,
        now: impl FnOnce() -> Millis,
    ) -> Option<Refusal> {
        let revision = worker.store.borrow().revision();
        if std::mem::replace(&mut self.revision, revision) == revision {
            return None;
        }
        self.ending(worker, governed, now())
    }

    /// Why the caller may no longer have the reply.
    pub fn ending(&self, worker: &Worker, governed: &GovernedRequest, now: Millis) -> Option<Refusal> {
        let store = worker.store.borrow();
        let server = match worker.server(&store, &governed.destination, now) {
            Ok((_, server)) => server,
            Err(refusal) => return Some(refusal),
        };
        let rules = server.rules();
        if !rules.enforces(Matter::Other) && !self.uses.iter().any(|one| rules.enforces(one.kind.into())) {
            return None;
        }
        let identity = match &governed.identity {
            Ok(identity) => identity,
            Err(refusal) => return Some(refusal.clone()),
        };
        // A call may outlast its token, since a client cannot send a newer one in the middle of a reply.
        if let Err(refusal) = identity.holds(server, &store, self.decided) {
            return Some(refusal);
        }
        let member = identity.with_teams(server, &store);
        let judge =
            Judge::new(server, member.as_deref().unwrap_or(&identity.caller), governed.circumstances(now));
        if self.uses.is_empty() {
            return wording::refusal(&judge, &judge.evaluator.decide(Action::Resume));
        }
        lost_use(&judge, "", &self.uses, governed.circumstances(now))?.refusal
    }
}
