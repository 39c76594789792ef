//! A server that is declared is judged in any namespace, and other traffic there is left alone.

use http::Method;
use serde_json::{Value, json};
use toolgate_tests::client::{self, Reply, call};
use toolgate_tests::envoy::{Config, Envoy};
use toolgate_tests::manifests::{AS_USER, grant, server};
use toolgate_tests::stack::Stack;
use toolgate_tests::upstream::Upstream;

const REFUSED: &str = "403 side_effect_not_allowed";
const NO_SERVER: &str = "404 unknown_server";

/// Routes `/NAME` to each Service, by the cluster that Istio would make of it. The filter lists only `mcp-*`.
fn add_services(config: &mut Config, upstream: &Upstream) {
    for (name, namespace) in
        [("payments", "payments"), ("canary", "payments"), ("site", "payments"), ("bare", "mcp-a")]
    {
        let cluster = format!("outbound|80||{name}.{namespace}.svc.cluster.local");
        config.cluster(&cluster, upstream.address);
        config.route(&format!("/{name}"), &cluster, None);
    }
    config.set("namespaces", json!(["mcp-*"]));
}

fn payments() -> Vec<Value> {
    vec![
        server("payments/payments", json!({"services": ["canary"]})),
        grant("payments/payments", "g", json!({})),
    ]
}

async fn outcomes(stack: &Stack) -> Vec<String> {
    let mut outcomes = Vec::new();
    for path in ["payments", "canary", "site", "bare"] {
        outcomes.push(
            client::send(&stack.envoy.url(&format!("/{path}/")), &[AS_USER], call("drop_notes"))
                .await
                .outcome(),
        );
    }
    outcomes
}

#[tokio::test]
async fn a_service_is_judged_from_the_moment_that_it_has_a_server() {
    let upstream = Upstream::start().await;
    let other = server("mcp-a/other", json!({}));
    let stack = Stack::start_with(&[other], &[], |config| add_services(config, &upstream)).await;
    assert_eq!(outcomes(&stack).await, ["200", "200", "200", NO_SERVER]);

    upstream.take();
    stack.set_policy(&payments()).await;
    assert_eq!(outcomes(&stack).await, [REFUSED, REFUSED, "200", NO_SERVER]);
    assert_eq!(upstream.take().len(), 1);

    let rival = server("payments/rival", json!({"services": ["canary"]}));
    stack.set_policy(&[payments(), vec![rival]].concat()).await;
    assert_eq!(outcomes(&stack).await, [REFUSED, NO_SERVER, "200", NO_SERVER]);

    // A server with an error is closed, and still stands for its Services.
    let broken = json!({"services": ["canary"], "auth": {"mode": "oath"}});
    stack.set_policy(&[server("payments/payments", broken)]).await;
    let closed = outcomes(&stack).await;
    assert_eq!(Vec::from_iter(closed.iter().map(|outcome| outcome == "200")), [false, false, true, false]);
}

#[tokio::test]
async fn an_excluded_namespace_is_left_to_whatever_guards_it() {
    for (excluded, bare) in [(json!(["payments", "mcp-a"]), "200"), (json!(["*"]), NO_SERVER)] {
        let upstream = Upstream::start().await;
        let stack = Stack::start_with(&payments(), &[], |config| {
            add_services(config, &upstream);
            config.set("excludeNamespaces", excluded);
        })
        .await;
        assert_eq!(outcomes(&stack).await, ["200", "200", "200", bare]);
    }
}

#[tokio::test]
async fn with_no_policy_nothing_that_could_be_mcp_passes_and_an_ordinary_site_works() {
    // It stands in for a policy-sync that is down.
    let (sync, upstream) = (Upstream::start().await, Upstream::start().await);
    let mut config = Config::shipped(&[sync.address]);
    add_services(&mut config, &upstream);
    let envoy = Envoy::start(config).await;
    let request = |method| client::http1().request(method, envoy.url("/payments/"));

    for mcp in [
        request(Method::POST).body(call("drop_notes").to_string()),
        request(Method::PUT).body(format!("  \n{}", call("drop_notes"))),
        request(Method::POST).header("content-encoding", "gzip").body("packed"),
        request(Method::GET).header("accept", "Text/Event-Stream"),
        request(Method::DELETE).header("mcp-session-id", "1"),
    ] {
        assert_eq!(Reply::to(mcp).await.outcome(), "503 policy_unavailable");
    }
    assert!(
        upstream
            .take()
            .iter()
            .all(|seen| seen.body.is_empty() && seen.method != "GET" && seen.method != "DELETE")
    );
    for ordinary in [
        request(Method::GET),
        request(Method::POST).body("method=card&amount=1"),
        request(Method::POST).body(r#"{"amount": 1}"#),
    ] {
        assert_eq!(Reply::to(ordinary).await.outcome(), "200");
    }
}

#[tokio::test]
async fn a_stale_policy_cannot_vouch_that_a_service_has_no_server() {
    let upstream = Upstream::start().await;
    let Stack { envoy, sync, .. } = Stack::start_with(&payments(), &[], |config| {
        add_services(config, &upstream);
        config.set("maxStaleness", json!("1s"));
    })
    .await;
    drop(sync);
    let site = envoy.url("/site/");
    let outcome = async || client::send(&site, &[], call("drop_notes")).await.outcome();
    envoy.everywhere("503 policy_unavailable".to_owned(), outcome).await;
    assert_eq!(Reply::to(client::http1().get(&site)).await.outcome(), "200");
}

#[tokio::test]
async fn a_route_whose_backends_are_unknown_takes_no_call_whichever_namespace_it_is_in() {
    let upstream = Upstream::start().await;
    let central = "httproute/gateways/central/rule/0";
    let stack = Stack::start_with(&payments(), &[], |config| {
        config.cluster(central, upstream.address);
        config.route("/central", central, None);
        config.set("namespaces", json!(["mcp-*"]));
    })
    .await;
    let reply = stack.send("central", &[], call("drop_notes")).await;
    assert!(reply.outcome() == NO_SERVER && reply.body.contains("clusterStatName"), "{reply:?}");
    assert!(upstream.take().iter().all(|seen| seen.body.is_empty()));
    let form = client::http1().post(stack.url("central")).body("amount=1");
    assert_eq!(Reply::to(form).await.outcome(), "200");
}
