//! Reads a request body as JSON-RPC, in one strict pass. Whatever two parsers could read differently
//! is refused, so that the filter and the server read the same message.

use std::borrow::Cow;

use toolgate_policy::ItemKind;
use toolgate_policy::json::{self, Reader, folds_equal};

use crate::refusal::{INVALID_PARAMS, INVALID_REQUEST, PARSE_ERROR, Refusal, RequestIds};

pub const MAX_BATCH: usize = 100;
/// For an ID, a method, a name or a URI.
pub const MAX_NAME: usize = 8 << 10;
/// In all the `subscriptions/listen` of one request.
pub const MAX_SUBSCRIPTIONS: usize = 1000;

#[derive(Debug, Default, PartialEq)]
pub struct Body<'a> {
    pub messages: Vec<Message<'a>>,
    pub batch: bool,
    /// Why the body cannot be judged. The messages then hold what was read before that was found.
    pub fault: Option<Refusal>,
}

#[derive(Debug, Default, PartialEq)]
pub struct Message<'a> {
    /// As JSON.
    pub id: Option<&'a str>,
    /// Absent on a client's reply.
    pub method: Option<Cow<'a, str>>,
    pub intent: Intent<'a>,
    /// What `Mcp-Name` must say, for the methods that have one.
    pub routing_name: Option<Cow<'a, str>>,
}

#[derive(Debug, Default, PartialEq)]
pub enum Intent<'a> {
    #[default]
    Connect,
    List,
    Use {
        kind: ItemKind,
        name: Cow<'a, str>,
        arguments: Option<&'a str>,
    },
    Listen(Vec<Cow<'a, str>>),
    /// A method that MCP does not define.
    Unknown,
}

/// The members of `params` that some method is judged by, as JSON.
#[derive(Default)]
struct Params<'a> {
    name: Option<&'a str>,
    arguments: Option<&'a str>,
    uri: Option<&'a str>,
    reference: Option<&'a str>,
    notifications: Option<&'a str>,
    task: Option<&'a str>,
}

impl From<json::Error> for Refusal {
    fn from(error: json::Error) -> Self {
        let code = if matches!(error, json::Error::Syntax(_) | json::Error::Trailing(_)) {
            PARSE_ERROR
        } else {
            INVALID_REQUEST
        };
        Self::malformed(code, format!("The body cannot be read: {error}."))
    }
}

impl<'a> Body<'a> {
    pub fn read(bytes: &'a [u8]) -> Self {
        let mut body = Self::default();
        body.fault = body.fill(bytes).err();
        body
    }

    pub fn request_ids(&self) -> RequestIds {
        if self.batch && self.fault.is_some() {
            return RequestIds::default();
        }
        // Until its method is read, a message in a faulty body may well be a request.
        let requests =
            self.messages.iter().filter(|message| message.method.is_some() || self.fault.is_some());
        RequestIds {
            ids: requests.filter_map(|message| message.id).map(str::to_owned).collect(),
            batch: self.batch,
        }
    }

    fn fill(&mut self, bytes: &'a [u8]) -> Result<(), Refusal> {
        let text = simdutf8::basic::from_utf8(bytes)
            .map_err(|_| Refusal::malformed(PARSE_ERROR, "The body is not UTF-8."))?;
        let mut reader = Reader::new(text);
        self.batch = reader.peek() == Some(b'[');
        let mut subscriptions = 0;
        let mut next = |reader: &mut Reader<'a>| {
            if self.messages.len() == MAX_BATCH {
                return Err(Refusal::unreadable(
                    413,
                    format!("The batch is longer than the limit of {MAX_BATCH}."),
                ));
            }
            let mut message = Message::default();
            let outcome = message.fill(reader, &mut subscriptions);
            self.messages.push(message);
            outcome
        };
        if reader.peek() == Some(b'[') { reader.array(next) } else { next(&mut reader) }?;
        reader.end()?;
        if self.messages.is_empty() { Err(invalid("The batch is empty.")) } else { Ok(()) }
    }
}

impl<'a> Message<'a> {
    fn fill(&mut self, reader: &mut Reader<'a>, subscriptions: &mut usize) -> Result<(), Refusal> {
        if reader.peek() != Some(b'{') {
            reader.skip()?;
            return Err(invalid("A message must be a JSON object."));
        }
        let (mut versioned, mut is_reply, mut params) = (false, false, Params::default());
        // Reading goes on past a fault in `params`, since the ID to answer may come after it.
        let mut fault = None;
        reader.unambiguous_object(|reader, key| {
            match known(&key, &["jsonrpc", "id", "method", "params", "result", "error"])? {
                "jsonrpc" => {
                    versioned = Reader::new(reader.skip()?).string().is_ok_and(|version| version == "2.0")
                }
                "id" => self.id = Some(id(reader.skip()?)?),
                "method" => {
                    self.method = Some(
                        text(Some(reader.skip()?), "method")
                            .map_err(|refusal| Refusal { code: INVALID_REQUEST, ..refusal })?,
                    )
                }
                "params" if reader.peek() == Some(b'{') => {
                    let before = reader.mark();
                    match members(reader, ["name", "arguments", "uri", "ref", "notifications", "taskId"]) {
                        Ok([name, arguments, uri, reference, notifications, task]) => {
                            params = Params { name, arguments, uri, reference, notifications, task };
                        }
                        Err(refusal) => {
                            fault = Some(refusal);
                            reader.rewind(before);
                            reader.skip()?;
                        }
                    }
                }
                other => {
                    is_reply |= matches!(other, "result" | "error");
                    reader.skip()?;
                }
            }
            Ok::<(), Refusal>(())
        })?;
        fault.map_or(Ok(()), Err)?;
        if !versioned {
            return Err(invalid(r#"A message must have "jsonrpc":"2.0"."#));
        }
        match (&self.method, is_reply) {
            (Some(method), false) => {
                (self.intent, self.routing_name) = params.intent(method, subscriptions)?
            }
            (None, true) => {}
            _ => return Err(invalid("A message must have either a method, or a result or error.")),
        }
        Ok(())
    }
}

impl<'a> Params<'a> {
    fn intent(
        &self,
        method: &str,
        subscriptions: &mut usize,
    ) -> Result<(Intent<'a>, Option<Cow<'a, str>>), Refusal> {
        let named = |kind, name: Cow<'a, str>, arguments| {
            (Intent::Use { kind, name: name.clone(), arguments }, Some(name))
        };
        Ok(match method {
            "tools/call" | "call_tool" => {
                named(ItemKind::Tool, text(self.name, "params.name")?, self.arguments)
            }
            "prompts/get" => named(ItemKind::Prompt, text(self.name, "params.name")?, self.arguments),
            "resources/read" | "resources/subscribe" => {
                named(ItemKind::Resource, text(self.uri, "params.uri")?, None)
            }
            "completion/complete" => (self.completion()?, None),
            "subscriptions/listen" => (Intent::Listen(self.subscriptions(subscriptions)?), None),
            "tools/list" | "prompts/list" | "resources/list" | "resources/templates/list" => {
                (Intent::List, None)
            }
            "initialize" | "server/discover" | "ping" | "logging/setLevel" | "resources/unsubscribe" => {
                (Intent::Connect, None)
            }
            _ if method.starts_with("tasks/") => (Intent::Connect, text(self.task, "params.taskId").ok()),
            _ if method.starts_with("notifications/") => (Intent::Connect, None),
            _ => (Intent::Unknown, None),
        })
    }

    fn completion(&self) -> Result<Intent<'a>, Refusal> {
        let [kind, name, uri] = object(self.reference, "params.ref", ["type", "name", "uri"])?;
        let (kind, name) = match &*text(kind, "params.ref.type")? {
            "ref/prompt" if uri.is_none() => (ItemKind::Prompt, text(name, "params.ref.name")?),
            "ref/resource" if name.is_none() => (ItemKind::Resource, text(uri, "params.ref.uri")?),
            _ => {
                return Err(bad_params(
                    "params.ref must be a ref/prompt with a name, or a ref/resource with a uri.",
                ));
            }
        };
        Ok(Intent::Use { kind, name, arguments: None })
    }

    fn subscriptions(&self, so_far: &mut usize) -> Result<Vec<Cow<'a, str>>, Refusal> {
        const FIELD: &str = "params.notifications.resourceSubscriptions";
        // Servers built on pydantic may take a field by its Python name too.
        let spellings = ["resourceSubscriptions", "resource_subscriptions"];
        let lists = object(self.notifications, "params.notifications", spellings)?;
        let mut uris = Vec::new();
        for list in lists.into_iter().flatten().filter(|list| *list != "null") {
            if !list.starts_with('[') {
                return Err(bad_params(format!("{FIELD} must be an array.")));
            }
            Reader::new(list).array(|reader| {
                *so_far += 1;
                if *so_far > MAX_SUBSCRIPTIONS {
                    return Err(Refusal::unreadable(
                        413,
                        format!("{FIELD} is longer than the limit of {MAX_SUBSCRIPTIONS}."),
                    ));
                }
                text(Some(reader.skip()?), FIELD).map(|uri| uris.push(uri))
            })?;
        }
        Ok(uris)
    }
}

/// The values of the named members of the object that comes next, as JSON.
fn members<'a, const N: usize>(
    reader: &mut Reader<'a>,
    names: [&'static str; N],
) -> Result<[Option<&'a str>; N], Refusal> {
    let mut values = [None; N];
    reader.unambiguous_object(|reader, key| {
        let (key, value) = (known(&key, &names)?, reader.skip()?);
        if let Some((_, slot)) = names.iter().zip(&mut values).find(|(name, _)| **name == key) {
            *slot = Some(value);
        }
        Ok::<(), Refusal>(())
    })?;
    Ok(values)
}

fn object<'a, const N: usize>(
    json: Option<&'a str>,
    field: &str,
    names: [&'static str; N],
) -> Result<[Option<&'a str>; N], Refusal> {
    let json = json
        .filter(|json| json.starts_with('{'))
        .ok_or_else(|| bad_params(format!("{field} must be an object.")))?;
    members(&mut Reader::new(json), names)
}

/// Which of `names` a key is, or `""`. Some servers would take `Name` for `name`, so that is refused.
fn known(key: &str, names: &[&'static str]) -> Result<&'static str, Refusal> {
    if let Some(name) = names.iter().find(|name| **name == key) {
        return Ok(name);
    }
    match names.iter().find(|name| folds_equal(name, key)) {
        Some(name) => Err(invalid(format!("A key differs from `{name}` only by case."))),
        None if key.contains('\0') => Err(invalid("A key must not hold U+0000.")),
        None => Ok(""),
    }
}

fn text<'a>(json: Option<&'a str>, field: &str) -> Result<Cow<'a, str>, Refusal> {
    let json = json.unwrap_or_default();
    if json.len() > MAX_NAME {
        return Err(Refusal::unreadable(
            413,
            format!("{field} is longer than the limit of {MAX_NAME} bytes."),
        ));
    }
    match Reader::new(json).string() {
        // A server written in C would stop reading there. Only an escape can spell it.
        Ok(Cow::Owned(text)) if text.contains('\0') => {
            Err(bad_params(format!("{field} must not hold U+0000.")))
        }
        read => read.map_err(|_| bad_params(format!("{field} must be a string."))),
    }
}

fn id(json: &str) -> Result<&str, Refusal> {
    match json.as_bytes() {
        [b'{' | b'[' | b't' | b'f', ..] => Err(invalid("An id must be a string or a number.")),
        _ if json.len() > MAX_NAME => {
            Err(Refusal::unreadable(413, format!("The id is longer than the limit of {MAX_NAME} bytes.")))
        }
        _ => Ok(json),
    }
}

fn invalid(sentence: impl Into<Cow<'static, str>>) -> Refusal {
    Refusal::malformed(INVALID_REQUEST, sentence)
}

fn bad_params(sentence: impl Into<Cow<'static, str>>) -> Refusal {
    Refusal::malformed(INVALID_PARAMS, sentence)
}
