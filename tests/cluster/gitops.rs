//! The chart under Argo CD, which renders it with no cluster to read, and prunes.
//!
//! Argo CD itself cannot be had here, so its rules for hooks, waves and pruning are applied to what Helm renders.

use serde_json::{Value, json};
use toolgate_tests::chart::{render_with, required_values};
use toolgate_tests::manifests::merged;

use crate::rig::{assert_has, of_kind};

fn values() -> Value {
    let gateway = |kind: &str| json!({"kind": kind, "name": kind, "namespace": "gateways"});
    let portal = json!({
        "enabled": true, "url": "https://portal.example.test", "issuer": "https://idp.example.test",
        "clientID": "portal", "cookieKeySecret": "cookies",
    });
    json!({"proxies": [gateway("istio-gateway"), gateway("envoy-gateway")], "portal": portal})
}

fn rendered(values: &Value) -> Vec<Value> {
    let flags = ["--include-crds", &required_values(&values.to_string())];
    render_with("toolgate", "toolgate-system", values, &flags).unwrap()
}

fn annotation<'a>(object: &'a Value, name: &str) -> Vec<&'a str> {
    object["metadata"]["annotations"][name].as_str().map_or(Vec::new(), |text| text.split(',').collect())
}

#[derive(Debug, PartialEq, PartialOrd)]
enum Phase {
    PreSync,
    Sync,
    /// Argo CD does not apply it in a sync.
    Never,
}

/// When Argo CD applies an object. Its own annotations count before Helm's.
fn turn(object: &Value) -> (Phase, i32) {
    let phase =
        match (&annotation(object, "argocd.argoproj.io/hook")[..], &annotation(object, "helm.sh/hook")[..]) {
            (["Skip"], _) | ([], ["pre-delete"]) => Phase::Never,
            (["Sync"], _) | ([], []) => Phase::Sync,
            ([], ["pre-upgrade"] | ["pre-install", "pre-upgrade"]) => Phase::PreSync,
            other => panic!("no rule for {other:?}"),
        };
    let waves =
        [annotation(object, "argocd.argoproj.io/sync-wave"), annotation(object, "helm.sh/hook-weight")];
    (phase, waves.concat().first().map_or(0, |wave| wave.parse().unwrap()))
}

/// Argo CD deletes a hook before each sync, or after one, depending on its policy.
fn is_a_hook(object: &Value) -> bool {
    match annotation(object, "argocd.argoproj.io/hook")[..] {
        [] => !annotation(object, "helm.sh/hook").is_empty(),
        ref hooks => hooks != ["Skip"],
    }
}

fn is_pruned(object: &Value) -> bool {
    !annotation(object, "argocd.argoproj.io/sync-options").contains(&"Prune=false")
}

fn named<'a>(objects: &'a [Value], kind: &str, part: &str) -> &'a Value {
    let is_it = |object: &&Value| {
        object["kind"] == kind && object["metadata"]["name"].as_str().unwrap().contains(part)
    };
    objects.iter().find(is_it).unwrap_or_else(|| panic!("there is no {kind} {part}"))
}

#[test]
fn a_render_that_would_make_up_a_secret_fails_and_names_each_value() {
    let mut values = values();
    values["portal"]["cookieKeySecret"] = "".into();
    let error = render_with("toolgate", "toolgate-system", &values, &[]).unwrap_err();
    assert_has(&error, "Set token.value, tls.secretName, tls.ca, portal.cookieKeySecret,");

    let secrets = json!({"token": {"existingSecret": "token"}, "tls": {"enabled": false}});
    let error =
        render_with("toolgate", "toolgate-system", &merged(self::values(), secrets), &[]).unwrap_err();
    assert_has(&error, "image.moduleSha256");

    let required = required_values("proxies");
    for mistake in ["tls.crt", "-----BEGIN CERTIFICATE----- -----BEGIN PRIVATE KEY-----"] {
        let flags = [required.as_str(), &format!("--set-string=tls.ca={mistake}")];
        assert_has(
            &render_with("toolgate", "system", &self::values(), &flags).unwrap_err(),
            "tls.ca must be",
        );
    }
}

#[test]
fn each_render_is_the_same_so_a_sync_changes_no_secret() {
    let objects = rendered(&values());
    assert_eq!(objects, rendered(&values()));
    // Argo CD leaves alone the fields that a manifest does not have.
    assert_eq!(named(&objects, "Secret", "api-keys").get("data"), None);
}

#[test]
fn nothing_that_serves_traffic_is_deleted_by_a_sync_whether_or_not_it_fails() {
    for hook in rendered(&values()).iter().filter(|object| is_a_hook(object)) {
        let name = hook["metadata"]["name"].as_str().unwrap();
        assert!(hook["kind"] == "Job" || name == "toolgate-crds", "{} {name}", hook["kind"]);
    }
}

#[test]
fn a_proxy_changes_only_after_the_crds_policy_sync_and_the_module_are_ready() {
    let objects = rendered(&values());
    let servers = [named(&objects, "Deployment", "policy-sync"), named(&objects, "Deployment", "module")];
    let check = named(&objects, "Job", "-wait");
    for server in servers {
        assert!(turn(named(&objects, "Job", "crds")) < turn(server) && turn(server) < turn(check));
    }
    for kind in ["WasmPlugin", "EnvoyFilter", "EnvoyExtensionPolicy", "EnvoyPatchPolicy"] {
        let attachment = turn(of_kind(&objects, kind));
        assert!(turn(check) < attachment && attachment.0 == Phase::Sync, "{kind}");
    }
    // The server of the module before goes only after the proxies have left it.
    for kind in ["Deployment", "Service"] {
        assert_eq!(
            annotation(named(&objects, kind, "module"), "argocd.argoproj.io/sync-options"),
            ["PruneLast=true"]
        );
    }
    assert_eq!(turn(named(&objects, "Job", "uninstall")).0, Phase::Never);
}

#[test]
fn a_revert_applies_no_schema_and_prunes_nothing_that_helm_would_keep() {
    let objects = rendered(&values());
    let definitions: Vec<_> =
        objects.iter().filter(|object| object["kind"] == "CustomResourceDefinition").collect();
    assert_eq!(definitions.len(), toolgate_resources::types::Kind::ALL.len());
    for definition in definitions {
        assert!(turn(definition).0 == Phase::Never && !is_pruned(definition), "{}", definition["metadata"]);
    }
    let mut kept = Vec::new();
    for object in objects.iter().filter(|object| annotation(object, "helm.sh/resource-policy") == ["keep"]) {
        assert!(!is_pruned(object), "{}", object["metadata"]);
        assert_eq!(annotation(object, "kustomize.toolkit.fluxcd.io/prune"), ["disabled"]);
        kept.push(object["kind"].as_str().unwrap());
    }
    kept.sort_unstable();
    assert_eq!(
        kept,
        ["EnvoyProxy", "Secret", "ValidatingAdmissionPolicy", "ValidatingAdmissionPolicyBinding"]
    );
}
