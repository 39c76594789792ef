//! `toolgate explain`.

use insta::assert_snapshot;
use serde_json::{Value, json};
use toolgate_tests::manifests::{grant, server, text};
use toolgate_tests::repo;

use crate::run::{NOTES, PAYMENTS, Ran, command, feed, run, saved, transcript};

#[test]
fn it_agrees_with_every_reference_call() {
    let mut calls = 0;
    for line in std::fs::read_to_string(repo("tests/data/decisions.jsonl")).unwrap().lines() {
        let case: Value = serde_json::from_str(line).unwrap();
        let policy = saved(case["manifests"].to_string());
        for call in case["calls"].as_array().unwrap() {
            let mut command = command(&format!("explain -o json -f {policy}"));
            command.args(["--tool", call["tool"].as_str().unwrap()]);
            for (field, id) in call["identity"].as_object().unwrap() {
                command.args([&format!("--{}", field.trim_end_matches("ID")), id.as_str().unwrap()]);
            }
            let refused = call["status"] != 200;
            let answer = Ran::of(&mut command).exits(refused.into()).json();
            assert_eq!([&answer["status"], &answer["reason"]], [&call["status"], &call["reason"]], "{call}");
            let failed =
                answer["checks"].as_array().unwrap().iter().filter(|check| check["result"] == "fail");
            assert_eq!((failed.count(), answer["change"].is_string()), (refused.into(), refused), "{answer}");
            calls += 1;
        }
    }
    assert_eq!(calls, 900);
}

#[test]
fn it_shows_each_check_with_the_object_behind_it() {
    let caller = "--human user-1@example.test --agent billing-agent --team finance --session session-1";
    let lines = [
        "--tool delete_invoice",
        "--tool list_invoices",
        "--resource payments://ledger",
        "--method tools/list",
        "--tool create_invoice -o json",
    ];
    assert_snapshot!("explain", transcript(&format!("explain -f {PAYMENTS} {caller}"), &lines));
}

#[test]
fn it_says_what_would_have_to_change() {
    let lines = [
        "--tool read_note",
        "--human user-1@example.test --tool read_note",
        "--group auditors --agent x --tool read_drafts",
        "--group auditors --agent x --tool write_note",
        "--human user-2@example.test --team docs --tool write_note",
        "--team docs --resource notes://hr/pay",
        "--team docs --tool read_notes",
        "--team docs --tool drop_notes",
        "--team docs --tool write_note",
        "--team docs --human user-1@example.test --session cautious --tool write_note",
        "--team docs --method admin/reset",
        "--agent indexer --team search --tool write_note",
        "--agent indexer --team search --tool read_note",
        r#"--agent indexer --team search --tool read_note --arguments {"folder":"hr"}"#,
        r#"--agent indexer --team search --tool read_note --arguments {"folder":"public"}"#,
        "--agent indexer --team search --tool read_note --at 2099-01-01T00:00:00Z",
    ];
    let all = transcript(&format!("explain -f {NOTES}"), &lines);
    let telling = all.lines().filter(|line| {
        !line.is_empty()
            && !line.starts_with(['#', 'f'])
            && !line.contains("  pass")
            && !line.ends_with("  -")
            && !line.ends_with("skipped")
    });
    assert_snapshot!("explain_changes", telling.collect::<Vec<_>>().join("\n").replace("\n$", "\n\n$"));
}

#[test]
fn the_settings_of_a_server_show_in_the_answer() {
    let cases = [
        (
            json!({"policy": {"defaultDecision": "allow"}}),
            "--tool drop_notes",
            0,
            "ALLOWED by default (no_matching_grant)",
        ),
        (json!({"policy": {"mode": "observe"}}), "--tool drop_notes", 1, "the call still forwarded"),
        (json!({"policy": {"enforceOn": "call_tool"}}), "--prompt any", 0, "this message is not judged"),
        (json!({"ingressPath": "no-slash"}), "--tool read_note", 1, "REFUSED 404 unknown_server"),
        (json!({}), "--tool read_note --group admins", 1, "groups need auth.groupsHeader"),
    ];
    for (spec, flags, code, words) in cases {
        let policy = text(&[server("a/notes", spec), grant("a/notes", "reader", json!({}))]);
        let ran = feed(&format!("explain -f - --agent other {flags}"), policy).exits(code);
        assert!(ran.stdout.contains(words), "{ran}");
    }
}

#[test]
fn a_misspelt_name_draws_one_hint_whichever_check_fails() {
    let declared =
        json!({"prompts": [{"name": "draft"}], "mcpResources": [{"name": "all", "uri": "notes://a/index"}]});
    let rules =
        json!({"subject": {"agentID": "ruled"}, "toolRules": [{"name": "read_note", "decision": "allow"}]});
    let policy = saved(text(&[
        server("a/notes", declared),
        grant("a/notes", "open", json!({"subject": {"agentID": "open"}})),
        grant("a/notes", "ruled", rules),
    ]));
    let actions = [
        ("--tool read_nots", Some("read_note")),
        ("--prompt drat", Some("draft")),
        ("--resource notes://a/indx", Some("notes://a/index")),
        ("--resource notes://a/pay", None),
        ("--tool read_note", None),
    ];
    for caller in ["--agent open", "--agent ruled", "--agent stranger", ""] {
        for (action, meant) in actions {
            let ran = run(&format!("explain -f {policy} {caller} {action}"));
            let hints =
                ran.stdout.split("did you mean `").skip(1).map(|rest| rest.split_once('`').unwrap().0);
            assert_eq!(hints.collect::<Vec<_>>(), meant.as_slice(), "{ran}");
        }
    }
}

#[test]
fn a_question_that_cannot_be_answered_names_the_cause() {
    let cases = [
        (format!("-f {PAYMENTS} --tool x"), "name one server with --server: a/notes, payments/payments"),
        ("-s note --tool x".to_owned(), "no MCPServer `note`; did you mean `notes`?"),
        ("--method tools/call".to_owned(), "name it with --tool"),
        ("--tool x --arguments [1]".to_owned(), "expected a JSON object"),
    ];
    for (flags, words) in cases {
        run(&format!("explain -f {NOTES} --team docs {flags}")).fails_with(words);
    }
    run("explain --team docs --tool x").fails_with("no cluster is configured");
}

#[test]
fn an_unknown_fact_makes_a_deny_apply() {
    let line = format!(
        "explain -f {NOTES} --human user-1@example.test --team docs --tool write_note --scope notes.write"
    );
    run(&format!("{line} --unknown groups")).exits(0);
    let refused = run(&format!("{line} --unknown human")).exits(1).stdout;
    assert!(
        refused.contains("unknown=human") && refused.contains("MCPAccessGrant/no-writing denies it"),
        "{refused}"
    );
}
