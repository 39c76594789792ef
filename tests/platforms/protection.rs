//! What keeps other pods and tenants from a server that is declared outside the gateway's `namespaces`.

use serde_json::{Value, json};
use toolgate_tests::{released, until};

use crate::cluster::Cluster;
use crate::control_planes::Platform;
use crate::defaults::Example;
use crate::servers::SITE;

const AS_POLICY_SYNC: &str = "kubectl --as system:serviceaccount:toolgate-system:toolgate-policy-sync";
const AS_TENANT: &str = "kubectl --as tenant create --dry-run=server -f -";

pub async fn the_server_is_closed(example: &Example) {
    only_the_gateway_reaches_its_mcp_port(example).await;
    tenants_get_no_second_way_to_it(&example.mesh.cluster, example.mesh.platform).await;
    policy_sync_may_write_only_its_own_policies(&example.mesh.cluster).await;
    no_older_schema_is_installed(&example.mesh.cluster).await;
}

async fn only_the_gateway_reaches_its_mcp_port(example: &Example) {
    let mesh = &example.mesh;
    let cluster = &mesh.cluster;
    let other = mesh.server_pod(SITE).await;
    let server = mesh.server_pod("payments/payments").await;
    let answers = async |from, port: u16| {
        cluster.run_in(from, &format!("curl -sS http://{}:{port}/", server.ip)).await.is_ok()
    };
    let comes_to = async |what, expected| {
        until(what, async || {
            [answers(&mesh.proxy, 8080).await, answers(&other, 8080).await, answers(&other, 9090).await]
                == expected
        })
        .await;
    };
    comes_to("only the metrics port is open to others", [true, false, true]).await;

    cluster.run("kubectl -n payments delete networkpolicies --all --wait=false").await;
    until("the policies are back", async || {
        cluster.run("kubectl -n payments get networkpolicies -o name").await.lines().count() == 2
    })
    .await;
    let closed = network_policy("closed", json!({}), json!({"podSelector": {}})).to_string();
    cluster.apply(&closed).await;
    comes_to("nothing is opened that another policy closes", [false, false, false]).await;
    cluster.delete(&closed).await;
    comes_to("it is as before", [true, false, true]).await;
}

fn network_policy(name: &str, labels: Value, spec: Value) -> Value {
    let metadata = json!({"namespace": "payments", "name": name, "labels": labels});
    json!({"apiVersion": "networking.k8s.io/v1", "kind": "NetworkPolicy", "metadata": metadata, "spec": spec})
}

async fn tenants_get_no_second_way_to_it(cluster: &Cluster, platform: Platform) {
    let in_web = |version: &str, kind: &str, spec: Value| json!({"apiVersion": version, "kind": kind, "metadata": {"namespace": "web", "name": "way"}, "spec": spec});
    let ways_to = |name: &str| {
        let host = format!("{name}.payments.svc.cluster.local");
        let backend = json!({"name": name, "namespace": "payments", "port": 8080});
        let mirror = json!({"type": "RequestMirror", "requestMirror": {"backendRef": backend}});
        let mut ways = vec![
            in_web("v1", "Service", json!({"type": "ExternalName", "externalName": host})),
            in_web("gateway.networking.k8s.io/v1", "HTTPRoute", json!({"rules": [{"filters": [mirror]}]})),
            in_web(
                "gateway.networking.k8s.io/v1",
                "HTTPRoute",
                json!({"rules": [{"backendRefs": [backend]}]}),
            ),
        ];
        if platform == Platform::Istio {
            let rule = json!({"route": [{"destination": {"host": "site"}}], "mirror": {"host": host}});
            ways.push(in_web(
                "networking.istio.io/v1",
                "VirtualService",
                json!({"hosts": ["site"], "http": [rule]}),
            ));
        }
        ways
    };
    for way in ways_to("payments") {
        until(&format!("{way} is refused"), async || {
            cluster
                .try_run(AS_TENANT, &way.to_string())
                .await
                .is_err_and(|error| error.contains("denied request: toolgate: "))
        })
        .await;
    }
    for way in ways_to("ordinary") {
        cluster.try_run(AS_TENANT, &way.to_string()).await.unwrap();
    }

    let slice = json!({
        "apiVersion": "discovery.k8s.io/v1", "kind": "EndpointSlice", "metadata": {"namespace": "web", "name": "alias"},
        "addressType": "IPv4", "endpoints": [{"addresses": ["10.244.0.9"]}],
    });
    let from_a_pod = format!("{AS_TENANT} --as-user-extra authentication.kubernetes.io/pod-name=operator");
    let refusal = cluster.try_run(&from_a_pod, &slice.to_string()).await.unwrap_err();
    assert!(refusal.contains("addresses written by hand"), "{refusal}");
}

async fn policy_sync_may_write_only_its_own_policies(cluster: &Cluster) {
    let marked = json!({"app.kubernetes.io/managed-by": "toolgate-policy-sync"});
    let pods = json!({"matchLabels": {"app": "other"}});
    let create = format!("{AS_POLICY_SYNC} create --dry-run=server -f -");
    let own = network_policy("toolgate.other.mcp", marked.clone(), json!({"podSelector": pods}));
    cluster.try_run(&create, &own.to_string()).await.unwrap();
    let foreign = network_policy("toolgate.foreign", json!({}), json!({"podSelector": pods}));
    cluster.apply(&foreign.to_string()).await;
    for (command, policy) in [
        (&create, network_policy("other", marked.clone(), json!({"podSelector": pods}))),
        (&create, network_policy("toolgate.all", marked.clone(), json!({"podSelector": {}}))),
        (
            &create,
            network_policy("toolgate.out", marked.clone(), json!({"podSelector": pods, "egress": [{}]})),
        ),
        (&format!("{AS_POLICY_SYNC} delete -f -"), foreign.clone()),
    ] {
        let refusal = cluster.try_run(command, &policy.to_string()).await.unwrap_err();
        assert!(refusal.contains("denied request: toolgate: "), "{policy}: {refusal}");
    }
    cluster.delete(&foreign.to_string()).await;
    for right in [
        "list pods -A",
        "list secrets -A",
        "update services -n payments",
        "patch serviceaccounts/default -n toolgate-system",
    ] {
        let answer =
            cluster.try_run(&format!("{AS_POLICY_SYNC} auth can-i {right}"), "").await.expect_err(right);
        assert!(answer.starts_with("no"), "{right}: {answer}");
    }
}

/// Argo CD applies the CRDs of the released chart in one of these two ways.
async fn no_older_schema_is_installed(cluster: &Cluster) {
    let older = released::path("chart/crds/mcpservers.yaml");
    for flags in ["", "--server-side --force-conflicts"] {
        let refusal =
            cluster.try_run(&format!("kubectl apply {flags} -f {}", older.display()), "").await.unwrap_err();
        assert!(refusal.contains("fewer fields than the installed one"), "{refusal}");
    }
    cluster.run("kubectl apply --server-side --force-conflicts -f chart/crds/").await;
}
