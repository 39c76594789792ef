//! A request's or reply's headers, and what must be true of them before a body can be read.

pub(crate) mod mcp;

use crate::refusal::Refusal;

/// Names are in lower case, as Envoy gives them.
#[derive(Clone, Copy)]
pub struct Headers<'a>(pub &'a [(&'a [u8], &'a [u8])]);

#[derive(Debug, PartialEq)]
pub enum Edit {
    Remove(Vec<u8>),
    Set(String, String),
}

/// The header is repeated, or is not UTF-8.
#[derive(Debug, PartialEq)]
pub struct Ambiguous;

impl<'a> Headers<'a> {
    pub fn all(self, name: &str) -> impl Iterator<Item = &'a [u8]> {
        self.0.iter().filter(move |(key, _)| *key == name.as_bytes()).map(|(_, value)| *value)
    }

    #[inline(never)]
    pub fn has(self, name: &str) -> bool {
        self.all(name).next().is_some()
    }

    /// The first value, for headers that decide nothing or that Envoy allows only once.
    #[inline(never)]
    pub fn first(self, name: &str) -> &'a str {
        self.all(name).next().and_then(|value| std::str::from_utf8(value).ok()).unwrap_or_default()
    }

    /// The value of a header that must not be repeated. An empty value counts as absent.
    #[inline(never)]
    pub fn only(self, name: &str) -> Result<Option<&'a str>, Ambiguous> {
        let mut values = self.all(name);
        match (values.next(), values.next()) {
            (None | Some([]), None) => Ok(None),
            (Some(value), None) => std::str::from_utf8(value).map(Some).map_err(|_| Ambiguous),
            _ => Err(Ambiguous),
        }
    }

    pub fn media_type(self) -> &'a str {
        self.first("content-type").split(';').next().unwrap_or_default().trim_ascii()
    }

    pub fn is_event_stream(self) -> bool {
        // Envoy joins repeated content types with a comma.
        self.media_type().split(',').any(|label| label.trim_ascii().eq_ignore_ascii_case("text/event-stream"))
    }

    /// Whether the headers alone mark the request as MCP's, or begin a connection that could carry anything.
    pub fn suggest_mcp(self) -> bool {
        let asks_for_events = |accept: &[u8]| {
            memchr::memmem::find(&accept.to_ascii_lowercase(), b"text/event-stream").is_some()
        };
        ["mcp-session-id", "mcp-protocol-version", "last-event-id", "upgrade"]
            .iter()
            .any(|name| self.has(name))
            || self.first(":method") == "CONNECT"
            || self.all("accept").any(asks_for_events)
    }

    pub fn is_encoded(self) -> bool {
        self.all("content-encoding")
            .any(|coding| !coding.is_empty() && !coding.eq_ignore_ascii_case(b"identity"))
    }

    /// Whether the media type names a character set other than UTF-8.
    pub(crate) fn has_foreign_charset(self) -> bool {
        self.all("content-type")
            .any(|value| !String::from_utf8_lossy(value).split(';').skip(1).all(keeps_utf8))
    }

    pub fn is_for_localhost(self) -> bool {
        self.first(":authority").get(..10).is_some_and(|start| start.eq_ignore_ascii_case("localhost:"))
    }

    /// Zero where none is declared.
    pub fn declared_length(self) -> u64 {
        self.first("content-length").parse().unwrap_or(0)
    }

    /// What kind of request this is, or why it cannot be judged.
    pub fn kind(self, max_body: usize) -> Result<RequestKind, Refusal> {
        if self.has("upgrade") || self.has(":protocol") || self.first(":method") == "CONNECT" {
            return Err(Refusal::transport(
                "A protocol upgrade would carry messages past the policy. Use Streamable HTTP.",
            ));
        }
        if self.has("x-http-method-override") {
            return Err(Refusal::transport(
                "X-HTTP-Method-Override would hide the real method. Leave it out.",
            ));
        }
        let kind = match self.first(":method") {
            "POST" => return self.readable(max_body).map(|()| RequestKind::Post),
            "GET" => RequestKind::Get,
            "DELETE" => RequestKind::Delete,
            "OPTIONS" if self.has("origin") && self.has("access-control-request-method") => {
                RequestKind::Preflight
            }
            _ => return Err(Refusal::http_method()),
        };
        if self.declared_length() > 0 { Err(Refusal::body_without_post()) } else { Ok(kind) }
    }

    fn readable(self, max_body: usize) -> Result<(), Refusal> {
        if !self.only("content-type").is_ok_and(|value| value.is_some_and(is_json_in_utf8)) {
            Err(Refusal::unreadable(415, "The media type must be application/json, in UTF-8."))
        } else if self.is_encoded() {
            Err(Refusal::unreadable(415, "The body must have no content encoding."))
        } else if self.declared_length() > max_body as u64 {
            Err(Refusal::body_too_large(max_body))
        } else {
            Ok(())
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RequestKind {
    Post,
    Get,
    Delete,
    Preflight,
}

/// Whether a media type's parameter leaves the body in UTF-8.
fn keeps_utf8(parameter: &str) -> bool {
    let parameter = parameter.trim_ascii().to_ascii_lowercase();
    match parameter.strip_prefix("charset=") {
        Some(charset) => matches!(charset, "utf-8" | "utf8" | "\"utf-8\""),
        // Envoy joins repeated content types with a comma.
        None => !parameter.contains("charset") && !parameter.contains(','),
    }
}

fn is_json_in_utf8(content_type: &str) -> bool {
    let mut parts = content_type.split(';');
    parts.next().is_some_and(|media| media.trim_ascii().eq_ignore_ascii_case("application/json"))
        && parts.all(keeps_utf8)
}

#[cfg(test)]
mod tests {
    use super::is_json_in_utf8;

    #[test]
    fn only_json_in_utf8_is_read() {
        for good in ["application/json", "Application/JSON ; Charset=\"UTF-8\"", "application/json;v=1;"] {
            assert!(is_json_in_utf8(good), "{good}");
        }
        for bad in [
            "text/plain",
            "application/jsonx",
            "application/json;charset=utf-16",
            "application/json;charset =utf-7",
            "application/json;charset=utf-8;charset=gbk",
            "application/json;a=1,text/plain",
        ] {
            assert!(!is_json_in_utf8(bad), "{bad}");
        }
    }
}
