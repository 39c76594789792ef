//! `toolgate discover --diff`: how a live server's tools differ from those in its manifest.

use serde::Serialize;
use serde_json::Value;
use toolgate_policy::Sha256;
use toolgate_resources::types::{ServerSpec, Tool, non_empty};
use toolgate_service::style::{BAD, DOUBT, counted};

use crate::output::{self, Cell, table};

#[derive(Serialize)]
pub struct Diff {
    pub changes: Vec<ToolChange>,
    /// The declared tools that have no digest, so that a change to them goes unseen.
    not_pinned: Vec<String>,
}

#[derive(Serialize)]
pub struct ToolChange {
    tool: String,
    /// `changed`, `new` or `gone`.
    change: &'static str,
    details: Vec<String>,
    /// The digest of the tool as it is now.
    digest: Option<Sha256>,
}

/// The manifest keeps only a few facts of a definition, so only those can be shown as they were.
fn details(declared: &Tool, live: &Value) -> Vec<String> {
    if live.get("digest").is_none_or(Value::is_null) {
        return vec![
            "it has two definitions, or one that repeats a key, or one of over 1 MiB or 100,000 values"
                .to_owned(),
        ];
    }
    let facts = [
        ("description", Value::from(declared.details.description.clone())),
        ("sideEffect", declared.side_effect.as_str().into()),
        ("arguments", declared.arguments.clone().into()),
    ];
    let mut details = Vec::new();
    for (name, was) in facts {
        let is = live.get(name).unwrap_or(&Value::Null);
        if was != *is {
            details.push(format!("{name} was {was}, and is {is}"));
        }
    }
    if details.is_empty() {
        details.push("its schema, its annotations or the rest of its description differs".to_owned());
    }
    details
}

impl Diff {
    /// `live` has each tool as `discover --pin` would write it.
    pub fn of(spec: &ServerSpec, live: &[Value]) -> Self {
        let name = |tool: &Value| tool.get("name").and_then(Value::as_str).unwrap_or_default().to_owned();
        let mut changes = Vec::new();
        let mut note =
            |tool, change, details, digest| changes.push(ToolChange { tool, change, details, digest });
        for tool in live {
            let digest = tool.get("digest").and_then(Value::as_str).and_then(|text| text.parse().ok());
            let differs = |pinned: &str| digest.is_none() || pinned.parse().ok() != digest;
            match spec.tools.iter().find(|declared| declared.name == name(tool)) {
                None => note(name(tool), "new", Vec::new(), digest),
                Some(declared) if non_empty(&declared.digest).is_some_and(differs) => {
                    note(name(tool), "changed", details(declared, tool), digest)
                }
                Some(_) => {}
            }
        }
        for gone in spec.tools.iter().filter(|declared| live.iter().all(|tool| name(tool) != declared.name)) {
            note(gone.name.clone(), "gone", Vec::new(), None);
        }
        let not_pinned = spec.tools.iter().filter(|tool| non_empty(&tool.digest).is_none());
        Self { changes, not_pinned: not_pinned.map(|tool| tool.name.clone()).collect() }
    }

    pub fn text(&self) -> String {
        let row = |one: &ToolChange| {
            let digest = one.digest.map(|digest| format!("its digest is now {digest}"));
            let details: Vec<_> = one.details.iter().cloned().chain(digest).collect();
            let style = if one.change == "changed" { BAD } else { DOUBT };
            vec![Cell::of(&one.tool), Cell::styled(style, one.change), Cell::of(details.join("; "))]
        };
        let mut text = if self.changes.is_empty() {
            "no changes\n".to_owned()
        } else {
            table(["TOOL", "CHANGE", "DETAIL"], self.changes.iter().map(row))
        };
        if !self.not_pinned.is_empty() {
            let tools = counted(self.not_pinned.len(), "tool");
            let names = self.not_pinned.join(", ");
            text += &output::note(&format!("a change cannot be seen in {tools} with no digest: {names}"));
        }
        text
    }
}
