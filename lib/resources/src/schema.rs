//! The structural schema of each kind, and a check of a value against it that names every faulty field.

use std::sync::LazyLock;

use schemars::JsonSchema;
use schemars::generate::SchemaSettings;
use serde_json::{Map, Value};

use crate::problem::{Problems, suggestion, within};
use crate::types::{
    BindingSpec, ClusterBindingSpec, GrantSpec, Kind, PolicySpec, RoleSpec, ServerSpec, SessionSpec,
    TeamSpec, Time,
};

pub fn of_spec(kind: Kind) -> &'static Value {
    static SCHEMAS: LazyLock<[Value; Kind::ALL.len()]> = LazyLock::new(|| {
        Kind::ALL.map(|kind| match kind {
            Kind::Server => structural::<ServerSpec>(),
            Kind::Grant => structural::<GrantSpec>(),
            Kind::Session => structural::<SessionSpec>(),
            Kind::Role => structural::<RoleSpec>(),
            Kind::ClusterBinding => structural::<ClusterBindingSpec>(),
            Kind::Binding => structural::<BindingSpec>(),
            Kind::Policy => structural::<PolicySpec>(),
            Kind::Team => structural::<TeamSpec>(),
        })
    });
    SCHEMAS.get(kind as usize).unwrap_or(&Value::Null)
}

/// A type's schema in the form that a CRD takes: no references, no nulls, and no defaults to be stored.
pub fn structural<T: JsonSchema>() -> Value {
    let generator =
        SchemaSettings::draft07().with(|settings| settings.inline_subschemas = true).into_generator();
    let mut schema = generator.into_root_schema_for::<T>().to_value();
    simplify(&mut schema);
    schema
}

fn simplify(schema: &mut Value) {
    let Value::Object(schema) = schema else { return };
    schema.retain(|keyword, _| !matches!(keyword.as_str(), "$schema" | "title" | "default"));
    if let Some(Value::Array(types)) = schema.get("type")
        && let Some(only) = types.iter().find(|name| *name != "null").cloned()
    {
        schema.insert("type".to_owned(), only);
    }
    for (keyword, value) in schema {
        match (keyword.as_str(), value) {
            ("enum", Value::Array(values)) => values.retain(|value| !value.is_null()),
            ("properties", Value::Object(properties)) => properties.values_mut().for_each(simplify),
            ("items" | "additionalProperties", inner) => simplify(inner),
            _ => {}
        }
    }
}

/// Checks `value`, and drops its null fields as the API server does.
pub fn check(schema: &Value, value: &mut Value, field: &mut String, problems: &mut Problems) {
    let wanted = schema.get("type").and_then(Value::as_str).unwrap_or_default();
    match (wanted, value) {
        ("object", Value::Object(members)) => check_object(schema, members, field, problems),
        ("array", Value::Array(items)) => {
            check_size(schema, ["minItems", "maxItems"], items.len(), "entries", field, problems);
            for (position, item) in items.iter_mut().enumerate() {
                within(field, format_args!("[{position}]"), |field| {
                    check(&schema["items"], item, field, problems)
                });
            }
        }
        ("string", Value::String(text)) => check_text(schema, text, field, problems),
        ("boolean", Value::Bool(_)) => {}
        ("integer", Value::Number(number))
            if number.as_i64().is_some_and(|number| i32::try_from(number).is_ok()) => {}
        ("string", found @ (Value::Bool(_) | Value::Number(_))) => {
            problems.error(
                field,
                format_args!("expected a string, but this reads as `{found}`; put it in quotes"),
            );
        }
        (_, found) => {
            problems.error(field, format_args!("expected {}, found {}", article(wanted), describe(found)))
        }
    }
}

fn check_object(
    schema: &Value,
    members: &mut Map<String, Value>,
    field: &mut String,
    problems: &mut Problems,
) {
    let known = || {
        let properties = schema.get("properties").and_then(Value::as_object);
        properties.into_iter().flat_map(Map::keys).map(String::as_str)
    };
    let schema_of = |name: &str| {
        schema.get("properties").and_then(|known| known.get(name)).or(schema.get("additionalProperties"))
    };
    members.retain(|name, value| !value.is_null() || schema_of(name).is_none());
    for (name, value) in members.iter_mut() {
        within(field, format_args!(".{name}"), |field| match schema_of(name) {
            Some(inner) => check(inner, value, field, problems),
            None => {
                let mut hint = suggestion(name, known());
                if hint.is_empty() {
                    hint = format!("; the fields here are {}", Vec::from_iter(known()).join(", "));
                }
                problems.error(field, format_args!("{UNKNOWN_FIELD}{hint}"));
            }
        });
    }
    for name in required_fields(schema).filter(|name| !members.contains_key(*name)) {
        problems.error(format_args!("{field}.{name}"), "this field is required");
    }
}

pub fn required_fields(schema: &Value) -> impl Iterator<Item = &str> {
    schema.get("required").and_then(Value::as_array).into_iter().flatten().filter_map(Value::as_str)
}

pub const UNKNOWN_FIELD: &str = "unknown field";

fn check_text(schema: &Value, text: &str, field: &str, problems: &mut Problems) {
    check_size(schema, ["minLength", "maxLength"], text.chars().count(), "characters", field, problems);
    if let Some(allowed) =
        schema.get("enum").and_then(Value::as_array).filter(|allowed| !allowed.iter().any(|one| one == text))
    {
        let allowed: Vec<_> = allowed.iter().filter_map(Value::as_str).collect();
        problems.error(field, format_args!("`{text}` is not one of {}", allowed.join(", ")));
    }
    if schema.get("format").is_some_and(|format| format == "date-time")
        && Time::try_from(text.to_owned()).is_err()
    {
        problems
            .error(field, format_args!("`{text}` is not a time with a zone, such as 2030-01-31T17:00:00Z"));
    }
}

fn check_size(
    schema: &Value,
    keywords: [&str; 2],
    size: usize,
    unit: &str,
    field: &str,
    problems: &mut Problems,
) {
    match keywords.map(|keyword| schema.get(keyword).and_then(Value::as_u64)) {
        [Some(least), _] if (size as u64) < least => problems.error(field, "must not be empty"),
        [_, Some(most)] if size as u64 > most => {
            problems.error(field, format_args!("has {size} {unit}, and the limit is {most}"))
        }
        _ => {}
    }
}

fn article(kind: &str) -> &'static str {
    match kind {
        "object" => "a mapping",
        "array" => "a list",
        "string" => "a string",
        "boolean" => "true or false",
        _ => "a whole number",
    }
}

fn describe(value: &Value) -> String {
    match value {
        Value::Object(_) => "a mapping".to_owned(),
        Value::Array(_) => "a list".to_owned(),
        Value::Null => "nothing".to_owned(),
        Value::String(text) => format!("the string `{text}`"),
        scalar => format!("`{scalar}`"),
    }
}
