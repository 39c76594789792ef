//! Roles, cluster bindings and teams can restrict. So where they cannot be read, nothing is allowed that they might refuse.

use std::process::Command;

use serde_json::{Value, json};
use toolgate_resources::types::Kind;
use toolgate_tests::apiserver::ApiServer;
use toolgate_tests::envoy::Config;
use toolgate_tests::manifests::{AS_USER, grant, object, server};
use toolgate_tests::{program, until};

use crate::rig::{Gateway, HUMAN, Headers, assert_has, condition, for_human, metric_is, role_ref, watch};

const NOTES: &str = "team-a/notes";
const OPEN: &str = "team-a/open";
const PLAIN: &str = "team-a/plain";
const READER: Headers = &[(HUMAN, "reader"), ("x-groups", "readers")];
const LIMITED: Headers = &[(HUMAN, "limited"), ("x-groups", "limited")];

/// For each cluster-wide kind, a call that only an object of that kind refuses.
const REFUSED: [(Kind, &str, Headers, &str); 3] = [
    (Kind::Role, NOTES, READER, "read_note"),
    (Kind::Team, NOTES, &[(HUMAN, "contractor")], "read_note"),
    (Kind::ClusterBinding, OPEN, LIMITED, "drop_notes"),
];

fn notes() -> Value {
    server(NOTES, json!({"auth": {"groupsHeader": "x-groups"}}))
}

fn readers() -> Value {
    let spec = json!({"targetRef": {"name": "notes"}, "bindings": [{"roleRef": role_ref("reader")}]});
    object(Kind::Policy, "team-a/readers", spec)
}

async fn cluster() -> ApiServer {
    let only_lists = json!([{"apiGroup": "toolhive.enterprise.stacklok.com", "actions": ["list_tools"]}]);
    let holders = json!([{"roleRef": role_ref("reader"), "from": [{"groups": ["readers"]}]}]);
    let limited =
        json!([{"roleRef": role_ref("read-only"), "from": [{"groups": ["limited"]}], "allServers": true}]);
    let deny = json!([{"name": "read_note", "decision": "deny"}]);
    let api = ApiServer::start().await;
    api.apply_all(&[
        notes(),
        server(OPEN, json!({"auth": {"groupsHeader": "x-groups"}, "policy": {"defaultDecision": "allow"}})),
        server(PLAIN, json!({})),
        grant(PLAIN, "plain", json!({})),
        grant(NOTES, "user", json!({})),
        object(Kind::Role, "reader", json!({"productActions": only_lists})),
        object(Kind::Binding, "team-a/readers", json!({"bindings": holders})),
        readers(),
        object(Kind::ClusterBinding, "limited", json!({"bindings": limited})),
        object(Kind::Team, "contractors", json!({"members": [{"humanID": "contractor", "role": "owner"}]})),
        grant(NOTES, "contractor", for_human("contractor")),
        grant(NOTES, "contractors", json!({"subject": {"teamID": "contractors"}, "toolRules": deny})),
    ])
    .await;
    api
}

async fn refuses_all(gateway: &Gateway) {
    gateway.comes_to("200", PLAIN, &[AS_USER], "read_note").await;
    for (kind, server, headers, tool) in REFUSED {
        let outcome = gateway.call(server, headers, tool).await;
        assert!(outcome.starts_with("403"), "the {kind} was lifted: {outcome}");
    }
}

async fn status_has(api: &ApiServer, object: &Value, part: &str) {
    let message = async || condition(api, object).await["message"].as_str().unwrap().to_owned();
    until(&format!("the status has {part:?}"), async || message().await.contains(part)).await;
}

#[tokio::test]
async fn with_namespaces_they_are_read_unless_that_is_turned_off_and_then_they_are_unknown() {
    let api = cluster().await;
    for flag in [None, Some("--cluster-roles"), Some("--cluster-roles=false")] {
        let flags: Vec<_> = flag.into_iter().chain(["--namespaces", "team-a", "--write-status"]).collect();
        let sync = watch(&api, "a", &flags).await;
        let gateway = Gateway::start(Config::shipped(&[sync.address]), &[NOTES, OPEN, PLAIN]).await;
        refuses_all(&gateway).await;
        let is_off = flag == Some("--cluster-roles=false");
        assert_eq!(gateway.call(OPEN, LIMITED, "read_note").await == "200", !is_off);
        assert_eq!(sync.process.stderr().contains("MCPTeam objects cannot be read"), is_off);
        if is_off {
            status_has(&api, &readers(), "ClusterPlatformRole objects cannot be read").await;
            status_has(&api, &notes(), "MCPTeam objects cannot be read").await;
        }
    }
}

#[tokio::test]
async fn a_kind_that_is_forbidden_is_unknown_until_it_is_permitted() {
    let api = cluster().await;
    for (kind, server, headers, tool) in REFUSED {
        api.command(&format!("forbid a /{}", kind.plural())).await;
        let mut sync = watch(&api, "a", &[]).await;
        let gateway = Gateway::start(Config::shipped(&[sync.address]), &[NOTES, OPEN, PLAIN]).await;
        refuses_all(&gateway).await;
        let said = format!("{kind} objects cannot be read");
        assert_has(&sync.process.line_with(&said).await, "no permission");

        let mut explain = Command::new(program("toolgate"));
        explain.args(["explain", "--kubeconfig", &api.kubeconfig("a"), "--server", server, "--tool", tool]);
        for (header, value) in headers {
            explain.args([if *header == HUMAN { "--human" } else { "--group" }, value]);
        }
        let output = explain.output().unwrap();
        assert_has(&String::from_utf8_lossy(&output.stdout), "REFUSED");
        assert_has(&String::from_utf8_lossy(&output.stderr), &said);

        api.command("permit a").await;
        metric_is(&sync, "objects", 12).await;
        gateway.comes_to("200", OPEN, LIMITED, "read_note").await;
        gateway.comes_to("200", NOTES, &[AS_USER], "read_note").await;
        refuses_all(&gateway).await;
    }
}
