//! The headers in which MCP 2026-07-28 repeats parts of a message. A stdio client sends only the message.

use std::collections::HashMap;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::Value;

const MAX_TOOLS: usize = 10_000;

/// For each tool that has been listed, the arguments that go into headers: the header's name, and the path.
#[derive(Default)]
pub struct RoutingHeaders(HashMap<String, Vec<(String, Vec<String>)>>);

/// The protocol version that a message names. Before 2026-07-28, none does.
pub fn version(message: &Value) -> Option<&str> {
    message.pointer("/params/_meta/io.modelcontextprotocol~1protocolVersion")?.as_str()
}

impl RoutingHeaders {
    pub fn learn(&mut self, list_reply: &Value) {
        for tool in list_reply.pointer("/result/tools").and_then(Value::as_array).into_iter().flatten() {
            let Some(name) = tool.get("name").and_then(Value::as_str) else { continue };
            let Some(schema) = tool.get("inputSchema") else { continue };
            if self.0.len() < MAX_TOOLS || self.0.contains_key(name) {
                self.0.insert(name.to_owned(), annotated(schema, &[]));
            }
        }
    }

    pub fn of(&self, message: &Value) -> Vec<(String, String)> {
        let Some(method) = message.get("method").and_then(Value::as_str) else { return Vec::new() };
        let mut headers = vec![("mcp-method".to_owned(), method.to_owned())];
        let field = match method {
            "tools/call" | "prompts/get" => "/params/name",
            "resources/read" => "/params/uri",
            _ if method.starts_with("tasks/") => "/params/taskId",
            _ => return headers,
        };
        let Some(name) = message.pointer(field).and_then(Value::as_str) else { return headers };
        headers.push(("mcp-name".to_owned(), encoded(name)));
        if method == "tools/call"
            && let Some(arguments) = message.pointer("/params/arguments")
        {
            for (header, path) in self.0.get(name).into_iter().flatten() {
                let text = match path.iter().try_fold(arguments, |value, step| value.get(step)) {
                    Some(Value::String(text)) => encoded(text),
                    Some(scalar @ (Value::Bool(_) | Value::Number(_))) => scalar.to_string(),
                    _ => continue,
                };
                headers.push((format!("mcp-param-{header}"), text));
            }
        }
        headers
    }
}

fn annotated(schema: &Value, path: &[String]) -> Vec<(String, Vec<String>)> {
    let mut found = Vec::new();
    for (name, property) in schema.get("properties").and_then(Value::as_object).into_iter().flatten() {
        let path = [path, std::slice::from_ref(name)].concat();
        found.extend(annotated(property, &path));
        if let Some(header) = property.get("x-mcp-header").and_then(Value::as_str) {
            found.push((header.to_owned(), path));
        }
    }
    found
}

fn encoded(text: &str) -> String {
    let is_plain = text.trim_ascii() == text
        && text.bytes().all(|byte| matches!(byte, b' '..=b'~'))
        && !text.starts_with("=?base64?");
    if is_plain { text.to_owned() } else { format!("=?base64?{}?=", STANDARD.encode(text)) }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::RoutingHeaders;

    #[test]
    fn a_call_repeats_its_name_and_the_arguments_that_its_tool_marks() {
        let marked = |header: &str| json!({"type": "string", "x-mcp-header": header});
        let schema = json!({"properties": {"at": {"properties": {"region": marked("Region")}}, "zone": marked("Zone"), "other": {}}});
        let mut headers = RoutingHeaders::default();
        headers.learn(&json!({"result": {"tools": [{"name": "é", "inputSchema": schema}]}}));
        let call = json!({"method": "tools/call", "params": {"name": "é", "arguments": {"at": {"region": "eu"}, "other": 1}}});
        let expected =
            [("mcp-method", "tools/call"), ("mcp-name", "=?base64?w6k=?="), ("mcp-param-Region", "eu")];
        assert_eq!(headers.of(&call), expected.map(|(name, value)| (name.to_owned(), value.to_owned())));
    }
}
