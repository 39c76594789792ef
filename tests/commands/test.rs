//! `toolgate test`.

use insta::assert_snapshot;
use serde_json::{Value, json};
use toolgate_resources::types::Kind;
use toolgate_tests::manifests::{USER, grant, merged, object, server, text};

use crate::events::{ODD_NAMES, assert_inert};
use crate::run::{NOTES, PAYMENTS, Ran, feed, run, saved};

const MIXED: &str = "cases:
  - caller: {teams: [docs]}
    call: {tool: read_note}
    expect: {decision: allow}
  - name: writers <may> drop \"notes\" & more
    caller: {teams: [docs]}
    call: {tool: drop_notes}
    expect: {decision: allow}
";

fn test(flags: &str, cases: &str) -> Ran {
    feed(&format!("test - -f {NOTES} {flags}"), cases)
}

fn one(caller: &str, call: &str, expect: &str) -> String {
    format!("cases:\n  - caller: {{{caller}}}\n    call: {{{call}}}\n    expect: {{{expect}}}\n")
}

#[test]
fn the_example_passes_from_the_folder_of_its_manifests() {
    for flags in
        ["examples/payments", "-f examples/payments", &format!("examples/payments/cases.yaml -f {PAYMENTS}")]
    {
        let ran = run(&format!("test --strict {flags}")).exits(0);
        assert_eq!((&*ran.stdout, &*ran.stderr), ("3 cases: 3 passed, 0 failed; 2 of 2 rules reached\n", ""));
    }
}

#[test]
fn a_failure_prints_the_trace_that_explain_prints() {
    let ran = test("", MIXED).exits(1);
    let explain = format!("explain -f {NOTES} --team docs --tool drop_notes");
    assert!(ran.stdout.contains(&run(&explain).exits(1).stdout));
    let report = test("-o json", MIXED).exits(1).json();
    assert_eq!(report["cases"][1]["explanation"], run(&format!("{explain} -o json")).json());
    assert_eq!([&report["passed"], &report["failed"], &report["cases"][1]["line"]], [1, 1, 5]);
    assert_snapshot!("test", format!("{ran}\n{}", test("-o junit --strict", MIXED)));
}

#[test]
fn a_case_passes_only_if_its_expectation_is_certain() {
    let indexer = "agent: indexer, teams: [search]";
    let cases = [
        ("teams: [docs]", "tool: drop_notes", "decision: deny", 0),
        ("teams: [docs]", "tool: drop_notes", "reason: trust_too_low", 0),
        ("teams: [docs]", "tool: drop_notes", "decision: deny, reason: tool_denied", 1),
        ("teams: [docs]", "tool: read_note", "decision: deny", 1),
        ("teams: [docs]", "method: tools/list", "reason: allowed", 0),
        ("teams: [docs]", "prompt: draft", "decision: allow", 0),
        ("teams: [docs]", "resource: notes://hr/pay", "reason: resource_denied", 0),
        ("teams: [docs]", "tool: write_note", "reason: insufficient_scope", 0),
        ("teams: [docs], scopes: [notes.write]", "tool: write_note", "decision: allow", 0),
        ("teams: [docs, x], tokenTeam: x", "tool: read_note", "reason: no_matching_grant", 0),
        ("agent: x, groups: [auditors]", "tool: read_note", "decision: allow", 0),
        ("", "tool: read_note", "reason: missing_identity", 0),
        (indexer, "tool: read_note", "decision: allow", 1),
        (indexer, "tool: read_note", "decision: deny", 1),
        (indexer, "tool: read_note", "reason: condition_failed", 1),
        (indexer, "tool: read_note, arguments: {folder: hr}", "reason: condition_failed", 0),
        (indexer, "tool: read_note, arguments: {folder: public, page: null}", "decision: allow", 0),
    ];
    for (caller, call, expect, code) in cases {
        let ran = test("", &one(caller, call, expect));
        assert_eq!(ran.code, code, "{caller}; {call}; {expect}: {ran}");
    }
    let allowed = one(indexer, "tool: read_note, arguments: {folder: public}", "decision: allow");
    test("", &format!("at: 2099-01-01T00:00:00Z\n{allowed}")).exits(1);
    test("--at 2099-01-01T00:00:00Z", &allowed).exits(1);
}

#[test]
fn conditions_see_the_facts_as_they_were_written() {
    let when = "arguments.country == 'NO' && caller.claims.on == 'yes'";
    let auth = json!({"mode": "oauth", "issuerURL": "https://issuer.example.test", "audience": "notes"});
    let policy = saved(text(&[
        server("a/notes", json!({"auth": auth})),
        grant("a/notes", "reader", json!({"when": when})),
    ]));
    let case = one(
        &format!("human: {USER}, claims: {{on: 'yes'}}"),
        "tool: read_note, arguments: {country: 'NO'}",
        "decision: allow",
    );
    feed(&format!("test - -f {policy}"), case).exits(0);
}

#[test]
fn what_would_let_a_case_pass_by_accident_is_told() {
    let cases = [
        (json!({"policy": {"mode": "observe"}}), "agent: x", "tool: read_note", "is in observe mode"),
        (json!({}), "agent: x, groups: [eng]", "tool: read_note", "groups need auth.groupsHeader"),
        (json!({}), "agent: x", "tool: read_nots", "did you mean `read_note`?"),
    ];
    for (spec, caller, call, words) in cases {
        let (policy, case) =
            (saved(server("a/notes", spec).to_string()), one(caller, call, "decision: deny"));
        assert!(feed(&format!("test - -f {policy}"), &case).exits(0).stdout.contains(words), "{words}");
        feed(&format!("test - -f {policy} --strict"), &case).exits(1);
    }
    let with = |spec, expect| {
        let policy = saved(server("a/notes", spec).to_string());
        feed(&format!("test - -f {policy}"), one("agent: x", "tool: read_note", expect))
    };
    let by_default = json!({"policy": {"defaultDecision": "allow"}});
    with(by_default.clone(), "reason: no_matching_grant").exits(1);
    with(by_default, "decision: allow, reason: no_matching_grant").exits(0);
    with(json!({"ingressPath": "no-slash"}), "decision: deny").fails_with("closed by an error");
}

#[test]
fn a_fault_in_the_cases_has_its_line_and_its_cause() {
    let good = one("teams: [docs]", "tool: read_note", "decision: allow");
    let edits = [
        ("cases:", "case:", ":1: case: unknown field; did you mean `cases`?"),
        ("teams:", "team:", ":2: cases[0].caller.team: unknown field; did you mean `teams`?"),
        ("expect:", "expects:", ":4: cases[0].expects: unknown field; did you mean `expect`?"),
        (
            "decision: allow",
            "reason: tool_denyed",
            ":4: cases[0].expect.reason: `tool_denyed` is not a reason; did",
        ),
        ("decision: allow", "decision: deny, reason: ", ":4: cases[0].expect.reason: has no value"),
        ("decision: allow", "decision: deny, reason: allowed", "never has the reason"),
        ("decision: allow", "", ":4: cases[0].expect: give a decision, a reason or both"),
        ("[docs]", "[' docs']", ":2: cases[0].caller.teams[0]: ` docs` has"),
        ("[docs]", "[1234]", "put it in quotes"),
        ("[docs]", "[docs], sourceIP: 10.0.0", "is not an IP address"),
        ("read_note", "read_note, prompt: x", ":3: cases[0].call: give one of"),
        ("tool: read_note", "method: tools/call", ":2: `tools/call` acts on an item"),
        ("cases:", "server: note\ncases:", "no MCPServer `note`; did you mean `notes`?"),
        ("cases:", "server: b/notes\ncases:", "no MCPServer `notes` in the namespace b"),
        (
            "read_note",
            "read_note, arguments: {country: NO}",
            ":3: cases[0].call.arguments.country: `NO` is ambiguous",
        ),
        ("[docs]", "[docs], claims: {on: [yes]}", ":2: cases[0].caller.claims.on[0]: `yes` is ambiguous"),
        ("allow}", "allow}\n---\nreason: allowed", ":6: reason: unknown field"),
        (&good, "cases: []", "must not be empty"),
        (&good, "# nothing yet", "there is no case in -"),
    ];
    for (from, to, words) in edits {
        test("", &good.replacen(from, to, 1)).fails_with(words);
    }
    let emptied = saved("# nothing yet");
    test(&emptied.to_string(), &good).fails_with(&format!("there is no case in {emptied}"));
    run(&format!("test {NOTES}")).fails_with("there is no case");
}

#[test]
fn each_rule_is_unreached_until_a_case_reaches_it() {
    let rule = |name, decision| json!({"name": name, "decision": decision});
    let only_for = |folder| {
        merged(rule("read_note", "allow"), json!({"when": format!("arguments.folder == '{folder}'")}))
    };
    let rules = json!({
        "toolRules": [only_for("a"), only_for("b"), rule("drop_notes", "deny"), rule("old_tool", "deny")],
        "promptRules": [rule("draft", "allow")],
        "resourceRules": [{"uri": "notes://open/*", "decision": "allow"}],
    });
    let role = |name| json!({"kind": "ClusterPlatformRole", "name": name});
    let holds = |name, team| json!({"roleRef": role(name), "from": [{"teams": [team]}]});
    let deny = json!([
        {"actions": ["read_resource"], "resources": ["notes://hr/*", "notes://legal/*"]},
        {"actions": ["list_tools"], "tools": ["drop_notes"]},
    ]);
    let policy = saved(text(&[
        server("a/notes", json!({})),
        grant("a/notes", "rules", rules),
        grant("a/notes", "whole", json!({"subject": {"agentID": "cron"}})),
        object(
            Kind::ClusterBinding,
            "all",
            json!({"bindings": [holds("reader", "eng"), merged(holds("writer", "ops"), json!({"allServers": true}))]}),
        ),
        object(
            Kind::Policy,
            "a/roles",
            json!({"targetRef": {"name": "notes"}, "bindings": [{"roleRef": role("reader")}], "deny": deny}),
        ),
    ]));
    let user = format!("human: {USER}");
    let cases = [
        (&*user, "tool: read_note, arguments: {folder: a}", "a/rules spec.toolRules[0]"),
        (&user, "tool: read_note, arguments: {folder: b}", "a/rules spec.toolRules[1]"),
        (&user, "tool: drop_notes", "a/rules spec.toolRules[2]"),
        (&user, "tool: old_tool", "a/rules spec.toolRules[3]"),
        (&user, "prompt: draft", "a/rules spec.promptRules[0]"),
        (&user, "resource: notes://open/x", "a/rules spec.resourceRules[0]"),
        ("agent: cron", "tool: read_note", "a/whole spec.allowedSideEffects"),
        ("teams: [ops]", "tool: read_note", "all spec.bindings[1]"),
        ("teams: [eng]", "tool: read_note", "a/roles spec.bindings[0]"),
        ("teams: [eng]", "resource: notes://hr/pay", "a/roles spec.deny[0].resources[0]"),
        ("teams: [eng]", "resource: notes://legal/x", "a/roles spec.deny[0].resources[1]"),
    ];
    let unreached = |caller, call| -> Vec<String> {
        let report =
            feed(&format!("test - -f {policy} -o json"), one(caller, call, "decision: allow")).json();
        assert_eq!(report["rules"], cases.len());
        let name = |rule: &Value| {
            let object = rule["object"].as_str().unwrap().split_once(' ').unwrap().1;
            format!("{object} {}", rule["field"].as_str().unwrap())
        };
        report["unreached"].as_array().unwrap().iter().map(name).collect()
    };
    let all = cases.map(|(.., rule)| rule);
    assert_eq!(unreached("", "resource: notes://hr/pay"), all);
    for (caller, call, reached) in cases {
        let others: Vec<_> = all.into_iter().filter(|rule| *rule != reached).collect();
        assert_eq!(unreached(caller, call), others, "{call}");
    }
}

#[test]
fn names_stay_text() {
    let case = |name| {
        let call = json!({"tool": "read_note"});
        json!({"name": name, "caller": {}, "call": call, "expect": {"decision": "allow"}})
    };
    let names = ODD_NAMES.into_iter().chain(["]]></failure>", "\u{ffff}"]);
    let cases = json!({"cases": names.map(case).collect::<Vec<_>>()}).to_string();
    let [text, json, junit] =
        ["text", "json", "junit"].map(|to| test(&format!("-o {to}"), &cases).exits(1).stdout);
    assert_inert(&[&*text, &json, &junit].concat());
    assert_eq!(junit.matches("</failure>").count(), ODD_NAMES.len() + 2);
    assert!(!junit.contains('\u{ffff}'));
}
