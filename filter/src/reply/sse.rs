//! Splits server-sent events, and filters the data of each. Every other field keeps its bytes.

use std::borrow::Cow;

use super::large_read::LargeRead;
use super::{Expected, Gate, MAX_MESSAGE, TOO_LARGE, id, list};

#[derive(Default)]
pub(super) struct Events {
    held: Vec<u8>,
    /// The event passed the limit, and the rest of it is being dropped.
    dropping: bool,
    /// The last bytes of a dropped event whose error still waits for an ID.
    tail: Option<Vec<u8>>,
    /// Filters the rest of a data line that has passed the limit.
    large: Option<LargeRead>,
    /// The start of a large event has been delivered, and its blank line has not.
    pub(super) is_mid_event: bool,
    mid_line: bool,
    /// The last byte was a CR, so an LF now belongs to the same line ending.
    after_cr: bool,
}

/// A line with its ending.
struct Line<'a>(&'a [u8]);

impl Events {
    /// A bad event becomes an error event, and the stream goes on. `Err` is for a body that is no event stream.
    pub(super) fn feed(
        &mut self,
        mut chunk: &[u8],
        last: bool,
        expected: &Expected,
        gate: &dyn Gate,
        out: &mut Vec<u8>,
    ) -> Result<(), String> {
        while let Some(first) = chunk.first() {
            let completes_crlf = std::mem::take(&mut self.after_cr) && *first == b'\n';
            let ending = memchr::memchr2(b'\r', b'\n', chunk);
            let piece;
            (piece, chunk) = chunk.split_at(ending.map_or(chunk.len(), |at| at + 1));
            if completes_crlf && self.held.is_empty() && !self.dropping {
                out.push(b'\n');
                continue;
            }
            self.keep(piece, expected, gate, out);
            self.after_cr = piece.ends_with(b"\r");
            let blank = ending == Some(0) && !self.mid_line && !completes_crlf;
            self.mid_line = ending.is_none();
            self.is_mid_event &= !blank;
            // Some servers keep a stream alive with comments and no blank line.
            if blank || ending.is_some() && self.held.starts_with(b":") {
                self.dispatch(expected, gate, out)?;
            }
        }
        if last { self.dispatch(expected, gate, out) } else { Ok(()) }
    }

    pub(super) fn holds_anything(&self) -> bool {
        !self.held.is_empty() || self.tail.is_some() || self.large.is_some()
    }

    fn keep(&mut self, piece: &[u8], expected: &Expected, gate: &dyn Gate, out: &mut Vec<u8>) {
        if let Some(mut large) = self.large.take() {
            let fed = large.feed(piece, gate, out);
            return self.go_on_with(fed.map(|()| large), piece, expected, out);
        }
        if !self.dropping
            && self.held.len() + piece.len() > MAX_MESSAGE
            && let Some((fields, data)) = before_first_data(&self.held)
            && let Ok((large, start)) = LargeRead::begin([data, piece], gate)
        {
            out.extend_from_slice(fields);
            out.extend(start);
            self.held = Vec::new();
            self.is_mid_event = true;
            return self.go_on_with(Ok(large), piece, expected, out);
        }
        let room = if self.dropping { 0 } else { MAX_MESSAGE - self.held.len() };
        let (within, beyond) = piece.split_at(room.min(piece.len()));
        super::hold(&mut self.held, within);
        if !beyond.is_empty() && !std::mem::replace(&mut self.dropping, true) {
            let held = std::mem::take(&mut self.held);
            match id::from_start(&data(&held)) {
                None if expected.answers.is_none() => self.tail = Some(id::tail(&held).to_vec()),
                id => expected.report(TOO_LARGE, true, id::alone(id), out),
            }
        }
        if let Some(tail) = &mut self.tail {
            *tail = id::tail(&[tail, id::tail(beyond)].concat()).to_vec();
        }
    }

    /// Decides what follows a piece of a large data line. After a fault, the rest of the event is dropped.
    fn go_on_with(
        &mut self,
        large: Result<LargeRead, String>,
        piece: &[u8],
        expected: &Expected,
        out: &mut Vec<u8>,
    ) {
        let cause = match large {
            Ok(large) if !piece.ends_with(b"\r") && !piece.ends_with(b"\n") => {
                self.large = Some(large);
                return;
            }
            Ok(large) if large.is_complete() => return,
            Ok(_) => TOO_LARGE.to_owned(),
            Err(cause) => cause,
        };
        out.extend_from_slice(b"\n\n");
        expected.report(&cause, true, id::alone(None), out);
        self.dropping = true;
    }

    fn dispatch(&mut self, expected: &Expected, gate: &dyn Gate, out: &mut Vec<u8>) -> Result<(), String> {
        self.dropping = false;
        if let Some(tail) = self.tail.take() {
            expected.report(TOO_LARGE, true, id::alone(id::from_end(&tail)), out);
        }
        let event = std::mem::take(&mut self.held);
        let mut strange = lines(&event)
            .filter(|line| !matches!(line.field().0, b"" | b"data" | b"event" | b"id" | b"retry"));
        if expected.answers.is_some() && !expected.labelled_sse && strange.clone().next().is_some() {
            return Err("it is neither JSON nor an event stream".to_owned());
        }
        let data = data(&event);
        let is_message =
            lines(&event).filter(|line| line.field().0 == b"event").all(|line| line.field().1 == b"message");
        // Data that is not JSON, such as the endpoint event of HTTP+SSE, is passed on. Data with a brace is
        // not, because it might be a list.
        let must_be_json =
            data.contains(&b'{') || expected.answers.is_some() && is_message && !data.trim_ascii().is_empty();
        let filtered = if strange.any(|line| line.0.contains(&b'{')) {
            Err("it has JSON outside an event's data".to_owned())
        } else if must_be_json {
            gate.begin_message();
            list::filter(&data, gate)
        } else {
            Ok(None)
        };
        match filtered {
            Ok(None) => out.extend_from_slice(&event),
            Ok(Some(data)) if data.is_empty() => {}
            Ok(Some(data)) => rewrite(&event, &data, out),
            Err(cause) => expected.report(&cause, true, id::answered_by(&data), out),
        }
        Ok(())
    }
}

impl<'a> Line<'a> {
    /// The line without its ending, and the ending.
    fn split(&self) -> (&'a [u8], &'a [u8]) {
        self.0.split_at(
            self.0.len() - self.0.iter().rev().take_while(|byte| matches!(byte, b'\r' | b'\n')).count(),
        )
    }

    /// Name and value. A comment and a blank line have no name.
    fn field(&self) -> (&'a [u8], &'a [u8]) {
        let text = self.split().0;
        let (name, rest) = text.split_at(text.iter().position(|byte| *byte == b':').unwrap_or(text.len()));
        let value = rest.get(1..).unwrap_or_default();
        (name, value.strip_prefix(b" ").unwrap_or(value))
    }
}

fn lines(mut rest: &[u8]) -> impl Iterator<Item = Line<'_>> + Clone {
    std::iter::from_fn(move || {
        let end = match memchr::memchr2(b'\r', b'\n', rest) {
            Some(at) => at + if rest.get(at..at + 2) == Some(b"\r\n") { 2 } else { 1 },
            None => rest.len(),
        };
        let line;
        (line, rest) = rest.split_at(end);
        (!line.is_empty()).then_some(Line(line))
    })
}

/// Splits an unfinished event after `data:`, if its last line is its first data line.
fn before_first_data(event: &[u8]) -> Option<(&[u8], &[u8])> {
    let line = memchr::memrchr2(b'\r', b'\n', event).map_or(0, |at| at + 1);
    let (earlier, last) = event.split_at(line);
    let is_plain = !earlier.contains(&b'{') && lines(earlier).all(|line| line.field().0 != b"data");
    (is_plain && last.starts_with(b"data:")).then(|| event.split_at(line + "data:".len()))
}

/// Whether the event's type is `endpoint`.
pub(super) fn is_endpoint(event: &[u8]) -> bool {
    lines(event)
        .filter(|line| line.field().0 == b"event")
        .last()
        .is_some_and(|line| line.field().1 == b"endpoint")
}

pub(super) fn data(event: &[u8]) -> Cow<'_, [u8]> {
    let mut values =
        lines(event).map(|line| line.field()).filter(|(name, _)| *name == b"data").map(|(_, value)| value);
    let mut data = Cow::Borrowed(values.next().unwrap_or_default());
    for value in values {
        data.to_mut().push(b'\n');
        data.to_mut().extend_from_slice(value);
    }
    data
}

/// The new data takes the place, and the ending, of the last data line.
pub(super) fn rewrite(event: &[u8], data: &[u8], out: &mut Vec<u8>) {
    let is_data = |line: &Line<'_>| line.field().0 == b"data";
    let mut data_lines = lines(event).filter(is_data).count();
    for line in lines(event) {
        if !is_data(&line) {
            out.extend_from_slice(line.0);
            continue;
        }
        data_lines -= 1;
        if data_lines == 0 {
            for (position, part) in data.split(|byte| *byte == b'\n').enumerate() {
                out.extend_from_slice(if position == 0 { b"data: " } else { b"\ndata: " });
                out.extend_from_slice(part);
            }
            out.extend_from_slice(line.split().1);
        }
    }
}
