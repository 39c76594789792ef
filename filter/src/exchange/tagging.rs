//! Which tasks in a reply are the caller's, and the tags that their IDs and those of events get.

use std::borrow::Cow;
use std::collections::BTreeMap;

use toolgate_mcp::rpc::{Body, Intent};
use toolgate_policy::Item;

use crate::binding::{self, Place, Tagger, handle};
use crate::headers::Headers;
use crate::reply::skim::Skim;
use crate::reply::walk::Id;

/// What a request shows about the tasks and events that its reply can hold.
#[derive(Default)]
pub(super) struct Clues {
    has_session_id: bool,
    /// The server keeps this reply to what belongs to one MCP session, which is the caller's.
    is_in_session: bool,
    /// The reply is about the caller's own request, and is no stream that the server could share between callers.
    is_own_reply: bool,
    is_get: bool,
    may_name_tasks: bool,
    lists_tasks: bool,
    /// The server matches replies to requests by their IDs, so it could send a list here by mistake.
    may_get_anothers_reply: bool,
    /// What the client had after the ID of each task that it named.
    sent: BTreeMap<String, String>,
}

impl Clues {
    /// `resumes_a_reply` says that the request resumes the reply to one of the caller's own.
    pub fn of(headers: Headers<'_>, resumes_a_reply: bool) -> Self {
        let has_session_id = !headers.first(binding::HEADER).is_empty();
        Self {
            has_session_id,
            // From this version on MCP has no sessions, and a server ignores the header.
            is_in_session: has_session_id && headers.first("mcp-protocol-version") < "2026-07-28",
            is_own_reply: resumes_a_reply,
            is_get: headers.first(":method") == "GET",
            ..Self::default()
        }
    }

    pub fn has_session_id(&self) -> bool {
        self.has_session_id
    }

    /// False for the usual reply to a call outside a session, which is JSON and names no task.
    pub fn may_need_tagging(&self, reply: Headers<'_>) -> bool {
        self.may_name_tasks || self.may_get_anothers_reply || reply.is_event_stream()
    }

    pub fn add_body(&mut self, body: &Body<'_>, sent: BTreeMap<String, String>) {
        self.is_own_reply = true;
        self.may_name_tasks = !sent.is_empty();
        self.may_get_anothers_reply = self.has_session_id;
        self.sent = sent;
        for message in &body.messages {
            self.may_name_tasks |= message.tasks.accepts_a_task || message.lists_tasks();
            self.lists_tasks |= message.lists_tasks();
            match message.intent {
                Intent::Listen(_) => {
                    self.is_own_reply = false;
                    self.is_in_session = false;
                }
                // The result of a method that MCP does not define may have any shape.
                Intent::Unknown => self.may_get_anothers_reply = false,
                _ => {}
            }
        }
    }
}

pub(super) struct Tagging {
    clues: Clues,
    skim: Skim,
    /// The tools and prompts that the request used, as they are written in an ID.
    items: String,
    tags_events: bool,
    tags_tasks: bool,
    stops_lists: bool,
}

impl Tagging {
    /// `None` if the reply need not be read.
    ///
    /// `binds` says whether IDs get tags, and `stops_lists` whether a list would otherwise pass unfiltered.
    pub fn begin<'a>(
        clues: Clues,
        items: impl Iterator<Item = Item<'a>>,
        headers: Headers<'_>,
        binds: bool,
        stops_lists: bool,
    ) -> Option<Self> {
        let is_sse = headers.is_event_stream();
        // A stream of known length is complete, so there is nothing in it to resume.
        let is_open_ended = is_sse && !headers.has("content-length");
        // Where only calls are judged, a resumed stream has no filter, and would bring everyone's tasks.
        let may_be_resumed = clues.is_in_session || !clues.lists_tasks;
        let tags_events = binds && is_open_ended && may_be_resumed;
        let tags_tasks = binds && (clues.may_name_tasks || clues.is_get && is_sse);
        let stops_lists = stops_lists && clues.may_get_anothers_reply;
        let is_needed = tags_events || tags_tasks || stops_lists;
        if !is_needed || headers.first(":status") != "200" || headers.is_encoded() {
            return None;
        }
        let items = if tags_events || tags_tasks { handle::encode(items) } else { String::new() };
        let skim = Skim::new(is_sse, tags_tasks || stops_lists);
        Some(Self { clues, skim, items, tags_events, tags_tasks, stops_lists })
    }

    pub fn changes_bytes(&self) -> bool {
        self.tags_events || self.tags_tasks
    }

    /// Whether the next chunk must go through [`Self::feed`].
    pub fn reads(&self) -> bool {
        self.changes_bytes() || !self.skim.is_in_a_calls_result()
    }

    /// Whether all the tasks that the server lists are the caller's. Nothing in a task says whose it is.
    pub fn owns_listed_tasks(&self) -> bool {
        self.clues.is_in_session || self.clues.is_get && self.skim.has_an_endpoint
    }

    pub fn owns_task(&self, id: &str) -> bool {
        self.clues.is_own_reply || self.owns_listed_tasks() || self.clues.sent.contains_key(id)
    }

    /// `None` if the reply must end, because it has a list that was meant for another request.
    pub fn feed<'c>(&mut self, chunk: Cow<'c, [u8]>, tagger: Option<Tagger<'_>>) -> Option<Cow<'c, [u8]>> {
        let owns_listed = self.owns_listed_tasks();
        let Self { clues, skim, items, tags_events, tags_tasks, .. } = self;
        // In a session, a task is also named on streams that have not seen its call, and must have one ID on all.
        let task_items = if owns_listed { "" } else { items.as_str() };
        let event = if clues.is_own_reply { Place::ReplyEvent } else { Place::StreamEvent };
        let suffix = |id: Id<'_>| match id {
            Id::Event(id) if *tags_events => handle::suffix(event, id, items.as_str(), tagger?),
            _ if !*tags_tasks => None,
            Id::Task(id) if clues.sent.contains_key(id) => clues.sent.get(id).cloned(),
            Id::Task(id) if clues.is_own_reply => handle::suffix(Place::Task, id, task_items, tagger?),
            Id::Task(id) | Id::ListedTask(id) if owns_listed => handle::suffix(Place::Task, id, "", tagger?),
            _ => None,
        };
        let output = skim.feed(chunk, &suffix);
        (!(self.stops_lists && self.skim.has_a_list)).then_some(output)
    }
}
