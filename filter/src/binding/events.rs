//! Checks the `Last-Event-ID` by which a client resumes a stream, and takes its tag off.

use toolgate_policy::{ItemKind, Reason};

use super::handle::Handle;
use super::tag::{Place, Tagger};
use crate::headers::{Edit, Headers};
use crate::refusal::Refusal;

pub const HEADER: &str = "last-event-id";

/// The stream that a request resumes. The default is for a request that resumes none.
#[derive(Default)]
pub struct Resumed {
    /// The stream is the reply to one of the caller's own requests.
    pub is_a_reply: bool,
    /// The tools and prompts that this request used.
    pub items: Vec<(ItemKind, String)>,
}

impl Resumed {
    /// Adds the edit that the header needs. The error is for an event that was not sent to this caller.
    pub fn read(headers: Headers<'_>, tagger: Tagger<'_>, edits: &mut Vec<Edit>) -> Result<Self, Refusal> {
        let Some(sent) = headers.only(HEADER).unwrap_or(Some("")) else { return Ok(Self::default()) };
        let handle = Handle::read(sent);
        let is_a_reply = handle.check(Place::ReplyEvent, tagger).is_ok();
        if is_a_reply || handle.check(Place::StreamEvent, tagger).is_ok() || !tagger.is_enforced() {
            edits.extend(handle.tag.map(|_| Edit::Set(HEADER.to_owned(), handle.id.to_owned())));
            return Ok(Self { is_a_reply, items: handle.decoded_items() });
        }
        edits.push(Edit::Remove(HEADER.into()));
        // In a session, a 404 would make the client give the session up. It gets a new stream instead.
        if headers.has(super::tag::SESSION_HEADER) || headers.first(":method") != "GET" {
            return Ok(Self::default());
        }
        let sentence = "You have no stream with this Last-Event-ID. Send the request that began it again.";
        Err(Refusal::new(Reason::McpSessionNotFound, sentence))
    }
}
