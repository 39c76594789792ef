//! `toolgate check`. What each fault draws is tested with the reader, in policy-sync.

use insta::assert_snapshot;
use serde_json::{Value, json};
use toolgate_tests::manifests::{grant, server, text};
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
    let log = saved(event(json!({"enforced": false})));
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

#[test]
fn every_rule_of_a_long_grant_is_checked() {
    let check = |filler: Value, count: usize, last: Value| {
        let rules = [vec![filler; count], vec![last]].concat();
        let policy = [server("a/notes", json!({})), grant("a/notes", "long", json!({"toolRules": rules}))];
        feed("check --strict -", text(&policy))
    };
    let allow = |name: &str| json!({"name": name, "decision": "allow"});
    let deny = |name: &str| json!({"name": name, "decision": "deny"});
    check(allow("read_note"), 2048, deny("drop_notes")).exits(0);
    for (ran, words) in [
        (check(allow("read_note"), 2048, deny("drop_ntoes")), "[2048].name: the server declares no tool"),
        (check(deny("drop_*"), 2048, deny("dorp_*")), "[2048].name: `dorp_*` matches no tool"),
        (check(deny("drop_notes"), 2048, allow("drop_notes")), "[2048]: this rule can never allow"),
    ] {
        assert!(ran.code == 1 && ran.stdout.contains(words), "{words}: {ran}");
    }
}

#[test]
fn patterns_that_are_too_many_to_check_do_not_pass_in_silence() {
    let tools = (0..2000).map(|number| json!({"name": format!("t{number}"), "sideEffect": "read"}));
    let rules = vec![json!({"name": "t*", "decision": "deny"}); 1001];
    let policy = [
        server("a/notes", json!({"tools": Vec::from_iter(tools)})),
        grant("a/notes", "long", json!({"toolRules": rules, "covers": ["tools"]})),
    ];
    let ran = feed("check --strict -", text(&policy)).exits(1);
    assert!(ran.stdout.contains("[1000].name: from here on, there are too many patterns"), "{ran}");
}

#[test]
fn a_limit_of_a_parser_is_told_in_a_sentence() {
    let nested = format!("{}true{}", "(".repeat(500), ")".repeat(500));
    let anchors = (0..50_001).map(|number| format!("- &a{number} 1\n"));
    for (input, sentence) in [
        (
            text(&[grant("a/notes", "deep", json!({"when": nested}))]),
            "it is nested deeper than the limit of 24\n",
        ),
        (anchors.collect(), "this file has more than 50000 anchors (&name); split it\n"),
        (format!("- &a 1\n{}", "- *a\n".repeat(50_001)), "more than 50000 aliases (*name); split it\n"),
        (
            format!("- &a {{k: 1}}\n{}", "- <<: *a\n".repeat(10_001)),
            "more than 10000 merge keys (<<); split it\n",
        ),
        ("[".repeat(500) + &"]".repeat(500), "lists and mappings are nested more than 64 levels deep"),
    ] {
        let ran = feed("check -", input).exits(1);
        assert!(ran.stdout.contains(sentence), "{sentence}: {ran}");
    }
}
