//! `toolgate report`.

use insta::assert_snapshot;
use serde_json::json;
use toolgate_tests::manifests::{grant, server, session, text};

use crate::events::{ODD_NAMES, assert_inert, event, in_team, method, observed};
use crate::run::{feed, run, saved};

fn log() -> String {
    let refused = json!({"tool_name": "drop_notes", "decision": "deny", "reason": "side_effect_not_allowed"});
    let used = json!({"matched_grant": "used", "matched_session": "used"});
    [
        event(used).repeat(3),
        event(refused),
        event(in_team(
            "sales",
            json!({"human_id": "user-2@example.test", "time": "2030-02-02T09:00:00.000Z"}),
        )),
        observed(json!({"server": "wiki"})),
        event(method("ping", json!({}))),
        event(method(
            "tools/list",
            json!({"tool_name": "read_note", "decision": "deny", "reason": "tool_changed"}),
        )),
        "not an event\n".to_owned(),
    ]
    .concat()
}

#[test]
fn it_counts_calls_refusals_use_across_teams_and_what_nobody_used() {
    let objects =
        ["used", "idle"].map(|name| [grant("a/notes", name, json!({})), session("a/notes", name, json!({}))]);
    let (log, policy) =
        (saved(log()), saved(text(&[objects.concat(), vec![server("a/notes", json!({}))]].concat())));
    assert_snapshot!(run(&format!("report {log} -f {policy}")).exits(0));
    let groups = |flags: &str| {
        let report = run(&format!("report {log} -o json {flags}")).exits(0).json();
        let group = |group: &serde_json::Value| {
            format!("{} {} {}", group["name"].as_str().unwrap(), group["calls"], group["refused"])
        };
        Vec::from_iter(report["groups"].as_array().unwrap().iter().map(group))
    };
    assert_eq!(groups("--by team"), ["docs 5 1", "sales 1 0"]);
    assert_eq!(groups("--by team --since 2030-02-01"), ["sales 1 0"]);
    assert_eq!(groups("--by server --until 2030-02-01 -s notes"), ["a/notes 4 1"]);
    assert_eq!([groups("--by tool").len(), groups("--by caller").len()], [3, 2]);
    run(&format!("report {log} -f {policy} -s nots")).fails_with("nots");
    let damaged = feed("report - -o csv", event(json!({})) + &event(json!({"enforced": "yes"}))).exits(0);
    assert!(damaged.stderr.contains("1 damaged event skipped"), "{damaged}");
    run(&format!("report {log} --since 1d --until 2d")).fails_with("--since must be before --until");
}

#[test]
fn names_stay_text_in_a_terminal_a_spreadsheet_and_a_page() {
    let formulas =
        ["=1+1", "+1", "-1", "@SUM(A1)", "\t=1", " =1", "a;=1", "\"=1", "<script>alert(1)</script>"];
    let log: String = ODD_NAMES.iter().chain(&formulas).map(|name| event(in_team(name, json!({})))).collect();
    let [table, csv, html] = ["table", "csv", "html"]
        .map(|format| feed(&format!("report - --by team -o {format}"), &log).exits(0).stdout);
    [&table, &csv.replace("\r\n", "\n"), &html].into_iter().for_each(|output| assert_inert(output));
    assert!(csv.contains("=1+1") && html.contains("&lt;script&gt;") && html.contains("<svg"));
    for cell in csv.split([',', ';', '\n', '\t']) {
        assert!(!cell.trim_start_matches(['"', ' ']).starts_with(['=', '+', '-', '@']), "{cell}");
    }
    assert!(["<script", "src=", "href=", "url("].iter().all(|other_file| !html.contains(other_file)));
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux")]
fn memory_does_not_grow_with_the_log() {
    let peak = |events: usize| {
        let line = event(in_team("team-NUMBER", json!({"human_id": "user-NUMBER"})));
        let log = (0..events).map(|number| line.replace("NUMBER", &number.to_string()));
        let (kibibytes, report, _) = crate::memory::peak_of("report - --by caller -o json", log);
        assert_eq!([&report["total"]["calls"], &report["is_cut"]], [&json!(events), &json!(true)]);
        kibibytes
    };
    let (small, large) = (peak(12_000), peak(60_000));
    assert!(large < small + small / 10, "{small} KiB, and then {large} KiB");
}
