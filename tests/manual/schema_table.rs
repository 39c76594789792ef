//! Turns a JSON schema into a Markdown table with a row for each field.

use serde_json::Value;

/// Fields with this description exist only so that MCP Runtime's manifests apply. They get no row.
const IGNORED: &str = "Kept for MCP Runtime. toolgate ignores it.";

/// The table for an object's schema, followed by a list of the fields that toolgate ignores.
pub fn table(schema: &Value) -> String {
    let mut fields = Fields::default();
    fields.add(schema, "");
    let mut text = format!("| Field | Type | Description |\n|---|---|---|\n{}", fields.rows.concat());
    if !fields.ignored.is_empty() {
        let names = fields.ignored.join(", ");
        text += &format!("\nThese fields of MCP Runtime are accepted and ignored: {names}.\n");
    }
    text
}

#[derive(Default)]
struct Fields {
    rows: Vec<String>,
    ignored: Vec<String>,
}

impl Fields {
    fn add(&mut self, object: &Value, prefix: &str) {
        let mut fields: Vec<_> = object["properties"].as_object().into_iter().flatten().collect();
        fields.sort_by_key(|(name, _)| *name);
        for (name, field) in fields {
            let path = format!("{prefix}{name}");
            if field["description"] == IGNORED {
                self.ignored.push(format!("`{path}`"));
                continue;
            }
            let is_required = list(&object["required"]).iter().any(|required| required == name);
            let kind = type_of(field) + if is_required { " (required)" } else { "" };
            self.rows.push(format!("| `{path}` | {kind} | {} |\n", describe(field, &path)));
            match field.get("items") {
                Some(item) => self.add(item, &format!("{path}[].")),
                None => self.add(field, &format!("{path}.")),
            }
        }
    }
}

fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

fn type_of(field: &Value) -> String {
    let variants = list(&field["oneOf"]).iter().map(|variant| &variant["const"]);
    let choices: Vec<_> = list(&field["enum"]).iter().chain(variants).filter_map(Value::as_str).collect();
    if !choices.is_empty() {
        return format!("`{}`", choices.join("` or `"));
    }
    // The type of an optional field is a list that starts with the real type and ends with "null".
    match list(&field["type"]).first().unwrap_or(&field["type"]).as_str().unwrap() {
        "array" => format!("list of {}", type_of(&field["items"])),
        "object" if field["additionalProperties"].is_object() => {
            format!("map of {}", type_of(&field["additionalProperties"]))
        }
        "string" if field["format"] == "date-time" => "RFC 3339 time".to_owned(),
        other => other.to_owned(),
    }
}

/// The field's description, then what each choice means, its limits and its default.
fn describe(field: &Value, path: &str) -> String {
    let words = |schema: &Value| {
        let description = schema["description"].as_str();
        prose(description.unwrap_or_else(|| panic!("{path} needs a doc comment")))
    };
    let mut parts = vec![words(field)];
    for variant in list(&field["oneOf"]) {
        parts.push(format!("<br>`{}`: {}", variant["const"].as_str().unwrap(), words(variant)));
    }
    for (limit, unit) in [
        (&field["maxItems"], "entries"),
        (&field["maxLength"], "characters"),
        (&field["items"]["maxLength"], "characters each"),
    ] {
        parts.extend(limit.as_u64().map(|limit| format!("At most {limit} {unit}.")));
    }
    parts.extend(field.get("default").map(|default| format!("Default: `{default}`.")));
    parts.join(" ")
}

/// Puts a doc comment on one line, and escapes what Markdown would read as markup.
pub fn prose(comment: &str) -> String {
    let line = comment.split_whitespace().collect::<Vec<_>>().join(" ").replace('|', "\\|");
    let escaped = line.split('`').enumerate().map(|(at, part)| {
        let is_code = at % 2 == 1;
        if is_code { part.to_owned() } else { part.replace('*', "\\*").replace('<', "\\<") }
    });
    escaped.collect::<Vec<_>>().join("`")
}
