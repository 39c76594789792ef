//! The Helm chart: that it renders, what it asks of the cluster, and that policy-sync runs on its arguments.

use std::collections::BTreeSet;
use std::process::Command;

use k8s_openapi::api::{admissionregistration, apps, core, networking, policy, rbac};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use toolgate_resources::types::Kind;
use toolgate_tests::apiserver::{ApiServer, documents};
use toolgate_tests::{chart, repo, tool};

use crate::rig::{assert_has, assert_watches, metric_is, of_kind, shipped, watch};

const EVERY_OPTION: &str = "namespaces={team-a,team-b},clusterRoles=true,epoch=3,issuers.allowHTTP=true,\
    issuers.allowed={https://idp.example.test},token.existingSecret=mine,priorityClassName=high";

/// Helm's output or its error. It is given no cluster and none of the user's settings.
fn helm(arguments: &[&str], values: &str) -> Result<String, String> {
    let home = tempfile::tempdir().unwrap();
    let mut helm = Command::new(tool("bin/helm"));
    helm.env_clear().env("HOME", home.path()).args(arguments).arg(repo("chart"));
    let output = helm
        .args(["--namespace", "toolgate-system", "--set", values])
        .arg(chart::required_values(values))
        .output()
        .unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() {
        Ok(text(output.stdout))
    } else {
        Err(text([output.stdout, output.stderr].concat()))
    }
}

fn rendered(values: &str) -> Vec<Value> {
    documents(&helm(&["template", "toolgate", "--no-hooks"], values).unwrap())
}

fn texts(list: &Value) -> impl Iterator<Item = &str> {
    list.as_array().unwrap().iter().map(|entry| entry.as_str().unwrap())
}

/// Each thing that the roles of this name allow, as `NAMESPACE VERB GROUP RESOURCE`, with `*` for all namespaces.
fn rights(objects: &[Value], name: &str) -> BTreeSet<String> {
    let mut rights = BTreeSet::new();
    for role in objects.iter().filter(|role| role["metadata"]["name"] == name && role["rules"].is_array()) {
        let place = role["metadata"]["namespace"].as_str().unwrap_or("*");
        for rule in role["rules"].as_array().unwrap() {
            let group = texts(&rule["apiGroups"]).collect::<Vec<_>>().join(",");
            for resource in texts(&rule["resources"]) {
                rights.extend(texts(&rule["verbs"]).map(|verb| format!("{place} {verb} {group} {resource}")));
            }
        }
    }
    rights
}

/// `places` gives the namespaces for the namespaced kinds, and then for the others.
fn expected(places: [&[&str]; 2], verbs: &[(&str, &str)]) -> BTreeSet<String> {
    let mut rights = BTreeSet::new();
    for kind in Kind::ALL {
        let (group, plural) = (kind.group(), kind.plural());
        for place in places[usize::from(!kind.is_namespaced())] {
            rights.extend(verbs.iter().map(|(verb, sub)| format!("{place} {verb} {group} {plural}{sub}")));
        }
    }
    rights
}

#[test]
fn the_chart_passes_lint_and_refuses_an_unknown_value() {
    for values in ["replicas=2", EVERY_OPTION] {
        helm(&["lint", "--strict"], values).unwrap();
    }
    assert_has(&helm(&["template", "toolgate"], "replica=3").unwrap_err(), "replica");
}

/// Kubernetes' own types drop a field that they do not know, and refuse a value of another type.
#[test]
fn every_object_is_kept_whole_by_the_type_of_its_kind() {
    fn through<'a, T: Deserialize<'a> + Serialize>(object: &'a Value) -> Value {
        json!(T::deserialize(object).unwrap())
    }
    let objects = [rendered("replicas=2"), rendered(EVERY_OPTION), shipped("envoy/kubernetes-sidecar.yaml")];
    for object in objects.iter().flatten() {
        let kept = match object["kind"].as_str().unwrap() {
            "Deployment" => through::<apps::v1::Deployment>(object),
            "Secret" => through::<core::v1::Secret>(object),
            "Service" => through::<core::v1::Service>(object),
            "ServiceAccount" => through::<core::v1::ServiceAccount>(object),
            "NetworkPolicy" => through::<networking::v1::NetworkPolicy>(object),
            "PodDisruptionBudget" => through::<policy::v1::PodDisruptionBudget>(object),
            "ClusterRole" => through::<rbac::v1::ClusterRole>(object),
            "ClusterRoleBinding" => through::<rbac::v1::ClusterRoleBinding>(object),
            "Role" => through::<rbac::v1::Role>(object),
            "RoleBinding" => through::<rbac::v1::RoleBinding>(object),
            "ValidatingAdmissionPolicy" => {
                through::<admissionregistration::v1::ValidatingAdmissionPolicy>(object)
            }
            "ValidatingAdmissionPolicyBinding" => {
                through::<admissionregistration::v1::ValidatingAdmissionPolicyBinding>(object)
            }
            other => panic!("no type for {other}"),
        };
        assert_eq!(kept, *object);
    }
}

#[test]
fn policy_sync_and_the_admins_get_exactly_the_rights_that_they_need() {
    let writing = [("get", ""), ("list", ""), ("watch", ""), ("patch", "/status")];
    let (all, some, reading): (&[&str], &[&str], _) = (&["*"], &["team-a", "team-b"], &writing[..3]);
    for (values, needed) in [
        ("replicas=2", expected([all, all], &writing)),
        ("writeStatus=false", expected([all, all], reading)),
        ("namespaces={team-a,team-b}", expected([some, all], &writing)),
        ("namespaces={team-a,team-b},clusterRoles=false", expected([some, &[]], &writing)),
        (EVERY_OPTION, expected([some, all], &writing)),
    ] {
        assert_eq!(rights(&rendered(values), "toolgate-policy-sync"), needed, "{values}");
    }
    let gateway = "proxies[0].kind=istio-gateway,proxies[0].name=mcp,proxies[0].namespace=gateways";
    let mut protecting = expected([some, all], &writing);
    for namespace in some {
        for right in [
            "list  services",
            "watch  services",
            "list discovery.k8s.io endpointslices",
            "watch discovery.k8s.io endpointslices",
        ] {
            protecting.insert(format!("{namespace} {right}"));
        }
        let verbs = ["list", "watch", "create", "update", "delete"];
        protecting.extend(verbs.map(|verb| format!("{namespace} {verb} networking.k8s.io networkpolicies")));
    }
    assert_eq!(
        rights(&rendered(&format!("{gateway},namespaces={{team-a,team-b}}")), "toolgate-policy-sync"),
        protecting
    );
    let without = rendered(&format!("{gateway},networkPolicy.servers=false"));
    assert_eq!(rights(&without, "toolgate-policy-sync"), expected([all, all], &writing));

    let sidecar = shipped("envoy/kubernetes-sidecar.yaml");
    assert_eq!(rights(&sidecar, "toolgate-envoy"), expected([all, all], reading));

    let editing = ["get", "list", "watch", "create", "update", "patch", "delete", "deletecollection"];
    let (objects, editing) = (rendered("replicas=2"), editing.map(|verb| (verb, "")));
    assert_eq!(rights(&objects, "toolgate-team-admin"), expected([all, &[]], &editing));
    assert_eq!(rights(&objects, "toolgate-cluster-admin"), expected([all, all], &editing));
}

#[test]
fn the_deployment_is_replicated_confined_and_where_the_set_ups_look_for_it() {
    let objects = rendered("replicas=2");
    let deployment = &of_kind(&objects, "Deployment")["spec"];
    let pod = &deployment["template"]["spec"];
    let container = &pod["containers"][0];
    assert_eq!(pod["securityContext"]["runAsNonRoot"], true);
    assert_eq!(container["securityContext"]["readOnlyRootFilesystem"], true);
    assert_eq!(container["readinessProbe"]["httpGet"], json!({"path": "/readyz", "port": "health"}));
    assert_eq!(container["livenessProbe"]["httpGet"], json!({"path": "/healthz", "port": "health"}));
    assert_eq!(pod["volumes"][0]["secret"]["secretName"], of_kind(&objects, "Secret")["metadata"]["name"]);
    assert_eq!(of_kind(&objects, "PodDisruptionBudget")["spec"]["selector"], deployment["selector"]);
    assert_eq!(of_kind(&objects, "NetworkPolicy")["spec"]["podSelector"], deployment["selector"]);

    let service = of_kind(&objects, "Service");
    assert_eq!(service["spec"]["selector"], deployment["selector"]["matchLabels"]);
    let host = format!("{}.toolgate-system.svc.cluster.local", service["metadata"]["name"].as_str().unwrap());
    let [policy, health] = [0, 1].map(|at| &service["spec"]["ports"][at]["port"]);
    let istio = format!("outbound|{policy}||{host}");
    let own = json!({"address": host, "port_value": policy}).to_string();
    for (platform, cluster) in [
        ("istio-gateway", &istio),
        ("istio-sidecar", &own),
        ("istio-waypoint", &istio),
        ("envoy-gateway", &own),
    ] {
        let text = json!(shipped(&format!("envoy/{platform}.yaml"))).to_string();
        assert_has(&text, &format!("http://{host}:{health}/filter.wasm"));
        assert_has(&text, cluster);
    }
}

#[tokio::test]
async fn policy_sync_becomes_ready_on_the_arguments_that_the_chart_gives_it() {
    let (api, token) = (ApiServer::start().await, tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&token, "token").unwrap();
    let (all, some): (&[_], &[_]) = (&[None], &[Some("team-a"), Some("team-b")]);
    for (front, values, namespaces) in [("a", "replicas=2", all), ("b", EVERY_OPTION, some)] {
        let objects = rendered(values);
        let arguments = &of_kind(&objects, "Deployment")["spec"]["template"]["spec"]["containers"][0]["args"];
        let local: Vec<_> = texts(arguments)
            .filter(|argument| !argument.starts_with("--listen="))
            .map(|argument| argument.replace("0.0.0.0:9711", "127.0.0.1:0"))
            .map(|argument| argument.replace("/etc/toolgate/token/token", token.path().to_str().unwrap()))
            .collect();
        let sync = watch(&api, front, &local.iter().map(String::as_str).collect::<Vec<_>>()).await;
        metric_is(&sync, "ready", 1).await;
        let paths = Kind::ALL.into_iter().flat_map(|kind| {
            let places = if kind.is_namespaced() { namespaces } else { all };
            places.iter().map(move |place| kind.path(*place))
        });
        assert_watches(&api, front, paths).await;
    }
}
