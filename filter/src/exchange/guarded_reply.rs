//! A reply that the filter reads or watches: it is filtered and tagged as it streams, and ended once its caller may no
//! longer have it.

use std::borrow::Cow;
use std::cell::{OnceCell, RefCell};
use std::rc::Rc;

use toolgate_mcp::completion::Completion;
use toolgate_mcp::rpc::{Body, Intent, Message, RequestIds};
use toolgate_policy::{Evaluator, Millis};

use super::additions::Additions;
use super::sight::Sight;
use super::tagging::{Clues, Tagging};
use crate::act;
use crate::binding::Tagger;
use crate::headers::Headers;
use crate::headers::mcp::FILTERED_REPLIES;
use crate::judge::consented::Consented;
use crate::judge::earlier::Use;
use crate::judge::ongoing::Ongoing;
use crate::judge::while_connected;
use crate::read::GovernedRequest;
use crate::refusal::Response;
use crate::reply::ReplyFilter;
use crate::worker::Worker;

pub(crate) enum Awaited {
    /// The answers to requests of which some need a filter, as one for a list does.
    Answers {
        to: RequestIds,
        lists_tasks: bool,
        /// The templates to complete. Absent if no completion was asked for, and empty if only a prompt's was.
        completions: Option<Vec<Completion>>,
    },
    Stream,
}

impl Awaited {
    pub(crate) fn after(body: &Body<'_>) -> Option<Self> {
        let messages = || body.messages.iter();
        let asks_for = |method| messages().any(|message| message.method.as_deref() == Some(method));
        let lists_tasks = messages().any(Message::lists_tasks);
        if lists_tasks
            || messages().any(|message| message.intent == Intent::List)
            || FILTERED_REPLIES.into_iter().any(asks_for)
        {
            let templates = messages().filter_map(|message| message.completion.as_deref().cloned());
            let completions = asks_for("completion/complete").then(|| templates.collect());
            return Some(Self::Answers { to: body.request_ids(), lists_tasks, completions });
        }
        messages().any(|message| matches!(message.intent, Intent::Listen(_))).then_some(Self::Stream)
    }
}

pub struct GuardedReply {
    worker: Rc<Worker>,
    governed: Rc<GovernedRequest>,
    filter: Option<ReplyFilter>,
    /// The reply would have a filter, but the server filtered no lists when it began.
    lacks_its_filter: bool,
    completions: Option<Vec<Completion>>,
    tagging: Option<Tagging>,
    pub(super) additions: Option<Additions>,
    pub(super) ongoing: Option<Ongoing>,
    consented: Consented,
    /// The pinned tools that were left out because their definitions differ.
    changed_tools: Vec<String>,
    /// How many of those have been audited.
    audited_tools: usize,
}

impl GuardedReply {
    pub(super) fn new(worker: Rc<Worker>, governed: Rc<GovernedRequest>) -> Self {
        Self {
            worker,
            governed,
            filter: None,
            lacks_its_filter: false,
            completions: None,
            tagging: None,
            additions: None,
            ongoing: None,
            consented: Consented::default(),
            changed_tools: Vec::new(),
            audited_tools: 0,
        }
    }

    /// Adds the filter, unless the reply is not MCP at all. The error takes the place of a reply that cannot be read.
    pub(super) fn filter_for(
        &mut self,
        awaited: Awaited,
        headers: Headers<'_>,
        now: Millis,
    ) -> Result<(), Response> {
        let (to, lists_tasks) = match awaited {
            Awaited::Answers { to, lists_tasks, completions } => {
                self.completions = completions;
                (Some(to), lists_tasks)
            }
            Awaited::Stream => (None, false),
        };
        // A task comes from a call, so it is kept from others even where only calls are judged.
        self.lacks_its_filter = !(self.governed.guards_replies(&self.worker) || lists_tasks && self.binds());
        if self.lacks_its_filter {
            return Ok(());
        }
        self.filter = ReplyFilter::for_reply(headers, to.clone()).map_err(|refusal| {
            act::response(&self.governed, &self.worker, &refusal, &to.unwrap_or_default())
        })?;
        let consented =
            while_connected(&self.governed, &self.worker, now, |evaluator| evaluator.map(Consented::begin));
        self.consented = consented.flatten().unwrap_or_default();
        Ok(())
    }

    /// Adds the tagging, if the reply needs any. It must follow [`Self::filter_for`].
    pub(super) fn tag_for(&mut self, clues: Clues, ongoing: Option<&Ongoing>, headers: Headers<'_>) {
        if !clues.may_need_tagging(headers) {
            return;
        }
        let items = ongoing.into_iter().flat_map(|ongoing| &ongoing.uses).map(Use::item);
        let stops_lists = self.filter.is_none() && self.governed.guards_replies(&self.worker);
        self.tagging = Tagging::begin(clues, items, headers, self.binds(), stops_lists);
    }

    fn binds(&self) -> bool {
        self.governed.tagger(&self.worker).is_some_and(Tagger::is_enforced)
    }

    pub(super) fn has_work(&self) -> bool {
        self.reads() || self.lacks_its_filter || self.ongoing.is_some() || self.additions.is_some()
    }

    pub(super) fn is_filtered(&self) -> bool {
        self.filter.is_some()
    }

    pub(super) fn changes_bytes(&self) -> bool {
        self.filter.is_some()
            || self.tagging.as_ref().is_some_and(Tagging::changes_bytes)
            || self.additions.as_ref().is_some_and(Additions::amends)
    }

    /// Whether the next chunk must go through [`Self::filter`].
    pub fn reads(&self) -> bool {
        self.changes_bytes() || self.tagging.as_ref().is_some_and(Tagging::reads)
    }

    /// Whether the reply must be ended although no part of it is passing, because the caller may no longer have it.
    pub fn is_over(&self, now: Millis) -> bool {
        let may_connect = || {
            let holds = |evaluator: Option<&Evaluator<'_>>| {
                evaluator.is_none_or(|evaluator| self.consented.holds(evaluator, now))
            };
            while_connected(&self.governed, &self.worker, now, holds) == Some(true)
        };
        let has_ended = |ongoing: &Ongoing| ongoing.ending(&self.worker, &self.governed, now).is_some();
        self.needs_a_filter_now()
            || self.ongoing.as_ref().is_some_and(has_ended)
            || self.filter.is_some() && !may_connect()
    }

    /// Whether the next chunk may pass, as far as that can be told without reading it.
    pub fn may_go_on(&mut self, now: impl FnOnce() -> Millis) -> bool {
        let ending = self
            .ongoing
            .as_mut()
            .and_then(|ongoing| ongoing.ending_by_a_change(&self.worker, &self.governed, now));
        ending.is_none() && !self.needs_a_filter_now()
    }

    /// Filtering cannot start in the middle of a stream. So the stream is ended, and the client opens it again.
    fn needs_a_filter_now(&self) -> bool {
        self.lacks_its_filter && self.governed.guards_replies(&self.worker)
    }

    /// What to deliver in the chunk's place. `None` if the reply is over.
    pub fn filter<'c>(
        &mut self,
        chunk: &'c [u8],
        last: bool,
        now: impl Fn() -> Millis,
    ) -> Option<Cow<'c, [u8]>> {
        let mut output = Cow::Borrowed(chunk);
        if self.filter.is_some() {
            output = self.filter_lists(chunk, last, now())?.into();
        }
        if let Some(tagging) = &mut self.tagging {
            output = tagging.feed(output, self.governed.tagger(&self.worker))?;
        }
        let Some(additions) = &mut self.additions else { return Some(output) };
        let mut output = additions.amend(&self.worker, &self.governed, output.into_owned(), last);
        if !last && self.filter.as_ref().is_some_and(ReplyFilter::is_between_events) {
            output.extend(additions.notifications(&self.worker, &self.governed, now()).into_bytes());
        }
        Some(output.into())
    }

    fn filter_lists(&mut self, chunk: &[u8], last: bool, now: Millis) -> Option<Vec<u8>> {
        let binds = self.binds();
        let filter = self.filter.as_mut()?;
        while_connected(&self.governed, &self.worker, now, |evaluator| {
            if evaluator.is_some_and(|evaluator| !self.consented.holds(evaluator, now)) {
                return None;
            }
            let sight = Sight {
                evaluator,
                binds,
                tagging: self.tagging.as_ref(),
                completions: self.completions.as_deref(),
                changed_tools: RefCell::new(&mut self.changed_tools),
                sees_every_resource: OnceCell::new(),
            };
            Some(filter.feed(chunk, last, &sight))
        })?
    }

    /// The pinned tools that have been left out since this was last called.
    pub fn newly_lost_tools(&mut self) -> &[String] {
        let audited = std::mem::replace(&mut self.audited_tools, self.changed_tools.len());
        self.changed_tools.get(audited..).unwrap_or_default()
    }

    pub fn holds_anything(&self) -> bool {
        self.filter.as_ref().is_some_and(ReplyFilter::holds_anything)
            || self.additions.as_ref().is_some_and(Additions::holds_anything)
    }
}
