//! The OpenAPI document.

use http::Method;
use serde_json::{Map, Value, json};
use toolgate_resources::yaml::set;

use super::api::{self, Route};
use super::input;
use crate::failure::Failure;

pub fn document(routes: &[Route]) -> Value {
    let mut document = json!({
        "openapi": "3.1.0",
        "info": {"title": "toolgate portal", "version": "1"},
        "servers": [{"url": api::BASE}],
        "security": [{"bearer": []}, {"apiKey": []}],
        "components": {
            "schemas": {"Failure": input::schema::<Failure>()},
            "securitySchemes": {
                "bearer": {"type": "http", "scheme": "bearer"},
                "apiKey": {"type": "apiKey", "in": "header", "name": "x-api-key"},
            },
        },
    });
    for route in routes {
        set(&mut document, &["paths", route.path, &route.method.as_str().to_lowercase()], operation(route));
    }
    document
}

fn content(schema: Value) -> Value {
    json!({"application/json": {"schema": schema}})
}

/// A field is in the path if the path names it. The rest are in the body, or in the query if there is no body.
fn operation(route: &Route) -> Value {
    let required = route.input.get("required").and_then(Value::as_array);
    let is_required = |name: &str| required.is_some_and(|all| all.iter().any(|one| one == name));
    let mut parameters = Vec::new();
    let mut body = Map::new();
    for (name, schema) in route.input.get("properties").and_then(Value::as_object).into_iter().flatten() {
        let is_in_path = route.path.contains(&format!("{{{name}}}"));
        if is_in_path || matches!(route.method, Method::GET | Method::DELETE) {
            let place = if is_in_path { "path" } else { "query" };
            parameters
                .push(json!({"name": name, "in": place, "required": is_required(name), "schema": schema}));
        } else {
            body.insert(name.clone(), schema.clone());
        }
    }
    let refusal = json!({"description": "A refusal", "content": content(json!({"$ref": "#/components/schemas/Failure"}))});
    let status = route.status.to_string();
    let mut operation = json!({"summary": route.summary, "parameters": parameters, "responses": {&status: {"description": "Done"}, "default": refusal}});
    if route.status != 204 {
        set(&mut operation, &["responses", &status, "content"], content(route.output.clone()));
    }
    if !body.is_empty() {
        let required: Vec<_> = body.keys().filter(|name| is_required(name)).collect();
        let schema = json!({"type": "object", "required": required, "properties": body});
        set(&mut operation, &["requestBody", "content"], content(schema));
    }
    if route.path == api::LOGIN {
        set(&mut operation, &["security"], json!([]));
    }
    operation
}
