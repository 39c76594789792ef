//! `toolgate doctor` on real control planes. A sound install gives no finding. Each fault in `doctor/` is then
//! made, named by doctor, and mended. `TOOLGATE_DOCTOR_CHECKS=ID,ID` makes only the faults of those checks.

mod fault;

use std::convert::Infallible;
use std::time::Instant;

use fault::Fault;
use http::{Request, Response};
use http_body_util::Full;
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use serde_json::{Value, json};
use toolgate_tests::manifests::{self, USER};
use toolgate_tests::upstream::Upstream;
use toolgate_tests::{PATIENCE, repo};

use crate::cluster::json::{list, text};
use crate::cluster::network::NODE;
use crate::cluster::{Cluster, Running};
use crate::control_planes::{Platform, install_toolgate, push_images};
use crate::mesh::Mesh;

const MODULES_PORT: u16 = 5001;

struct Install {
    mesh: Mesh,
    /// The placeholders for the modules that the test serves, with their values.
    modules: Vec<(&'static str, String)>,
    _ledger: Upstream,
}

impl Install {
    async fn start(platform: Platform) -> Self {
        let (mesh, ledger) = (Mesh::start(platform).await, Upstream::start().await);
        let (cluster, mut values) = (&mesh.cluster, mesh.values());
        let chart = push_images(cluster).await;
        cluster.run("kubectl create namespace tools").await;
        values["proxies"][0]["settings"]["excludeNamespaces"] = json!(["tools"]);
        if platform == Platform::Istio {
            cluster.run("kubectl label namespace tools istio-injection=enabled").await;
            cluster.apply(&Cluster::workload("tools/ledger", ledger.address, "http")).await;
            values["proxies"].as_array_mut().unwrap().push(json!({
                "kind": "istio-sidecar", "name": "ledger", "namespace": "tools", "exemptPorts": [9090],
                "settings": {"trustedPeers": [NODE]},
            }));
        }
        install_toolgate(cluster, &chart, &values, "").await;
        if platform == Platform::Istio {
            cluster.apply(&manifests::server("tools/ledger", json!({})).to_string()).await;
        }
        let install = Self { modules: serve_modules(cluster).await, mesh, _ledger: ledger };
        install.mesh.cluster.apply(&install.file("sound").await).await;
        install
    }

    async fn file(&self, name: &str) -> String {
        let text = std::fs::read_to_string(repo(&format!("tests/platforms/doctor/{name}.yaml"))).unwrap();
        self.modules.iter().fold(self.mesh.fill(&text).await, |text, (name, value)| text.replace(name, value))
    }

    /// What doctor prints, and its exit code. With a proxy, it runs in that pod's network and reads its admin address.
    async fn doctor(&self, proxy: Option<&Running>, flags: &str) -> (String, i32) {
        let port = if self.mesh.platform == Platform::Istio { 15_000 } else { 19_000 };
        let command = format!("toolgate doctor {flags}");
        let code = "2>&1 && echo 0 || echo $?";
        let printed = match proxy {
            Some(pod) => {
                self.mesh
                    .cluster
                    .run_in(pod, &format!("{command} --admin http://127.0.0.1:{port} {code}"))
                    .await
            }
            None => self.mesh.cluster.try_run(&format!("{command} {code}"), "").await,
        };
        let printed = printed.unwrap();
        let (printed, code) = printed.trim_end().rsplit_once('\n').unwrap();
        (printed.to_owned(), code.parse().unwrap())
    }

    /// Runs doctor until its report is as wanted, and gives that report. `admin` is as in a fault.
    async fn report_when(
        &self,
        what: &str,
        admin: Option<&str>,
        calls: bool,
        holds: impl Fn(&Value) -> bool,
    ) -> Value {
        let (Mesh { platform, cluster, .. }, started) = (&self.mesh, Instant::now());
        loop {
            let gateway = if calls || admin.is_some() { Some(platform.gateway(cluster).await) } else { None };
            let mut flags = "-o json".to_owned();
            if let Some(gateway) = gateway.as_ref().filter(|_| calls) {
                let host = if admin == Some("gateway") { [127, 0, 0, 1].into() } else { gateway.ip };
                let url = format!("http://{host}:{}/mcp", platform.pod_port(80));
                flags +=
                    &format!(" --call {url} -H 'Host: payments.example.test' -H 'X-MCP-Human-ID: {USER}'");
            }
            let proxy = match admin {
                Some("sidecar") => Some(cluster.pod("tools", "ledger").await),
                _ => admin.and(gateway),
            };
            let (printed, code) = self.doctor(proxy.as_ref(), &flags).await;
            let report: Value = printed.parse().unwrap_or_else(|_| panic!("{printed}"));
            if holds(&report) {
                assert_eq!(code, i32::from(report["failed"] != 0), "{printed}");
                return report;
            }
            let unsound: Vec<_> =
                list(&report["checks"]).iter().filter(|check| check["status"] != "ok").collect();
            assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}: {:#}", json!(unsound));
        }
    }

    async fn sound_report(&self, admin: Option<&str>, calls: bool) -> Value {
        let is_sound =
            |report: &Value| ["failed", "warnings", "errors"].iter().all(|count| report[count] == 0);
        self.report_when("doctor reports nothing", admin, calls, is_sound).await
    }

    /// An object by `KIND [NAMESPACE/]NAME`, without what the API server adds.
    async fn get(&self, name: &str) -> Value {
        let (kind, id) = name.split_once(' ').unwrap();
        let (namespace, name) = id.split_once('/').unwrap_or(("default", id));
        let kind = if kind == "Gateway" { "gateways.gateway.networking.k8s.io" } else { kind };
        let printed =
            self.mesh.cluster.run(&format!("kubectl get {kind} {name} -n {namespace} -o json")).await;
        let mut object: Value = printed.parse().unwrap();
        object["metadata"]
            .as_object_mut()
            .unwrap()
            .retain(|field, _| field != "resourceVersion" && field != "uid");
        object
    }

    /// It is tried again if a controller wrote to an object at the same moment.
    async fn kubectl(&self, verb: &str, objects: &[Value]) {
        let (command, manifests) = (format!("kubectl {verb} -f -"), manifests::text(objects));
        while !objects.is_empty()
            && let Err(errors) = self.mesh.cluster.try_run(&command, &manifests).await
        {
            assert!(errors.contains("the object has been modified"), "{errors}");
        }
    }

    /// Makes the fault, and waits for doctor to name it. Returns what was removed, and what was changed as it was.
    async fn make(&self, fault: &Fault) -> [Vec<Value>; 2] {
        eprintln!("{}: {}", fault.check, fault.says.as_deref().unwrap_or("passes"));
        let (mut removed, mut originals, mut changed) = (Vec::new(), Vec::new(), Vec::new());
        for name in &fault.remove {
            removed.push(self.get(name).await);
        }
        for (name, values) in &fault.set {
            let mut object = self.get(name).await;
            originals.push(object.clone());
            fault::set(&mut object, values);
            changed.push(object);
        }
        self.kubectl("create", &fault.add).await;
        self.kubectl("replace", &changed).await;
        self.kubectl("delete", &removed).await;
        let calls = ["call", "envoy-vms"].contains(&&*fault.check);
        let is_shown = |report: &Value| fault.is_shown_by(&report["checks"]);
        self.report_when(&format!("doctor shows {fault:?}"), fault.admin.as_deref(), calls, is_shown).await;
        [removed, originals]
    }

    async fn names_each_fault(&self, own_faults: &str) {
        let mut faults = Fault::list(&self.file("faults").await);
        faults.extend(Fault::list(&self.file(own_faults).await));
        faults.retain(|fault| fault.only.as_deref() != Some("rendered"));
        if let Ok(checks) = std::env::var("TOOLGATE_DOCTOR_CHECKS") {
            faults.retain(|fault| checks.split(',').any(|check| check == fault.check));
        }
        let (last, mendable) = faults.split_last().unwrap();
        for fault in mendable {
            let [removed, originals] = self.make(fault).await;
            self.kubectl("create", &removed).await;
            self.kubectl("replace", &originals).await;
            self.kubectl("delete", &fault.add).await;
            self.sound_report(fault.admin.as_deref(), fault.check == "call").await;
        }
        self.make(last).await;
    }

    /// The sound install passes every check but those of `skipped`, and no token is printed.
    async fn is_sound(&self, skipped: &[&str]) {
        let is_complete = |report: &Value| {
            let unsound = list(&report["checks"]).iter().filter(|check| check["status"] != "ok");
            unsound.clone().all(|check| check["status"] == "skipped")
                && unsound.map(|check| text(&check["id"])).eq(skipped.iter().copied())
        };
        let report = self.report_when("every check passes", Some("gateway"), true, is_complete).await;
        assert_eq!(report["call"]["answeredBy"], "server");
        let cluster = &self.mesh.cluster;
        let token = cluster.run(
            "kubectl -n toolgate-system get secret toolgate-token -o jsonpath='{.data.token}' | base64 -d",
        );
        let (printed, code) = self.doctor(Some(&self.mesh.platform.gateway(cluster).await), "--strict").await;
        eprintln!("{printed}");
        assert!(code == 0 && !printed.contains(&token.await), "{printed}");
    }

    /// A user who may read only a part of the cluster is told so, and no check passes for want of objects.
    async fn reports_what_it_cannot_read(&self) {
        let reader = "kubectl create serviceaccount reader
            kubectl config set-credentials reader --token $(kubectl create token reader)
            kubectl config set-context reader --cluster test --user reader";
        self.mesh.cluster.run(reader).await;
        let (printed, code) = self.doctor(None, "--context reader").await;
        assert!(
            code == 2 && printed.contains("no permission to list deployments.apps across the cluster"),
            "{printed}"
        );

        let groups = "pods,services,deployments.apps,*.mcpruntime.org,*.gateway.networking.k8s.io,*.gateway.envoyproxy.io";
        let rules: Vec<_> =
            groups.split(',').map(|name| name.split_once('.').unwrap_or((name, ""))).collect();
        let rules = rules.iter().map(
            |(resource, group)| json!({"apiGroups": [group], "resources": [resource], "verbs": ["list"]}),
        );
        let role = json!({
            "apiVersion": "rbac.authorization.k8s.io/v1", "kind": "ClusterRole", "metadata": {"name": "reader"},
            "rules": Vec::from_iter(rules),
        });
        self.kubectl("create", &[role]).await;
        self.mesh.cluster.run("kubectl create clusterrolebinding reader --clusterrole reader --serviceaccount default:reader").await;
        let (report, code) = toolgate_tests::eventually("the role takes effect", async || {
            let (printed, code) = self.doctor(None, "--context reader -o json").await;
            Some((printed.parse::<Value>().ok()?, code))
        })
        .await;
        assert_eq!((code, &report["failed"]), (2, &json!(0)), "{report:#}");
        for id in ["crds", "rbac", "admission", "bypass-alias", "server-network-policy"] {
            assert!(
                list(&report["checks"]).iter().any(|check| check["id"] == id && check["status"] == "error"),
                "{id}"
            );
        }
    }
}

/// Serves two modules: one that works but has another checksum, and one that traps on every request.
async fn serve_modules(cluster: &Cluster) -> Vec<(&'static str, String)> {
    // An empty custom section changes nothing else.
    let other = [policy_sync::MODULE, b"\x00\x02\x01x"].concat();
    // With these two exports swapped, the SDK is asked about a connection that it does not know, and panics.
    let mut trapping = policy_sync::MODULE.to_vec();
    let names: [&[u8]; 2] = [b"\x18proxy_on_request_headers", b"\x18proxy_on_downstream_data"];
    let places = names.map(|name| trapping.windows(name.len()).position(|window| window == name).unwrap());
    for (place, name) in places.into_iter().zip(names.into_iter().rev()) {
        trapping[place..][..name.len()].copy_from_slice(name);
    }

    let mut placeholders = vec![("MODULES", format!("{NODE}:{MODULES_PORT}"))];
    for (placeholder, module) in [("OTHER_SHA256", &other), ("TRAPPING_SHA256", &trapping)] {
        std::fs::write(cluster.folder.path().join("module"), module).unwrap();
        placeholders.push((placeholder, cluster.run("sha256sum ~/module | head -c 64").await));
    }
    let modules = [other, trapping].map(bytes::Bytes::from);
    let listener = tokio::net::TcpListener::bind((NODE, MODULES_PORT)).await.unwrap();
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            let modules = modules.clone();
            let answer = move |request: Request<Incoming>| {
                let module = modules[usize::from(request.uri().path() == "/trapping.wasm")].clone();
                async { Ok::<_, Infallible>(Response::new(Full::new(module))) }
            };
            let server = hyper::server::conn::http1::Builder::new();
            tokio::spawn(server.serve_connection(TokioIo::new(stream), hyper::service::service_fn(answer)));
        }
    });
    placeholders
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs `make test-platforms`"]
async fn istio() {
    let install = Install::start(Platform::Istio).await;
    install.is_sound(&["envoy-module"]).await;
    install.sound_report(Some("sidecar"), false).await;
    install.names_each_fault("istio").await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs `make test-platforms`"]
async fn envoy_gateway() {
    let install = Install::start(Platform::EnvoyGateway).await;
    install.is_sound(&[]).await;
    install.reports_what_it_cannot_read().await;
    install.names_each_fault("envoy-gateway").await;
}
