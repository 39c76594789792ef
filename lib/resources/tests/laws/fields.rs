//! Every field of every kind, read from the kinds' schemas, and a way to give each one a value. The laws that use
//! this cover a field as soon as it is added to a kind.

use std::sync::LazyLock;

use serde_json::{Value, json};
use toolgate_resources::crds;
use toolgate_resources::manifest::Manifests;
use toolgate_resources::object::Object;
use toolgate_resources::types::Kind;

#[derive(Clone, Debug)]
pub struct Field {
    pub kind: Kind,
    /// Such as `toolRules.when`, from `spec` on and with no positions.
    pub path: String,
    pub schema: Value,
}

pub fn schema_of(kind: Kind) -> &'static Value {
    static SCHEMAS: LazyLock<[Value; 8]> = LazyLock::new(|| {
        Kind::ALL.map(|kind| crds::definition(kind)["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"].clone())
    });
    &SCHEMAS[kind as usize]
}

/// The schema of a list's entries, and any other schema as it is.
pub fn of_one(schema: &Value) -> &Value {
    schema.get("items").unwrap_or(schema)
}

pub fn all() -> Vec<Field> {
    fn collect(kind: Kind, schema: &Value, prefix: &str, found: &mut Vec<Field>) {
        for (name, inner) in of_one(schema)["properties"].as_object().into_iter().flatten() {
            found.push(Field { kind, path: format!("{prefix}{name}"), schema: inner.clone() });
            collect(kind, inner, &format!("{prefix}{name}."), found);
        }
    }
    let mut found = Vec::new();
    Kind::ALL.into_iter().for_each(|kind| collect(kind, schema_of(kind), "", &mut found));
    found
}

const KEY_SET: &str =
    r#"{"keys":[{"kty":"OKP","crv":"Ed25519","x":"11qYAYKxCrfVS_7TyWQHOg7hcvPapiMlrwIaaPcHURo"}]}"#;

/// Texts that are valid in a field. Any field that is not named here takes any word.
fn texts(name: &str) -> Vec<String> {
    let texts: &[&str] = match name {
        "when" => &["arguments.n < 10"],
        "humanID" | "owner" => &["h1", "h2"],
        "agentID" => &["a1", "a2"],
        "teamID" | "teams" => &["t1", "t2"],
        "groups" => &["g1", "g2"],
        "name" | "tool" | "tools" => &["get", "put", "custom"],
        "uri" | "resources" => &["doc://a/*", "doc://b/1"],
        "every" | "maxLifetime" | "idleTimeout" => &["1h", "2h"],
        "enforceOn" => &["call_tool"],
        "ingressPath" => &["/other/mcp"],
        "allowedOrigins" | "issuerURL" | "issuers" | "jwksURI" | "resourceURL" => {
            &["https://a.example.test", "https://b.example.test"]
        }
        "jwks" => &[KEY_SET],
        "apiGroup" => &["toolhive.enterprise.stacklok.com", "mcpruntime.org"],
        "actions" => &["call_tool", "get_prompt"],
        "digest" | "keyHash" => return vec![format!("sha256:{}", "a".repeat(64))],
        _ => &["x-one", "x-two"],
    };
    texts.iter().map(|text| (*text).to_owned()).collect()
}

/// Some values that the schema takes. A mapping has its required fields, or else one field at a time.
pub fn samples(name: &str, schema: &Value) -> Vec<Value> {
    let first = |name: &str| samples(name, &schema["properties"][name]).remove(0);
    match schema["type"].as_str().unwrap() {
        _ if let Some(values) = schema["enum"].as_array() => values.clone(),
        _ if schema["format"] == "date-time" => {
            vec!["2099-01-01T00:00:00Z".into(), "2098-01-01T00:00:00Z".into()]
        }
        "string" => texts(name).into_iter().map(Value::from).collect(),
        "boolean" => vec![true.into(), false.into()],
        "integer" => vec![5.into(), 6.into()],
        "array" => samples(name, &schema["items"]).into_iter().map(|item| json!([item])).collect(),
        _ if let Some(required) = schema["required"].as_array() => {
            let names = required.iter().map(|name| name.as_str().unwrap());
            vec![names.map(|name| (name, first(name))).collect()]
        }
        _ if let Some(known) = schema["properties"].as_object() => {
            known.keys().map(|name| json!({name: first(name)})).collect()
        }
        _ => vec![json!({"key": "value"})],
    }
}

impl Field {
    pub fn samples(&self) -> Vec<Value> {
        samples(self.path.rsplit('.').next().unwrap(), &self.schema)
    }

    /// Sets the field in the first entry of each list on the way, and makes what is missing there. Returns the JSON
    /// pointer to it.
    pub fn set(&self, manifest: &mut Value, value: Value) -> String {
        let mut pointer = "/spec".to_owned();
        let mut schema = schema_of(self.kind);
        for name in self.path.split('.') {
            if schema["type"] == "array" {
                pointer += "/0";
            }
            schema = &of_one(schema)["properties"][name];
            let parent = manifest.pointer_mut(&pointer).unwrap();
            if parent[name].is_null() || parent[name] == json!([]) {
                parent[name] = samples(name, schema).remove(0);
                if of_one(schema).get("required").is_none() && of_one(schema)["type"] == "object" {
                    parent[name] = if schema["type"] == "array" { json!([{}]) } else { json!({}) };
                }
            }
            pointer = format!("{pointer}/{name}");
        }
        *manifest.pointer_mut(&pointer).unwrap() = value;
        pointer
    }
}

/// A server's `auth` in each mode.
pub fn auth_modes() -> [Value; 3] {
    [
        json!({"groupsHeader": "x-groups", "rolesHeader": "x-roles"}),
        json!({"mode": "oauth", "issuerURL": "https://one.example.test", "issuers": ["https://two.example.test"], "resourceURL": "https://mcp.example.test/mcp"}),
        json!({"mode": "mtls", "trustDomain": "example.test"}),
    ]
}

/// What policy-sync would hold for a file with this manifest, however damaged.
pub fn objects_of(manifest: &Value) -> Vec<Object> {
    let read = Manifests::from_reader("file", manifest.to_string().as_bytes(), "home");
    read.objects.into_iter().map(|located| located.object).collect()
}

pub fn is_sound(manifest: &Value) -> bool {
    matches!(objects_of(manifest).as_slice(), [only] if only.is_sound())
}
