//! What grants and roles allow when they are broken, blank or empty.

use serde_json::{Value, json};
use toolgate_tests::client::{call, request};
use toolgate_tests::manifests::{AS_USER, USER, grant, merged, server};
use toolgate_tests::stack::Stack;

use crate::{binding, expect, get_prompt, policy, read, role_ref};

const IN_THE_TEAM: (&str, &str) = ("x-mcp-team-id", "finance");
const A_COLLEAGUE: [(&str, &str); 2] = [("x-mcp-human-id", "user-2@example.test"), IN_THE_TEAM];

fn allow(name: &str) -> Value {
    json!({"name": name, "decision": "allow"})
}

/// Ways to break a grant, each of which leaves its first rule alone.
fn breakages() -> [Value; 5] {
    let rules = |second: Value| json!({"toolRules": [{"name": "read_note", "decision": "allow", "requiredTrust": "high"}, second]});
    [
        rules(json!({"name": "drop_notes", "decision": "allow", "when": "argument.n < 10"})),
        rules(json!({"name": "drop_notes", "decision": "allow", "wehn": "true"})),
        merged(rules(allow("drop_notes")), json!({"maxTrust": "highest"})),
        merged(rules(allow("drop_notes")), json!({"serverRef": {"name": ""}})),
        json!({"toolRule": [{"name": "read_note", "decision": "allow", "requiredTrust": "high"}]}),
    ]
}

/// Subjects and names with which a deny is plainly meant for the user's `read_note`.
const SLIPS: [(&str, &str); 6] = [
    (USER, "read_note "),
    (USER, "read_note\u{200b}"),
    (USER, "drop_notes, read_note"),
    ("user-1@example.test,user-2@example.test", "read_note"),
    ("user-1@example.test\u{200b}", "read_note"),
    ("${USER}", "read_note"),
];

fn blanks() -> [Value; 7] {
    [
        json!({"subject": {"humanID": ""}}),
        json!({"subject": {"humanID": null}}),
        json!({"subject": {"humanID": " "}}),
        json!({"subject": {"humanID": USER, "agentID": ""}}),
        json!({"when": null}),
        json!({"expiresAt": null}),
        json!({"toolRules": [{"name": "read_note", "decision": "allow", "when": null}]}),
    ]
}

#[tokio::test]
async fn a_grant_allows_no_more_than_it_says() {
    let of_the_team = json!({"teamID": "finance"});
    let mut objects = Vec::new();
    for (at, breakage) in breakages().into_iter().enumerate() {
        let id = format!("broken-{at}/notes");
        let of_one_agent = merged(json!({"subject": {"agentID": "coder"}}), breakage);
        objects.extend([server(&id, json!({})), grant(&id, "a", json!({})), grant(&id, "b", of_one_agent)]);
    }
    for (at, blank) in blanks().into_iter().enumerate() {
        let id = format!("blank-{at}/notes");
        objects.extend([server(&id, of_the_team.clone()), grant(&id, "a", blank)]);
    }
    for (at, (human, tool)) in SLIPS.into_iter().enumerate() {
        let id = format!("slip-{at}/notes");
        let deny = json!({"subject": {"humanID": human}, "allowedSideEffects": [], "toolRules": [{"name": tool, "decision": "deny"}]});
        objects.extend([server(&id, json!({})), grant(&id, "a", json!({})), grant(&id, "b", deny)]);
    }
    let denies_the_user =
        json!({"allowedSideEffects": [], "toolRules": [{"name": "read_note", "decision": "deny"}]});
    objects.extend([
        server("empty/notes", json!({})),
        grant("empty/notes", "a", json!({"toolRules": []})),
        server("lenient/notes", json!({"policy": {"defaultDecision": "allow"}})),
        grant("lenient/notes", "a", json!({"toolRules": []})),
        server("one-tool/notes", json!({})),
        grant("one-tool/notes", "a", json!({"toolRules": [allow("read_note")]})),
        server("covers/notes", json!({})),
        grant(
            "covers/notes",
            "a",
            json!({"toolRules": [allow("read_note")], "covers": ["tools", "resources"]}),
        ),
        server("reader/notes", json!({})),
        binding("reader/notes", "reader", json!({"authenticated": true})),
        policy("reader/notes", json!({"bindings": [{"roleRef": role_ref("reader")}]})),
        server("teams/notes", of_the_team),
        grant("teams/notes", "all", json!({"subject": {"authenticated": true}})),
        grant("teams/notes", "deny", denies_the_user),
    ]);
    let stack = Stack::start(&objects).await;

    a_broken_grant_still_asks_for_trust_and_only_of_its_subject(&stack).await;
    a_grant_with_a_blank_allows_nothing(&stack).await;
    an_empty_list_allows_nothing(&stack).await;
    a_grant_covers_only_the_kinds_that_its_rules_name(&stack).await;
    a_reader_calls_only_tools_that_read(&stack).await;
    for at in 0..SLIPS.len() {
        expect(&stack, &format!("slip-{at}/notes"), &[AS_USER], call("read_note"), "403 tool_denied").await;
    }
    a_deny_for_a_person_holds_in_any_team_and_any_case(&stack).await;
}

async fn a_broken_grant_still_asks_for_trust_and_only_of_its_subject(stack: &Stack) {
    for at in 0..breakages().len() {
        let id = format!("broken-{at}/notes");
        let coder = [AS_USER, ("x-mcp-agent-id", "coder")];
        let reply = expect(stack, &id, &coder, call("read_note"), "403 trust_too_low").await;
        assert!(reply.body.contains("has an error") && reply.body.contains("toolgate check"), "{reply:?}");
        expect(stack, &id, &[AS_USER, ("x-mcp-agent-id", "indexer")], call("read_note"), "200").await;
        expect(stack, &id, &coder[1..], request("ping", json!({})), "403 no_matching_grant").await;
    }
}

async fn a_grant_with_a_blank_allows_nothing(stack: &Stack) {
    for at in 0..blanks().len() {
        for caller in [[AS_USER, IN_THE_TEAM], A_COLLEAGUE] {
            expect(stack, &format!("blank-{at}/notes"), &caller, call("read_note"), "403 no_matching_grant")
                .await;
        }
    }
}

async fn an_empty_list_allows_nothing(stack: &Stack) {
    expect(stack, "empty/notes", &[AS_USER], call("read_note"), "403 tool_not_granted").await;
    expect(stack, "empty/notes", &[AS_USER], read("doc://a"), "403 resource_not_granted").await;
    expect(stack, "lenient/notes", &[AS_USER], call("read_note"), "403 side_effect_not_allowed").await;
    expect(stack, "lenient/notes", &A_COLLEAGUE, call("read_note"), "200").await;
}

async fn a_grant_covers_only_the_kinds_that_its_rules_name(stack: &Stack) {
    expect(stack, "one-tool/notes", &[AS_USER], call("read_note"), "200").await;
    expect(stack, "one-tool/notes", &[AS_USER], read("doc://a"), "403 resource_not_granted").await;
    expect(stack, "one-tool/notes", &[AS_USER], get_prompt("hello"), "403 prompt_not_granted").await;
    expect(stack, "covers/notes", &[AS_USER], read("doc://a"), "200").await;
}

async fn a_reader_calls_only_tools_that_read(stack: &Stack) {
    expect(stack, "reader/notes", &[AS_USER], call("read_note"), "200").await;
    expect(stack, "reader/notes", &[AS_USER], call("drop_notes"), "403 side_effect_not_allowed").await;
}

async fn a_deny_for_a_person_holds_in_any_team_and_any_case(stack: &Stack) {
    let callers: [&[(&str, &str)]; 4] = [
        &[AS_USER, IN_THE_TEAM],
        &[AS_USER, ("x-mcp-team-id", "support")],
        &[AS_USER],
        &[("x-mcp-human-id", "User-1@Example.test")],
    ];
    for caller in callers {
        expect(stack, "teams/notes", caller, call("read_note"), "403 tool_denied").await;
    }
    expect(stack, "teams/notes", &A_COLLEAGUE, call("read_note"), "200").await;
}
