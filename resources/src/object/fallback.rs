//! Recovers the deny rules from a spec that does not parse, so that a typing mistake never lifts a
//! restriction. Where the meaning is unclear, the result denies more.

#![allow(clippy::indexing_slicing, reason = "indexing a JSON value gives null, and never panics")]

use serde::Deserialize;
use serde_json::Value;

use crate::types::{
    Deny, GrantSpec, Names, PolicySpec, PromptRule, ResourceRule, RoleAction, ServerRef, SessionSpec,
    Subject, TargetRef, ToolRule, Verdict,
};

pub fn grant(spec: &Value) -> GrantSpec {
    let denied = |list: &'static str| entries(&spec[list]).iter().filter(|rule| rule["decision"] != "allow");
    let (decision, names) = (Verdict::Deny, |list| denied(list).filter_map(|rule| text(&rule["name"])));
    GrantSpec {
        server_ref: server_ref(spec),
        subject: subject(spec),
        disabled: spec["disabled"] == true,
        tool_rules: names("toolRules")
            .map(|name| ToolRule { name, decision, required_trust: None, when: None })
            .collect(),
        prompt_rules: names("promptRules").map(|name| PromptRule { name, decision, when: None }).collect(),
        resource_rules: denied("resourceRules")
            .map(|rule| ResourceRule {
                uri: text(&rule["uri"]),
                name: text(&rule["name"]),
                decision,
                when: None,
            })
            .collect(),
        ..GrantSpec::default()
    }
}

pub fn session(spec: &Value) -> SessionSpec {
    SessionSpec {
        server_ref: server_ref(spec),
        subject: subject(spec),
        revoked: true,
        ..SessionSpec::default()
    }
}

/// A `deny` entry that cannot be read covers everything.
pub fn policy(spec: &Value) -> PolicySpec {
    let everything = |_| Deny { actions: RoleAction::ALL.into(), names: Names::default(), when: None };
    PolicySpec {
        target_ref: TargetRef {
            name: text(&spec["targetRef"]["name"]).unwrap_or_default(),
            ..TargetRef::default()
        },
        bindings: Vec::new(),
        deny: entries(&spec["deny"])
            .iter()
            .map(|entry| Deny::deserialize(entry).unwrap_or_else(everything))
            .collect(),
    }
}

fn server_ref(spec: &Value) -> ServerRef {
    let reference = &spec["serverRef"];
    ServerRef {
        name: text(&reference["name"]).or(text(reference)).unwrap_or_default(),
        namespace: text(&reference["namespace"]),
    }
}

fn subject(spec: &Value) -> Subject {
    let [human_id, agent_id, team_id] = ["humanID", "agentID", "teamID"].map(|id| text(&spec["subject"][id]));
    let authenticated = !matches!(spec["subject"]["authenticated"], Value::Null | Value::Bool(false));
    Subject { human_id, agent_id, team_id, authenticated }
}

fn entries(value: &Value) -> &[Value] {
    match value {
        Value::Null => &[],
        Value::Array(entries) => entries,
        single => std::slice::from_ref(single),
    }
}

fn text(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()),
        Value::Number(_) | Value::Bool(_) => Some(value.to_string()),
        _ => None,
    }
}
