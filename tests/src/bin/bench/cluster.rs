//! Revocation and memory with the real policy-sync on a real API server.

use std::time::Instant;

use futures::StreamExt;
use serde_json::{Value, json};
use toolgate_tests::apiserver::ApiServer;
use toolgate_tests::envoy::{Envoy, WORKERS};
use toolgate_tests::sync::PolicySync;
use toolgate_tests::wire::Connection;

use crate::policy::{SCALE, SMALL, call_body, session_name};
use crate::rig::Rig;
use crate::samples::{Samples, table};

const REVOCATIONS: usize = 300;

pub async fn run(rig: &Rig) {
    // An API server, etcd, policy-sync and two workers need all the cores there are.
    rig.unpin();
    let api = ApiServer::start().await;
    let flags = ["--kubeconfig".to_owned(), api.kubeconfig("admin")];
    table(&["Measure", "Result"]);
    println!("| The module | {:.2} MiB |", policy_sync::MODULE.len() as f64 / f64::from(1 << 20));

    api.apply_all(&SMALL.objects(&json!({})).collect::<Vec<_>>()).await;
    let small = PolicySync::start(&flags).await;
    let envoy = start_envoy(rig, &small).await;
    println!("| policy-sync with ten servers | {:.1} MiB |", small.process.memory("VmHWM"));
    drop((small, envoy));

    eprintln!("storing {} sessions", SCALE.sessions);
    let create = async |object: Value| _ = api.apply(&object).await;
    let servers = (0..SCALE.servers).map(|n| SCALE.server(n, &json!({})));
    let first_sessions = (0..SCALE.servers).map(|n| SCALE.session(n, false));
    let objects = servers.chain((0..SCALE.grants).map(|n| SCALE.grant(n))).chain(first_sessions);
    futures::stream::iter(objects).for_each_concurrent(16, create).await;
    for n in 0..SCALE.servers {
        let copies = SCALE.sessions / SCALE.servers - 1;
        api.command(&format!("clone mcpruntime.org/mcpagentsessions/team-{n}/{} {copies}", session_name(n)))
            .await;
    }

    let sync = PolicySync::start(&flags).await;
    let envoy = start_envoy(rig, &sync).await;
    assert_eq!(sync.metric("objects").await as usize, SCALE.servers + SCALE.grants + SCALE.sessions);
    let sent = async || {
        (sync.metric("sent_bytes_total").await, sync.metric(r#"polls_total{result="changed"}"#).await)
    };
    // The listener hands connections to the workers in turn.
    let mut workers: Vec<_> = (0..WORKERS).map(|_| Connection::open(envoy.address).unwrap()).collect();
    let (mut delays, mut bytes) = (Samples::default(), Samples::default());
    for turn in 0..REVOCATIONS {
        let n = turn % SMALL.servers;
        let (session, call) = (SCALE.session(n, false), SCALE.call(n, &call_body("read_note", 300), None));
        let mut until_all_answer =
            |status| workers.iter_mut().for_each(|worker| while worker.ask(&call).unwrap() != status {});
        until_all_answer(200);
        let before = sent().await;
        api.patch(&session, json!({"spec": {"revoked": true}})).await;
        let replied = Instant::now();
        until_all_answer(401);
        delays.0.push(replied.elapsed().as_secs_f64() * 1000.0);
        sync.delivered().await;
        let after = sent().await;
        bytes.0.push((after.0 - before.0) as f64 / (after.1 - before.1) as f64 / 1024.0);
        sync.deliver(async || _ = api.patch(&session, json!({"spec": {"revoked": false}})).await).await;
    }
    let by_worker = envoy.admin(r"/stats?filter=worker_\d+\.downstream_cx_active").await;
    assert!(
        by_worker.lines().all(|line| line.ends_with(": 1")),
        "each worker must have had one connection: {by_worker}"
    );
    println!(
        "| Revocation at scale, p50 and p99 | {:.1} ms, {:.1} ms |",
        delays.median(),
        delays.quantile(0.99)
    );
    println!(
        "| Sent to a worker for one changed session, median and most | {:.1} KiB, {:.1} KiB |",
        bytes.median(),
        bytes.quantile(1.0)
    );
    println!("| policy-sync at scale, at its peak | {:.1} MiB |", sync.process.memory("VmHWM"));
}

async fn start_envoy(rig: &Rig, sync: &PolicySync) -> Envoy {
    let mut config = rig.config(&[sync.address]);
    config.workers = WORKERS;
    config.listener()["connection_balance_config"] = json!({"exact_balance": {}});
    let envoy = Envoy::start(config).await;
    sync.delivered().await;
    envoy
}
