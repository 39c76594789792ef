//! Finds the fields that are written with no value, as a template leaves them when a variable is not set.
//!
//! Taking such a field as absent could lift a restriction, so it is an error. The exceptions are listed here, and
//! a field that is added to a kind is held to the rule until it is listed.

use serde_json::Value;

use crate::problem::{Problems, within};
use crate::schema::required_fields;
use crate::types::{Kind, workload_fields};

/// Whether a blank in this field, or anywhere in it, may count as absent. That is so if the field decides nothing,
/// or if its default is its strictest value. `path` has no positions, as in `spec.tools.name`.
pub(crate) fn is_harmless(kind: Kind, path: &str) -> bool {
    let (parent, name) = path.rsplit_once('.').unwrap_or_default();
    let within_spec = path.strip_prefix("spec.").unwrap_or_default();
    let fields: &[&str] = match kind {
        Kind::Server => &[
            "ingressHost",
            "services",
            "policy",
            "tools.riskLevel",
            "session.store",
            "auth.omitsEmpty",
            "auth.sessionKeys",
            "auth.sharedSubjects",
        ],
        Kind::Grant => &["serverRef.namespace"],
        Kind::Session => &["serverRef.namespace", "upstreamTokenSecretRef"],
        Kind::Policy => &["targetRef.apiGroup"],
        Kind::Team => {
            &["displayName", "createdBy", "invitations", "joinRequests", "namespaces", "visibility"]
        }
        Kind::Role | Kind::ClusterBinding | Kind::Binding => &[],
    };
    fields.contains(&within_spec)
        || matches!(name, "description" | "labels" | "policyVersion")
        || kind.has_a_workload() && parent == "spec" && workload_fields().any(|field| field == name)
}

/// Whether an empty list in this field has a meaning of its own. For most it is that nothing is allowed.
fn may_be_empty(kind: Kind, path: &str) -> bool {
    let fields: &[&str] = match kind {
        Kind::Server => &[
            "tools",
            "prompts",
            "mcpResources",
            "allowedOrigins",
            "limits",
            "limits.tools",
            "tools.arguments",
            "auth.issuers",
            "auth.allowedClientIDs",
            "auth.scopeDefinitions",
            "auth.scopeDefinitions.implies",
        ],
        Kind::Grant => &["allowedSideEffects", "covers", "toolRules", "promptRules", "resourceRules"],
        Kind::ClusterBinding | Kind::Binding => {
            &["bindings.from", "bindings.from.groups", "bindings.from.roles", "bindings.from.teams"]
        }
        Kind::Policy => &[
            "bindings",
            "bindings.from",
            "bindings.from.groups",
            "bindings.from.roles",
            "bindings.from.teams",
            "bindings.ruleRestrictions",
            "bindings.ruleRestrictions.tools",
            "bindings.ruleRestrictions.prompts",
            "bindings.ruleRestrictions.resources",
            "deny",
            "deny.tools",
            "deny.prompts",
            "deny.resources",
        ],
        Kind::Team => &["members"],
        Kind::Session | Kind::Role => &[],
    };
    path.strip_prefix("spec.").is_some_and(|within_spec| fields.contains(&within_spec))
}

pub(super) fn check(kind: Kind, schema: &Value, spec: &Value, problems: &mut Problems) {
    let mut search = Search { kind, problems, path: "spec".to_owned() };
    search.value(schema, spec, &mut "spec".to_owned());
}

struct Search<'a> {
    kind: Kind,
    problems: &'a mut Problems,
    path: String,
}

impl Search<'_> {
    /// What the schema itself refuses is left to it, so that no field has two errors.
    fn value(&mut self, schema: &Value, value: &Value, field: &mut String) {
        let has = |keyword: &str| schema.get(keyword).is_some();
        let is_a = |name: &str| schema.get("type").is_some_and(|wanted| wanted == name);
        match value {
            Value::String(text) if is_a("string") && text.trim().is_empty() => {
                let is_refused = has("enum") || has("format") || has("minLength") && text.is_empty();
                if !is_refused {
                    self.problems.error(field, "is blank; give it a value, or remove it");
                }
            }
            Value::Array(items) if is_a("array") => {
                if items.is_empty() && !has("minItems") && !may_be_empty(self.kind, &self.path) {
                    self.problems
                        .error(&*field, "is empty, which would restrict nothing; fill it in, or remove it");
                }
                let schema = schema.get("items").unwrap_or(&Value::Null);
                for (at, item) in items.iter().enumerate() {
                    within(field, format_args!("[{at}]"), |field| self.value(schema, item, field));
                }
            }
            Value::Object(members) if is_a("object") => {
                for (name, member) in members {
                    self.member(schema, name, member, field);
                }
            }
            _ => {}
        }
    }

    fn member(&mut self, parent: &Value, name: &str, value: &Value, field: &mut String) {
        let Some(schema) = parent.get("properties").and_then(|known| known.get(name)) else { return };
        let length = self.path.len();
        self.path.extend([".", name]);
        if !is_harmless(self.kind, &self.path) {
            within(field, format_args!(".{name}"), |field| {
                if value.is_null() && !is_required(parent, name) {
                    self.problems.error(&*field, "has no value; give it one, or remove it");
                }
                self.value(schema, value, field);
            });
        }
        self.path.truncate(length);
    }
}

fn is_required(parent: &Value, name: &str) -> bool {
    required_fields(parent).any(|required| required == name)
}

/// The API server drops a null unless its field is nullable, and policy-sync would then never see the blank.
pub(crate) fn keep_nulls(kind: Kind, schema: &mut Value, path: &str) {
    if let Some(items) = schema.get_mut("items") {
        return keep_nulls(kind, items, path);
    }
    let before = schema.clone();
    for (name, inner) in schema.get_mut("properties").and_then(Value::as_object_mut).into_iter().flatten() {
        let path = format!("{path}.{name}");
        if is_harmless(kind, &path) {
            continue;
        }
        keep_nulls(kind, inner, &path);
        if let Some(keywords) = inner.as_object_mut().filter(|_| !is_required(&before, name)) {
            keywords.insert("nullable".to_owned(), true.into());
        }
    }
}
