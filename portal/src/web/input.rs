//! Gathers a request's path, query and body into one JSON object, and reads that as the route's input.

use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::extract::RawPathParams;
use http::HeaderMap;
use schemars::JsonSchema;
use schemars::generate::SchemaSettings;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};
use toolgate_resources::problem::{plain, suggestion};

use crate::failure::{Failure, Fallible};

const MAX_BODY: usize = 64 << 10;
const BODY_TIMEOUT: Duration = Duration::from_secs(10);

/// The input of a route that takes none.
#[derive(Deserialize, JsonSchema)]
pub struct Nothing {}

/// `None` also for a header that is repeated.
pub fn header<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    let mut values = headers.get_all(name).iter();
    std::str::from_utf8(values.next().filter(|_| values.next().is_none())?.as_bytes()).ok()
}

pub async fn body(body: Body) -> Fallible<Bytes> {
    match tokio::time::timeout(BODY_TIMEOUT, axum::body::to_bytes(body, MAX_BODY)).await {
        Ok(Ok(bytes)) => Ok(bytes),
        Ok(Err(_)) => Err(Failure::new(
            413,
            "body_too_large",
            "The body is larger than the limit of 64 KiB, or was cut short.",
        )),
        Err(_) => Err(Failure::new(408, "body_too_slow", "The body did not arrive within 10 seconds.")),
    }
}

pub fn schema<T: JsonSchema>() -> Value {
    let mut settings = SchemaSettings::draft2020_12();
    settings.inline_subschemas = true;
    settings.meta_schema = None;
    settings.into_generator().into_root_schema_for::<T>().to_value()
}

pub struct Input<'a> {
    /// The schemas of the fields that the route takes.
    properties: Option<&'a Map<String, Value>>,
    fields: Map<String, Value>,
}

impl<'a> Input<'a> {
    pub fn new(schema: &'a Value) -> Self {
        Self { properties: schema.get("properties").and_then(Value::as_object), fields: Map::new() }
    }

    pub fn add_json(&mut self, body: &[u8]) -> Fallible<()> {
        if !body.is_empty() {
            let fields: Map<_, _> = serde_json::from_slice(body)
                .map_err(|error| Failure::invalid(format!("The body is not a JSON object: {error}.")))?;
            self.fields.extend(fields);
        }
        Ok(())
    }

    /// Adds a query or a form. Its values are all text, so the schema says what each stands for. A field that was
    /// left empty is left out, unless `keeps_empty` names it.
    pub fn add_pairs(&mut self, pairs: &[u8], keeps_empty: &[&str]) {
        for (name, text) in url::form_urlencoded::parse(pairs) {
            if text.is_empty() && !keeps_empty.contains(&&*name) {
                continue;
            }
            let schema = self.properties.and_then(|all| all.get(&*name));
            let is = |wanted: &str| schema.is_some_and(|schema| has_type(schema, wanted));
            let field = self.fields.entry(name).or_insert(Value::Null);
            match field {
                Value::Array(all) => all.push(text.into()),
                _ if is("array") => *field = vec![text].into(),
                _ if is("integer") || is("boolean") => *field = text.parse().unwrap_or_else(|_| text.into()),
                _ => *field = text.into(),
            }
        }
    }

    /// Call it last, so that nothing else can change which object a request is about.
    pub fn add_path(&mut self, parameters: &RawPathParams) {
        self.fields.extend(parameters.iter().map(|(name, text)| (name.to_owned(), text.into())));
    }

    fn known(&self) -> impl Iterator<Item = &str> {
        self.properties.into_iter().flat_map(Map::keys).map(String::as_str)
    }

    fn unknown(&self) -> impl Iterator<Item = &String> {
        self.fields.keys().filter(|name| self.known().all(|one| one != *name))
    }

    /// A field that is misspelt may have been meant as a restriction.
    pub fn refuse_unknown_fields(&self) -> Fallible<()> {
        let Some(name) = self.unknown().next() else { return Ok(()) };
        Err(Failure::invalid(format!(
            "There is no field `{}`{}",
            plain(name),
            suggestion(name, self.known())
        )))
    }

    /// Lets unknown fields pass, unless one is a part of a known one's name, as `ttl` is of `requestedTTL`.
    pub fn refuse_shortened_fields(&self) -> Fallible<()> {
        for name in self.unknown() {
            if let Some(meant) = self.known().find(|one| one.to_lowercase().contains(&name.to_lowercase())) {
                let message = format!("There is no field `{}`; did you mean `{meant}`?", plain(name));
                return Err(Failure::invalid(message));
            }
        }
        Ok(())
    }

    pub fn take_text(&mut self, name: &str) -> Option<String> {
        self.fields.remove(name)?.as_str().map(str::to_owned)
    }

    pub fn read<T: DeserializeOwned>(self) -> Fallible<T> {
        T::deserialize(&self.fields).map_err(|error| {
            // serde names neither the field nor its kind in words that a client would know.
            let wrong_kind = self.properties.into_iter().flatten().find_map(|(name, schema)| {
                Some(format!("`{name}` must be {}", kind_missed(self.fields.get(name)?, schema)?))
            });
            let cause = wrong_kind.unwrap_or_else(|| plain(&error.to_string()));
            Failure::invalid(format!("The request is not valid: {cause}."))
        })
    }
}

fn has_type(schema: &Value, wanted: &str) -> bool {
    schema.get("type").is_some_and(|types| {
        types == wanted || types.as_array().is_some_and(|all| all.iter().any(|one| one == wanted))
    })
}

/// The kind of value that the schema asks for, if this value is of another.
fn kind_missed(value: &Value, schema: &Value) -> Option<&'static str> {
    let is_list_of_text = value.as_array().is_some_and(|all| all.iter().all(Value::is_string));
    let kinds = [
        ("string", "text", value.is_string()),
        ("boolean", "true or false", value.is_boolean()),
        ("integer", "a whole number, and not negative", value.is_u64()),
        ("array", "a list of texts", is_list_of_text),
        ("object", "an object", value.is_object()),
    ];
    let (_, words, fits) = kinds.into_iter().find(|(name, ..)| has_type(schema, name))?;
    let is_allowed = fits || value.is_null() && has_type(schema, "null");
    (!is_allowed).then_some(words)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_of_the_wrong_kind_is_refused_with_its_fields_name() {
        #[derive(Deserialize, JsonSchema)]
        #[expect(dead_code, reason = "only reading is tested")]
        struct Fields {
            limit: Option<usize>,
            name: String,
            tools: Option<Vec<String>>,
        }

        let schema = schema::<Fields>();
        for (body, cause) in [
            (r#"{"name":"a","limit":-1}"#, "`limit` must be a whole number, and not negative"),
            (r#"{"name":null,"limit":null}"#, "`name` must be text"),
            (r#"{"name":"a","tools":[1]}"#, "`tools` must be a list of texts"),
            (r#"{"limit":1}"#, "missing field `name`"),
        ] {
            let mut input = Input::new(&schema);
            assert!(input.add_json(body.as_bytes()).is_ok());
            let message = input.read::<Fields>().err().map(|failure| failure.message);
            assert_eq!(message, Some(format!("The request is not valid: {cause}.")));
        }
    }
}
