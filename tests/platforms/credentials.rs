//! The manual's set-ups for servers that check their host or need a credential, and what another team can do to them.

use serde_json::{Value, json};
use toolgate_tests::apiserver::documents;
use toolgate_tests::manifests::{AS_USER, text};
use toolgate_tests::upstream::{Seen, Upstream, whole};
use toolgate_tests::{eventually, repo, until};

use crate::cases::Case;
use crate::cluster::Cluster;
use crate::control_planes::{Platform, manifest};
use crate::mesh::Mesh;
use crate::pages;
use crate::servers::{NOTES, PAYMENTS, SITE};

/// Every secret and token here has this in it, so one search finds any of them.
const MARK: &str = "s3cr3t";

fn heading(platform: Platform) -> &'static str {
    if platform == Platform::Istio { "On an Istio gateway" } else { "On Envoy Gateway" }
}

/// Repeats a request until it is answered with 200, and what the server received passes `check`.
async fn arrives(mesh: &Mesh, case: &Case, server: &str, check: impl Fn(&Seen) -> bool) {
    let mut last = String::new();
    until(&format!("`{}` arrives as it should", case.name), async || {
        mesh.servers.take();
        let (reply, seen) = (case.send(&mesh.gateway()).await.ok(), mesh.servers.take());
        let state = format!(
            "{:?} {:?}",
            reply.as_ref().map(|reply| &reply.body),
            Vec::from_iter(seen.iter().map(|(id, seen)| (id, seen.header("host"), secrets(seen))))
        );
        if std::mem::replace(&mut last, state.clone()) != state {
            eprintln!("`{}` gives {state}", case.name);
        }
        reply.is_some_and(|reply| reply.status == 200)
            && matches!(&seen[..], [(id, seen)] if *id == server && check(seen))
    })
    .await;
}

fn secrets(seen: &Seen) -> Vec<String> {
    let headers = seen.headers.iter().map(|(name, value)| format!("{name}: {}", value.to_str().unwrap()));
    headers.filter(|header| header.contains(MARK)).collect()
}

async fn as_tenant(mesh: &Mesh, manifests: &str) -> Result<String, String> {
    mesh.cluster.try_run("kubectl --as tenant apply -f -", manifests).await
}

async fn a_server_sees_its_own_host_and_idle_connections_are_closed(mesh: &Mesh) {
    let objects = pages::blocks("connect-servers.md", heading(mesh.platform), "yaml").concat();
    // The tenant's own namespace shows that the admission policies let a team do this.
    mesh.cluster
        .try_run(
            "kubectl --as tenant create --dry-run=server -f -",
            &objects.replace("mcp-finance", "mcp-hr"),
        )
        .await
        .unwrap();
    mesh.cluster.apply(&objects).await;
    let other = "https://other.example.test";
    for (origin, arriving) in [("https://app.example.test", None), (other, Some(other))] {
        let case = Case::allowed("a page's call", "mcp/payments/mcp", PAYMENTS).header("origin", origin);
        let case = case.header("x-own-host", "forged");
        arrives(mesh, &case, PAYMENTS, |seen| {
            (&*seen.path, seen.header("host"), seen.header("origin"))
                == ("/mcp", Some("localhost:8080"), arriving)
        })
        .await;
    }
    until("the cluster has the idle timeout", async || {
        let filter = "/config_dump?resource=dynamic_active_clusters&name_regex=.*payments.*";
        mesh.platform.admin(&mesh.cluster, &mesh.proxy, filter).await.contains(r#""idle_timeout": "1s""#)
    })
    .await;
    mesh.cluster.delete(&objects).await;
}

/// The shipped file, with the test's issuer on plain HTTP in place of the example's.
fn shipped(platform: Platform) -> Vec<Value> {
    fn without_tls(value: &mut Value) {
        match value {
            Value::Array(items) => items.iter_mut().for_each(without_tls),
            Value::Object(members) => {
                members.remove("transport_socket");
                members.values_mut().for_each(without_tls);
            }
            _ => {}
        }
    }
    let name = if platform == Platform::Istio { "istio.yaml" } else { "envoy-gateway.yaml" };
    let file = std::fs::read_to_string(repo("envoy/credentials").join(name)).unwrap();
    let own = "issuer.web.svc.cluster.local, port_value: 8080";
    let mut objects = documents(&file.replace("idp.example.test, port_value: 443", own));
    objects.iter_mut().for_each(without_tls);
    objects
}

/// Follows the page, and returns once each server gets its own credential and no other.
async fn set_up(platform: Platform) -> (Mesh, Upstream) {
    let (mut mesh, issuer) = (Mesh::start(platform).await, Upstream::start().await);
    issuer.answer(|seen| {
        let is_known = String::from_utf8_lossy(&seen.body).contains("client_secret=s3cr3t-client&");
        let token = json!({"access_token": is_known.then_some("s3cr3t-token"), "expires_in": 3600});
        whole("application/json", token.to_string())
    });
    mesh.cluster.apply(&Cluster::workload("web/issuer", issuer.address, "http")).await;
    let chart = mesh.install().await;
    a_server_sees_its_own_host_and_idle_connections_are_closed(&mesh).await;

    let home = mesh.cluster.folder.path();
    std::fs::create_dir_all(home.join("envoy/credentials")).unwrap();
    for name in ["istio.yaml", "envoy-gateway.yaml"] {
        std::fs::write(home.join("envoy/credentials").join(name), text(&shipped(platform))).unwrap();
    }
    let template = std::fs::read_to_string(repo("envoy/credentials/secret.yaml")).unwrap();
    for (name, secret) in [("payments", "s3cr3t-key"), ("notes", "s3cr3t-client")] {
        std::fs::write(home.join(format!("{name}.key")), secret).unwrap();
        std::fs::write(
            home.join(format!("{name}.yaml")),
            template.replace("NAME", name).replace("SECRET", secret),
        )
        .unwrap();
    }
    pages::run(&mesh.cluster, &chart, "upstream-credentials.md", heading(platform)).await;
    if platform == Platform::Istio {
        mesh.cluster.apply(&manifest("credentials-istio.yaml")).await;
        let old = mesh.proxy.ip;
        mesh.proxy = eventually("the gateway has a new pod", async || {
            Some(platform.gateway(&mesh.cluster).await).filter(|pod| pod.ip != old)
        })
        .await;
    }
    each_server_gets_its_own(&mesh).await;
    an_anonymous_caller_gets_no_credential(&mesh).await;
    (mesh, issuer)
}

async fn each_server_gets_its_own(mesh: &Mesh) {
    let payments = Case::allowed("a fixed key", "mcp/payments/mcp", PAYMENTS).header("x-api-key", "own");
    arrives(mesh, &payments, PAYMENTS, |seen| secrets(seen) == ["x-api-key: s3cr3t-key"]).await;
    let notes = Case::allowed("a token", "mcp/notes/mcp", NOTES).token("");
    arrives(mesh, &notes, NOTES, |seen| secrets(seen) == ["authorization: Bearer s3cr3t-token"]).await;
    Case::forbidden("a forbidden call", "mcp/payments/mcp", PAYMENTS).settle(&mesh.gateway()).await;
}

async fn an_anonymous_caller_gets_no_credential(mesh: &Mesh) {
    let mut observing = mesh.servers.policy();
    for server in observing.iter_mut().filter(|object| object["kind"] == "MCPServer") {
        server["spec"] = json!({"policy": {"mode": "observe"}});
    }
    mesh.cluster.apply(&text(&observing)).await;
    for (path, server) in [("mcp/payments/mcp", PAYMENTS), ("mcp/notes/mcp", NOTES)] {
        // An identity header that is repeated names nobody.
        let anonymous = Case::allowed("a call with no identity", path, server).header(AS_USER.0, "another");
        arrives(mesh, &anonymous, server, |seen| {
            assert_eq!((seen.header(AS_USER.0), secrets(seen)), (None, Vec::new()));
            true
        })
        .await;
    }
    mesh.cluster.apply(&text(&mesh.servers.policy())).await;
    each_server_gets_its_own(mesh).await;
}

/// A tenant's route on the same host, with the same name as the one that has the key.
fn tenants_route(path: &str, backend: &Value) -> String {
    let rule = json!({"matches": [{"path": {"value": path}}], "backendRefs": [backend]});
    text(&[json!({
        "apiVersion": "gateway.networking.k8s.io/v1", "kind": "HTTPRoute", "metadata": {"name": "payments", "namespace": "web"},
        "spec": {"parentRefs": [{"name": "mcp", "namespace": "gateways"}], "rules": [rule]},
    })])
}

async fn no_http_route_log_or_dump_gives_the_key_away(mesh: &Mesh) {
    let theirs = json!({"name": "payments", "namespace": "mcp-finance", "port": 8080});
    let refusal = as_tenant(mesh, &tenants_route("/theirs", &theirs)).await.unwrap_err();
    assert!(refusal.contains("governed Service of another namespace"), "{refusal}");
    as_tenant(mesh, &tenants_route("/payments/mcp/own", &json!({"name": "site", "port": 8080})))
        .await
        .unwrap();
    let own = Case::ungoverned("the tenant's own backend", "mcp/payments/mcp/own", SITE);
    own.settle(&mesh.gateway()).await;
    own.send(&mesh.gateway()).await.unwrap();
    assert_eq!(secrets(&mesh.servers.take()[0].1), [""; 0]);
    each_server_gets_its_own(mesh).await;

    let dump = mesh.platform.admin(&mesh.cluster, &mesh.proxy, "/config_dump").await;
    assert!(dump.contains("credential_injector") && dump.contains("generic_secret"));
    until("the proxy has written its log", async || mesh.proxy.log().contains("drop_notes")).await;
    let arguments =
        mesh.cluster.run(r"cat /proc/[0-9]*/cmdline /proc/[0-9]*/environ | tr -cd ' -~' || true").await;
    // Envoy Gateway sends secrets as bytes, which a dump would show in base64.
    for place in [dump, mesh.proxy.log(), arguments] {
        assert!(!place.contains(MARK) && !place.contains("czNjcjN0"));
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs `make test-platforms`"]
async fn on_istio() {
    let (mesh, _issuer) = set_up(Platform::Istio).await;
    no_http_route_log_or_dump_gives_the_key_away(&mesh).await;

    as_tenant(&mesh, &manifest("credentials-istio-tenant.yaml")).await.unwrap();
    let copying = Case::allowed("a route that copies the key", "copy/mcp", PAYMENTS);
    let reply = eventually("the tenant's route answers", async || {
        mesh.servers.take();
        copying.send(&mesh.gateway()).await.ok().filter(|reply| reply.status != 404)
    })
    .await;
    assert!(reply.status == 403 && !format!("{reply:?}").contains(MARK), "{reply:?}");
    assert!(mesh.servers.take().is_empty());

    // With the filter opened to the tenant's namespace, the same route shows what it has prevented.
    mesh.cluster
        .apply(&text(&shipped(Platform::Istio)).replace("namespaces/mcp-finance", "namespaces/web"))
        .await;
    until("the key is copied", async || {
        copying.send(&mesh.gateway()).await.unwrap().header("x-copy") == "s3cr3t-key"
    })
    .await;
}

async fn a_patch_that_fails_sends_the_server_no_secret(mesh: &Mesh) {
    let patch = shipped(Platform::EnvoyGateway).pop().unwrap().to_string();
    let call = Case::allowed("a call with no patch", "mcp/notes/mcp", NOTES).token("");
    for (right, wrong) in [("notes/rule/0", "notes/rule/7"), ("http_filters/0", "http_filters/7")] {
        mesh.cluster.apply(&patch.replace(right, wrong)).await;
        arrives(mesh, &call, NOTES, |seen| {
            assert!(!format!("{:?}", secrets(seen)).contains("s3cr3t-client"));
            seen.header("authorization") == Some("oauth-patch-not-applied")
        })
        .await;
        mesh.cluster.apply(&patch).await;
        each_server_gets_its_own(mesh).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs `make test-platforms`"]
async fn on_envoy_gateway() {
    let (mesh, _issuer) = set_up(Platform::EnvoyGateway).await;
    no_http_route_log_or_dump_gives_the_key_away(&mesh).await;
    a_patch_that_fails_sends_the_server_no_secret(&mesh).await;

    let mut objects = shipped(Platform::EnvoyGateway);
    let mut patch = objects.pop().unwrap();
    patch["metadata"]["namespace"] = "web".into();
    assert!(as_tenant(&mesh, &patch.to_string()).await.unwrap_err().contains("toolgate"));

    // The tenant copies the other team's objects, and leads them to its own backend.
    let copy = |secret: &str| {
        let own = text(&objects[..2]).replace("mcp-finance", "web").replace("/payments/mcp", "/copy");
        let mut own = documents(&own);
        own[0]["spec"]["credentialInjection"]["credential"]["valueRef"]["namespace"] = secret.into();
        own[1]["spec"]["rules"][0]["backendRefs"][0]["name"] = "site".into();
        text(&own)
    };
    mesh.cluster.run("kubectl --as tenant -n web create secret generic payments-credential --from-literal=credential=own").await;
    as_tenant(&mesh, &copy("web")).await.unwrap();
    let case = Case::ungoverned("a copy of the other team's objects", "mcp/copy", SITE);
    arrives(&mesh, &case, SITE, |seen| seen.header("x-api-key") == Some("own")).await;
    as_tenant(&mesh, &copy("mcp-finance")).await.unwrap();
    // Envoy Gateway refuses the reference to another namespace's Secret, and then answers for the route itself.
    until("the tenant's route answers 500, and sends nothing on", async || {
        let status = case.send(&mesh.gateway()).await.unwrap().status;
        let seen = mesh.servers.take();
        assert_eq!(seen.len(), usize::from(status == 200), "requests that arrived for the status {status}");
        assert!(seen.iter().all(|(_, seen)| secrets(seen).is_empty()));
        status == 500
    })
    .await;
    each_server_gets_its_own(&mesh).await;
}
