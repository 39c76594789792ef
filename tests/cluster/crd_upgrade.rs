//! Upgrading the CRDs: `policy-sync crds --apply` against a real API server, and the hook that runs it.

use std::collections::BTreeSet;
use std::process::Command;

use k8s_openapi::api::{batch, core, rbac};
use serde_json::{Value, json};
use toolgate_resources::types::Kind;
use toolgate_tests::apiserver::{ApiServer, shipped_crd};
use toolgate_tests::manifests::grant;
use toolgate_tests::process::Process;
use toolgate_tests::{program, until};

use crate::module_server::{arguments, assert_fits, find, hook, named, rendered};
use crate::rig::assert_has;

/// Runs the hook's own command, and gives its exit code and its log.
async fn upgrade(api: &ApiServer) -> (i32, String) {
    let mut command = Command::new(program("policy-sync"));
    command.env_clear().args(arguments(find(&rendered("replicas=2"), "crd-upgrade", "Job")));
    let mut process = Process::spawn(command.args(["--kubeconfig", &api.kubeconfig("a")]));
    (process.wait().await.code().unwrap(), process.stderr())
}

/// The shipped CRD of grants, after a change to the fields of its `spec`.
fn grants_crd(change: impl FnOnce(&mut serde_json::Map<String, Value>)) -> Value {
    let mut definition = shipped_crd(Kind::Grant);
    let fields = definition.pointer_mut("/spec/versions/0/schema/openAPIV3Schema/properties/spec/properties");
    change(fields.unwrap().as_object_mut().unwrap());
    definition
}

/// Installs the CRD, upgrades, and requires that the CRD has not changed.
async fn upgrade_keeps(api: &ApiServer, definition: &Value) -> (i32, String) {
    api.install(std::slice::from_ref(definition)).await;
    let before = api.get(definition).await;
    let outcome = upgrade(api).await;
    assert_eq!(api.get(definition).await["spec"], before["spec"]);
    outcome
}

#[tokio::test]
async fn an_older_crd_is_upgraded_missing_ones_are_created_and_objects_are_kept() {
    let api = ApiServer::bare().await;
    api.install(&[grants_crd(|fields| _ = fields.remove("expiresAt").unwrap())]).await;
    let stored = api.apply(&grant("team/notes", "old", json!({}))).await;
    let expiring = grant("team/notes", "new", json!({"expiresAt": "2040-01-01T00:00:00Z"}));
    assert_has(&api.try_apply(&expiring).await.unwrap_err().to_string(), "expiresAt");

    let (code, log) = upgrade(&api).await;
    assert_eq!((code, log.matches(": created\n").count()), (0, 7), "{log}");
    assert_has(&log, "mcpaccessgrants.mcpruntime.org: upgraded\n");
    for definition in Kind::ALL.map(shipped_crd) {
        assert_eq!(api.get(&definition).await["spec"]["versions"], definition["spec"]["versions"]);
    }
    until("the new field is accepted", async || api.try_apply(&expiring).await.is_ok()).await;
    assert_eq!(api.get(&stored).await, stored);

    let (code, log) = upgrade(&api).await;
    assert_eq!((code, log.matches(": unchanged\n").count()), (0, 8), "{log}");
}

#[tokio::test]
async fn another_projects_crd_is_left_alone() {
    let api = ApiServer::bare().await;
    let older = grants_crd(|fields| _ = fields.remove("expiresAt").unwrap());
    // The second is what remains when the other project's CRD is applied over toolgate's.
    for mark in ["/spec/names/categories", "/spec/versions/0/additionalPrinterColumns"] {
        let mut foreign = older.clone();
        *foreign.pointer_mut(mark).unwrap() = json!([]);
        let (code, log) = upgrade_keeps(&api, &foreign).await;
        assert_eq!(code, 0, "{log}");
        assert_has(&log, "mcpaccessgrants.mcpruntime.org: left alone, because another project installed it");
    }
}

#[tokio::test]
async fn no_field_enum_value_or_version_is_ever_dropped() {
    let api = ApiServer::bare().await;
    let with_field = grants_crd(|fields| _ = fields.insert("region".into(), json!({"type": "string"})));
    let with_value = grants_crd(|fields| {
        fields["allowedSideEffects"]["items"]["enum"].as_array_mut().unwrap().push("billing".into());
    });
    let mut with_version = shipped_crd(Kind::Grant);
    let versions = with_version["spec"]["versions"].as_array_mut().unwrap();
    versions.push(versions[0].clone());
    (versions[1]["name"], versions[1]["storage"]) = (json!("v1"), json!(false));
    for (newer, extra) in [
        (with_field, "v1alpha1.spec.region"),
        (with_value, "v1alpha1.spec.allowedSideEffects[]=\"billing\""),
        (with_version, "v1"),
    ] {
        let (code, log) = upgrade_keeps(&api, &newer).await;
        assert_eq!(code, 0, "{log}");
        assert_has(&log, &format!("left alone, because it is newer than this program: it has {extra}\n"));
    }

    let diverged = grants_crd(|fields| {
        let expiry = fields.remove("expiresAt").unwrap();
        fields.insert("endsAt".into(), expiry);
    });
    let (code, log) = upgrade_keeps(&api, &diverged).await;
    assert_eq!(code, 1, "{log}");
    assert_has(&log, "lacks v1alpha1.spec.expiresAt, but replacing it would drop v1alpha1.spec.endsAt");
}

#[test]
fn the_hook_runs_only_on_an_upgrade_with_rights_to_our_crds_alone() {
    let objects = rendered("replicas=2");
    let [account, role, binding, job] = ["ServiceAccount", "ClusterRole", "ClusterRoleBinding", "Job"]
        .map(|kind| find(&objects, "crd-upgrade", kind));
    assert_fits::<core::v1::ServiceAccount>(account);
    assert_fits::<rbac::v1::ClusterRole>(role);
    assert_fits::<rbac::v1::ClusterRoleBinding>(binding);
    assert_fits::<batch::v1::Job>(job);
    for (object, weight) in [(account, "-2"), (role, "-2"), (binding, "-2"), (job, "-1")] {
        assert_eq!([hook(object, ""), hook(object, "-weight")], ["pre-upgrade", weight]);
    }
    let names = BTreeSet::from(Kind::ALL.map(|kind| format!("{}.{}", kind.plural(), kind.group())));
    let rule = json!({
        "apiGroups": ["apiextensions.k8s.io"],
        "resources": ["customresourcedefinitions"],
        "verbs": ["get", "create", "patch"],
        "resourceNames": names,
    });
    assert_eq!(role["rules"], json!([rule]));
    assert_eq!(binding["roleRef"]["name"], role["metadata"]["name"]);
    assert_eq!(binding["subjects"][0]["name"], account["metadata"]["name"]);
    assert_eq!(job["spec"]["template"]["spec"]["serviceAccountName"], account["metadata"]["name"]);

    assert!(named(&rendered("crds.upgrade=false"), "crd-upgrade").is_empty());
}
