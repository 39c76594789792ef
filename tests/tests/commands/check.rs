//! `toolgate check`. What each fault draws is tested with the reader, in policy-sync.

use insta::assert_snapshot;
use toolgate_tests::repo;

use crate::events::event;
use crate::run::{NOTES, PAYMENTS, feed, run, saved, transcript};

fn misspelt() -> String {
    std::fs::read_to_string(repo(NOTES)).unwrap().replace("when:", "wen:").replace("user-2@", "User-2@")
}

#[test]
fn warnings_pass_and_errors_do_not() {
    let files = transcript("check", &[NOTES, PAYMENTS, &format!("--strict {PAYMENTS}"), "absent.yaml", "-"]);
    assert_snapshot!(
        "check",
        format!("{files}{}\n{}", feed("check -", misspelt()), feed("check - -o json", misspelt()))
    );
}

#[test]
fn no_other_command_answers_from_manifests_that_do_not_parse() {
    let log = saved(event(serde_json::json!({"enforced": false})));
    let (replay, suggest) = (format!("replay {log}"), format!("suggest {log}"));
    for line in [
        "explain --team docs --tool read_note",
        "who-can",
        &replay,
        &suggest,
        "session list",
        "session create --team docs",
    ] {
        feed(&format!("{line} -f -"), misspelt())
            .fails_with(":39: MCPAccessGrant a/indexer: spec.toolRules[0].wen");
    }
}

#[test]
fn files_are_checked_together() {
    let text = std::fs::read_to_string(repo(NOTES)).unwrap();
    let (server, rest) = text.split_once("---\n").unwrap();
    let server = saved(server);
    feed("check -", rest).exits(1);
    feed(&format!("check --strict - {server}"), rest).exits(0);
    assert!(run(&format!("check {NOTES} {server}")).exits(1).stdout.contains("duplicate"));
}
