//! Tells a file that is no manifest, such as Helm's values or a workflow, from a manifest that is damaged.
//!
//! A damaged manifest may hold a deny, so one sign of a manifest is enough to keep a file from being skipped.

use serde_json::{Map, Value};

use crate::types::{Kind, RoleAction};

/// Fields that other files seldom have, in lower case.
const OUR_FIELDS: [&str; 16] = [
    "serverref",
    "toolrules",
    "promptrules",
    "resourcerules",
    "allowedsideeffects",
    "rulerestrictions",
    "toolhintfilter",
    "productactions",
    "consentedtrust",
    "requiredtrust",
    "maxtrust",
    "sideeffect",
    "mcpresources",
    "humanid",
    "agentid",
    "defaultdecision",
];

/// Whether a document has no sign of being a Kubernetes object, or a part of one of ours.
pub(super) fn is_no_manifest(document: &Value) -> bool {
    let is_other = |fields: &Map<String, Value>| !has_the_frame_of_an_object(fields);
    let has_no_frame = match document {
        Value::Object(fields) => is_other(fields),
        Value::Array(items) => items.iter().filter_map(Value::as_object).all(is_other),
        Value::Null => true,
        // A manifest whose colons or spaces are the wrong characters reads as one long text.
        _ => false,
    };
    has_no_frame && !mentions_ours(document)
}

fn has_the_frame_of_an_object(fields: &Map<String, Value>) -> bool {
    // Helm's Chart.yaml has an apiVersion too.
    let is_chart = ["name", "version"].iter().all(|name| fields.contains_key(*name));
    fields.keys().any(|name| match name.trim().to_lowercase().as_str() {
        "apiversion" => !is_chart,
        name => matches!(name, "kind" | "metadata" | "spec" | "items"),
    })
}

fn mentions_ours(value: &Value) -> bool {
    match value {
        Value::Object(fields) => fields.iter().any(|(name, member)| {
            let name = name.trim().to_lowercase();
            OUR_FIELDS.contains(&name.as_str())
                || name == "deny" && !member.is_boolean()
                || name == "decision" && member.as_str().is_some_and(|text| text.eq_ignore_ascii_case("deny"))
                || mentions_ours(member)
        }),
        Value::Array(items) => items.iter().any(mentions_ours),
        Value::String(text) => {
            let names = |kind: &Kind| {
                text.eq_ignore_ascii_case(kind.name())
                    || text.contains(&kind.api_version())
                    || text.contains(&format!("kind: {kind}"))
            };
            Kind::ALL.iter().any(names) || RoleAction::named(text).is_some()
        }
        _ => false,
    }
}

/// The kind whose rules a `spec` holds, whatever its object calls itself.
pub(super) fn kind_by_rules(spec: &Value) -> Option<Kind> {
    let has = |name: &str| spec.get(name).is_some();
    let denies = spec.get("deny").and_then(Value::as_array).into_iter().flatten();
    if has("serverRef") && ["toolRules", "promptRules", "resourceRules"].into_iter().any(has) {
        Some(Kind::Grant)
    } else {
        denies.filter_map(|deny| deny.get("actions")).any(mentions_ours).then_some(Kind::Policy)
    }
}
