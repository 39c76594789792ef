//! `toolgate status` and `toolgate session revoke --wait`, with two replicas and two proxies.

use rustix::process::Signal;
use serde_json::{Value, json};
use tokio::process::Command;
use toolgate_tests::apiserver::ApiServer;
use toolgate_tests::balancer::Balancer;
use toolgate_tests::envoy::Config;
use toolgate_tests::manifests::{AS_USER, grant, server, session, text};
use toolgate_tests::stack::Stack;
use toolgate_tests::sync::PolicySync;
use toolgate_tests::{client, program, replace_file, until};

use crate::rig::{Gateway, SESSION, assert_has, metric_is, watch};

const NOTES: &str = "team-a/notes";

/// The exit code, and all that was printed.
pub async fn toolgate(line: &str) -> (i32, String) {
    let output = Command::new(program("toolgate"))
        .args(line.split_whitespace())
        .env("KUBECONFIG", "/dev/null")
        .output();
    let output = output.await.unwrap();
    (output.status.code().unwrap(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

async fn with_three_sessions() -> ApiServer {
    let api = ApiServer::start().await;
    let sessions = ["s1", "s2", "s3"].map(|name| session(NOTES, name, json!({})));
    api.apply_all(
        &[
            &[server(NOTES, json!({"session": {"required": true}})), grant(NOTES, "g", json!({}))],
            &sessions[..],
        ]
        .concat(),
    )
    .await;
    api
}

#[tokio::test(flavor = "multi_thread")]
async fn a_revocation_is_confirmed_by_every_filter_or_the_proxy_that_lacks_it_is_named() {
    let api = with_three_sessions().await;
    let (first, mut second) = (watch(&api, "a", &[]).await, watch(&api, "b", &[]).await);
    let (code, printed) = toolgate(&format!("status --policy-sync http://{}", first.address)).await;
    assert!(code == 1 && printed.contains("no proxy has reached"), "{printed}");
    let gateway = async |node: &str| {
        let mut config = Config::shipped(&[first.address, second.address]);
        config.json["node"] = json!({"id": node, "cluster": "gateways"});
        Gateway::start(config, &[NOTES]).await
    };
    let (east, mut west) = (gateway("east").await, gateway("west\u{1b}[31m").await);
    let replicas = format!("--policy-sync http://{} --policy-sync http://{}", first.address, second.address);
    let status = async |flags: &str| toolgate(&format!("status {replicas} {flags}")).await;
    let revoke = async |flags: &str| {
        toolgate(&format!(
            "session revoke -n team-a --kubeconfig {} --wait {replicas} {flags}",
            api.kubeconfig("admin")
        ))
        .await
    };
    let all_current =
        (0, "6 of 6 filters with the current policy, on 2 replicas of policy-sync\n".to_owned());
    until("every filter is current", async || status("").await == all_current).await;

    assert_eq!(
        revoke("s1 --timeout 90s").await,
        (0, "revoked team-a/s1\nin force in 6 filters\n".to_owned())
    );
    for gateway in [&east, &west].repeat(8) {
        gateway.answers(&[(NOTES, &[AS_USER, (SESSION, "s1")], "read_note", "401 session_revoked")]).await;
    }

    west.envoy.process.signal(Signal::STOP);
    let (code, printed) = revoke("s2 --timeout 3s").await;
    assert_eq!(code, 1, "{printed}");
    assert_has(&printed, "not in force on west");
    assert!(!printed.contains('\u{1b}'));
    until("only the stopped proxy is listed", async || {
        let (code, printed) = status("-o json").await;
        let summary: Value = printed.parse().unwrap();
        assert!(code == 1 && summary["filters"] == 6, "{printed}");
        summary["current"] == 3 && summary["proxies"][0]["proxy"].as_str().unwrap().starts_with("west")
    })
    .await;
    west.envoy.process.signal(Signal::CONT);
    until("every filter is current again", async || status("").await == all_current).await;

    // A proxy that has stopped holds nothing up. At worst, it stopped between two polls and is soon forgotten.
    west.envoy.process.kill();
    assert_eq!(revoke("s3 --timeout 90s").await.0, 0);
    second.process.kill();
    let (code, printed) = revoke("s3 --timeout 1s").await;
    assert_eq!(code, 1);
    assert_has(&printed, &format!("some filters may be missing here: http://{}", second.address));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_mistyped_revocation_in_a_file_fails_the_status_until_it_is_mended() {
    let policy = |spec| [server(NOTES, json!({})), session(NOTES, "s", spec)];
    let stack = Stack::start(&policy(json!({}))).await;
    let status = format!("status --policy-sync http://{}", stack.sync.address);

    replace_file(&stack.policy_file, text(&policy(json!({"revokd": true}))));
    metric_is(&stack.sync, "files_broken", 1).await;
    let (code, printed) = toolgate(&status).await;
    assert!(code == 1 && printed.contains("it cannot apply all of 1 file"), "{printed}");

    replace_file(&stack.policy_file, text(&policy(json!({"revoked": true}))));
    until("the status is fine", async || toolgate(&status).await.0 == 0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_revocation_is_not_confirmed_while_a_proxy_from_before_a_restart_is_cut_off() {
    let api = with_three_sessions().await;
    let mut sync = watch(&api, "a", &[]).await;
    let address = sync.address;
    let proxy = async || {
        let link = Balancer::start(&[address]).await;
        (Gateway::start(Config::shipped(&[link.address]), &[NOTES]).await, link)
    };
    let (east, east_link) = proxy().await;
    let (west, west_link) = proxy().await;
    let revoke = async |flags: &str| {
        let kubeconfig = api.kubeconfig("admin");
        let line = format!(
            "session revoke -n team-a --kubeconfig {kubeconfig} --wait --policy-sync http://{address}"
        );
        toolgate(&format!("{line} {flags}")).await
    };
    metric_is(&sync, "filters_waiting", 6).await;
    east.catch_up(&api).await;

    let nobody_listens = tokio::net::TcpSocket::new_v4().unwrap();
    nobody_listens.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    for link in [&east_link, &west_link] {
        link.set(&[nobody_listens.local_addr().unwrap()]);
    }
    sync.restart().await;
    let (code, printed) = revoke("s1 --timeout 1s").await;
    assert_eq!(code, 1, "{printed}");
    assert_has(&printed, "no filter for team-a/notes has confirmed it");

    east_link.set(&[address]);
    metric_is(&sync, "filters_waiting", 3).await;
    let (code, printed) = revoke("s2 --timeout 2s").await;
    assert_eq!(code, 1, "{printed}");
    assert_has(&printed, "3 filters did not come back");
    west.answers(&[(NOTES, &[AS_USER, (SESSION, "s2")], "read_note", "200")]).await;

    west_link.set(&[address]);
    assert_eq!(
        revoke("s3 --timeout 50s").await,
        (0, "revoked team-a/s3\nin force in 6 filters\n".to_owned())
    );
    west.answers(&[(NOTES, &[AS_USER, (SESSION, "s3")], "read_note", "401 session_revoked")]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn off_loopback_the_filters_are_listed_only_for_a_token() {
    let folder = tempfile::tempdir().unwrap();
    let token_file = folder.path().join("token");
    replace_file(&token_file, "secret");
    let with_tokens = ["--token-file", token_file.to_str().unwrap()];
    for (listen, flags, without_token, with_token) in [
        ("0.0.0.0:0", &[][..], 401, 401),
        ("0.0.0.0:0", &with_tokens, 401, 200),
        ("127.0.0.1:0", &[], 200, 200),
    ] {
        let files = ["--files", folder.path().to_str().unwrap(), "--health-listen", listen];
        let mut sync = PolicySync::start([&files, flags].concat()).await;
        let line: Value = sync.process.line_with(r#""policy":false"#).await.parse().unwrap();
        let port = line["address"].as_str().unwrap().rsplit(':').next().unwrap().to_owned();
        let get = |path: &str| client::http1().get(format!("http://127.0.0.1:{port}{path}"));
        assert_eq!(get("/v1/filters").send().await.unwrap().status(), without_token);
        assert_eq!(get("/v1/filters").bearer_auth("secret").send().await.unwrap().status(), with_token);
        assert_eq!(get("/readyz").send().await.unwrap().status(), 200);
    }
}
