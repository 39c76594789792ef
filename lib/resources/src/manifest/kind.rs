//! Finds out which kind a document is, and what it may have been meant as if its kind is wrong.

use serde_json::{Map, Value};

use super::foreign;
use crate::problem::{Problems, nearest, suggestion};
use crate::schema;
use crate::types::Kind;

pub(super) enum Recognized {
    /// One of our kinds. If the document has an error, this is the kind that it was meant to be.
    Ours(Kind),
    /// It is addressed to toolgate, and this release cannot read it. It may be a restriction.
    Unknown,
    /// Another product's kind, which is skipped.
    Foreign,
}

pub(super) fn recognize(fields: &Map<String, Value>, problems: &mut Problems) -> Recognized {
    let text = |field| fields.get(field).and_then(Value::as_str).unwrap_or_default();
    let name = text("kind");
    let api_version = text("apiVersion");
    let spec = fields.get("spec").unwrap_or(&Value::Null);
    let group = api_version.split('/').next().unwrap_or_default();
    let is_near = |one: &str, other: &str| strsim::osa_distance(one, other) <= 2;
    // If the API group is missing or has no dots, a kind that is spelled almost like ours is taken for a
    // misspelling.
    let is_our_group = Kind::ALL
        .iter()
        .any(|kind| is_near(kind.group(), group) || !group.contains('.') && is_near(kind.name(), name));
    let has_our_rules = foreign::kind_by_rules(spec);

    match Kind::ALL.into_iter().find(|kind| kind.name() == name) {
        Some(kind) if api_version == kind.api_version() => return Recognized::Ours(kind),
        // Several products have a kind of this name.
        Some(Kind::Server) if !is_our_group && has_our_rules.is_none() => {
            let message = format!(
                "skipped: toolgate reads only the MCPServer of {}; `toolgate discover` writes one",
                Kind::Server.api_version()
            );
            problems.warn("apiVersion", message);
            return Recognized::Foreign;
        }
        Some(Kind::Server) if !is_our_group => {}
        Some(kind) => {
            problems.error("apiVersion", format_args!("the apiVersion of {kind} is {}", kind.api_version()));
            return Recognized::Ours(kind);
        }
        None => {}
    }

    let meant = nearest_kind(name);
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric());
    let message = match (meant, has_our_rules) {
        _ if name.is_empty() => "this field is required; is this a Kubernetes object?".to_owned(),
        _ if is_our_group && !is_plain => {
            let hint = suggestion(name, Kind::ALL.map(Kind::name));
            format!("`{name}` is not a kind, which has only ASCII letters and digits{hint}")
        }
        (Some(meant), _) if is_our_group => format!("unknown kind `{name}`; did you mean `{meant}`?"),
        (_, Some(kind)) => {
            format!("`{name}` is not read, yet it has the rules of a {kind} of {}", kind.api_version())
        }
        _ if is_our_group => format!(
            "unknown kind `{name}`, which may be a restriction; remove the object, or use a release of toolgate that reads it"
        ),
        _ => return Recognized::Foreign,
    };
    problems.error("kind", message);
    if !is_our_group && !api_version.is_empty() && has_our_rules.is_none() {
        return Recognized::Foreign;
    }
    // An object that names a server closes it, which is safe whatever its kind was meant to be.
    let names_a_server = !server_names(spec).is_empty();
    let guess = kind_by_fields(fields, name.is_empty() || meant == Some(Kind::Server));
    guess.filter(|_| !names_a_server).map_or(Recognized::Unknown, Recognized::Ours)
}

/// The servers that a spec of any kind refers to.
pub(super) fn server_names(spec: &Value) -> Vec<String> {
    let mut names = Vec::new();
    for field in ["serverRef", "serverRefs", "targetRef", "targetRefs"] {
        let Some(value) = spec.get(field) else { continue };
        for reference in value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice) {
            let name = reference.get("name").unwrap_or(reference).as_str();
            match name.filter(|name| crate::is_dns_name(name, 253)) {
                Some(name) => names.push(name.to_owned()),
                // One reference that cannot be read may be to any server.
                None => return Vec::new(),
            }
        }
    }
    names
}

fn nearest_kind(name: &str) -> Option<Kind> {
    let meant = nearest(name, Kind::ALL.map(Kind::name))?;
    let distance = strsim::osa_distance(&meant.to_lowercase(), &name.to_lowercase());
    Kind::ALL.into_iter().find(|kind| kind.name() == meant && 3 * distance <= meant.len() + 3)
}

/// The only kind that has all the fields of the document's spec, among those that name no server. A server has so
/// many fields that a new kind could fit by chance, so it is considered only if `may_be_a_server`.
fn kind_by_fields(fields: &Map<String, Value>, may_be_a_server: bool) -> Option<Kind> {
    let spec = fields.get("spec")?.as_object()?;
    let has_namespace = fields.get("metadata").is_some_and(|metadata| metadata.get("namespace").is_some());
    let is_considered = |kind: &Kind| match kind {
        Kind::Role | Kind::Team => true,
        Kind::Binding => has_namespace,
        Kind::ClusterBinding => !has_namespace,
        Kind::Server => may_be_a_server,
        Kind::Grant | Kind::Session | Kind::Policy => false,
    };
    let fits = |kind: &Kind| {
        let known = schema::of_spec(*kind).get("properties");
        known.is_some_and(|known| spec.keys().all(|name| known.get(name).is_some()))
    };
    match Kind::ALL.into_iter().filter(is_considered).filter(fits).collect::<Vec<_>>().as_slice() {
        [only] => Some(*only),
        _ => None,
    }
}
