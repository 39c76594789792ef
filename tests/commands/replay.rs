//! `toolgate replay`.

use insta::assert_snapshot;
use serde_json::{Value, json};
use toolgate_tests::manifests::{self, grant, merged, server, session};

use crate::events::{ODD_NAMES, assert_inert, event, in_team, method, observed};
use crate::run::{NOTES, Ran, feed, saved};

fn replay(flags: &str, log: impl AsRef<[u8]>) -> Ran {
    feed(&format!("replay - -f {NOTES} {flags}"), log)
}

fn denied(reason: &str, changes: Value) -> String {
    event(merged(json!({"decision": "deny", "reason": reason}), changes))
}

/// What became of the one event: the count that it fell under, with the new reason if it changed.
fn verdict(report: &Value) -> String {
    let names = ["same", "broken", "changed", "undecided", "before_the_rules"];
    let name = names.into_iter().find(|name| report["counts"][name] == 1).unwrap();
    let reason = report["breaks"][0]["reason"].as_str().or(report["other_changes"][0]["reason"].as_str());
    format!("{name} {}", reason.unwrap_or_default()).trim_end().to_owned()
}

#[test]
fn it_groups_and_counts_the_differences() {
    let log = [
        event(json!({})).repeat(5),
        event(json!({"tool_name": "drop_notes"})).repeat(3),
        event(in_team("sales", json!({"matched_grant": "sales"}))),
        denied("tool_not_granted", json!({"tool_name": "read_drafts"})),
        event(in_team("search", json!({"human_id": "", "agent_id": "indexer"}))).repeat(2),
        denied("invalid_token", json!({"human_id": "", "subject_team_id": "", "teams": []})),
        "[info] starting\n{\"level\":\"info\"}\n{\"time\":\"2030-01-31T17:00:00.000Z\",\"request_id\":\"2\",\"ser".to_owned(),
    ]
    .concat();
    assert_snapshot!("replay", format!("{}\n{}", replay("", &log), replay("-o json", &log)));
}

#[test]
fn each_kind_of_event_is_judged_as_the_filter_would() {
    let indexer = |changes| in_team("search", merged(json!({"agent_id": "indexer"}), changes));
    let nobody = json!({"human_id": "", "subject_team_id": "", "teams": [], "reason": "missing_identity"});
    let cases = [
        (event(indexer(json!({}))), "undecided"),
        (event(indexer(method("ping", json!({})))), "same"),
        (
            event(indexer(method("ping", json!({"time": "2099-01-01T00:00:00.000Z"})))),
            "broken no_matching_grant",
        ),
        (event(in_team("x", json!({"groups": ["auditors"]}))), "same"),
        (event(in_team("x", json!({"teams": ["x", "docs"]}))), "same"),
        (
            event(in_team("x", json!({"teams": ["x", "docs"], "token_team_id": "x"}))),
            "broken no_matching_grant",
        ),
        (event(json!({"tool_name": "write_note", "scopes": ["notes.write"]})), "same"),
        (event(json!({"tool_name": "write_note"})), "broken insufficient_scope"),
        (event(method("prompts/get", json!({"prompt_name": "draft"}))), "same"),
        (
            event(method("resources/read", json!({"resource_uri": "notes://hr/pay"}))),
            "broken resource_denied",
        ),
        (event(method("subscriptions/listen", json!({}))), "undecided"),
        (
            denied(
                "resource_denied",
                method("subscriptions/listen", json!({"resource_uri": "notes://hr/pay"})),
            ),
            "same",
        ),
        (event(method("GET", json!({}))), "same"),
        (event(in_team("x", method("reply", json!({})))), "broken no_matching_grant"),
        (event(method("admin/reset", json!({}))), "broken method_not_allowed"),
        (denied("method_not_allowed", method("GET", json!({}))), "before_the_rules"),
        (denied("rpc_inspection_failed", method("tools/call", json!({}))), "before_the_rules"),
        (denied("missing_session", method("POST", json!({}))), "undecided"),
        (denied("tool_denied", json!({"refused_with_batch": true})), "same"),
        (event(json!({"truncated": true})), "undecided"),
        (event(json!({"server": "deleted"})), "broken unknown_server"),
        (observed(json!({})), "changed allowed"),
        (observed(in_team("x", json!({}))), "broken no_matching_grant"),
        (observed(nobody), "broken missing_identity"),
    ];
    for (log, expected) in cases {
        assert_eq!(verdict(&replay("-o json", &log).json()), expected, "{log}");
    }
}

#[test]
fn what_only_observe_mode_let_through_breaks_under_enforcement() {
    let nobody = |reason, more| {
        observed(merged(json!({"human_id": "", "subject_team_id": "", "teams": [], "reason": reason}), more))
    };
    let (call, ping) =
        (nobody("missing_identity", json!({})), nobody("missing_identity", method("ping", json!({}))));
    let calls_only = json!({"enforceOn": "call_tool"});
    let cases = [
        (json!({}), call.clone(), 1),
        (json!({}), ping.clone(), 1),
        (json!({}), nobody("untrusted_source", json!({})), 1),
        (json!({}), observed(method("POST", json!({"reason": "rpc_inspection_failed"}))), 1),
        (json!({"defaultDecision": "allow"}), call.clone(), 1),
        (json!({"mode": "observe"}), call.clone(), 0),
        (calls_only.clone(), call, 1),
        (calls_only, ping, 0),
    ];
    for (settings, log, code) in cases {
        let policy = saved(server("a/notes", json!({"policy": settings})).to_string());
        let ran = feed(&format!("replay - -f {policy} --fail-on breaks"), &log);
        assert_eq!(ran.code, code, "{settings} {log}{ran}");
    }
}

#[test]
fn a_session_that_the_manifests_lack_is_as_it_was_recorded() {
    let tools = json!([{"name": "read_note", "sideEffect": "read", "requiredTrust": "medium"}]);
    let policy = saved(manifests::text(&[
        server("a/notes", json!({"session": {"required": true}, "tools": tools})),
        grant("a/notes", "reader", json!({"maxTrust": "high"})),
        session("a/notes", "ended", json!({"revoked": true})),
    ]));
    let with = |name, trust| json!({"session_id": name, "matched_session": name, "consented_trust": trust});
    let cases = [
        (event(with("s", "high")), "", "same"),
        (event(with("s", "low")), "", "broken trust_too_low"),
        (event(with("s", "high")), "--sessions policy", "broken session_not_found"),
        (event(with("ended", "high")), "", "broken session_revoked"),
        (denied("session_expired", with("s", "high")), "", "same"),
        (denied("session_revoked", with("s", "high")), "", "same"),
        (event(json!({"session_id": "unmatched"})), "", "broken session_not_found"),
    ];
    for (log, flags, expected) in cases {
        assert_eq!(
            verdict(&feed(&format!("replay - -f {policy} -o json {flags}"), &log).json()),
            expected,
            "{log}"
        );
    }
}

#[test]
fn the_exit_code_follows_fail_on() {
    let logs = [
        event(json!({})),
        event(json!({"truncated": true})),
        observed(json!({})),
        event(json!({"server": "x"})),
    ];
    for (flags, codes) in
        [("--fail-on breaks", [0, 0, 0, 1]), ("", [0, 0, 1, 1]), ("--fail-on undecided", [0, 1, 1, 1])]
    {
        assert_eq!(logs.each_ref().map(|log| replay(flags, log).code), codes, "{flags}");
    }
    replay("--server notes", [&*logs[0], &logs[3]].concat()).exits(0);
}

#[test]
fn events_are_found_however_the_log_was_saved() {
    let line = event(json!({}));
    let logs: [Vec<u8>; 6] = [
        format!("\u{feff}{}", line.replace('\n', "\r\n")).into(),
        format!("\u{feff}{line}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        format!("[pod/mcp-1/envoy] 2030-01-31T17:00:00Z {line}").into(),
        json!({"log": line, "stream": "stdout"}).to_string().into(),
        [b"caf\xe9\n", line.as_bytes()].concat(),
        format!("{}\n{line}", "x".repeat(3 << 20)).into(),
    ];
    for log in logs {
        assert_eq!(replay("-o json", log).exits(0).json()["counts"]["same"], 1);
    }
}

#[test]
fn a_log_that_shows_nothing_does_not_pass() {
    replay("", "[info] starting\n").fails_with("no audit event");
    replay("", [0x1f, 0x8b, 8, 0]).fails_with("zcat");
    replay("--server other", event(json!({}))).fails_with("not asked for");
}

#[test]
fn recorded_names_stay_text() {
    let log = ODD_NAMES.map(|name| event(json!({"tool_name": name, "human_id": name}))).concat();
    let text = replay("", &log).stdout;
    assert_eq!(
        text.lines()
            .filter(|line| line.contains("tool_side_effect_unknown") && line.starts_with("1 "))
            .count(),
        ODD_NAMES.len()
    );
    assert_inert(&(text + &replay("-o json", &log).stdout));
}
