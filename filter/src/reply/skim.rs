//! Adds to the IDs of tasks and events as a reply passes. It holds nothing back, and changes no other byte.

use std::borrow::Cow;

use toolgate_mcp::rpc::MAX_NAME;

use super::BOM;
use super::walk::{Id, Walk};

/// Gives what to put after an ID.
pub(crate) type Suffix<'a> = &'a dyn Fn(Id<'_>) -> Option<String>;

pub(crate) struct Skim {
    /// Absent if only the IDs of events are wanted.
    walk: Option<Walk>,
    /// Absent if the reply is JSON.
    line: Option<Line>,
    /// The start of the line's name, or of its value if that is wanted.
    text: Vec<u8>,
    is_after_cr: bool,
    /// The stream is one of HTTP+SSE, and so is the only stream of one session.
    pub has_an_endpoint: bool,
    /// Some message so far has had a list as its result.
    pub has_a_list: bool,
}

/// Which part of an event's line comes next.
#[derive(Clone, Copy, PartialEq)]
enum Line {
    Name,
    Data,
    Id,
    Type,
    Other,
}

impl Skim {
    pub fn new(is_sse: bool, reads_messages: bool) -> Self {
        Self {
            walk: reads_messages.then(Walk::default),
            line: is_sse.then_some(Line::Name),
            text: Vec::new(),
            is_after_cr: false,
            has_an_endpoint: false,
            has_a_list: false,
        }
    }

    /// Whether all that is left of the reply is the rest of a call's result.
    pub fn is_in_a_calls_result(&self) -> bool {
        self.line.is_none() && self.walk.as_ref().is_some_and(Walk::is_in_a_calls_result)
    }

    pub fn feed<'c>(&mut self, chunk: Cow<'c, [u8]>, suffix: Suffix<'_>) -> Cow<'c, [u8]> {
        let mut out = Vec::new();
        let mut copied = 0;
        let mut found = |id: Id<'_>, at: usize| {
            if let Some(suffix) = suffix(id) {
                out.extend_from_slice(chunk.get(copied..at).unwrap_or_default());
                out.extend_from_slice(suffix.as_bytes());
                copied = at;
            }
        };
        if self.line.is_some() {
            self.events(&chunk, &mut found)
        } else {
            self.json(&chunk, 0, &mut found)
        }
        if out.is_empty() {
            return chunk;
        }
        out.extend_from_slice(chunk.get(copied..).unwrap_or_default());
        Cow::Owned(out)
    }

    fn json(&mut self, bytes: &[u8], start: usize, found: &mut dyn FnMut(Id<'_>, usize)) {
        if let Some(walk) = &mut self.walk {
            walk.feed(bytes, &mut |id, at| found(id, start + at));
            self.has_a_list |= walk.has_a_list;
        }
    }

    fn events(&mut self, chunk: &[u8], found: &mut dyn FnMut(Id<'_>, usize)) {
        let mut at = 0;
        while let (Some(rest @ [byte, ..]), Some(line)) = (chunk.get(at..), self.line) {
            let was_after_cr = std::mem::replace(&mut self.is_after_cr, *byte == b'\r');
            let mut length = 1;
            match (byte, line) {
                (b'\n', _) if was_after_cr => {}
                (b'\r' | b'\n', _) => self.end_line(line, at, found),
                (b':', Line::Name) => self.end_name(),
                (_, Line::Name) => self.keep(&[*byte]),
                _ => {
                    length = memchr::memchr2(b'\r', b'\n', rest).unwrap_or(rest.len());
                    let value = rest.get(..length).unwrap_or_default();
                    match line {
                        Line::Data => self.json(value, at, found),
                        Line::Id | Line::Type => self.keep(value),
                        Line::Name | Line::Other => {}
                    }
                }
            }
            at += length;
        }
    }

    fn keep(&mut self, bytes: &[u8]) {
        self.text.extend(bytes.iter().take(MAX_NAME.saturating_sub(self.text.len())));
    }

    fn end_name(&mut self) {
        self.line = Some(match self.text.strip_prefix(BOM).unwrap_or(&self.text) {
            b"data" => Line::Data,
            b"id" => Line::Id,
            b"event" => Line::Type,
            _ => Line::Other,
        });
        self.text.clear();
    }

    fn end_line(&mut self, line: Line, at: usize, found: &mut dyn FnMut(Id<'_>, usize)) {
        // An ID comes back in a header, where it has lost any white space at its start.
        let value = std::str::from_utf8(&self.text).unwrap_or_default().trim_ascii_start();
        match line {
            Line::Name if self.text.is_empty() => {
                if let Some(walk) = &mut self.walk {
                    *walk = Walk::default();
                }
            }
            Line::Id if !value.is_empty() && self.text.len() < MAX_NAME => found(Id::Event(value), at),
            Line::Type => self.has_an_endpoint |= value == "endpoint",
            _ => {}
        }
        self.line = Some(Line::Name);
        self.text.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// In these, `§` follows each ID that must be found.
    const MESSAGES: [&str; 7] = [
        r#"{"id":1,"result":{"task":{"status":"a\"b\\","taskId":"7§"},"x":{"taskId":"7"}}}"#,
        r#"[{"result":{"result":{"taskId":"7"},"n":[[],{"a":1,"b":2}], "taskId" : "\u0037§"}},{"result":{"taskId":"7§"}}]"#,
        r#"{"result":{"tasks":[{"taskId":"7§"},{"a":"taskId","taskId":"7§"}],"nextCursor":"7"}}"#,
        r#"{"result":{"content":["taskId","7"],"_meta":{"io.modelcontextprotocol\/related-task":{"taskId":"7§"}}}}"#,
        r#"{"params":{"taskId":"7§"},"method":"notifications/tasks"}"#,
        r#"{"params":{"notifications":{"taskIds":["7§","7§"]}}}"#,
        r#"{"id":1,"method":"tasks/get","params":{"taskId":"7"}}"#,
    ];

    #[test]
    fn each_id_is_found_however_the_reply_is_cut() {
        let suffix = |id: Id<'_>| {
            matches!(id, Id::Task("7") | Id::ListedTask("7") | Id::Event("7")).then(|| "§".into())
        };
        for message in MESSAGES {
            let lines = message.replacen(',', ",\r\ndata:", 1);
            let events = format!("\u{feff}id: 7§\rdata: {{\"cut\r\rid\n: id: 7\ndata: {lines}\r\nid:7§\n\n");
            for (is_sse, expected) in [(false, message), (true, &*events)] {
                let input = expected.replace('§', "");
                for size in 1..=input.len() {
                    let mut skim = Skim::new(is_sse, true);
                    let chunks = input.as_bytes().chunks(size);
                    let out = chunks.flat_map(|chunk| skim.feed(chunk.into(), &suffix).into_owned());
                    assert_eq!(String::from_utf8(out.collect()).unwrap(), expected, "{size}");
                }
            }
        }
    }
}
