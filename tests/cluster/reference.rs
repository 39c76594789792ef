//! Against other projects' own schemas, which are not ours to ship: `docs/reference/platforms.md` lists the files.

use std::path::Path;

use serde_json::{Value, json};
use toolgate_resources::object::{Key, Object, ReadFrom};
use toolgate_resources::types::Kind;
use toolgate_tests::apiserver::{ApiServer, documents};
use toolgate_tests::manifests::{AS_USER, grant, object, server, session};

use crate::rig::{Rig, SESSION, assert_has, reports, shipped};

fn read(name: &str) -> Vec<Value> {
    let folder = std::env::var("TOOLGATE_REFERENCE_CRDS").expect("TOOLGATE_REFERENCE_CRDS is not set");
    let path = Path::new(&folder).join(name);
    documents(&std::fs::read_to_string(path).unwrap_or_else(|error| panic!("{name}: {error}")))
}

fn runtime_crd(kind: Kind) -> Value {
    read(&format!("mcpruntime.org_{}.yaml", kind.plural())).remove(0)
}

/// A value with every field of a schema. Of each enum it takes the value at `choice`, going round.
fn filled(schema: &Value, choice: usize) -> Value {
    if let Some(values) = schema["enum"].as_array() {
        return values[choice % values.len()].clone();
    }
    match (schema["type"].as_str().unwrap(), schema["properties"].as_object()) {
        ("object", Some(fields)) => {
            fields.iter().map(|(name, field)| (name.clone(), filled(field, choice))).collect()
        }
        ("object", None) => json!({"key": filled(&schema["additionalProperties"], choice)}),
        ("array", _) => json!([filled(&schema["items"], choice)]),
        ("string", _) if schema["format"] == "date-time" => json!("2030-01-01T00:00:00Z"),
        ("string", _) => json!("text"),
        ("integer", _) => json!(1),
        ("boolean", _) => json!(choice.is_multiple_of(2)),
        (other, _) => panic!("no sample of the type {other}"),
    }
}

#[tokio::test]
#[cfg_attr(not(reference_crds), ignore = "needs TOOLGATE_REFERENCE_CRDS")]
async fn every_field_and_enum_value_of_the_original_schemas_is_accepted_and_kept() {
    let api = ApiServer::start().await;
    // MCPTeam is toolgate's own.
    for kind in Kind::ALL.into_iter().filter(|kind| *kind != Kind::Team) {
        let schema = if kind.group() == "mcpruntime.org" {
            runtime_crd(kind)["spec"]["versions"][0]["schema"]["openAPIV3Schema"].take()
        } else {
            read(&format!("{}.schema.json", kind.plural())).remove(0)
        };
        // No enum there has more than six values.
        for choice in 0..6 {
            let [spec, status] = ["spec", "status"].map(|part| filled(&schema["properties"][part], choice));
            let full = object(kind, if kind.is_namespaced() { "team-a/full" } else { "full" }, spec.clone());
            api.apply(&full).await;
            let stored = api.patch_status(&full, status.clone()).await;
            assert_eq!((&stored["spec"], &stored["status"]), (&spec, &status), "{kind}");
            let reading = Object::read(Key::new(kind, "team-a", "full"), None, spec, ReadFrom::File);
            assert!(reading.well_formed, "{kind}: {:?}", reading.object.problems);
        }
    }
}

#[tokio::test]
#[cfg_attr(not(reference_crds), ignore = "needs TOOLGATE_REFERENCE_CRDS")]
async fn policy_sync_works_against_mcp_runtimes_own_crds() {
    const NOTES: &str = "team-a/notes";
    let api = ApiServer::bare().await;
    api.install(&[Kind::Server, Kind::Grant, Kind::Session].map(runtime_crd)).await;
    let (notes, consent) = (server(NOTES, json!({"image": "notes"})), session(NOTES, "consent", json!({})));
    api.apply(&notes).await;
    let theirs = json!({"phase": "Ready", "conditions": [{
        "type": "Ready", "status": "False", "reason": "Deploying", "message": "",
        "lastTransitionTime": "2030-01-01T00:00:00Z",
    }]});
    api.patch_status(&notes, theirs.clone()).await;

    let mut rig = Rig::start(api, &[], &[NOTES]).await;
    let reading = grant(NOTES, "reading", json!({}));
    rig.apply(&[reading.clone(), consent.clone()]).await;
    let caller = [AS_USER, (SESSION, "consent")];
    rig.gateway.answers(&[(NOTES, &caller, "read_note", "200")]).await;
    reports(&rig.api, &reading, "Accepted True Accepted").await;
    rig.api.patch(&consent, json!({"spec": {"revoked": true}})).await;
    rig.gateway.comes_to("401 session_revoked", NOTES, &caller, "read_note").await;
    reports(&rig.api, &consent, "Accepted False Revoked").await;

    assert_eq!(rig.api.get(&notes).await["status"], theirs, "their controller's conditions stay");
    assert_eq!(rig.sync.metric(r#"status_writes_total{result="error"}"#).await, 0);
    rig.sync.process.line_with("going on without this kind").await;
    let ours = rig.api.try_apply(&grant(NOTES, "ours", json!({"when": "false"}))).await;
    assert_has(&ours.unwrap_err().to_string(), "spec.when");
}

#[tokio::test]
#[cfg_attr(not(reference_crds), ignore = "needs TOOLGATE_REFERENCE_CRDS")]
async fn our_istio_and_envoy_gateway_resources_pass_strict_validation() {
    let api = ApiServer::bare().await;
    api.install(&read("istio.yaml")).await;
    for plural in ["clienttrafficpolicies", "envoyextensionpolicies", "envoypatchpolicies", "envoyproxies"] {
        api.install(&read(&format!("gateway.envoyproxy.io_{plural}.yaml"))).await;
    }
    for platform in ["istio-gateway", "istio-sidecar", "istio-waypoint", "envoy-gateway"] {
        let mut resources = shipped(&format!("envoy/{platform}.yaml"));
        // The folder has no schema for this kind. `make test-platforms` applies it to real Envoy Gateway.
        resources.retain(|resource| resource["kind"] != "BackendTrafficPolicy");
        for mut resource in resources {
            api.apply(&resource).await;
            resource["spec"]["misspelt"] = true.into();
            assert_has(&api.try_apply(&resource).await.unwrap_err().to_string(), "misspelt");
        }
    }
}
