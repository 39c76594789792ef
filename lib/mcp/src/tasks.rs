//! Finds where a message names a task, and whether the server may answer it with a new one.

use toolgate_policy::json::{self, Reader, folds_equal};

/// The member of `_meta` by which any message says which task it belongs to.
pub const RELATED_TASK: &str = "io.modelcontextprotocol/related-task";
const CAPABILITIES: &str = "io.modelcontextprotocol/clientCapabilities";
const EXTENSION: &str = "io.modelcontextprotocol/tasks";
/// The most task IDs in one message.
pub const MAX_TASKS: usize = 1000;

#[derive(Debug, Default, PartialEq)]
pub struct TaskMentions<'a> {
    /// Each ID as JSON, and as a slice of the body. One more than [`MAX_TASKS`] is kept, to show that there are too many.
    pub ids: Vec<&'a str>,
    /// MCP lets a server make a task only for a request that asks for one, or that declares the extension.
    pub accepts_a_task: bool,
}

impl<'a> TaskMentions<'a> {
    pub(crate) fn add(&mut self, id: &'a str) {
        if self.ids.len() <= MAX_TASKS {
            self.ids.push(id);
        }
    }

    pub(crate) fn read_meta(&mut self, meta: &'a str) -> Result<(), json::Error> {
        each_member(meta, |key, value| {
            if folds_equal(key, RELATED_TASK) {
                return each_member(value, |key, id| {
                    if folds_equal(key, "taskId") || folds_equal(key, "task_id") {
                        self.add(id);
                    }
                    Ok(())
                });
            }
            if key == CAPABILITIES {
                self.accepts_a_task |=
                    member(value, "extensions").and_then(|all| member(all, EXTENSION)).is_some();
            }
            Ok(())
        })
    }
}

/// The task that the `_meta` of these `params`, or of this `result`, names. It is given as JSON.
pub fn related_to(object: &str) -> Option<&str> {
    ["_meta", RELATED_TASK, "taskId"].into_iter().try_fold(object, member)
}

/// A member of an object, as JSON. If the key is repeated, this is the last, which most parsers take.
pub fn member<'a>(object: &'a str, name: &str) -> Option<&'a str> {
    let mut found = None;
    let read = each_member(object, |key, value| {
        if key == name {
            found = Some(value);
        }
        Ok(())
    });
    read.ok().and(found)
}

/// A value that is not an object has no members.
fn each_member<'a>(
    json: &'a str,
    mut visit: impl FnMut(&str, &'a str) -> Result<(), json::Error>,
) -> Result<(), json::Error> {
    if !json.starts_with('{') {
        return Ok(());
    }
    Reader::new(json).object(|reader, key| visit(&key, reader.skip()?))
}
