//! The `Mcp-Method` and `Mcp-Name` headers, which repeat parts of the body so that proxies can route on them.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use toolgate_mcp::fault::HEADER_MISMATCH;
use toolgate_mcp::rpc::{DIRECTORY_READ, Message};

use crate::headers::Headers;
use crate::refusal::Refusal;

/// The methods whose replies are filtered, besides those that ask for a list.
pub const FILTERED_REPLIES: [&str; 6] = [
    "resources/read",
    "resources/subscribe",
    DIRECTORY_READ,
    "skills/get",
    "completion/complete",
    "server/discover",
];

/// The values of the two headers. A request is refused if they disagree with its body. They never allow
/// anything.
#[derive(Default)]
pub struct McpHeaders {
    method: Option<String>,
    name: Option<String>,
}

impl McpHeaders {
    pub fn read(headers: Headers<'_>) -> Result<Self, Refusal> {
        let one = |header| {
            headers.only(header).map_err(|_| mismatch("Mcp-Method or Mcp-Name is repeated, or is not UTF-8."))
        };
        let decoded =
            |name: &str| match name.strip_prefix("=?base64?").and_then(|rest| rest.strip_suffix("?=")) {
                Some(encoded) => {
                    let name = STANDARD.decode(encoded).ok().and_then(|bytes| String::from_utf8(bytes).ok());
                    name.ok_or_else(|| mismatch("Mcp-Name is not valid base64 of UTF-8."))
                }
                None => Ok(name.to_owned()),
            };
        Ok(Self {
            method: one("mcp-method")?.map(str::to_owned),
            name: one("mcp-name")?.map(decoded).transpose()?,
        })
    }

    /// Whether the request, if it is allowed, is sure to get a reply that the filter need not read.
    pub fn rule_out_a_list(&self) -> bool {
        let is_read = |method: &str| {
            method.ends_with("/list")
                || method.starts_with("tasks/")
                || matches!(method, "subscriptions/listen" | "initialize")
                || FILTERED_REPLIES.contains(&method)
        };
        self.method.as_deref().is_some_and(|method| !is_read(method))
    }

    pub fn name(&self) -> Option<&str> {
        self.name.as_deref()
    }

    pub fn check(&self, message: &Message<'_>) -> Result<(), Refusal> {
        if self.method.is_some() && self.method.as_deref() != message.method.as_deref() {
            return Err(mismatch("Mcp-Method disagrees with the method in the body."));
        }
        match (&self.name, &message.routing_name) {
            (Some(header), Some(body)) if header != body => {
                Err(mismatch("Mcp-Name disagrees with the name in the body."))
            }
            _ => Ok(()),
        }
    }
}

/// A name as the value of `Mcp-Name`.
pub fn encode_name(name: &str) -> String {
    let is_plain = name.bytes().all(|byte| matches!(byte, b' '..=b'~'))
        && name.trim_ascii() == name
        && !name.starts_with("=?base64?");
    if is_plain { name.to_owned() } else { format!("=?base64?{}?=", STANDARD.encode(name)) }
}

fn mismatch(sentence: &'static str) -> Refusal {
    Refusal::malformed(HEADER_MISMATCH, sentence)
}
