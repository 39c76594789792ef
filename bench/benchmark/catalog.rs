//! The portal's catalog, with 1,000 servers, 20,000 tools and 1,000 teams on a real API server.

use std::process::Command;
use std::time::Instant;

use futures::StreamExt;
use serde_json::{Value, json};
use toolgate_tests::apiserver::ApiServer;
use toolgate_tests::balancer::Balancer;
use toolgate_tests::manifests::{grant, server};
use toolgate_tests::process::Process;
use toolgate_tests::visitor::Visitor;
use toolgate_tests::{program, repo, tool, until};

use crate::policy::{server_id, teams, user};
use crate::rig::Rig;
use crate::samples::{Samples, table};

/// Every server is shared with its team and with everyone, so that the evaluator must look at every tool.
fn objects() -> impl Iterator<Item = Value> {
    let servers = (0..1000).flat_map(|n| {
        let tool = |at| json!({"name": format!("tool_{at}"), "sideEffect": "read", "description": "Does one thing to a note."});
        let (id, spec) = (server_id(n), json!({"teamID": format!("team-{n}"), "tools": Value::from_iter((0..20).map(tool))}));
        [server(&id, spec), grant(&id, "team", json!({"subject": {}})), grant(&id, "all", json!({"subject": {"authenticated": true}}))]
    });
    servers.chain(teams(1000))
}

pub async fn run(rig: &Rig) {
    rig.unpin();
    let (api, folder) = (ApiServer::start().await, tempfile::tempdir().unwrap());
    futures::stream::iter(objects())
        .for_each_concurrent(8, async |object| _ = api.apply(&object).await)
        .await;
    let balancer = Balancer::start(&[]).await;
    let url = format!("http://{}", balancer.address);
    let mut provider = Command::new(tool("bin/node"));
    provider
        .arg(repo("tests/peers/sign-in-server.mjs"))
        .arg(format!("--redirect-uri={url}/sign-in/callback"));
    let mut provider = Process::spawn(&mut provider);
    let (issuer, key) = (provider.url_after("listening").await, folder.path().join("key"));
    std::fs::write(&key, "k".repeat(32)).unwrap();
    let mut portal = Command::new(program("toolgate-portal"));
    portal.args([
        "--url",
        &url,
        "--listen=127.0.0.1:0",
        "--client-id=portal",
        "--issuer",
        &issuer,
        "--kubeconfig",
        &api.kubeconfig("a"),
    ]);
    let secret = folder.path().join("secret");
    std::fs::write(&secret, "portal-secret").unwrap();
    let mut portal =
        Process::spawn(portal.arg("--client-secret-file").arg(secret).arg("--cookie-key-file").arg(key));
    let line: Value = portal.line_with(r#""message":"listening""#).await.parse().unwrap();
    balancer.set(&[line["address"].as_str().unwrap().parse().unwrap()]);
    let mut anyone = Visitor::of(&url);
    until("the portal is ready", async || anyone.get("/readyz").await.status == 200).await;
    let mut visitor = Visitor::signed_in(&url, &user(15)).await;
    assert!(visitor.get("/catalog").await.body.contains("1 to 20 of 1000"));

    let reads = async || api.command("stats a").await["reads"].as_u64().unwrap();
    table(&["Page", "p50, ms", "p99, ms", "Reads from the API server"]);
    for page in ["/catalog", "/catalog?offset=900", "/catalog?q=tool_19+note", "/catalog?scope=team"] {
        let (before, mut times) = (reads().await, Samples::default());
        for _ in 0..300 {
            let started = Instant::now();
            assert_eq!(visitor.get(page).await.status, 200);
            times.0.push(started.elapsed().as_secs_f64() * 1000.0);
        }
        println!(
            "| `{page}` | {:.0} | {:.0} | {} |",
            times.median(),
            times.quantile(0.99),
            reads().await - before
        );
    }
    println!("\nThe portal's peak memory: {:.0} MiB", portal.memory("VmHWM"));
}
