//! Filters the lists and resource contents in a reply as it streams, whether it is JSON or server-sent events.
//!
//! The first byte says which it is, not the label. Only an incomplete document or event is held back,
//! and the output is the same however the input is cut into chunks.

pub(crate) mod caching;
pub(crate) mod capabilities;
mod document;
mod id;
mod large_read;
mod list;
pub(crate) mod opening;
pub(crate) mod skim;
mod sse;
pub(crate) mod walk;

use std::cell::Cell;

use document::Document;
use sse::Events;
use toolgate_mcp::rpc::RequestIds;
use toolgate_policy::Item;

use crate::headers::Headers;
use crate::refusal::Refusal;

/// The size of the largest JSON reply, or single event, that can be filtered.
pub const MAX_MESSAGE: usize = 16 << 20;
const TOO_LARGE: &str = "it is larger than the limit of 16 MiB";
/// An error can be far longer than the event that it replaces. Past this many, bad events are only dropped.
const MAX_ERRORS: usize = 100;
const BOM: &[u8] = b"\xef\xbb\xbf";

/// A part of a reply that is cut if the caller may not have it.
#[derive(Clone, Copy)]
pub enum Part<'a> {
    /// An entry in a list of tools, with all of it as JSON.
    Tool { name: &'a str, definition: &'a str },
    /// An entry in any other list.
    Listed(Item<'a>),
    /// The content of the resource with this URI, or the news that it has changed.
    Content(&'a str),
    /// A value that is suggested for an argument.
    Completion(&'a str),
    /// A message from the server about the task with this ID.
    Task(&'a str),
    /// All the tasks in the reply to `tasks/list`.
    TaskList,
}

/// Decides which parts of a reply the caller may have.
pub trait Gate {
    /// The error says why that cannot be told. It takes the place of the whole message.
    fn may_get(&self, part: Part<'_>) -> Result<bool, &'static str>;

    /// Is called before each message of an event stream.
    fn begin_message(&self);
}

impl<F: Fn(Part<'_>) -> bool> Gate for F {
    fn may_get(&self, part: Part<'_>) -> Result<bool, &'static str> {
        Ok(self(part))
    }

    fn begin_message(&self) {}
}

pub struct ReplyFilter {
    expected: Expected,
    form: Form,
}

/// What is known of the reply before its body.
struct Expected {
    /// The requests for lists or contents that a successful reply must answer. If this is `None`, any message may come.
    answers: Option<RequestIds>,
    labelled_sse: bool,
    length: Option<usize>,
    /// How many errors have been sent.
    errors: Cell<usize>,
}

enum Form {
    /// Only white space, or a byte-order mark, has come.
    Undecided(Vec<u8>),
    Json(Document),
    Sse(Events),
    /// An error has been sent in the reply's place.
    Abandoned,
}

impl ReplyFilter {
    /// `lists` are the requests that asked for a list or a resource. Returns `None` for a reply that is not MCP at all.
    pub fn for_reply(headers: Headers<'_>, lists: Option<RequestIds>) -> Result<Option<Self>, Refusal> {
        let status = headers.first(":status");
        let label = headers.media_type().to_ascii_lowercase();
        // Envoy joins repeated content types with a comma.
        let labelled_sse = label.contains("text/event-stream");
        let may_be_mcp = lists.is_some() && status.starts_with('2')
            || labelled_sse
            || label.contains("json")
            || matches!(&*label, "text/plain" | "");
        if !may_be_mcp {
            return Ok(None);
        }
        if headers.is_encoded() {
            return Err(Refusal::unreadable_reply(
                "it is compressed, though the identity encoding was asked for",
            ));
        }
        let mut filter = Self::new(lists.filter(|_| status == "200"), labelled_sse);
        filter.expected.length = headers.first("content-length").parse().ok();
        Ok(Some(filter))
    }

    pub fn new(answers: Option<RequestIds>, labelled_sse: bool) -> Self {
        Self {
            expected: Expected { answers, labelled_sse, length: None, errors: Cell::new(0) },
            form: Form::Undecided(Vec::new()),
        }
    }

    /// Returns what may be delivered now.
    pub fn feed(&mut self, chunk: &[u8], last: bool, gate: &dyn Gate) -> Vec<u8> {
        let mut out = Vec::new();
        self.take(chunk, last, gate, &mut out);
        out
    }

    /// Drops the rest of the reply, and returns the error to deliver in its place.
    fn abandon(&mut self, cause: &str) -> Vec<u8> {
        let mut out = Vec::new();
        self.expected.report(cause, self.expected.labelled_sse, RequestIds::default(), &mut out);
        self.form = Form::Abandoned;
        out
    }

    /// Whether the reply is an event stream, and what has been delivered of it ends with a whole event.
    pub(crate) fn is_between_events(&self) -> bool {
        matches!(&self.form, Form::Sse(events) if !events.is_mid_event)
    }

    pub fn holds_anything(&self) -> bool {
        match &self.form {
            Form::Json(document) => document.holds_anything(),
            Form::Sse(events) => events.holds_anything(),
            Form::Undecided(_) | Form::Abandoned => false,
        }
    }

    fn take(&mut self, chunk: &[u8], last: bool, gate: &dyn Gate, out: &mut Vec<u8>) {
        let outcome = match &mut self.form {
            // The usual start of JSON, which need not be copied to be recognized.
            Form::Undecided(held) if held.is_empty() && chunk.starts_with(b"{") => {
                self.form = Form::Json(Document::of_length(self.expected.length));
                return self.take(chunk, last, gate, out);
            }
            Form::Undecided(held) => {
                held.extend_from_slice(chunk);
                let text = held.strip_prefix(BOM).unwrap_or(held);
                // White space that goes on and on is taken for blank lines of an event stream.
                let first = text.get(..64).unwrap_or(text).trim_ascii_start().first();
                if !last && (BOM.starts_with(held) || first.is_none() && text.len() < 64) {
                    return;
                }
                let is_json = matches!(first, Some(b'{' | b'['));
                let mark = held.len() - text.len();
                let held = std::mem::take(held);
                let (mark, text) = held.split_at(mark);
                out.extend_from_slice(mark);
                let length = self.expected.length.and_then(|length| length.checked_sub(mark.len()));
                self.form = if is_json {
                    Form::Json(Document::of_length(length))
                } else {
                    Form::Sse(Events::default())
                };
                return self.take(text, last, gate, out);
            }
            Form::Json(document) => document.feed(chunk, last, gate, out),
            Form::Sse(events) => events.feed(chunk, last, &self.expected, gate, out),
            Form::Abandoned => Ok(()),
        };
        if let Err(cause) = outcome {
            out.extend(self.abandon(&cause));
        }
    }
}

impl Expected {
    /// Writes an error in place of what could not be read, for `found` if the requests are not known.
    fn report(&self, cause: &str, as_event: bool, found: RequestIds, out: &mut Vec<u8>) {
        let earlier = self.errors.replace(self.errors.get().saturating_add(1));
        if earlier >= MAX_ERRORS {
            return;
        }
        let to = self.answers.as_ref().filter(|_| earlier == 0).cloned().unwrap_or(found);
        let error = Refusal::unreadable_reply(cause).to_json(&to);
        out.extend_from_slice(
            if as_event { format!("event: message\ndata: {error}\n\n") } else { error }.as_bytes(),
        );
    }
}

/// Appends without growing past the limit: Wasm memory never shrinks.
fn hold(held: &mut Vec<u8>, more: &[u8]) {
    let needed = held.len() + more.len();
    if needed > held.capacity() {
        held.reserve_exact((needed * 2).min(MAX_MESSAGE).max(needed) - held.len());
    }
    held.extend_from_slice(more);
}
