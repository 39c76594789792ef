//! Follows the JSON of a message as it passes, to find the IDs of tasks and the start of a list.
//!
//! It holds nothing back and checks no syntax, so a message may be of any size and depth.

use toolgate_mcp::rpc::MAX_NAME;
use toolgate_mcp::tasks::RELATED_TASK;
use toolgate_policy::json::{Reader, plain_run};

use super::list;

/// An ID that the server gives to the client.
#[derive(Clone, Copy)]
pub(crate) enum Id<'a> {
    Task(&'a str),
    /// A task in the reply to `tasks/list`.
    ListedTask(&'a str),
    Event(&'a str),
}

#[derive(Default)]
pub(super) struct Walk {
    /// The objects and arrays that are open and that matter, outermost first.
    open: Vec<Container>,
    /// How many others are open inside those.
    ignored_depth: usize,
    string: Option<OpenString>,
    /// The string that is being read, with its quotes. One that is too long lacks its end.
    text: Vec<u8>,
    /// The key whose value comes next, if `has_key` is set.
    key: String,
    has_key: bool,
    /// The server is asking about a task that the client runs, whose ID is the client's own.
    is_about_a_clients_task: bool,
    /// The result has a member that only the reply to a call or a prompt has.
    pub is_a_calls_result: bool,
    /// Before any such member, a result had one that is filtered in lists.
    pub has_a_list: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Container {
    Batch,
    Message,
    Result,
    Params,
    Meta,
    Task,
    Tasks,
    ListedTask,
    Subscriptions,
    TaskIds,
}

#[derive(Clone, Copy, PartialEq)]
enum Role {
    Key,
    Method,
    Task,
    ListedTask,
    Other,
}

struct OpenString {
    role: Role,
    is_after_backslash: bool,
}

impl Walk {
    /// Whether the rest is that of a single reply to a call.
    pub(super) fn is_in_a_calls_result(&self) -> bool {
        self.is_a_calls_result && self.open.first() != Some(&Container::Batch)
    }

    /// Calls `found` with each ID, and with the position of its closing quote in `bytes`.
    pub(super) fn feed(&mut self, bytes: &[u8], found: &mut dyn FnMut(Id<'_>, usize)) {
        let mut at = 0;
        while let Some(rest @ [byte, ..]) = bytes.get(at..) {
            let Some(string) = &mut self.string else {
                self.structure(*byte);
                at += 1;
                continue;
            };
            let is_escaped = std::mem::take(&mut string.is_after_backslash);
            let length = if is_escaped { 1 } else { plain_run(rest).max(1) };
            string.is_after_backslash = !is_escaped && *byte == b'\\';
            let role = string.role;
            if role != Role::Other {
                let room = MAX_NAME.saturating_sub(self.text.len());
                self.text.extend_from_slice(rest.get(..length.min(room)).unwrap_or_default());
            }
            if *byte == b'"' && !is_escaped {
                self.string = None;
                self.finish_string(role, at, found);
            }
            at += length;
        }
    }

    /// Takes one byte outside any string.
    fn structure(&mut self, byte: u8) {
        match byte {
            b'"' => {
                self.string = Some(OpenString { role: self.role(), is_after_backslash: false });
                self.text.clear();
                self.text.push(byte);
            }
            b'{' | b'[' if self.ignored_depth > 0 => self.ignored_depth += 1,
            b'}' | b']' if self.ignored_depth > 0 => self.ignored_depth -= 1,
            b'{' | b'[' => self.enter(byte),
            b'}' | b']' => _ = self.open.pop(),
            b',' => self.has_key = false,
            _ => {}
        }
    }

    fn enter(&mut self, bracket: u8) {
        use Container::{Batch, ListedTask, Message, Meta, Params, Subscriptions, Task, TaskIds, Tasks};
        let inside = self.open.last().copied();
        if inside == Some(Container::Result) && !self.is_a_calls_result {
            self.has_a_list |= list::is_filtered(&self.key);
        }
        let entered = match (inside, self.key.as_str(), bracket) {
            (None, _, b'[') => Batch,
            (None | Some(Batch), _, b'{') => {
                self.is_about_a_clients_task = false;
                self.is_a_calls_result = false;
                Message
            }
            (Some(Message), "result", b'{') => Container::Result,
            (Some(Message), "params", b'{') => Params,
            (Some(Container::Result | Params), "_meta", b'{') => Meta,
            (Some(Container::Result), "task", b'{') | (Some(Meta), RELATED_TASK, b'{') => Task,
            (Some(Container::Result), "tasks", b'[') => Tasks,
            (Some(Tasks), _, b'{') => ListedTask,
            (Some(Params), "notifications", b'{') => Subscriptions,
            (Some(Subscriptions), "taskIds", b'[') => TaskIds,
            _ => {
                self.ignored_depth = 1;
                return;
            }
        };
        self.open.push(entered);
        self.has_key = false;
    }

    /// What the string that begins here is.
    fn role(&self) -> Role {
        let Some(inside) = self.open.last().filter(|_| self.ignored_depth == 0) else { return Role::Other };
        match (inside, self.key.as_str()) {
            (Container::Batch | Container::Tasks, _) => Role::Other,
            (Container::TaskIds, _) => Role::Task,
            _ if !self.has_key => Role::Key,
            (Container::Message, "method") => Role::Method,
            (Container::Params, "taskId") if !self.is_about_a_clients_task => Role::Task,
            (Container::Result | Container::Task, "taskId") => Role::Task,
            (Container::ListedTask, "taskId") => Role::ListedTask,
            _ => Role::Other,
        }
    }

    fn finish_string(&mut self, role: Role, at: usize, found: &mut dyn FnMut(Id<'_>, usize)) {
        if role == Role::Other {
            return;
        }
        let text = std::str::from_utf8(&self.text).ok().and_then(|json| Reader::new(json).string().ok());
        match (role, text.as_deref()) {
            (Role::Key, key) => {
                key.unwrap_or_default().clone_into(&mut self.key);
                self.has_key = true;
                self.is_a_calls_result |= self.open.last() == Some(&Container::Result)
                    && matches!(key, Some("content" | "structuredContent" | "messages"));
            }
            (Role::Method, Some(method)) => self.is_about_a_clients_task = method.starts_with("tasks/"),
            (Role::Task, Some(id)) => found(Id::Task(id), at),
            (Role::ListedTask, Some(id)) => found(Id::ListedTask(id), at),
            _ => {}
        }
    }
}
