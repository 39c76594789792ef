//! Manifests for tests, as JSON.

use serde_json::{Value, json};
use toolgate_resources::types::Kind;

/// `id` is `NAMESPACE/NAME`, or the name alone for a cluster-scoped kind.
pub fn object(kind: Kind, id: &str, spec: Value) -> Value {
    let metadata = id
        .split_once('/')
        .map_or(json!({"name": id}), |(namespace, name)| json!({"namespace": namespace, "name": name}));
    json!({"apiVersion": kind.api_version(), "kind": kind.name(), "metadata": metadata, "spec": spec})
}

/// The members of `base`, with those of `more` on top.
pub fn merged(mut base: Value, more: Value) -> Value {
    base.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    base
}

/// A server with the tools `read_note` and `drop_notes`, unless `spec` has others.
pub fn server(id: &str, spec: Value) -> Value {
    let tools = json!([{"name": "read_note", "sideEffect": "read"}, {"name": "drop_notes", "sideEffect": "destructive"}]);
    object(Kind::Server, id, merged(json!({"tools": tools}), spec))
}

/// A grant that lets [`USER`] read, unless `spec` says otherwise.
pub fn grant(server: &str, name: &str, spec: Value) -> Value {
    for_user(Kind::Grant, server, name, merged(json!({"allowedSideEffects": ["read"]}), spec))
}

/// A session of [`USER`], unless `spec` says otherwise.
pub fn session(server: &str, name: &str, spec: Value) -> Value {
    for_user(Kind::Session, server, name, spec)
}

pub const USER: &str = "user-1@example.test";
/// The header that names [`USER`].
pub const AS_USER: (&str, &str) = ("x-mcp-human-id", USER);

fn for_user(kind: Kind, server: &str, name: &str, spec: Value) -> Value {
    let (namespace, server) = server.split_once('/').unwrap();
    object(
        kind,
        &format!("{namespace}/{name}"),
        merged(json!({"serverRef": {"name": server}, "subject": {"humanID": USER}}), spec),
    )
}

/// The object with a finalizer, which keeps it in the cluster after its deletion.
pub fn held(mut object: Value) -> Value {
    object["metadata"]["finalizers"] = json!(["example.test/hold"]);
    object
}

/// A cluster binding that lets a group read on every server.
pub fn readers_everywhere(name: &str, group: &str) -> Value {
    let role = json!({"kind": "ClusterPlatformRole", "name": "read-only"});
    let entry = json!({"roleRef": role, "from": [{"groups": [group]}], "allServers": true});
    object(Kind::ClusterBinding, name, json!({"bindings": [entry]}))
}

/// One file's worth.
pub fn text(objects: &[Value]) -> String {
    objects.iter().map(|object| format!("---\n{object}\n")).collect()
}
