//! A reply that may hold a list, or stay open: it is filtered as it streams, and ended once its caller
//! may no longer connect.

use std::rc::Rc;

use toolgate_policy::{Action, Evaluator, Millis};

use crate::admission::{Admission, Gate};
use crate::head::Head;
use crate::refusal::{Addressees, Response};
use crate::reply::ReplyFilter;
use crate::rpc::{Body, Intent};

pub(crate) enum Awaited {
    /// The answers to these requests, of which some ask for a list.
    Lists(Addressees),
    Stream,
}

impl Awaited {
    pub(crate) fn after(body: &Body<'_>) -> Option<Self> {
        let mut intents = body.messages.iter().map(|message| &message.intent);
        if intents.clone().any(|intent| *intent == Intent::List) {
            return Some(Self::Lists(body.addressees()));
        }
        intents.any(|intent| matches!(intent, Intent::Listen(_))).then_some(Self::Stream)
    }
}

pub struct Watch {
    gate: Rc<Gate>,
    admission: Rc<Admission>,
    /// Absent where the server filtered no lists when the reply began.
    filter: Option<ReplyFilter>,
}

impl Watch {
    /// `None` for a reply that is not MCP at all.
    pub(crate) fn begin(
        gate: Rc<Gate>,
        admission: Rc<Admission>,
        head: Head<'_>,
        awaited: Awaited,
    ) -> Result<Option<Self>, Response> {
        if !admission.guards_replies(&gate) {
            return Ok(Some(Self { gate, admission, filter: None }));
        }
        let lists = if let Awaited::Lists(to) = awaited { Some(to) } else { None };
        let filter = ReplyFilter::for_reply(head, lists.clone())
            .map_err(|refusal| admission.response(&gate, &refusal, &lists.unwrap_or_default()))?;
        Ok(filter.map(|filter| Self { gate, admission, filter: Some(filter) }))
    }

    pub fn filters(&self) -> bool {
        self.filter.is_some()
    }

    /// Filtering cannot start in mid-stream, so a stream that has come to need it is over too. Its client reconnects.
    pub fn is_over(&self, now: Millis) -> bool {
        match self.filter {
            Some(_) => self.admission.connected(&self.gate, now, |_| ()).is_none(),
            None => self.admission.guards_replies(&self.gate),
        }
    }

    /// What to deliver in the chunk's place. `None` if the reply is over.
    pub fn filter(&mut self, chunk: &[u8], last: bool, now: Millis) -> Option<Vec<u8>> {
        let filter = self.filter.as_mut()?;
        self.admission.connected(&self.gate, now, |evaluator| {
            let output = filter.feed(chunk, last, &|item| {
                evaluator.is_none_or(|evaluator| evaluator.decide(Action::List(item)).allowed)
            });
            // The list would otherwise be cut short in silence.
            if evaluator.is_some_and(Evaluator::ran_out) {
                filter.abandon("its conditions take more steps than their budget")
            } else {
                output
            }
        })
    }

    pub fn holds_anything(&self) -> bool {
        self.filter.as_ref().is_some_and(ReplyFilter::holds_anything)
    }
}
