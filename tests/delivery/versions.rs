//! The released version beside today's: each pairing of filter and policy-sync, and what that version stored.

use std::cell::Cell;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};
use toolgate_resources::types::Kind;
use toolgate_tests::apiserver::{ApiServer, documents};
use toolgate_tests::balancer::Balancer;
use toolgate_tests::envoy::Config;
use toolgate_tests::manifests::{AS_USER, grant, object, readers_everywhere, server, session};
use toolgate_tests::sync::PolicySync;
use toolgate_tests::tokens::{Signer, jwks};
use toolgate_tests::{program, released, repo, until};

use crate::rig::{Gateway, SESSION, assert_has, condition, reports, role_ref, watch};
use crate::who_has_what::toolgate;

const NOTES: &str = "team-a/notes";

async fn start(program: PathBuf, api: &ApiServer) -> PolicySync {
    PolicySync::run(program, "127.0.0.1:0".parse().unwrap(), ["--kubeconfig", &api.kubeconfig("admin")]).await
}

/// The objects of a folder's YAML files, as a client would create them.
fn manifests_in(folder: &Path) -> Vec<Value> {
    let files = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let files = files.filter(|path| path.extension().is_some_and(|ending| ending == "yaml"));
    let mut objects =
        Vec::from_iter(files.flat_map(|path| documents(&std::fs::read_to_string(path).unwrap())));
    for object in &mut objects {
        object["metadata"].as_object_mut().unwrap().remove("creationTimestamp");
    }
    objects
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs `make test-versions`"]
async fn a_revocation_arrives_in_every_pairing_and_from_mixed_replicas() {
    let api = ApiServer::start().await;
    // Enough for several pages, so that a filter may get one from each version.
    let bulky = (0..8)
        .map(|n| server(&format!("team-b/s{n}"), json!({"policy": {"policyVersion": "v".repeat(300_000)}})));
    // The newer version decides such rules more strictly, and the older must still be able to read them.
    let denies = json!({
        "toolRules": [
            {"name": "drop_notes", "decision": "deny", "when": "'temps' in caller.groups"},
            {"name": "read_note", "decision": "allow", "when": "arguments.path.startsWith('/public/')"},
        ],
        "resourceRules": [{"uri": "file:///HR/café/*", "decision": "deny"}],
    });
    let readers = json!({
        "targetRef": {"name": "notes"},
        "bindings": [{"roleRef": role_ref("reader"), "from": [{"groups": ["staff"]}]}],
    });
    let own = [
        server(NOTES, json!({"session": {"required": true}})),
        grant(NOTES, "g", json!({})),
        grant(NOTES, "denies", denies),
        object(Kind::Policy, "team-a/readers", readers),
    ];
    api.apply_all(&bulky.chain(own).collect::<Vec<_>>()).await;
    let (old, new) =
        (start(released::path("bin/policy-sync"), &api).await, start(program("policy-sync"), &api).await);
    for (at, replicas) in
        [&[old.address][..], &[new.address], &[old.address, new.address]].into_iter().enumerate()
    {
        for (filter, config) in [("old", released::filter(replicas)), ("new", Config::shipped(replicas))] {
            let (name, gateway) = (format!("{filter}-{at}"), Gateway::start(config, &[NOTES]).await);
            for (revoked, outcome) in [(false, "200"), (true, "401 session_revoked")] {
                api.apply(&session(NOTES, &name, json!({"revoked": revoked}))).await;
                gateway.comes_to(outcome, NOTES, &[AS_USER, (SESSION, &name)], "read_note").await;
            }
            assert!(!gateway.envoy.process.stderr().contains("refused an update"), "{name}");
        }
    }
}

/// Cluster bindings of both sorts, which take several pages where each server has a copy.
fn bound_servers() -> Vec<Value> {
    let by_group = json!({"auth": {"mode": "header", "groupsHeader": "x-groups"}});
    let holders =
        |group| json!({"bindings": [{"roleRef": role_ref("writer"), "from": [{"groups": [group]}]}]});
    let attached = json!({"targetRef": {"name": "notes"}, "bindings": [{"roleRef": role_ref("writer")}]});
    let mut objects = vec![
        server(NOTES, by_group.clone()),
        object(Kind::Policy, "team-a/writers", attached),
        object(Kind::ClusterBinding, "writers", holders("editors")),
        object(Kind::Binding, "team-a/writers", holders("authors")),
    ];
    objects.extend((0..80).map(|n| server(&format!("team-b/s{n}"), by_group.clone())));
    objects.extend((0..80).map(|n| readers_everywhere(&format!("b{n}"), &format!("group-{n}"))));
    objects
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs `make test-versions`"]
async fn cluster_bindings_hold_under_load_through_an_upgrade_and_a_rollback() {
    let api = ApiServer::start().await;
    api.apply_all(&bound_servers()).await;
    let old = start(released::path("bin/policy-sync"), &api).await;
    let new = start(program("policy-sync"), &api).await;
    for (filter, config) in [("old", released::filter as fn(&[_]) -> _), ("new", Config::shipped)] {
        let as_group = |group| [AS_USER, ("x-groups", group)];
        // Envoy takes these two in turn, so that a filter gets its pages from both versions while they differ.
        let fronts = [Balancer::start(&[old.address]).await, Balancer::start(&[old.address]).await];
        let gateway = Gateway::start(config(&fronts.each_ref().map(|front| front.address)), &[NOTES]).await;
        gateway.comes_to("200", NOTES, &as_group("group-1"), "read_note").await;
        let is_over = Cell::new(false);
        let load = async {
            while !is_over.get() {
                let cases = [
                    (NOTES, &as_group("group-1")[..], "read_note", "200"),
                    (NOTES, &as_group("group-1"), "drop_notes", "403 side_effect_not_allowed"),
                    (NOTES, &as_group("editors"), "drop_notes", "200"),
                    (NOTES, &as_group("authors"), "drop_notes", "200"),
                    (NOTES, &as_group("others"), "read_note", "403 no_matching_grant"),
                ];
                gateway.answers(&cases).await;
            }
        };
        let roll = async {
            for (step, replicas) in
                [[&new, &old], [&new, &new], [&new, &old], [&old, &old]].iter().enumerate()
            {
                for (front, replica) in fronts.iter().zip(replicas) {
                    front.set(&[replica.address]);
                    front.cut();
                }
                let group = format!("{filter}-{step}");
                api.apply(&readers_everywhere("b0", &group)).await;
                // `comes_to` tells workers apart by their new connections, which the load opens too.
                until("the edit has arrived", async || {
                    for _ in 0..20 {
                        if gateway.call(NOTES, &[AS_USER, ("x-groups", &group)], "read_note").await != "200" {
                            return false;
                        }
                    }
                    true
                })
                .await;
            }
            is_over.set(true);
        };
        tokio::join!(load, roll);
        assert!(!gateway.envoy.process.stderr().contains("refused an update"), "{filter}");
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs `make test-versions`"]
async fn each_new_feature_closes_only_its_own_server_on_the_released_filter() {
    const OTHER: &str = "team-b/wiki";
    let api = ApiServer::start().await;
    let plain = [server(OTHER, json!({})), grant(OTHER, "g", json!({}))];
    let with_sessions = server(NOTES, json!({"session": {"required": true}}));
    api.apply_all(&[&plain[..], &[with_sessions, grant(NOTES, "g", json!({}))]].concat()).await;
    let sync = watch(&api, "a", &["--write-status"]).await;
    let gateway = Gateway::start(released::filter(&[sync.address]), &[NOTES, OTHER]).await;
    let one_directory = json!({
        "mode": "oauth", "issuerURL": "https://a.example.test", "issuers": ["https://b.example.test"],
        "jwks": jwks(&[&Signer::new("EdDSA", "k")]), "audience": "wiki", "sharedSubjects": true,
    });
    let omitting = json!({"mode": "header", "groupsHeader": "X-Groups", "omitsEmpty": ["groups"]});
    for (object, named) in [
        (server(OTHER, json!({"auth": omitting})), "spec.auth.omitsEmpty"),
        (server(OTHER, json!({"auth": one_directory})), "spec.auth.sharedSubjects"),
    ] {
        gateway.comes_to("200", OTHER, &[AS_USER], "read_note").await;
        api.apply(&object).await;
        gateway.comes_to("404 unknown_server", OTHER, &[AS_USER], "read_note").await;
        gateway.catch_up(&api).await;
        assert_has(&reports(&api, &plain[0], "Ready False FilterTooOld").await, named);
        let status = toolgate(&format!("status --policy-sync http://{}", sync.address)).await.1;
        assert_has(&status, "too old to read 1 server");
        api.apply_all(&plain).await;
        reports(&api, &plain[0], "Ready True Ready").await;
    }
    assert!(!gateway.envoy.process.stderr().contains("refused an update"));

    api.apply(&session(NOTES, "s", json!({}))).await;
    let flags = format!("--kubeconfig {} --policy-sync http://{}", api.kubeconfig("admin"), sync.address);
    let revoked = toolgate(&format!("session revoke -n team-a s --wait --timeout 90s {flags}")).await;
    assert_eq!(revoked, (0, "revoked team-a/s\nin force in 3 filters\n".to_owned()));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs `make test-versions`"]
async fn the_released_objects_and_audit_logs_open_unchanged() {
    let read = |path: &str| documents(&std::fs::read_to_string(released::path(path)).unwrap());
    let api = ApiServer::bare().await;
    api.install(&manifests_in(&released::path("chart/crds"))).await;
    let examples = ["payments/policy", "two-teams/cluster", "two-teams/finance", "two-teams/support"];
    let mut objects: Vec<_> =
        examples.iter().flat_map(|name| read(&format!("examples/{name}.yaml"))).collect();
    for folder in ["policy", "state"] {
        objects.extend(manifests_in(&repo("tests/data/stored/0.2.0/no-issuer").join(folder)));
    }
    objects.extend([server(NOTES, json!({})), grant(NOTES, "g", json!({}))]);
    api.apply_all(&objects).await;

    let kubeconfig = api.kubeconfig("admin");
    let flags = ["--kubeconfig", &kubeconfig, "--write-status"];
    let stored = async || {
        let mut all = Vec::new();
        for object in &objects {
            all.push((condition(&api, object).await["reason"].take(), api.get(object).await["spec"].take()));
        }
        all
    };
    let old = PolicySync::run(released::path("bin/policy-sync"), "127.0.0.1:0".parse().unwrap(), flags).await;
    let (before, gateway) =
        (stored().await, Gateway::start(released::filter(&[old.address]), &[NOTES]).await);
    old.delivered().await;
    gateway
        .answers(&[
            (NOTES, &[AS_USER], "read_note", "200"),
            (NOTES, &[AS_USER], "drop_notes", "403 side_effect_not_allowed"),
        ])
        .await;
    until("both calls are in the audit log", async || gateway.envoy.audit().len() == 2).await;
    drop(old);

    let upgrade = std::process::Command::new(program("policy-sync"))
        .args(["crds", "--apply", "--kubeconfig", &kubeconfig])
        .output();
    assert!(upgrade.unwrap().status.success());
    for object in &objects {
        api.patch_status(object, json!({"conditions": null})).await;
    }
    let _new = PolicySync::start(flags).await;
    assert_eq!(stored().await, before);

    let log = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(log.path(), gateway.envoy.process.stdout()).unwrap();
    let (code, printed) =
        toolgate(&format!("replay {} -A --kubeconfig {kubeconfig} -o json", log.path().display())).await;
    let report: Value = serde_json::Deserializer::from_str(&printed).into_iter().next().unwrap().unwrap();
    assert_eq!((code, &report["counts"]["same"]), (0, &json!(2)), "{printed}");
}
