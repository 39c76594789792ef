//! Checks the task IDs in a request, and takes their tags off.

use std::collections::BTreeMap;
use std::ops::Range;

use toolgate_mcp::fault::INVALID_PARAMS;
use toolgate_mcp::rpc::{Body, MAX_NAME, Message};
use toolgate_policy::json::Reader;
use toolgate_policy::{ItemKind, Reason};

use super::handle::Handle;
use super::tag::{Place, Tagger};
use crate::headers::mcp::{self, McpHeaders};
use crate::headers::{Edit, Headers};
use crate::refusal::Refusal;

#[derive(Default)]
pub struct SentTasks {
    /// Set if the request names a task that is not the caller's.
    pub refusal: Option<Refusal>,
    /// The tools that made the tasks, where the IDs say.
    pub items: Vec<(ItemKind, String)>,
    /// What the client had after each of the server's IDs. The reply must name each task as the client does.
    pub suffixes: BTreeMap<String, String>,
    /// Where each tagged ID is in the body, and the server's own ID as JSON.
    replacements: Vec<(Range<usize>, String)>,
}

impl SentTasks {
    /// `body` must have been read from `bytes`.
    pub fn read(body: &Body<'_>, bytes: &[u8], tagger: Tagger<'_>) -> Self {
        let mut sent = Self::default();
        for message in &body.messages {
            for json in &message.tasks.ids {
                let start = json.as_ptr().addr().saturating_sub(bytes.as_ptr().addr());
                sent.add(message, json, start, tagger);
            }
        }
        sent.items.sort_unstable();
        sent.items.dedup();
        sent
    }

    fn add(&mut self, message: &Message<'_>, json: &str, start: usize, tagger: Tagger<'_>) {
        let text = Reader::new(json).string().ok().filter(|text| text.len() <= MAX_NAME).unwrap_or_default();
        let handle = Handle::read(&text);
        let method = message.method.as_deref();
        // A client can run tasks for a server too. It names those in answers and notifications, and they have no tag.
        if handle.tag.is_none() && method.is_none_or(|method| method.starts_with("notifications/")) {
            return;
        }
        match handle.check(Place::Task, tagger) {
            Ok(()) => {
                // A caller may always stop what it has begun.
                if method != Some("tasks/cancel") {
                    self.items.extend(handle.decoded_items());
                }
                self.suffixes.insert(handle.id.to_owned(), handle.suffix());
            }
            Err(refusal) if refusal.reason == Reason::PolicyUnavailable => self.refusal = Some(refusal),
            Err(_) => self.refusal = Some(Refusal { code: INVALID_PARAMS, ..Reason::TaskNotFound.into() }),
        }
        if handle.tag.is_some() {
            self.replacements
                .push((start..start + json.len(), serde_json::Value::from(handle.id).to_string()));
        }
    }

    /// The body as the server must get it, if that differs. Spaces take the place of each tag, because the body's
    /// length has already gone on with the headers.
    pub fn without_tags(&self, bytes: &[u8]) -> Option<Vec<u8>> {
        let mut bytes = (!self.replacements.is_empty()).then(|| bytes.to_vec())?;
        for (span, json) in &self.replacements {
            let padded = json.bytes().chain(std::iter::repeat(b' '));
            for (slot, byte) in bytes.get_mut(span.clone())?.iter_mut().zip(padded) {
                *slot = byte;
            }
        }
        Some(bytes)
    }
}

/// The edit that takes the tag off a task's ID in `Mcp-Name`. The ID is checked in the body, with which it must agree.
pub fn name_without_tag(headers: Headers<'_>, mcp_headers: &McpHeaders) -> Option<Edit> {
    let method = headers.first("mcp-method");
    let name = mcp_headers.name().filter(|_| method.is_empty() || method.starts_with("tasks/"))?;
    let handle = Some(Handle::read(name)).filter(|handle| handle.tag.is_some())?;
    Some(Edit::Set("mcp-name".to_owned(), mcp::encode_name(handle.id)))
}
