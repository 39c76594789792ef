//! Lets the first messages of a reply be amended. Whatever it cannot read passes unchanged, so it hides nothing.

use toolgate_policy::json::Reader;

use super::sse;

/// The most that is held back. A longer message passes as it is.
const MAX_HELD: usize = 256 << 10;
/// How many events with data are looked at, or how often a JSON reply is tried for being whole.
const MAX_TRIES: usize = 16;

#[derive(Clone, Copy)]
pub enum OpeningPart<'a> {
    /// The URL in HTTP+SSE's `endpoint` event.
    Endpoint(&'a str),
    Message(&'a str),
}

/// Gives a part's new text, or `None` to leave it.
pub type Amend<'a> = &'a mut dyn FnMut(OpeningPart<'_>) -> Option<String>;

pub struct Opening {
    is_sse: bool,
    held: Vec<u8>,
    tries: usize,
    mid_line: bool,
    after_cr: bool,
}

impl Opening {
    pub fn new(is_sse: bool) -> Self {
        Self { is_sse, held: Vec::new(), tries: 0, mid_line: false, after_cr: false }
    }

    /// Whether everything now passes unread.
    pub fn is_past(&self) -> bool {
        self.tries >= MAX_TRIES
    }

    pub fn holds_anything(&self) -> bool {
        !self.held.is_empty()
    }

    /// Returns what may be delivered now.
    pub fn feed(&mut self, chunk: &[u8], last: bool, amend: Amend<'_>) -> Vec<u8> {
        let mut out = Vec::new();
        let mut rest = chunk;
        while !self.is_past() && !rest.is_empty() {
            let ending = if self.is_sse { memchr::memchr2(b'\r', b'\n', rest) } else { None };
            let (piece, after) = rest.split_at(ending.map_or(rest.len(), |at| at + 1));
            if self.held.len() + piece.len() > MAX_HELD {
                self.tries = MAX_TRIES;
                break;
            }
            rest = after;
            self.held.extend_from_slice(piece);
            if self.is_sse { self.after_piece(piece, amend, &mut out) } else { self.try_document(amend) }
        }
        if last || self.is_past() {
            out.extend(std::mem::take(&mut self.held));
        }
        out.extend_from_slice(rest);
        out
    }

    fn try_document(&mut self, amend: Amend<'_>) {
        if !self.held.trim_ascii_end().ends_with(b"}") {
            return;
        }
        self.tries += 1;
        if let Some(text) =
            std::str::from_utf8(&self.held).ok().filter(|text| Reader::new(text).skip().is_ok())
        {
            self.tries = MAX_TRIES;
            if let Some(amended) = amend(OpeningPart::Message(text)) {
                self.held = amended.into_bytes();
            }
        }
    }

    /// `piece` is a line with one byte of its ending, or the start of a line.
    fn after_piece(&mut self, piece: &[u8], amend: Amend<'_>, out: &mut Vec<u8>) {
        let completes_crlf = std::mem::replace(&mut self.after_cr, piece.ends_with(b"\r")) && piece == b"\n";
        let ends_a_line = matches!(piece.last(), Some(b'\r' | b'\n'));
        let was_mid_line = std::mem::replace(&mut self.mid_line, !ends_a_line);
        let is_blank = ends_a_line && piece.len() == 1 && !was_mid_line && !completes_crlf;
        // A comment, or the rest of the last event's ending, does not wait for a blank line.
        let stands_alone = ends_a_line && matches!(self.held.first(), Some(b':' | b'\n'));
        if !is_blank && !stands_alone {
            return;
        }
        let event = std::mem::take(&mut self.held);
        let data = sse::data(&event);
        self.tries += usize::from(!data.is_empty());
        let amended = match std::str::from_utf8(&data) {
            Ok("") | Err(_) => None,
            Ok(url) if sse::is_endpoint(&event) => amend(OpeningPart::Endpoint(url)),
            Ok(text) => amend(OpeningPart::Message(text)),
        };
        match amended {
            Some(amended) => sse::rewrite(&event, amended.as_bytes(), out),
            None => out.extend_from_slice(&event),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_output_is_the_same_however_the_input_is_cut() {
        let stream = ": hi\r\nid: 1\r\ndata:\r\n\r\nevent: endpoint\r\ndata: /a\r\n\r\ndata: {}\n\ndata: cut";
        let amended = stream.replace("/a", "/b/a").replace("{}", "[{}]");
        for (is_sse, input, expected) in [(true, stream, &*amended), (false, r#"{"a":{}}"#, r#"[{"a":{}}]"#)]
        {
            for size in 1..=input.len() {
                let mut opening = Opening::new(is_sse);
                let mut out = Vec::new();
                let mut amend = |part: OpeningPart<'_>| match part {
                    OpeningPart::Endpoint(url) => Some(format!("/b{url}")),
                    OpeningPart::Message(text) => Some(format!("[{text}]")),
                };
                input
                    .as_bytes()
                    .chunks(size)
                    .for_each(|chunk| out.extend(opening.feed(chunk, false, &mut amend)));
                out.extend(opening.feed(b"", true, &mut amend));
                assert_eq!(String::from_utf8(out).unwrap(), expected, "{size}");
            }
        }
    }
}
