//! Binds each MCP session, task and resumable stream to the caller who began it.
//!
//! The filter adds a tag to each ID on its way to the client. It checks and removes the tag on the way
//! back. So nothing is stored, and any worker that has the key can check any ID.

pub mod endpoint;
pub mod events;
pub mod handle;
mod tag;
pub mod tasks;

use tag::SEPARATOR;
pub use tag::{Place, SESSION_HEADER as HEADER, Tagger};
use toolgate_policy::Reason;

use crate::headers::{Ambiguous, Edit, Headers};
use crate::refusal::Refusal;

/// The `Mcp-Session-Id` of one request, as the client sent it.
#[derive(Default)]
pub struct SentId(Option<String>);

impl SentId {
    /// Adds the edits that remove the tags. The refusal is there if the request names a session that is not the
    /// caller's.
    pub fn read(headers: Headers<'_>, tagger: Tagger<'_>, edits: &mut Vec<Edit>) -> (Self, Option<Refusal>) {
        let sent = headers.only(HEADER);
        let in_header = match sent {
            Ok(None) => Ok(()),
            Ok(Some(sent)) => {
                let (id, tag) = split(sent);
                edits.extend(tag.map(|_| Edit::Set(HEADER.to_owned(), id.to_owned())));
                tagger.check(Place::Header, id.as_bytes(), tag)
            }
            Err(Ambiguous) => Err(Reason::McpSessionNotFound.into()),
        };
        let lookalikes = headers.0.iter().filter(|(name, _)| is_a_bound_header(name) && name.contains(&b'_'));
        edits.extend(lookalikes.map(|(name, _)| Edit::Remove(name.to_vec())));

        let path = headers.all(":path").next().filter(|path| path.contains(&b'?'));
        let in_path = path.map_or(Ok(()), |path| {
            let path = String::from_utf8_lossy(path);
            let (bare, tag) = endpoint::without_tag(&path).unzip();
            let id = endpoint::session_in(bare.as_deref().unwrap_or(&path));
            edits.extend(bare.map(|bare| Edit::Set(":path".to_owned(), bare)));
            id.map_or(Ok(()), |id| tagger.check(Place::Endpoint, &id, tag))
        });
        (Self(sent.ok().flatten().map(str::to_owned)), in_header.and(in_path).err())
    }

    /// The edit that tags the session ID of the reply, if it has one.
    pub fn tag_reply(&mut self, reply: Headers<'_>, tagger: Tagger<'_>) -> Option<Edit> {
        let id = Some(reply.first(HEADER)).filter(|id| !id.is_empty())?;
        // An ID that is only echoed gets no new tag. In observe mode it could be that of someone else's session.
        let tagged = match self.0.take().filter(|sent| split(sent).0 == id) {
            Some(sent) => sent,
            None => format!("{id}{SEPARATOR}{}", tagger.make(Place::Header, id.as_bytes())?),
        };
        Some(Edit::Set(HEADER.to_owned(), tagged))
    }
}

/// Whether a server could take a header for one that holds a tagged ID. CGI and WSGI servers read `_` and `-` in a
/// name as the same.
pub fn is_a_bound_header(name: &[u8]) -> bool {
    let level = || name.iter().map(|byte| if *byte == b'_' { b'-' } else { *byte });
    [HEADER, events::HEADER].iter().any(|bound| name.len() == bound.len() && level().eq(bound.bytes()))
}

/// The server's own ID, and the tag if there is one.
fn split(sent: &str) -> (&str, Option<&str>) {
    let parts = sent.len().checked_sub(tag::LENGTH).and_then(|at| sent.split_at_checked(at));
    let tagged = parts.and_then(|(rest, tag)| Some((rest.strip_suffix(SEPARATOR)?, Some(tag))));
    tagged.unwrap_or((sent, None))
}
