//! `toolgate doctor` with `--admin` and `--call`, against real Envoy on the shipped bootstrap.

use serde_json::{Value, json};
use toolgate_tests::envoy::{Config, Envoy, socket_address};
use toolgate_tests::manifests::{USER, grant, server};
use toolgate_tests::stack::Stack;
use toolgate_tests::sync::PolicySync;
use toolgate_tests::upstream::whole;
use toolgate_tests::{eventually, replace_file};

use crate::run::{Ran, run};

const NOTES: &str = "team-a/notes";
const RBAC: &str = "type.googleapis.com/envoy.extensions.filters.http.rbac.v3.RBAC";

async fn start(configure: impl FnOnce(&mut Config)) -> Stack {
    Stack::start_with(&[server(NOTES, json!({})), grant(NOTES, "reader", json!({}))], &[], configure).await
}

/// It runs on another thread, since the test's own serves the upstream.
async fn doctor(flags: String) -> Ran {
    tokio::task::spawn_blocking(move || run(&format!("doctor --no-cluster {flags}"))).await.unwrap()
}

async fn admin_flag(envoy: &Envoy) -> String {
    let info: Value = envoy.admin("/server_info").await.parse().unwrap();
    let file = info["command_line_options"]["admin_address_path"].as_str().unwrap();
    format!("--admin http://{}", std::fs::read_to_string(file).unwrap())
}

/// Waits until doctor prints these words.
async fn says(envoy: &Envoy, words: &str) -> Ran {
    let flag = admin_flag(envoy).await;
    eventually(&format!("doctor says {words}"), async || {
        Some(doctor(flag.clone()).await).filter(|ran| ran.stdout.contains(words))
    })
    .await
}

#[tokio::test]
async fn the_shipped_bootstrap_is_sound_until_its_policy_goes_stale() {
    let mut stack = start(|config| _ = config.set("maxStaleness", "5s".into())).await;
    // Only the module's version cannot be told, since Envoy reads it from a file.
    says(&stack.envoy, "7 checks: 0 failed, 0 with warnings, 1 not made").await.exits(0);
    stack.sync.process.kill();
    says(&stack.envoy, "s old, which is past maxStaleness").await.exits(1);
}

#[tokio::test]
async fn a_refused_token_leaves_no_policy_and_is_not_printed() {
    let folder = tempfile::tempdir().unwrap();
    let [policy, token] = ["policy.yaml", "token"].map(|name| folder.path().join(name));
    replace_file(&policy, server(NOTES, json!({})).to_string());
    replace_file(&token, "the-right-token");
    let sync = PolicySync::start([
        "--files".as_ref(),
        policy.as_os_str(),
        "--token-file".as_ref(),
        token.as_os_str(),
    ])
    .await;
    let mut config = Config::shipped(&[sync.address]);
    config.set("policySync", json!({"cluster": "policy-sync", "token": "a-wrong-token"}));
    let envoy = Envoy::start(config).await;
    let ran =
        says(&envoy, "has no policy, and answers governed calls with 503: policy-sync refuses its token")
            .await;
    assert!(!ran.exits(1).stdout.contains("a-wrong-token"));
}

#[tokio::test]
async fn filters_that_are_missing_disabled_or_out_of_order_are_named() {
    let stack = start(|config| {
        let off =
            json!({"@type": "type.googleapis.com/envoy.config.route.v3.FilterConfig", "disabled": true});
        for name in ["toolgate", "toolgate.route-guard"] {
            let route = config.route(&format!("/{name}"), "upstream", Some(NOTES));
            route["name"] = format!("without-{name}").into();
            route["typed_per_filter_config"] = json!({name: off});
        }
        config.filters().retain(|filter| filter["name"] != "envoy.filters.http.buffer");
        let cors =
            config.filters().extract_if(.., |filter| filter["name"] == "envoy.filters.http.cors").next();
        let router = config.filters().len() - 1;
        config.filters().insert(router, cors.unwrap());

        config.set("servers", json!({"upstream": NOTES}));
        let proxy = json!({"name": "envoy.filters.network.tcp_proxy", "typed_config": {
            "@type": "type.googleapis.com/envoy.extensions.filters.network.tcp_proxy.v3.TcpProxy",
            "stat_prefix": "raw", "cluster": "upstream",
        }});
        let address = socket_address("127.0.0.1:0".parse().unwrap());
        let listener = json!({"name": "raw", "address": address, "filter_chains": [{"filters": [proxy]}]});
        config.json["static_resources"]["listeners"].as_array_mut().unwrap().push(listener);
    })
    .await;
    let printed = doctor(admin_flag(&stack.envoy).await).await.exits(1).stdout;
    for words in [
        "listener mcp: the filter is disabled on the route without-toolgate, which leads to team-a/notes",
        "`buffered` is set, but no buffer filter follows",
        "the filter that makes Envoy work out the route does not come just before",
        "the filter envoy.filters.http.cors comes after the route guard",
        "the route guard is disabled on the route without-toolgate.route-guard",
        "listener raw: it forwards connections to team-a/notes",
    ] {
        assert!(printed.contains(words), "{words}\n{printed}");
    }
}

#[tokio::test]
async fn a_call_says_who_answered() {
    let stack = start(|config| {
        config.cluster("closed", "127.0.0.1:1".parse().unwrap());
        config.route("/down", "closed", Some(NOTES));
        config.route("/undeclared", "upstream", Some("team-a/undeclared"));
        config.set("namespaces", json!(["team-a"]));
        let refused = json!({"permissions": [{"url_path": {"path": {"prefix": "/rbac"}}}], "principals": [{"any": true}]});
        let rules = json!({"action": "DENY", "policies": {"refused": refused}});
        config.filters().insert(0, json!({"name": "rbac", "typed_config": {"@type": RBAC, "rules": rules}}));
    })
    .await;
    let as_user = format!("-H X-MCP-Human-ID:{USER}");
    for (path, flags, code, status, answered_by, reason) in [
        (NOTES, &*as_user, 0, 200, "server", None),
        (NOTES, "", 0, 401, "toolgate", Some("missing_identity")),
        ("undeclared", &as_user, 1, 404, "toolgate", Some("unknown_server")),
        ("rbac", &as_user, 1, 403, "rbac", None),
        ("down", &as_user, 1, 503, "envoy", None),
        ("no-route", &as_user, 1, 404, "envoy", None),
    ] {
        let report = doctor(format!("-o json --call {} {flags}", stack.url(path))).await.exits(code).json();
        assert_eq!(
            report["call"],
            json!({"status": status, "answeredBy": answered_by, "reason": reason}),
            "{path}"
        );
    }
    let seen = stack.upstream.take();
    let methods: Vec<_> = seen
        .iter()
        .map(|seen| serde_json::from_slice::<Value>(&seen.body).unwrap()["method"].take())
        .collect();
    assert_eq!(methods, ["ping"]);

    stack.upstream.answer(|seen| whole("text/plain", format!("\u{1b}[2J {}", seen.header("x-key").unwrap())));
    let printed =
        doctor(format!("--call {} -H X-Key:a-secret-key", stack.upstream.url("/?key=in-the-query")))
            .await
            .stdout;
    assert!(
        printed.contains(r"does not show who sent it: 200 \u{1b}[2J (hidden)")
            && !printed.contains("in-the-query"),
        "{printed}"
    );
}

#[test]
fn what_cannot_be_checked_exits_with_2() {
    run("doctor").fails_with("no cluster is configured");
    run("doctor --no-cluster").fails_with("nothing to check");
    run("doctor -n team-a").fails_with("takes no --namespace");
    run("doctor --admin 127.0.0.1:15000").fails_with("expected an http or https URL");
    run("doctor --no-cluster --call http://127.0.0.1:1 -H a-secret")
        .fails_with("not of the form `Name: value`");
    let printed = run("doctor --no-cluster --admin http://127.0.0.1:1").exits(2).stdout;
    assert!(
        printed.contains("http://127.0.0.1:1: cannot read /config_dump: Connection refused"),
        "{printed}"
    );
}
