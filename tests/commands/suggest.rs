//! `toolgate suggest`.

use insta::assert_snapshot;
use serde_json::json;
use toolgate_tests::apiserver::documents;
use toolgate_tests::manifests::{USER, grant, server, text};

use crate::events::{ODD_NAMES, assert_inert, event, in_team, method, observed};
use crate::run::{NOTES, feed, run, saved};

#[test]
fn it_writes_grants_and_says_what_no_grant_could_allow() {
    let write = json!({"tool_name": "write_note", "required_side_effect": "write", "required_trust": "medium", "scopes": ["notes.write"]});
    let capped = json!({"session_id": "s", "matched_session": "s", "consented_trust": "low", "tool_name": "drop_notes", "required_side_effect": "destructive", "required_trust": "high"});
    let log = [
        observed(in_team("sales", json!({}))).repeat(2),
        observed(in_team("sales", write)),
        observed(in_team("sales", capped)),
        observed(in_team(
            "sales",
            json!({"tool_name": "invented", "required_side_effect": "", "required_trust": ""}),
        )),
        observed(in_team("sales", json!({"tool_name": "read_drafts", "reason": "not_visible"}))),
        observed(in_team("sales", method("resources/read", json!({"resource_uri": "notes://*"})))),
        observed(in_team("ops", method("ping", json!({"human_id": ""})))),
        observed(json!({"subject_team_id": "", "teams": []})),
        observed(in_team("sales", json!({"human_id": "cut", "truncated": true}))),
        event(json!({"enforced": false})),
        event(in_team("intruders", json!({"decision": "deny", "reason": "no_matching_grant"}))),
    ]
    .concat();
    let alone = feed("suggest -", &log);
    assert_snapshot!("suggest", alone);
    assert_eq!(feed(&format!("suggest - -f {NOTES}"), &log).to_string(), alone.to_string());
    assert_eq!(feed("suggest - -o json", &log).json()["items"], json!(documents(&alone.stdout)));
    feed(&format!("check --strict {NOTES} -"), &alone.stdout).exits(0);
}

#[test]
fn a_grant_allows_what_was_seen_and_nothing_else() {
    let seen = [
        (json!({}), "--tool read_note"),
        (method("prompts/get", json!({"prompt_name": "draft"})), "--prompt draft"),
        (method("resources/read", json!({"resource_uri": "notes://a/../b"})), "--resource notes://a/../b"),
        (method("tools/list", json!({})), "--method tools/list"),
    ];
    let policy = saved(text(&[server("a/notes", json!({"teamID": "docs"}))]));
    for (changes, own) in &seen {
        let grants = feed("suggest -", observed(changes.clone())).exits(0).stdout;
        let allows = |caller: &str, action: &str| {
            feed(&format!("explain -f {policy} -f - {caller} {action}"), &grants).code == 0
        };
        for action in seen.iter().map(|(_, action)| *action).chain([
            "--tool drop_notes",
            "--prompt x",
            "--resource x:y",
        ]) {
            let expected = action == *own || action.starts_with("--method");
            assert_eq!(
                allows(&format!("--human {USER} --team docs"), action),
                expected,
                "{action}\n{grants}"
            );
        }
        assert!(!allows("--human user-2@example.test --team docs", own));
    }
}

#[test]
fn with_the_policy_it_meets_the_trust_of_other_rules_and_skips_what_is_allowed() {
    let rules = json!([{"name": "read_note", "decision": "allow", "requiredTrust": "high"}]);
    let policy =
        saved(text(&[server("a/notes", json!({})), grant("a/notes", "old", json!({"toolRules": rules}))]));
    let log = saved(observed(json!({})));
    let grants = run(&format!("suggest {log} -f {policy}")).exits(0).stdout;
    assert_eq!(documents(&grants)[0]["spec"]["maxTrust"], "high");
    assert_eq!(feed(&format!("suggest {log} -f {policy} -f -"), grants).exits(0).stdout, "");
}

#[test]
fn a_later_suggestion_does_not_replace_an_earlier_one() {
    let name = |tool| {
        feed("suggest - -o json", observed(json!({"tool_name": tool}))).json()["items"][0]["metadata"].take()
    };
    assert_ne!(name("read_note"), name("read_drafts"));
}

#[test]
fn a_second_suggestion_appended_to_the_first_keeps_both() {
    let policy = saved(text(&[server("a/notes", json!({}))]));
    let calls = [json!({}), method("prompts/get", json!({"prompt_name": "draft"}))];
    let (mut log, mut grants) = (String::new(), String::new());
    for (round, call) in calls.into_iter().enumerate() {
        log += &observed(call);
        let earlier = saved(&grants);
        let ran = feed(&format!("suggest - -f {policy} -f {earlier}"), &log).exits(0);
        assert_eq!(ran.stderr.contains("keep its grants"), round > 0, "{ran}");
        grants += &ran.stdout;
    }
    assert_eq!(documents(&grants).len(), 2);
    let grants = saved(grants);
    feed(&format!("replay - -f {policy} -f {grants} --fail-on breaks"), log).exits(0);
}

#[test]
fn recorded_names_stay_text() {
    let log = ODD_NAMES.map(|name| observed(json!({"tool_name": name, "human_id": "idp|1: #x"}))).concat();
    let ran = feed("suggest -", log + &observed(json!({"human_id": ODD_NAMES[6]}))).exits(1);
    assert_inert(&ran.to_string());
    assert!(ran.stderr.contains("a grant's subject cannot hold this caller's IDs"), "{ran}");
    let mut names = ODD_NAMES;
    names.sort_unstable();
    let [grant] = &documents(&ran.stdout)[..] else { panic!("{ran}") };
    assert_eq!(
        grant["spec"]["toolRules"],
        json!(names.map(|name| json!({"name": name, "decision": "allow"})))
    );
    assert_eq!(grant["spec"]["subject"]["humanID"], "idp|1: #x");
}

#[test]
fn a_log_with_no_observed_call_is_an_error() {
    feed("suggest -", event(json!({}))).fails_with("observe mode");
}
