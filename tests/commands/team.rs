//! `toolgate team init`.

use toolgate_tests::apiserver::documents;

use crate::run::run;

#[test]
fn it_prints_a_namespace_with_rbac_a_quota_and_default_deny() {
    insta::assert_snapshot!("team_init", run("team init finance"));
}

#[test]
fn names_that_yaml_would_take_for_other_types_stay_text() {
    let line = "team init 123 -n no --admin-group system:leads#1 --gateway-namespace 1e3";
    let objects = documents(&run(line).exits(0).stdout);
    assert_eq!(objects[0]["metadata"]["name"], "no");
    assert_eq!(run(&format!("{line} -o json")).json()["items"], serde_json::json!(objects));
    run("team init Finance").fails_with("lower-case");
    run(&format!("team init {}", "x".repeat(60))).fails_with("choose one with --namespace");
}
