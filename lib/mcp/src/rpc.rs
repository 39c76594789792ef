//! Reads a request body as JSON-RPC, in one strict pass. Whatever two parsers could read differently
//! is refused, so that the filter and the server read the same message.

use std::borrow::Cow;

use toolgate_policy::json::Reader;
use toolgate_policy::{Item, ItemKind};

use crate::completion::Completion;
use crate::fault::{Fault, INVALID_REQUEST, PARSE_ERROR};
pub use crate::members::MAX_NAME;
use crate::members::{bad_params, invalid, known, members, object, text};
use crate::tasks::{self, MAX_TASKS, TaskMentions};

pub const DIRECTORY_READ: &str = "resources/directory/read";
pub const MAX_BATCH: usize = 100;
/// In all the `subscriptions/listen` of one request.
pub const MAX_SUBSCRIPTIONS: usize = 1000;

#[derive(Debug, Default, PartialEq)]
pub struct Body<'a> {
    pub messages: Vec<Message<'a>>,
    pub batch: bool,
    /// Why the body cannot be judged. The messages then hold what was read before that was found.
    pub fault: Option<Fault>,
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
    pub tasks: TaskMentions<'a>,
    /// Present if the message asks to complete a variable of a URI template.
    pub completion: Option<Box<Completion>>,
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
    /// Goes on with an earlier call: reads its task, or gives it the input that it waits for.
    Resume,
    /// A method that MCP does not define.
    Unknown,
}

/// The requests that an error must answer. Each `id` is kept as the JSON that the client sent.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct RequestIds {
    pub ids: Vec<String>,
    pub batch: bool,
}

/// The members of `params` that some method is judged by, as JSON.
#[derive(Default)]
struct Params<'a> {
    name: Option<&'a str>,
    arguments: Option<&'a str>,
    uri: Option<&'a str>,
    reference: Option<&'a str>,
    notifications: Option<&'a str>,
    /// The ID of a task, in the usual spelling and in pydantic's.
    task_ids: [Option<&'a str>; 2],
    /// Present if the request asks to be run as a task.
    task: Option<&'a str>,
    /// `_meta`, in the same two spellings.
    meta: [Option<&'a str>; 2],
    argument: Option<&'a str>,
    context: Option<&'a str>,
    /// `params` is an array, so its values have no names.
    is_positional: bool,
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

    fn fill(&mut self, bytes: &'a [u8]) -> Result<(), Fault> {
        let text = simdutf8::basic::from_utf8(bytes)
            .map_err(|_| Fault::new(PARSE_ERROR, "The body is not UTF-8."))?;
        let mut reader = Reader::new(text);
        self.batch = reader.peek() == Some(b'[');
        let mut subscriptions = 0;
        let mut tasks = 0;
        let mut next = |reader: &mut Reader<'a>| {
            if self.messages.len() == MAX_BATCH {
                return Err(Fault::too_large(format!("The batch is longer than the limit of {MAX_BATCH}.")));
            }
            let mut message = Message::default();
            let outcome = message.fill(reader, &mut subscriptions);
            tasks += message.tasks.ids.len();
            self.messages.push(message);
            if tasks > MAX_TASKS {
                return Err(Fault::too_large(format!(
                    "The request names more tasks than the limit of {MAX_TASKS}."
                )));
            }
            outcome
        };
        if reader.peek() == Some(b'[') { reader.array(next) } else { next(&mut reader) }?;
        reader.end()?;
        if self.messages.is_empty() { Err(invalid("The batch is empty.")) } else { Ok(()) }
    }
}

impl<'a> Message<'a> {
    /// The method as an audit event spells it, which is `reply` for a client's answer to the server.
    pub fn audited_method(&self) -> &str {
        self.method.as_deref().unwrap_or("reply")
    }

    /// The tool, prompt or resource that the message uses.
    pub fn item(&self) -> Option<Item<'_>> {
        let Intent::Use { kind, name, .. } = &self.intent else { return None };
        Some(Item::new(*kind, name))
    }

    /// Whether the reply may list tasks. It may for any method about tasks that is not known to be about one.
    pub fn lists_tasks(&self) -> bool {
        self.method
            .as_deref()
            .and_then(|method| method.strip_prefix("tasks/"))
            .is_some_and(|verb| !matches!(verb, "get" | "result" | "update" | "cancel"))
    }

    /// Takes the `result` with which a client answers the server.
    fn read_answer(&mut self, result: &'a str) {
        let task = tasks::related_to(result);
        let action = tasks::member(result, "action").and_then(|json| Reader::new(json).string().ok());
        self.tasks.ids.extend(task);
        if task.is_some() || action.as_deref() == Some("accept") {
            self.intent = Intent::Resume;
        }
    }

    fn fill(&mut self, reader: &mut Reader<'a>, subscriptions: &mut usize) -> Result<(), Fault> {
        if reader.peek() != Some(b'{') {
            reader.skip()?;
            return Err(invalid("A message must be a JSON object."));
        }
        let mut versioned = false;
        let mut is_reply = false;
        let mut params = Params::default();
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
                            .map_err(|fault| Fault { code: INVALID_REQUEST, ..fault })?,
                    )
                }
                "params" if reader.peek() == Some(b'{') => {
                    let before = reader.mark();
                    match Params::read(reader) {
                        Ok(read) => params = read,
                        Err(found) => {
                            fault = Some(found);
                            reader.rewind(before);
                            reader.skip()?;
                        }
                    }
                }
                other => {
                    is_reply |= matches!(other, "result" | "error");
                    let value = reader.skip()?;
                    params.is_positional |= other == "params" && value.starts_with('[');
                    if other == "result" {
                        self.read_answer(value);
                    }
                }
            }
            Ok::<(), Fault>(())
        })?;
        if let Some(fault) = fault {
            return Err(fault);
        }
        if !versioned {
            return Err(invalid(r#"A message must have "jsonrpc":"2.0"."#));
        }
        match (&self.method, is_reply) {
            (Some(method), false) => {
                (self.intent, self.routing_name) = params.intent(method, subscriptions)?;
                self.tasks = params.tasks(method)?;
                if let ("completion/complete", Intent::Use { kind: ItemKind::Resource, name, .. }) =
                    (&**method, &self.intent)
                {
                    self.completion = Some(Box::new(Completion::read(name, params.argument, params.context)));
                }
            }
            (None, true) => {}
            _ => return Err(invalid("A message must have either a method, or a result or error.")),
        }
        Ok(())
    }
}

impl<'a> Params<'a> {
    fn read(reader: &mut Reader<'a>) -> Result<Self, Fault> {
        const NAMES: [&str; 12] = [
            "name",
            "arguments",
            "_meta",
            "uri",
            "ref",
            "notifications",
            "taskId",
            "task_id",
            "task",
            "meta",
            "argument",
            "context",
        ];
        let [
            name,
            arguments,
            meta,
            uri,
            reference,
            notifications,
            id,
            python_id,
            task,
            python_meta,
            argument,
            context,
        ] = members(reader, NAMES)?;
        Ok(Self {
            name,
            arguments,
            uri,
            reference,
            notifications,
            task_ids: [id, python_id],
            task,
            meta: [meta, python_meta],
            argument,
            context,
            is_positional: false,
        })
    }

    fn tasks(&self, method: &str) -> Result<TaskMentions<'a>, Fault> {
        let mut tasks = TaskMentions { accepts_a_task: self.task.is_some(), ..TaskMentions::default() };
        for meta in self.meta.into_iter().flatten() {
            tasks.read_meta(meta)?;
        }
        if method.starts_with("tasks/") {
            if self.is_positional {
                return Err(bad_params("params must be an object."));
            }
            tasks.ids.extend(self.task_ids.into_iter().flatten());
        }
        if method == "subscriptions/listen" {
            let lists = object(self.notifications, "params.notifications", ["taskIds", "task_ids"])?;
            for list in lists.into_iter().flatten().filter(|list| *list != "null") {
                if !list.starts_with('[') {
                    return Err(bad_params("params.notifications.taskIds must be an array."));
                }
                Reader::new(list).array(|reader| reader.skip().map(|id| tasks.add(id)))?;
            }
        }
        Ok(tasks)
    }

    fn intent(
        &self,
        method: &str,
        subscriptions: &mut usize,
    ) -> Result<(Intent<'a>, Option<Cow<'a, str>>), Fault> {
        let named = |kind, name: Cow<'a, str>, arguments| {
            (Intent::Use { kind, name: name.clone(), arguments }, Some(name))
        };
        Ok(match method {
            "tools/call" | "call_tool" => {
                named(ItemKind::Tool, text(self.name, "params.name")?, self.arguments)
            }
            "prompts/get" => named(ItemKind::Prompt, text(self.name, "params.name")?, self.arguments),
            "resources/read" | "resources/subscribe" | "skills/get" | DIRECTORY_READ => {
                named(ItemKind::Resource, text(self.uri, "params.uri")?, None)
            }
            "completion/complete" => (self.completion()?, None),
            "subscriptions/listen" => (Intent::Listen(self.subscriptions(subscriptions)?), None),
            "tools/list" | "prompts/list" | "resources/list" | "resources/templates/list" | "skills/list" => {
                (Intent::List, None)
            }
            "initialize" | "server/discover" | "ping" | "logging/setLevel" | "resources/unsubscribe" => {
                (Intent::Connect, None)
            }
            "tasks/list" => (Intent::List, None),
            _ if method.starts_with("tasks/") => {
                let intent = if method == "tasks/cancel" { Intent::Connect } else { Intent::Resume };
                let [id, _] = self.task_ids;
                (intent, text(id, "params.taskId").ok())
            }
            _ if method.starts_with("notifications/") => (Intent::Connect, None),
            _ => (Intent::Unknown, None),
        })
    }

    fn completion(&self) -> Result<Intent<'a>, Fault> {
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

    fn subscriptions(&self, so_far: &mut usize) -> Result<Vec<Cow<'a, str>>, Fault> {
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
                    return Err(Fault::too_large(format!(
                        "{FIELD} is longer than the limit of {MAX_SUBSCRIPTIONS}."
                    )));
                }
                text(Some(reader.skip()?), FIELD).map(|uri| uris.push(uri))
            })?;
        }
        Ok(uris)
    }
}

fn id(json: &str) -> Result<&str, Fault> {
    match json.as_bytes() {
        [b'{' | b'[' | b't' | b'f', ..] => Err(invalid("An id must be a string or a number.")),
        _ if json.len() > MAX_NAME => {
            Err(Fault::too_large(format!("The id is longer than the limit of {MAX_NAME} bytes.")))
        }
        _ => Ok(json),
    }
}
