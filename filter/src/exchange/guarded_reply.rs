//! A reply that may hold a list or a resource, or stay open: it is filtered as it streams, and ended once its caller
//! may no longer connect.

use std::cell::RefCell;
use std::rc::Rc;

use toolgate_policy::{Action, Evaluator, Fact, Item, Millis, Reason, tool_digest};

use super::additions::Additions;
use super::consented::Consented;
use crate::decision::governed::GovernedRequest;
use crate::refusal::{RequestIds, Response};
use crate::reply::{Part, ReplyFilter};
use crate::request::headers::Headers;
use crate::request::rpc::{Body, Intent};
use crate::worker::Worker;

/// The most changed tools that are audited for one reply.
const MAX_CHANGED_TOOLS: usize = 100;

pub(crate) enum Awaited {
    /// The answers to these requests, of which some ask for a list or read a resource.
    Lists(RequestIds),
    Stream,
}

impl Awaited {
    pub(crate) fn after(body: &Body<'_>) -> Option<Self> {
        let mut intents = body.messages.iter().map(|message| &message.intent);
        let reads = body.messages.iter().any(|message| message.method.as_deref() == Some("resources/read"));
        if reads || intents.clone().any(|intent| *intent == Intent::List) {
            return Some(Self::Lists(body.request_ids()));
        }
        intents.any(|intent| matches!(intent, Intent::Listen(_))).then_some(Self::Stream)
    }
}

pub struct GuardedReply {
    worker: Rc<Worker>,
    governed: Rc<GovernedRequest>,
    /// Absent where the server filtered no lists when the reply began.
    filter: Option<ReplyFilter>,
    additions: Option<Additions>,
    /// False for a reply that can hold no list, and is here only for its additions.
    is_guarded: bool,
    consented: Consented,
    /// The pinned tools that were left out because their definitions differ, and how many of them have been audited.
    changed_tools: (Vec<String>, usize),
}

impl GuardedReply {
    /// `None` for a reply that is not MCP at all.
    pub(crate) fn begin(
        worker: Rc<Worker>,
        governed: Rc<GovernedRequest>,
        headers: Headers<'_>,
        awaited: Awaited,
        now: Millis,
    ) -> Result<Option<Self>, Response> {
        if !governed.guards_replies(&worker) {
            return Ok(Some(Self { is_guarded: true, ..Self::unguarded(worker, governed) }));
        }
        let lists = if let Awaited::Lists(to) = awaited { Some(to) } else { None };
        let filter = ReplyFilter::for_reply(headers, lists.clone())
            .map_err(|refusal| governed.response(&worker, &refusal, &lists.unwrap_or_default()))?;
        let consented = governed.connected(&worker, now, |evaluator| evaluator.map(Consented::begin));
        Ok(filter.map(|filter| Self {
            consented: consented.flatten().unwrap_or_default(),
            filter: Some(filter),
            is_guarded: true,
            ..Self::unguarded(worker, governed)
        }))
    }

    pub(crate) fn unguarded(worker: Rc<Worker>, governed: Rc<GovernedRequest>) -> Self {
        Self {
            worker,
            governed,
            filter: None,
            additions: None,
            is_guarded: false,
            consented: Consented::default(),
            changed_tools: Default::default(),
        }
    }

    pub(crate) fn with(self, additions: Additions) -> Self {
        Self { additions: Some(additions), ..self }
    }

    /// Whether the next chunk must go through [`Self::filter`].
    pub fn filters(&self) -> bool {
        self.filter.is_some() || self.additions.as_ref().is_some_and(Additions::amends)
    }

    /// Whether the reply must be ended, because the caller may no longer connect. It is also ended if the
    /// server has begun to filter lists, since filtering cannot start in the middle of a stream. The client
    /// then reconnects.
    pub fn is_over(&self, now: Millis) -> bool {
        match self.filter {
            Some(_) => {
                let holds = |evaluator: Option<&Evaluator<'_>>| {
                    evaluator.is_none_or(|evaluator| self.consented.holds(evaluator, now))
                };
                self.governed.connected(&self.worker, now, holds) != Some(true)
            }
            None => self.is_guarded && self.governed.guards_replies(&self.worker),
        }
    }

    /// What to deliver in the chunk's place. `None` if the reply is over.
    pub fn filter(&mut self, chunk: &[u8], last: bool, now: Millis) -> Option<Vec<u8>> {
        let output = match self.filter {
            Some(_) => self.filter_lists(chunk, last, now)?,
            None if self.is_over(now) => return None,
            None => chunk.to_vec(),
        };
        let Some(additions) = &mut self.additions else { return Some(output) };
        let mut output = additions.amend(&self.worker, &self.governed, output, last);
        if !last && self.filter.as_ref().is_some_and(ReplyFilter::is_between_events) {
            output.extend(additions.notifications(&self.worker, &self.governed, now).into_bytes());
        }
        Some(output)
    }

    fn filter_lists(&mut self, chunk: &[u8], last: bool, now: Millis) -> Option<Vec<u8>> {
        let (filter, changed) = (self.filter.as_mut()?, RefCell::new(&mut self.changed_tools.0));
        let is_as_pinned = |evaluator: &Evaluator<'_>, name: &str, definition: &str| {
            let pinned = evaluator.server().rules().digests.get(name);
            let is_same = pinned.is_none_or(|pinned| tool_digest::of(definition) == Some(*pinned));
            if !is_same
                && let mut changed = changed.borrow_mut()
                && changed.len() < MAX_CHANGED_TOOLS
            {
                changed.push(name.to_owned());
            }
            is_same
        };
        self.governed.connected(&self.worker, now, |evaluator| {
            if evaluator.is_some_and(|evaluator| !self.consented.holds(evaluator, now)) {
                return None;
            }
            let output = filter.feed_parts(chunk, last, &|part| {
                evaluator.is_none_or(|evaluator| match part {
                    Part::Listed(item) => evaluator.decide(Action::List(item)).allowed,
                    Part::Tool { name, definition } => {
                        evaluator.decide(Action::List(Item::Tool(name))).allowed
                            && is_as_pinned(evaluator, name, definition)
                    }
                    Part::Content(uri) => may_read(evaluator, uri),
                })
            });
            // The list would otherwise be cut short in silence.
            Some(if evaluator.is_some_and(Evaluator::ran_out) {
                filter.abandon("its conditions take more steps than their budget")
            } else {
                output
            })
        })?
    }

    /// The pinned tools that have been left out since this was last called.
    pub fn newly_lost_tools(&mut self) -> &[String] {
        let (all, audited) = &mut self.changed_tools;
        all.get(std::mem::replace(audited, all.len())..).unwrap_or_default()
    }

    pub fn holds_anything(&self) -> bool {
        self.filter.as_ref().is_some_and(ReplyFilter::holds_anything)
            || self.additions.as_ref().is_some_and(Additions::holds_anything)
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
