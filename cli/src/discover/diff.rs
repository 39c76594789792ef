//! `toolgate discover --diff`: how a live server's tools differ from those in its manifest.

use serde::Serialize;
use serde_json::Value;
use toolgate_policy::Sha256;
use toolgate_resources::types::{ServerSpec, Tool, set};
use toolgate_service::style::{BAD, DOUBT, counted};

use crate::output::{Cell, table};

#[derive(Serialize)]
pub struct Diff {
    pub changes: Vec<Change>,
    /// The declared tools that have no digest, so that a change to them goes unseen.
    not_pinned: Vec<String>,
}

#[derive(Serialize)]
pub struct Change {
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
    let differing =
        facts.into_iter().map(|(name, was)| (name, was, live.get(name).cloned().unwrap_or_default()));
    let details: Vec<_> = differing
        .filter(|(_, was, is)| was != is)
        .map(|(name, was, is)| format!("{name} was {was}, and is {is}"))
        .collect();
    if details.is_empty() {
        vec!["its schema, its annotations or the rest of its description differs".to_owned()]
    } else {
        details
    }
}

impl Diff {
    /// `live` has each tool as `discover --pin` would write it.
    pub fn of(spec: &ServerSpec, live: &[Value]) -> Self {
        let name = |tool: &Value| tool.get("name").and_then(Value::as_str).unwrap_or_default().to_owned();
        let mut changes = Vec::new();
        for tool in live {
            let digest = tool.get("digest").and_then(Value::as_str).and_then(|text| text.parse().ok());
            match spec.tools.iter().find(|declared| declared.name == name(tool)) {
                None => changes.push(Change { tool: name(tool), change: "new", details: Vec::new(), digest }),
                Some(declared)
                    if set(&declared.digest)
                        .is_some_and(|pinned| digest.is_none() || pinned.parse().ok() != digest) =>
                {
                    changes.push(Change {
                        tool: name(tool),
                        change: "changed",
                        details: details(declared, tool),
                        digest,
                    });
                }
                Some(_) => {}
            }
        }
        let gone = spec.tools.iter().filter(|declared| live.iter().all(|tool| name(tool) != declared.name));
        changes.extend(gone.map(|tool| Change {
            tool: tool.name.clone(),
            change: "gone",
            details: Vec::new(),
            digest: None,
        }));
        let not_pinned = spec.tools.iter().filter(|tool| set(&tool.digest).is_none());
        Self { changes, not_pinned: not_pinned.map(|tool| tool.name.clone()).collect() }
    }

    pub fn text(&self) -> String {
        let row = |one: &Change| {
            let digest = one.digest.map(|digest| format!("its digest is now {digest}"));
            let details: Vec<_> = one.details.iter().cloned().chain(digest).collect();
            vec![
                Cell::of(&one.tool),
                Cell::styled(if one.change == "changed" { BAD } else { DOUBT }, one.change),
                Cell::of(details.join("; ")),
            ]
        };
        let body = if self.changes.is_empty() {
            "no changes\n".to_owned()
        } else {
            table(["TOOL", "CHANGE", "DETAIL"], self.changes.iter().map(row))
        };
        let unseen = format!(
            "a change cannot be seen in {} with no digest: {}",
            counted(self.not_pinned.len(), "tool"),
            self.not_pinned.join(", ")
        );
        body + &crate::output::notes(
            Vec::from_iter((!self.not_pinned.is_empty()).then_some(unseen)).as_slice(),
        )
    }
}
