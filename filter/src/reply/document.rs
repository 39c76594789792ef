//! Gathers a JSON reply. It is released at its closing bracket, since a reply may end in trailers,
//! where no body can be added.

use toolgate_policy::json::plain_run;

use super::large_read::LargeRead;
use super::{Gate, MAX_MESSAGE, list};

#[derive(Default)]
pub(super) struct Document {
    held: Vec<u8>,
    /// Takes the place of `held` once the reply has passed the limit.
    large: Option<LargeRead>,
    /// How many bytes are still to come, if the headers said so. The closing bracket need then not be looked for.
    left: Option<usize>,
    depth: usize,
    place: Place,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Place {
    #[default]
    Structure,
    InString,
    AfterBackslash,
    PastTheEnd,
}

impl Document {
    pub(super) fn of_length(length: Option<usize>) -> Self {
        Self { left: length.filter(|length| *length <= MAX_MESSAGE), ..Self::default() }
    }

    pub(super) fn feed(
        &mut self,
        chunk: &[u8],
        last: bool,
        gate: &dyn Gate,
        out: &mut Vec<u8>,
    ) -> Result<(), String> {
        let mut after = chunk;
        if self.place != Place::PastTheEnd {
            let within;
            (within, after) = chunk.split_at(self.scan(chunk));
            if let Some(large) = &mut self.large {
                large.feed(within, gate, out)?;
            } else if self.held.len() + within.len() > MAX_MESSAGE {
                let (large, start) = LargeRead::begin([&std::mem::take(&mut self.held), within], gate)?;
                out.extend(start);
                self.large = Some(large);
            } else {
                super::hold(&mut self.held, within);
            }
            if self.place != Place::PastTheEnd {
                return if last { Err("the JSON is cut short".to_owned()) } else { Ok(()) };
            }
            if self.large.take().is_none() {
                let held = std::mem::take(&mut self.held);
                let filtered = list::filter(&held, gate)?.unwrap_or(held);
                if out.is_empty() { *out = filtered } else { out.extend(filtered) }
            }
        }
        let (space, trailing) = after.split_at(after.len() - after.trim_ascii_start().len());
        out.extend_from_slice(space);
        if trailing.is_empty() { Ok(()) } else { Err("there is data after the JSON".to_owned()) }
    }

    pub(super) fn holds_anything(&self) -> bool {
        !self.held.is_empty() || self.large.is_some()
    }

    /// How much of the chunk belongs to the document.
    fn scan(&mut self, chunk: &[u8]) -> usize {
        if let Some(left) = &mut self.left {
            *left = left.saturating_sub(chunk.len());
            self.place = if *left == 0 { Place::PastTheEnd } else { self.place };
            return chunk.len();
        }
        let mut at = 0;
        while self.place != Place::PastTheEnd {
            if self.place == Place::InString {
                at += plain_run(chunk.get(at..).unwrap_or_default());
            }
            let Some(byte) = chunk.get(at) else { break };
            at += 1;
            match (self.place, byte) {
                (Place::AfterBackslash, _) | (Place::Structure, b'"') => self.place = Place::InString,
                (Place::InString, b'\\') => self.place = Place::AfterBackslash,
                (Place::InString, b'"') => self.place = Place::Structure,
                (Place::Structure, b'{' | b'[') => self.depth += 1,
                (Place::Structure, b'}' | b']') if self.depth > 1 => self.depth -= 1,
                (Place::Structure, b'}' | b']') => self.place = Place::PastTheEnd,
                _ => {}
            }
        }
        at
    }
}
