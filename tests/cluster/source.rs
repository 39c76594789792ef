//! The Kubernetes source: its start, its scope, its cost, and objects that it cannot read.

use serde_json::{Value, json};
use toolgate_resources::types::Kind;
use toolgate_tests::apiserver::{ApiServer, shipped_crd};
use toolgate_tests::envoy::Config;
use toolgate_tests::manifests::{AS_USER, grant, merged, object, server, session};
use toolgate_tests::until;

use crate::rig::{
    Gateway, HUMAN, Rig, SESSION, assert_has, assert_watches, condition, for_human, metric_is, reports,
    role_ref, watch,
};

const NOTES: &str = "team-a/notes";

#[tokio::test]
async fn the_filter_answers_503_before_the_first_full_list_and_once_cut_off_for_too_long() {
    let api = ApiServer::bare().await;
    let mut sync = watch(&api, "a", &[]).await;
    let mut config = Config::shipped(&[sync.address]);
    config.set("maxStaleness", "5s".into());
    let gateway = Gateway::start(config, &[NOTES]).await;
    let comes_to = async |outcome| gateway.comes_to(outcome, NOTES, &[AS_USER], "read_note").await;

    let missing = sync.process.line_with("the CRD mcpservers.mcpruntime.org is not installed").await;
    assert_has(&missing, "policy-sync crds | kubectl apply");
    api.command("forbid a mcpagentsessions").await;
    api.install(&Kind::ALL.map(shipped_crd)).await;
    api.apply_all(&[server(NOTES, json!({})), grant(NOTES, "reading", json!({}))]).await;
    let forbidden = sync.process.line_with("no permission for mcpagentsessions.mcpruntime.org").await;
    assert_has(&forbidden, "bind a role that gives get, list and watch");

    metric_is(&sync, "objects", 2).await;
    let turned_away = async || sync.metric(r#"polls_total{result="not_ready"}"#).await;
    let before = turned_away().await;
    until("filters have asked since", async || turned_away().await >= before + 6).await;
    assert_eq!(gateway.call(NOTES, &[AS_USER], "read_note").await, "503 policy_unavailable");
    assert_eq!(sync.get("/readyz").await.status(), 503);
    assert_eq!(sync.get("/healthz").await.status(), 200);

    api.command("permit a").await;
    comes_to("200").await;
    assert_eq!(sync.get("/readyz").await.status(), 200);

    // All of the API server, and then one kind of it.
    for (fault, cure) in [("refuse a", "accept a"), ("forbid a mcpagentsessions", "permit a")] {
        metric_is(&sync, "source_connected", 1).await;
        api.command(fault).await;
        comes_to("503 policy_unavailable").await;
        assert_eq!(sync.metric("source_connected").await, 0);
        api.command(cure).await;
        comes_to("200").await;
    }
}

#[tokio::test]
async fn a_list_of_namespaces_limits_what_is_watched_and_a_change_renders_only_its_servers() {
    let ids = [NOTES, "team-a/wiki", "team-b/notes", "team-c/notes"];
    let flags = ["--namespaces", "team-a,team-b"];
    let rig = Rig::start(ApiServer::start().await, &flags, &ids).await;
    let api = &rig.api;
    for id in ids {
        api.apply_all(&[server(id, json!({})), grant(id, id.split_once('/').unwrap().1, json!({}))]).await;
    }
    for (id, outcome) in ids.into_iter().zip(["200", "200", "200", "404 unknown_server"]) {
        rig.gateway.comes_to(outcome, id, &[AS_USER], "read_note").await;
    }
    let namespaced = Kind::ALL.into_iter().filter(|kind| kind.is_namespaced());
    let paths = namespaced.flat_map(|kind| ["team-a", "team-b"].map(|namespace| kind.path(Some(namespace))));
    let cluster_wide = Kind::ALL.into_iter().filter(|kind| !kind.is_namespaced());
    assert_watches(api, "a", paths.chain(cluster_wide.map(|kind| kind.path(None)))).await;

    // Only a cluster-wide path has the plural right after the version.
    for kind in Kind::ALL {
        api.command(&format!("forbid b v1alpha1/{}", kind.plural())).await;
        let sync = watch(api, "b", &[&flags[..], &["--cluster-roles=false"]].concat()).await;
        metric_is(&sync, "ready", 1).await;
        assert!(!sync.process.stderr().contains("no permission"), "{kind}");
    }

    let holders = json!([{"roleRef": role_ref("reader"), "from": [{"groups": ["g"]}]}]);
    let attaching = json!({"targetRef": {"name": "notes"}, "bindings": [{"roleRef": role_ref("reader")}]});
    for (change, renders) in [
        (grant(NOTES, "another", for_human("user-2@example.test")), 1),
        (session(NOTES, "consent", json!({})), 0),
        (server("team-a/wiki", json!({"teamID": "a"})), 1),
        (object(Kind::Policy, "team-b/readers", attaching), 1),
        (object(Kind::Binding, "team-b/readers", json!({"bindings": holders})), 1),
    ] {
        let before = rig.sync.metric("renders_total").await;
        api.apply(&change).await;
        condition(api, &change).await;
        assert_eq!(rig.sync.metric("renders_total").await - before, renders, "{change}");
    }
}

/// A CRD that lets any spec through.
fn permissive(kind: Kind) -> Value {
    let mut crd = shipped_crd(kind);
    let schema = &mut crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
    schema["properties"]["spec"] = json!({"type": "object", "x-kubernetes-preserve-unknown-fields": true});
    schema["required"] = json!([]);
    crd
}

#[tokio::test]
async fn an_object_that_does_not_deserialize_stalls_nothing_permits_nothing_and_still_denies() {
    let api = ApiServer::bare().await;
    api.install(&Kind::ALL.map(permissive)).await;
    let mut rig = Rig::start(api, &[], &[NOTES, "team-a/broken"]).await;
    let everything = json!({"allowedSideEffects": ["read", "destructive"]});
    let tools = json!(["read_note", "a", "b", "c"].map(|name| json!({"name": name, "sideEffect": "read"})));
    rig.apply(&[server(NOTES, json!({"tools": tools})), grant(NOTES, "sound", everything)]).await;

    let denying =
        |tool: &str, fault| merged(json!({"toolRules": [{"name": tool, "decision": "deny"}]}), fault);
    let deny = json!([{"actions": ["call_tool"], "tools": ["b"]}]);
    let mut empty = grant(NOTES, "empty", json!({}));
    empty.as_object_mut().unwrap().remove("spec");
    let faulty = [
        grant(NOTES, "permitting", merged(for_human("user-2@example.test"), json!({"maxTrust": 7}))),
        grant(NOTES, "denying", denying("a", json!({"allowedSideEffects": "read"}))),
        object(
            Kind::Policy,
            "team-a/p",
            json!({"targetRef": {"name": "notes"}, "bindings": 1, "deny": deny}),
        ),
        session(NOTES, "odd", json!({"revoked": "no"})),
        server("team-a/broken", json!({"tools": "all", "policy": {"defaultDecision": "allow"}})),
        empty,
    ];
    rig.apply(&faulty).await;
    for object in &faulty {
        assert_eq!(condition(&rig.api, object).await["reason"], "Invalid", "{object}");
    }
    assert_has(&reports(&rig.api, &faulty[0], "Accepted False Invalid").await, "spec.maxTrust");

    // Nested deeper than a JSON parser will go, so that even the reply to this cannot be read here.
    let deep = (0..200).fold(json!(1), |inner, _| json!([inner]));
    let stored = rig.api.try_apply(&grant(NOTES, "deep", denying("c", json!({"maxTrust": deep})))).await;
    assert!(matches!(stored, Err(kube::Error::SerdeError(_))), "{stored:?}");

    // They came by a watch. After the restart they come in a list.
    for restart in [false, true] {
        if restart {
            rig.sync.restart().await;
        }
        rig.gateway.catch_up(&rig.api).await;
        let cases = [
            (NOTES, &[AS_USER][..], "read_note", "200"),
            (NOTES, &[(HUMAN, "user-2@example.test")], "read_note", "403 no_matching_grant"),
            (NOTES, &[AS_USER], "a", "403 tool_denied"),
            (NOTES, &[AS_USER], "b", "403 tool_denied"),
            (NOTES, &[AS_USER], "c", "403 tool_denied"),
            (NOTES, &[AS_USER, (SESSION, "odd")], "read_note", "401 session_revoked"),
            ("team-a/broken", &[AS_USER], "read_note", "404 unknown_server"),
        ];
        rig.gateway.answers(&cases).await;
    }
}

#[tokio::test]
async fn a_list_of_several_pages_is_read_to_its_end() {
    let api = ApiServer::start().await;
    api.apply(&session(NOTES, "consent", json!({}))).await;
    api.command("clone mcpruntime.org/mcpagentsessions/team-a/consent 1100").await;
    let sync = watch(&api, "a", &[]).await;
    metric_is(&sync, "ready", 1).await;
    assert_eq!(sync.metric("objects").await, 1101);
}
