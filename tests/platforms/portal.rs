//! The portal as the chart installs it, with its service account under real RBAC and admission.

use std::process::Command;

use serde_json::{Value, json};
use toolgate_resources::types::Kind;
use toolgate_tests::client::{self, Reply};
use toolgate_tests::manifests::{self, grant, object, server, session};
use toolgate_tests::process::Process;
use toolgate_tests::{repo, tool, until};

use crate::cluster::Cluster;
use crate::control_planes::{install_toolgate, push_images};

const URL: &str = "https://portal.example.test";
const AS_PORTAL: &str = "kubectl --as system:serviceaccount:toolgate-system:toolgate-portal";

fn policy() -> Vec<Value> {
    let mut editable = server("a/notes", json!({"owner": "user-1", "visibility": "private"}));
    editable["metadata"]["annotations"] = json!({"toolgate/portal": "editable"});
    vec![
        editable,
        server("a/in-git", json!({})),
        grant("a/in-git", "in-git", json!({})),
        session("a/in-git", "in-git", json!({"subject": {"humanID": "user-1"}})),
        object(Kind::Team, "in-git", json!({})),
    ]
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs `make test-platforms`"]
async fn the_portals_account_can_do_all_that_it_needs_and_no_more() {
    let cluster = Cluster::start().await;
    let mut provider = Command::new(tool("bin/node"));
    provider
        .arg(repo("tests/peers/sign-in-server.mjs"))
        .arg(format!("--redirect-uri={URL}/sign-in/callback"));
    let mut provider = Process::spawn(provider.arg(format!("--host={}", crate::cluster::network::NODE)));
    let issuer = provider.url_after("listening").await;
    let values = json!({
        "portal": {"enabled": true, "url": URL, "issuer": issuer, "clientID": "portal", "teamsForAnyIssuer": true},
        "issuers": {"allowHTTP": true}, "networkPolicy": {"egress": [{}]},
    });
    let images = push_images(&cluster).await;
    install_toolgate(&cluster, &images, &values, "").await;
    cluster.run("kubectl create namespace a").await;
    cluster.apply(&manifests::text(&policy())).await;

    let pod = cluster.pod("toolgate-system", "toolgate-portal").await;
    let claims = json!({"iss": issuer, "sub": "user-1", "aud": URL, "exp": 4_000_000_000_u64});
    let token = Reply::to(client::http1().post(format!("{issuer}/mint")).body(claims.to_string())).await.body;
    let send = async |method: &str, path: &str, body: Value| {
        let request =
            client::http1().request(method.parse().unwrap(), format!("http://{}:9720/api/v1{path}", pod.ip));
        Reply::to(request.bearer_auth(&token).json(&body)).await
    };
    let must = async |method: &str, path: &str, body: Value| {
        let reply = send(method, path, body).await;
        assert!(reply.status < 300, "{method} {path}: {reply:?}");
        reply.body.parse::<Value>().unwrap_or_default()
    };
    until("the portal has the policy", async || {
        send("GET", "/sessions", json!({})).await.body.contains("in-git")
    })
    .await;
    let team = must("POST", "/teams", json!({"name": "Docs"})).await["id"].as_str().unwrap().to_owned();
    must("POST", &format!("/teams/{team}/invitations"), json!({"humanID": "user-2"})).await;
    must("PUT", "/servers/a/notes/sharing", json!({"visibility": "team", "team": team})).await;
    let shared =
        must("PUT", "/servers/a/notes/sharing", json!({"visibility": "private", "tool": "drop_notes"})).await;
    let issued =
        must("POST", "/runtime/adapter/sessions", json!({"serverName": "notes", "agentID": "x"})).await;
    must("DELETE", &format!("/sessions/a/{}", issued["name"].as_str().unwrap()), json!({})).await;
    must("DELETE", "/sessions/a/in-git", json!({})).await;
    must("DELETE", &format!("/servers/a/notes/grants/{}", shared["grant"].as_str().unwrap()), json!({}))
        .await;
    must("DELETE", &format!("/teams/{team}"), json!({})).await;
    must("GET", "/api-keys", json!({})).await;

    let keys = "-n toolgate-system get secret toolgate-portal-api-keys -o json";
    cluster
        .run(&format!(
            r#"{AS_PORTAL} {keys} | sed '1a "data": {{"hash": "e30="}},' | {AS_PORTAL} replace -f -"#
        ))
        .await;
    install_toolgate(&cluster, &images, &values, "").await;
    assert!(cluster.run(&format!("kubectl {keys}")).await.contains("e30="), "an upgrade keeps the API keys");
    it_may_do_no_more(&cluster).await;

    install_toolgate(&cluster, &images, &json!({}), "").await;
    assert!(cluster.run(&format!("kubectl {keys}")).await.contains("e30="), "they outlive the portal");
    cluster.run("helm uninstall toolgate -n toolgate-system").await;
    install_toolgate(&cluster, &images, &values, "").await;
    assert!(cluster.run(&format!("kubectl {keys}")).await.contains("e30="), "they outlive an uninstall");
}

async fn it_may_do_no_more(cluster: &Cluster) {
    let denied_by_rbac = [
        "get secret/toolgate-token -n toolgate-system",
        "list secrets -n toolgate-system",
        "create secrets -n toolgate-system",
        "create mcpservers -n a",
        "delete mcpservers -n a",
        "update mcpservers --subresource status -n a",
        "create platformrolebindings -n a",
        "update clusterplatformroles",
        "create toolhiveauthorizationpolicies -n a",
        "get pods -n a",
        "create rolebindings -n a",
    ];
    for right in denied_by_rbac {
        let answer = cluster.try_run(&format!("{AS_PORTAL} auth can-i {right}"), "").await.expect_err(right);
        assert!(answer.starts_with("no"), "{right}: {answer}");
    }
    let edits = [
        ("mcpserver in-git", "/spec/visibility", json!("public")),
        ("mcpserver notes", "/spec/policy", json!({"defaultDecision": "allow"})),
        ("mcpserver notes", "/spec/teamID", json!("other")),
        ("mcpserver notes", "/spec/tools/1/sideEffect", json!("read")),
        ("mcpserver notes", "/metadata/labels", json!({"app.kubernetes.io/managed-by": "toolgate-portal"})),
        ("mcpaccessgrant in-git", "/spec/maxTrust", json!("high")),
        ("mcpagentsession in-git", "/spec/revoked", json!(false)),
        ("mcpagentsession in-git", "/spec/consentedTrust", json!("high")),
        ("mcpteam in-git", "/spec/namespaces", json!(["a"])),
    ];
    let mut attempts = vec![
        ("delete mcpaccessgrant in-git".to_owned(), String::new()),
        ("delete mcpteam in-git".to_owned(), String::new()),
        ("create -f -".to_owned(), grant("a/notes", "unmarked", json!({})).to_string()),
    ];
    for (target, pointer, value) in edits {
        let mut stored: Value =
            cluster.run(&format!("kubectl -n a get {target} -o json")).await.parse().unwrap();
        let (parent, field) = pointer.rsplit_once('/').unwrap();
        stored.pointer_mut(parent).unwrap()[field] = value;
        stored["metadata"].as_object_mut().unwrap().remove("resourceVersion");
        attempts.push(("replace -f -".to_owned(), stored.to_string()));
    }
    for (command, input) in attempts {
        let refusal =
            cluster.try_run(&format!("{AS_PORTAL} -n a {command}"), &input).await.expect_err(&input);
        assert!(refusal.contains("denied request: toolgate: "), "{command} {input}: {refusal}");
    }
}
