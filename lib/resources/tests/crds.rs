//! `chart/crds/` is what the resource types generate, and the plain-Envoy manifests are of known fields.

#![allow(clippy::unwrap_used, clippy::indexing_slicing, clippy::panic, reason = "this is how a test fails")]

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use k8s_openapi::api::{apps, core, rbac};
use serde_json::Value;
use toolgate_resources::crds;
use toolgate_resources::types::Kind;

fn repo(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").join(path)
}

#[test]
fn the_shipped_crds_are_those_that_the_types_generate() {
    let folder = repo("chart/crds");
    let files = folder.read_dir().unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    assert_eq!(files.collect::<BTreeSet<_>>(), Kind::ALL.map(crds::file_name).into());
    for kind in Kind::ALL {
        let shipped = std::fs::read_to_string(folder.join(crds::file_name(kind))).unwrap();
        assert!(shipped == crds::yaml(kind).unwrap(), "the CRD of {kind} has drifted: run `make crds`");
    }
}

fn undescribed(schema: &Value, path: &str) -> Vec<String> {
    let fields = schema.get("items").unwrap_or(schema)["properties"].as_object().into_iter().flatten();
    let within = fields.flat_map(|(name, field)| undescribed(field, &format!("{path}.{name}")));
    schema.get("description").is_none().then(|| path.to_owned()).into_iter().chain(within).collect()
}

#[test]
fn kubectl_explain_has_a_description_of_every_field() {
    for kind in Kind::ALL {
        let schema = &crds::definition(kind)["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
        for part in ["spec", "status"] {
            assert_eq!(undescribed(&schema["properties"][part], part), [""; 0], "{kind}");
        }
    }
}

/// A field that the type does not have is lost on the way.
fn through<T: serde::Serialize + serde::de::DeserializeOwned>(object: &Value) -> Value {
    serde_json::to_value(T::deserialize(object).unwrap()).unwrap()
}

#[test]
fn the_sidecar_manifests_have_only_fields_of_the_kubernetes_api() {
    let text = std::fs::read_to_string(repo("envoy/kubernetes-sidecar.yaml")).unwrap();
    let objects: Vec<Value> = serde_saphyr::from_multiple(&text).unwrap();
    assert_eq!(objects.len(), 5);
    for object in &objects {
        let read = match object["kind"].as_str().unwrap() {
            "ServiceAccount" => through::<core::v1::ServiceAccount>,
            "Service" => through::<core::v1::Service>,
            "ClusterRole" => through::<rbac::v1::ClusterRole>,
            "ClusterRoleBinding" => through::<rbac::v1::ClusterRoleBinding>,
            "Deployment" => through::<apps::v1::Deployment>,
            other => panic!("no type for {other}"),
        };
        assert_eq!(&read(object), object);
    }
}
