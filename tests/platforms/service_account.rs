//! A Kubernetes service account as a caller, with the API server as its issuer.

use serde_json::json;
use toolgate_tests::client::call;
use toolgate_tests::manifests::{grant, server};
use toolgate_tests::stack::Stack;
use toolgate_tests::until;

use crate::cluster::Cluster;
use crate::cluster::network::NODE;

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs `make test-platforms`"]
async fn a_service_account_token_is_verified_with_the_api_servers_keys() {
    let cluster = Cluster::start().await;
    let set_up = "kubectl create serviceaccount agent
        kubectl create clusterrolebinding public-keys --clusterrole system:service-account-issuer-discovery \
          --group system:unauthenticated";
    cluster.run(set_up).await;
    let auth = json!({
        "mode": "oauth", "issuerURL": "https://kubernetes.default.svc.cluster.local", "audience": "notes",
        "jwksURI": format!("https://{NODE}:6443/openid/v1/jwks"),
    });
    let subject = json!({"subject": {"humanID": "system:serviceaccount:default:agent"}});
    let ca = cluster.folder.path().join("certificates/apiserver.crt");
    let objects = [server("a/notes", json!({"auth": auth})), grant("a/notes", "agent", subject)];
    let stack = Stack::start_with(&objects, &["--issuer-ca", ca.to_str().unwrap()], |_| ()).await;

    let outcome = async |audience: &str, tool: &str| {
        let token = cluster.run(&format!("kubectl create token agent --audience {audience}")).await;
        stack
            .send("a/notes", &[("authorization", &format!("Bearer {}", token.trim()))], call(tool))
            .await
            .outcome()
    };
    until("the keys are fetched", async || outcome("notes", "read_note").await == "200").await;
    assert_eq!(outcome("notes", "drop_notes").await, "403 side_effect_not_allowed");
    assert_eq!(outcome("another", "read_note").await, "401 invalid_token");
}
