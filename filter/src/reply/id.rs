//! Finds the ID of a reply that cannot be filtered, so that the error in its place ends the client's wait.

use toolgate_mcp::rpc::{MAX_BATCH, MAX_NAME, RequestIds};
use toolgate_policy::json::{self, Reader};

/// How much of the end of a message is searched.
const TAIL: usize = 1024;

/// The requests that a whole message, or a batch of them, answers.
pub(super) fn answered_by(data: &[u8]) -> RequestIds {
    let text = data.utf8_chunks().next().map_or("", |chunk| chunk.valid());
    let mut ids = Vec::new();
    _ = Reader::new(text).array(|reader| {
        let id = from_start(reader.skip()?.as_bytes());
        ids.extend(id.filter(|id| id != "null" && ids.len() < MAX_BATCH));
        Ok::<(), json::Error>(())
    });
    if ids.is_empty() {
        alone(from_start(data).or_else(|| from_end(tail(data))))
    } else {
        RequestIds { ids, batch: true }
    }
}

pub(super) fn alone(id: Option<String>) -> RequestIds {
    RequestIds { ids: id.into_iter().collect(), batch: false }
}

/// The ID, if it comes before the message stops being JSON. It is null for a server's own request,
/// whose ID could also be that of one of the client's.
pub(super) fn from_start(message: &[u8]) -> Option<String> {
    let text = message.utf8_chunks().next()?.valid();
    let mut id = None;
    let mut is_request = false;
    _ = Reader::new(text).object(|reader, key| {
        is_request |= key == "method";
        let value = reader.skip()?;
        // A number at the very end may have lost digits.
        if key == "id" && !value.starts_with(['{', '[']) && value.len() <= MAX_NAME && reader.peek().is_some()
        {
            id = Some(value);
        }
        Ok::<(), json::Error>(())
    });
    if is_request { Some("null") } else { id }.map(str::to_owned)
}

/// The ID, if it is among the last members, where the TypeScript SDK writes it.
pub(super) fn from_end(tail: &[u8]) -> Option<String> {
    let members = tail.get(memchr::memmem::rfind(tail, br#""id""#)?..=memchr::memrchr(b'}', tail)?)?;
    let object = format!("{{{}", std::str::from_utf8(members).ok()?);
    // An `id` further in is followed by more closing brackets than this one object takes.
    let mut reader = Reader::new(&object);
    reader.skip().and_then(|_| reader.end()).ok()?;
    from_start(object.as_bytes())
}

pub(super) fn tail(bytes: &[u8]) -> &[u8] {
    bytes.get(bytes.len().saturating_sub(TAIL)..).unwrap_or_default()
}
