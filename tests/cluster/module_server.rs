//! The module's own server: the chart's objects, and the two commands that they run.

use std::process::Command;

use k8s_openapi::api::{apps, batch, core};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use toolgate_tests::apiserver::documents;
use toolgate_tests::process::Process;
use toolgate_tests::{chart, client, program, repo, tool};

use crate::rig::{assert_has, of_kind};

const PROXY: &str = "proxies[0].kind=istio-gateway,proxies[0].name=mcp,proxies[0].namespace=gateways";

pub fn rendered(values: &str) -> Vec<Value> {
    let home = tempfile::tempdir().unwrap();
    let mut helm = Command::new(tool("bin/helm"));
    helm.env_clear().env("HOME", home.path()).args(["template", "authz"]).arg(repo("chart"));
    let output = helm
        .args(["--namespace", "system", "--set", values])
        .arg(chart::required_values(values))
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    documents(&String::from_utf8(output.stdout).unwrap())
}

/// The objects whose label `app.kubernetes.io/name` is `name`.
pub fn named<'a>(objects: &'a [Value], name: &str) -> Vec<&'a Value> {
    objects.iter().filter(|object| object["metadata"]["labels"]["app.kubernetes.io/name"] == name).collect()
}

pub fn find<'a>(objects: &'a [Value], name: &str, kind: &str) -> &'a Value {
    let found = named(objects, name).into_iter().find(|object| object["kind"] == kind);
    found.unwrap_or_else(|| panic!("no {kind} of {name}"))
}

/// One of the annotations `helm.sh/hook`, `helm.sh/hook-weight` and `helm.sh/hook-delete-policy`.
pub fn hook<'a>(object: &'a Value, suffix: &str) -> &'a str {
    object["metadata"]["annotations"][format!("helm.sh/hook{suffix}")].as_str().unwrap()
}

pub fn arguments(workload: &Value) -> Vec<String> {
    Vec::deserialize(&workload["spec"]["template"]["spec"]["containers"][0]["args"]).unwrap()
}

/// Kubernetes' own types drop a field that they do not know.
pub fn assert_fits<'a, T: Deserialize<'a> + Serialize>(object: &'a Value) {
    assert_eq!(json!(T::deserialize(object).unwrap()), *object);
}

fn selects(service: &Value, workload: &Value) -> bool {
    let labels = &workload["spec"]["template"]["metadata"]["labels"];
    service["spec"]["selector"].as_object().unwrap().iter().all(|(name, value)| labels[name] == *value)
}

fn module(arguments: &[&str]) -> Process {
    Process::spawn(Command::new(program("policy-sync")).arg("module").args(arguments))
}

#[test]
fn the_plugins_url_is_served_pinned_and_awaited() {
    let objects = rendered(&format!("{PROXY},nodeSelector.pool=system,image.pullSecrets[0].name=registry"));
    let [server, service] = ["Deployment", "Service"].map(|kind| find(&objects, "module-server", kind));
    let job = find(&objects, "module-wait", "Job");
    assert_fits::<apps::v1::Deployment>(server);
    assert_fits::<core::v1::Service>(service);
    assert_fits::<batch::v1::Job>(job);

    let host = service["metadata"]["name"].as_str().unwrap();
    let url = format!("http://{host}.system.svc.cluster.local:9711/filter.wasm");
    let plugin = &of_kind(&objects, "WasmPlugin")["spec"];
    let sum = "a".repeat(64);
    assert_eq!([&plugin["url"], &plugin["sha256"]], [&url, &sum]);
    assert_eq!(arguments(job), ["module", &format!("--wait-for={url}"), &format!("--expect-sha256={sum}")]);
    assert_eq!(arguments(server), ["module", "--listen=0.0.0.0:9711"]);

    assert!(selects(service, server) && !selects(service, job));
    let sync_pod = &find(&objects, "policy-sync", "Deployment")["spec"]["template"]["spec"];
    for workload in [server, job] {
        assert!(!selects(find(&objects, "policy-sync", "Service"), workload));
        let pod = &workload["spec"]["template"]["spec"];
        assert_eq!(pod["automountServiceAccountToken"], false);
        for field in
            ["/securityContext", "/containers/0/securityContext", "/imagePullSecrets", "/nodeSelector"]
        {
            assert_eq!(pod.pointer(field).unwrap(), sync_pod.pointer(field).unwrap(), "{field}");
        }
    }
}

#[test]
fn each_image_has_a_server_of_its_own() {
    let [old, new] = ["1", "2"].map(|tag| rendered(&format!("{PROXY},image.tag=v{tag}")));
    let [old_service, new_service] = [&old, &new].map(|objects| find(objects, "module-server", "Service"));
    assert_ne!(old_service["metadata"]["name"], new_service["metadata"]["name"]);
    assert!(!selects(old_service, find(&new, "module-server", "Deployment")));
}

#[test]
fn there_is_no_server_when_no_plugin_needs_one() {
    let sum = "0".repeat(64);
    for values in [
        "replicas=2".to_owned(),
        format!("{PROXY},module.image=registry.example.test/filter@sha256:{sum}"),
        format!("{PROXY},module.url=https://files.example.test/filter.wasm,module.sha256={sum}"),
    ] {
        let objects = rendered(&values);
        assert!(named(&objects, "module-server").is_empty() && named(&objects, "module-wait").is_empty());
    }
}

#[tokio::test]
async fn the_server_gives_only_the_module_and_its_health_and_ends_on_sigterm() {
    let mut server = module(&["--listen", "127.0.0.1:0"]);
    let url = server.url_after("at").await;
    let get = async |path| client::http1().get(url.replace("/filter.wasm", path)).send().await.unwrap();
    assert!(get("/filter.wasm").await.bytes().await.unwrap() == policy_sync::MODULE);
    for (path, status) in [("/healthz", 200), ("/metrics", 404), ("/v1/policy", 404)] {
        assert_eq!(get(path).await.status(), status, "{path}");
    }
    assert!(server.terminate().await.success());
}

#[tokio::test]
async fn waiting_ends_when_the_server_comes_up() {
    let mut first = module(&["--listen", "127.0.0.1:0"]);
    let url = first.url_after("at").await;
    first.kill();
    let mut waiting = module(&["--wait-for", &url]);
    waiting.line_with("Connection refused").await;
    let _server = module(&["--listen", url::Url::parse(&url).unwrap().authority()]);
    assert!(waiting.wait().await.success());
}

#[tokio::test]
async fn waiting_gives_up_and_names_the_cause() {
    let mut server = module(&["--listen", "127.0.0.1:0"]);
    let url = server.url_after("at").await;
    let mut mistaken = module(&["--wait-for", &url, "--expect-sha256", &"a".repeat(64)]);
    assert_eq!(mistaken.wait().await.code(), Some(1));
    assert_has(&mistaken.stderr(), &policy_sync::module_sha256());
    let cases = [
        (url.replace("filter.wasm", "healthz"), "within 3 s: it serves a different module"),
        (url.replace("filter.wasm", "absent"), "within 3 s: it answered 404 Not Found"),
        (url.replace("http:", "ftp:"), "give an http or https URL"),
    ];
    for (mut waiting, cause) in
        cases.map(|(url, cause)| (module(&["--wait-for", &url, "--timeout=3"]), cause))
    {
        assert_eq!(waiting.wait().await.code(), Some(1));
        assert_has(&waiting.stderr(), cause);
    }
}
