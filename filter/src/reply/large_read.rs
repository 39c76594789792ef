//! Filters a reply to `resources/read` that is too large to hold.
//!
//! A resource can be a file of any size. So each content is held only until its `uri` has come, and the rest
//! of it is then passed on or dropped as it arrives.

use toolgate_policy::json::{MAX_DEPTH, Reader, folds_equal, plain_run};

use super::{Gate, MAX_MESSAGE, Part, TOO_LARGE, caching, list};

/// The most bytes of a key or a URI.
const MAX_TEXT: usize = 64 << 10;
/// The most bytes of one content that may come before its `uri`.
const MAX_UNDECIDED: usize = MAX_MESSAGE / 2;
const UNREADABLE: &str = "it is larger than 16 MiB, and is not a plain reply to resources/read";

#[derive(Default)]
pub(super) struct LargeRead {
    /// The objects and arrays that are open, outermost first.
    open: Vec<Container>,
    string: Option<OpenString>,
    /// The key whose value comes next. It is kept only in the objects that matter.
    key: Option<String>,
    /// The `ttlMs` so far, while it is being read.
    ttl: String,
    fate: Fate,
    has_contents: bool,
    has_kept_a_content: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Container {
    Batch,
    Message,
    Result,
    Contents,
    Content,
    Other,
}

struct OpenString {
    /// The string so far, with its quote, if it has to be read. Otherwise it is passed on as it comes.
    text: Option<Vec<u8>>,
    is_after_backslash: bool,
}

/// What happens to the bytes that are being read.
#[derive(Default)]
enum Fate {
    #[default]
    Pass,
    Hold(Vec<u8>),
    Drop,
}

impl LargeRead {
    /// Takes the start of a message that has passed the limit. Unless that is a reply to a read, nothing is
    /// written, and the error is that the message is too large.
    pub(super) fn begin(start: [&[u8]; 2], gate: &dyn Gate) -> Result<(Self, Vec<u8>), String> {
        let mut read = Self::default();
        let mut out = Vec::new();
        let fed = start.into_iter().try_for_each(|bytes| read.feed(bytes, gate, &mut out));
        if fed.is_ok() && read.has_contents { Ok((read, out)) } else { Err(TOO_LARGE.to_owned()) }
    }

    pub(super) fn is_complete(&self) -> bool {
        self.open.is_empty() && self.string.is_none()
    }

    pub(super) fn feed(
        &mut self,
        mut bytes: &[u8],
        gate: &dyn Gate,
        out: &mut Vec<u8>,
    ) -> Result<(), String> {
        while let Some((byte, rest)) = bytes.split_first() {
            let Some(mut string) = self.string.take() else {
                self.structure(*byte, out)?;
                bytes = rest;
                continue;
            };
            let escaped = std::mem::take(&mut string.is_after_backslash);
            let length = if escaped { 1 } else { plain_run(bytes).max(1) };
            let piece;
            (piece, bytes) = bytes.split_at(length);
            string.is_after_backslash = !escaped && *byte == b'\\';
            match &mut string.text {
                Some(text) if text.len() + piece.len() > MAX_TEXT => return Err(UNREADABLE.to_owned()),
                Some(text) => text.extend_from_slice(piece),
                None => self.write(piece, out)?,
            }
            match string.text {
                _ if escaped || *byte != b'"' => self.string = Some(string),
                Some(text) => self.finish_string(&text, gate, out)?,
                None => {}
            }
        }
        Ok(())
    }

    /// Takes one byte outside any string.
    fn structure(&mut self, byte: u8, out: &mut Vec<u8>) -> Result<(), String> {
        use Container::{Batch, Content, Contents, Message, Other, Result as Answer};
        let inside = self.open.last().copied();
        let is_ttl = inside == Some(Answer) && self.key.as_deref().is_some_and(caching::is_ttl);
        if is_ttl && self.keeps_for_ttl(byte, out)? {
            return Ok(());
        }
        let is_scope = inside == Some(Answer) && self.key.as_deref().is_some_and(caching::is_scope);
        let key_is = |name| self.key.as_deref().is_some_and(|key| folds_equal(key, name));
        let is_result = inside == Some(Message) && key_is("result");
        let is_contents = inside == Some(Answer) && key_is(list::CONTENTS);
        let is_uri = inside == Some(Content) && key_is("uri");
        match (byte, inside) {
            (b' ' | b'\t' | b'\r' | b'\n' | b':', _) => {}
            // A comma between contents is written again before each one that is kept.
            (b',', Some(Contents)) => return Ok(()),
            (b',', Some(_)) => self.key = None,
            (b'{' | b'[', _) => {
                let opened = match (byte, inside) {
                    (b'[', None) if !self.has_contents => Batch,
                    (b'{', None) if !self.has_contents => Message,
                    (b'{', Some(Batch)) => Message,
                    (b'{', _) if is_result => Answer,
                    (b'[', _) if is_contents => Contents,
                    (b'{', Some(Contents)) => Content,
                    (_, None | Some(Batch | Contents)) => return Err(UNREADABLE.to_owned()),
                    _ if is_result || is_contents || is_uri || self.open.len() == MAX_DEPTH => {
                        return Err(UNREADABLE.to_owned());
                    }
                    _ => Other,
                };
                match opened {
                    Contents => (self.has_contents, self.has_kept_a_content) = (true, false),
                    Content => self.fate = Fate::Hold(Vec::new()),
                    _ => {}
                }
                self.key = None;
                self.open.push(opened);
            }
            (b'}' | b']', Some(closed)) => {
                self.open.pop();
                self.key = None;
                if closed == Content {
                    // Content that names no resource can only be that of the one that was asked for.
                    self.settle(true, out);
                    self.write(&[byte], out)?;
                    self.fate = Fate::Pass;
                    return Ok(());
                }
            }
            (_, None | Some(Batch | Contents)) => return Err(UNREADABLE.to_owned()),
            (b'"', _) if !is_result && !is_contents => {
                let is_key = self.key.is_none() && inside != Some(Other);
                let must_read = is_key || is_uri || is_scope || is_ttl;
                self.string =
                    Some(OpenString { text: must_read.then(|| vec![byte]), is_after_backslash: false });
                if must_read {
                    return Ok(());
                }
            }
            _ if is_result || is_contents || is_uri => return Err(UNREADABLE.to_owned()),
            _ => {}
        }
        self.write(&[byte], out)
    }

    /// Takes the byte if it is part of the number in `ttlMs`. At the first byte after that number, writes it.
    fn keeps_for_ttl(&mut self, byte: u8, out: &mut Vec<u8>) -> Result<bool, String> {
        if byte.is_ascii_alphanumeric() || matches!(byte, b'+' | b'-' | b'.') {
            self.ttl.push(byte.into());
            return if self.ttl.len() > MAX_TEXT { Err(UNREADABLE.to_owned()) } else { Ok(true) };
        }
        let ttl = std::mem::take(&mut self.ttl);
        let shortened = if ttl.is_empty() || caching::is_short(&ttl) { &ttl } else { caching::MAX_TTL_MS };
        self.write(shortened.as_bytes(), out).map(|()| false)
    }

    /// Handles a key, a `uri` or a hint for caches. `json` is the whole string, with its quotes.
    fn finish_string(&mut self, json: &[u8], gate: &dyn Gate, out: &mut Vec<u8>) -> Result<(), String> {
        let text = std::str::from_utf8(json).ok().and_then(|json| Reader::new(json).string().ok());
        let text = text.ok_or(UNREADABLE)?;
        let inside = self.open.last().copied();
        match (&self.key, inside) {
            (None, Some(Container::Result)) if list::is_filtered(&text) && text != list::CONTENTS => {
                return Err(UNREADABLE.to_owned());
            }
            (None, _) => self.key = Some(text.into_owned()),
            (Some(key), Some(Container::Result)) => {
                let hint = if caching::is_ttl(key) { caching::MAX_TTL_MS } else { caching::PRIVATE };
                return self.write(hint.as_bytes(), out);
            }
            (Some(_), _) if matches!(self.fate, Fate::Hold(_)) => {
                self.settle(gate.may_get(Part::Content(&text))?, out)
            }
            (Some(_), _) => return Err("a content has more than one `uri`".to_owned()),
        }
        self.write(json, out)
    }

    /// Decides the fate of a content that is being held.
    fn settle(&mut self, keep: bool, out: &mut Vec<u8>) {
        let Fate::Hold(held) = &self.fate else { return };
        if keep {
            out.extend(std::mem::replace(&mut self.has_kept_a_content, true).then_some(b','));
            out.extend_from_slice(held);
        }
        self.fate = if keep { Fate::Pass } else { Fate::Drop };
    }

    fn write(&mut self, bytes: &[u8], out: &mut Vec<u8>) -> Result<(), String> {
        match &mut self.fate {
            Fate::Pass => out.extend_from_slice(bytes),
            Fate::Hold(held) if held.len() + bytes.len() > MAX_UNDECIDED => {
                return Err("a content has more than 8 MiB before its `uri`".to_owned());
            }
            Fate::Hold(held) => super::hold(held, bytes),
            Fate::Drop => {}
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn may_get(part: Part<'_>) -> bool {
        matches!(part, Part::Content(uri) if !uri.starts_with("hr:"))
    }

    fn stream(message: &str, chunk: usize) -> Result<String, String> {
        let mut read = LargeRead::default();
        let mut out = Vec::new();
        message.as_bytes().chunks(chunk).try_for_each(|bytes| read.feed(bytes, &may_get, &mut out))?;
        assert!(read.is_complete(), "{message}");
        Ok(String::from_utf8(out).unwrap())
    }

    #[test]
    fn it_gives_what_the_filter_for_whole_messages_gives_however_the_bytes_are_cut() {
        let contents = [
            r#"{"uri":"a:1","text":"\"}]\\","_meta":{"uri":"hr:1","x":[{},1]}}"#,
            r#"{"blob":"AAAA","_meta":{"uri":"a:1"},"\u0075ri":"h\u0072:2","n":null}"#,
            r#"{"text":"no name"}"#,
            r#"{"uri":"hr:3"}"#,
        ];
        for choice in 0..16 {
            let chosen: Vec<_> =
                (0..4).filter(|at| choice >> at & 1 == 1).map(|at| contents[(at + choice) % 4]).collect();
            let one = format!(
                r#"{{"id":1,"result":{{"cacheScope":"public","contents":[{}],"ttlMs":{}}}}}"#,
                chosen.join(","),
                ["5", "3.6e6", r#""9999999""#][choice % 3]
            );
            for message in [format!("[{one},{one}]"), one] {
                let whole =
                    String::from_utf8(list::filter(message.as_bytes(), &may_get).unwrap().unwrap()).unwrap();
                assert!(!whole.contains("AAAA") && !whole.contains("public"));
                for chunk in [1, 2, 7, 1000] {
                    assert_eq!(stream(&message, chunk).unwrap(), whole);
                }
            }
        }
    }

    #[test]
    fn what_it_cannot_filter_is_an_error() {
        for result in [
            r#"{"contents":[],"tools":[]}"#,
            r#"{"contents":[{"uri":"a:1","URI":"hr:1"}]}"#,
            r#"{"contents":[{"uri":["hr:1"]}]}"#,
            r#"{"contents":[[{"uri":"hr:1"}]]}"#,
            r#"{"contents":{"uri":"hr:1"}}"#,
            r#"{"contents":[]}} {"result":{}"#,
            r#"[{"contents":[]}]"#,
        ] {
            assert!(stream(&format!(r#"{{"result":{result}}}"#), 3).is_err(), "{result}");
        }
    }
}
