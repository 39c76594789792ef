//! Audit lines for made-up calls. The adoption test covers the ones that Envoy writes.

use serde_json::{Value, json};
use toolgate_tests::manifests::{USER, merged};

/// An allowed call of `read_note` on `a/notes` by [`USER`] of the team `docs`, unless `changes` says otherwise.
pub fn event(changes: Value) -> String {
    let usual = json!({
        "server": "notes", "namespace": "a", "team_id": "docs", "human_id": USER, "agent_id": "",
        "subject_team_id": "docs", "session_id": "", "teams": ["docs"], "groups": [], "roles": [], "scopes": [],
        "rpc_method": "tools/call", "tool_name": "read_note", "decision": "allow", "reason": "allowed",
        "enforced": true, "matched_grant": "", "matched_session": "", "required_side_effect": "read",
        "risk_level": "", "required_trust": "low", "admin_trust": "", "consented_trust": "",
        "effective_trust": "", "policy_version": "", "time": "2030-01-31T17:00:00.000Z", "request_id": "1",
    });
    format!("{}\n", merged(usual, changes))
}

/// As [`event`], for a call that had no grant and that observe mode forwarded.
pub fn observed(changes: Value) -> String {
    event(merged(json!({"decision": "deny", "reason": "no_matching_grant", "enforced": false}), changes))
}

pub fn in_team(team: &str, changes: Value) -> Value {
    merged(json!({"subject_team_id": team, "teams": [team]}), changes)
}

pub fn method(name: &str, changes: Value) -> Value {
    merged(
        json!({"rpc_method": name, "tool_name": "", "required_side_effect": "", "required_trust": ""}),
        changes,
    )
}

/// Names that YAML, a terminal or a table could take for something else.
pub const ODD_NAMES: [&str; 14] = [
    "no",
    "1e3",
    "0o17",
    "2030-01-31",
    "~",
    "a: b # c",
    "x\n---\nkind: List",
    "\u{1b}[2Jcleared",
    "\u{9b}31m\u{202e}txt\u{2028}",
    "*a &b !c",
    "\"it's\" \\",
    " padded ",
    "笔记 🗒\u{e0001}",
    "[a, {b}]",
];

#[track_caller]
pub fn assert_inert(text: &str) {
    let acts = |c: char| c.is_control() && c != '\n' || matches!(c, '\u{202e}' | '\u{2028}');
    assert!(!text.contains(acts), "{text:?}");
}
