//! An object that has been deleted, and that a finalizer still holds, allows nothing and goes on restricting.

use std::process::Command;

use serde_json::{Value, json};
use toolgate_resources::types::Kind;
use toolgate_tests::apiserver::ApiServer;
use toolgate_tests::manifests::{AS_USER, grant, held, merged, object, server, session, text};
use toolgate_tests::program;

use crate::rig::{HUMAN, Headers, Rig, SESSION, assert_has, for_human, reports, role_ref};

const NOTES: &str = "team-a/notes";
const OPEN: &str = "team-a/open";
const DOOMED: &str = "team-a/doomed";
const NO_GRANT: &str = "403 no_matching_grant";

fn binding(kind: Kind, id: &str, role: &str, group: &str, more: Value) -> Value {
    let entry = json!({"roleRef": role_ref(role), "from": [{"groups": [group]}]});
    object(kind, id, json!({"bindings": [merged(entry, more)]}))
}

fn attaching(name: &str, role: &str, deny: Value) -> Value {
    let spec =
        json!({"targetRef": {"name": "notes"}, "bindings": [{"roleRef": role_ref(role)}], "deny": deny});
    object(Kind::Policy, &format!("team-a/{name}"), spec)
}

fn in_group(group: &str) -> [(&str, &str); 2] {
    [(HUMAN, "someone"), ("x-groups", group)]
}

#[tokio::test]
async fn each_kind_allows_nothing_from_its_deletion_on_and_its_denies_hold_until_it_is_gone() {
    let rig = Rig::start(ApiServer::start().await, &[], &[NOTES, OPEN, DOOMED]).await;
    let tools = json!(["read_note", "a", "b", "c"].map(|name| json!({"name": name, "sideEffect": "read"})));
    let auth = json!({"groupsHeader": "x-groups"});
    let deny = |tool| json!([{"name": tool, "decision": "deny"}]);
    let for_the_team = json!({"teamID": "docs"});
    let series = |end| format!("portal-0123456789abcdef-{end}");
    let lasting = [
        server(NOTES, json!({"tools": tools, "auth": auth})),
        server(OPEN, json!({"auth": auth, "policy": {"defaultDecision": "allow"}})),
        grant(NOTES, "lasting", json!({})),
        grant(NOTES, "member", for_human("member")),
        grant(NOTES, "team", json!({"subject": for_the_team})),
        grant(NOTES, "team-denies", json!({"subject": for_the_team, "toolRules": deny("c")})),
        grant(DOOMED, "on-doomed", json!({})),
        session(NOTES, &series("new"), json!({})),
        binding(Kind::Binding, "team-a/by-policy", "developer", "by-policy", json!({})),
        binding(Kind::Binding, "team-a/by-role", "writer", "by-role", json!({})),
        attaching("writers", "writer", json!([{"actions": ["get_prompt"]}])),
        attaching("readers", "reader", json!([{"actions": ["get_prompt"]}])),
    ];
    let actions = json!([{"apiGroup": "toolhive.enterprise.stacklok.com", "actions": ["call_tool"]}]);
    let members = json!(["member", "only-member"].map(|id| json!({"humanID": id, "role": "owner"})));
    let doomed = [
        server(DOOMED, json!({})),
        grant(NOTES, "permits", for_human("grantee")),
        grant(NOTES, "denies", json!({"toolRules": deny("a")})),
        session(NOTES, &series("old"), json!({})),
        attaching("developers", "developer", json!([{"actions": ["call_tool"], "tools": ["b"]}])),
        object(Kind::Role, "writer", json!({"productActions": actions})),
        binding(Kind::Binding, "team-a/by-binding", "reader", "by-binding", json!({})),
        binding(Kind::ClusterBinding, "everywhere", "reader", "everywhere", json!({"allServers": true})),
        object(Kind::Team, "docs", json!({"members": members})),
    ]
    .map(held);
    rig.apply(&[&lasting[..], &doomed].concat()).await;

    let old = series("old");
    let new = series("new");
    let cases: [(&str, Headers<'_>, &str, &str, &str); 16] = [
        (DOOMED, &[AS_USER], "read_note", "200", "404 unknown_server"),
        (NOTES, &[(HUMAN, "grantee")], "read_note", "200", NO_GRANT),
        (NOTES, &[AS_USER, (SESSION, &old)], "read_note", "200", "401 session_revoked"),
        (NOTES, &in_group("by-policy"), "read_note", "200", NO_GRANT),
        (NOTES, &in_group("by-role"), "read_note", "200", NO_GRANT),
        (NOTES, &in_group("by-binding"), "read_note", "200", NO_GRANT),
        (NOTES, &in_group("everywhere"), "read_note", "200", NO_GRANT),
        (NOTES, &[(HUMAN, "only-member")], "read_note", "200", NO_GRANT),
        (NOTES, &[AS_USER], "a", "403 tool_denied", "403 tool_denied"),
        (NOTES, &[AS_USER], "b", "403 tool_denied", "403 tool_denied"),
        (NOTES, &[(HUMAN, "member")], "c", "403 tool_denied", "403 tool_denied"),
        (OPEN, &in_group("everywhere"), "drop_notes", "403", "403"),
        // Nobody else loses anything.
        (NOTES, &[AS_USER], "c", "200", "200"),
        (NOTES, &[AS_USER, (SESSION, &new)], "read_note", "200", "200"),
        (NOTES, &[(HUMAN, "member")], "read_note", "200", "200"),
        (OPEN, &in_group("others"), "drop_notes", "200", "200"),
    ];
    for (server, headers, tool, before, _) in cases {
        assert_has(&rig.gateway.call(server, headers, tool).await, before);
    }
    for object in &doomed {
        rig.api.delete(object).await;
    }
    rig.apply(&doomed).await;
    for (server, headers, tool, _, after) in cases {
        let outcome = rig.gateway.call(server, headers, tool).await;
        assert!(outcome.starts_with(after), "{tool} on {server} as {headers:?}: {outcome}");
    }
    reports(&rig.api, &doomed[1], "Accepted False Terminating").await;

    // `explain` agrees, on the cluster and on what was exported from it.
    let folder = tempfile::tempdir().unwrap();
    let exported = folder.path().join("exported.yaml");
    std::fs::write(&exported, text(&[rig.api.get(&lasting[0]).await, rig.api.get(&doomed[1]).await]))
        .unwrap();
    for source in [["--kubeconfig", &rig.api.kubeconfig("admin")], ["-f", exported.to_str().unwrap()]] {
        let mut explain = Command::new(program("toolgate"));
        explain.args(["explain", "--server", NOTES, "--tool", "read_note", "--human", "grantee"]);
        let output = explain.args(source).output().unwrap();
        assert_has(&String::from_utf8_lossy(&output.stdout), "REFUSED");
        assert_has(&String::from_utf8_lossy(&output.stderr), "is being deleted");
    }

    rig.api.patch(&doomed[2], json!({"metadata": {"finalizers": null}})).await;
    rig.gateway.comes_to("200", NOTES, &[AS_USER], "a").await;
}
