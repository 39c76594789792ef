//! Revocation and memory with the real policy-sync, on a real API server and on a file.

use std::time::Instant;

use futures::StreamExt;
use serde_json::{Value, json};
use toolgate_tests::apiserver::ApiServer;
use toolgate_tests::envoy::{Envoy, WORKERS};
use toolgate_tests::sync::PolicySync;
use toolgate_tests::wire::Connection;
use toolgate_tests::{manifests, replace_file, until};

use crate::policy::{SCALE, SMALL, call_body, session_name};
use crate::rig::Rig;
use crate::samples::{Samples, table};

const REVOCATIONS: usize = 300;
const EDITS: usize = 50;

pub async fn run(rig: &Rig) {
    // An API server, etcd, policy-sync and two workers need all the cores there are.
    rig.unpin();
    let api = ApiServer::start().await;
    let flags = ["--kubeconfig".to_owned(), api.kubeconfig("admin")];
    table(&["Measure", "Result"]);
    println!("| The module | {:.2} MiB |", policy_sync::MODULE.len() as f64 / f64::from(1 << 20));

    edits(rig).await;

    api.apply_all(&SMALL.objects(&json!({})).collect::<Vec<_>>()).await;
    let small = PolicySync::start(&flags).await;
    let envoy = start_envoy(rig, &small).await;
    println!("| policy-sync with ten servers | {:.1} MiB |", small.process.memory("VmHWM"));
    drop((small, envoy));

    store_at_scale(&api).await;
    let sync = PolicySync::start(&flags).await;
    let envoy = start_envoy(rig, &sync).await;
    assert_eq!(sync.metric("objects").await as usize, SCALE.servers + SCALE.grants + SCALE.sessions);
    let sent = async || {
        (sync.metric("sent_bytes_total").await, sync.metric(r#"polls_total{result="changed"}"#).await)
    };
    let mut workers = connect_to_each_worker(&envoy).await;
    let (mut delays, mut bytes) = (Samples::default(), Samples::default());
    for turn in 0..REVOCATIONS {
        let n = turn % SMALL.servers;
        let (session, call) = (SCALE.session(n, false), SCALE.call(n, &call_body("read_note", 300), None));
        until_all_answer(&mut workers, &call, 200);
        let before = sent().await;
        api.patch(&session, json!({"spec": {"revoked": true}})).await;
        let replied = Instant::now();
        until_all_answer(&mut workers, &call, 401);
        delays.0.push(replied.elapsed().as_secs_f64() * 1000.0);
        sync.delivered().await;
        let after = sent().await;
        bytes.0.push((after.0 - before.0) as f64 / (after.1 - before.1) as f64 / 1024.0);
        sync.deliver(async || _ = api.patch(&session, json!({"spec": {"revoked": false}})).await).await;
    }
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

pub async fn store_at_scale(api: &ApiServer) {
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
}

/// A session in a file of manifests is revoked and restored by turns.
async fn edits(rig: &Rig) {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("policy.yaml");
    let others: Vec<_> =
        SMALL.objects(&json!({})).filter(|object| *object != SMALL.session(0, false)).collect();
    let write = |revoked| {
        replace_file(&file, manifests::text(&others) + &manifests::text(&[SMALL.session(0, revoked)]))
    };
    write(false);
    let sync = PolicySync::start(["--files".as_ref(), file.as_os_str()]).await;
    let envoy = start_envoy(rig, &sync).await;
    let (mut workers, mut delays) = (connect_to_each_worker(&envoy).await, Samples::default());
    let call = SMALL.call(0, &call_body("read_note", 300), None);
    for (revoked, status) in [(true, 401), (false, 200)].into_iter().cycle().take(EDITS) {
        write(revoked);
        let written = Instant::now();
        until_all_answer(&mut workers, &call, status);
        delays.0.push(written.elapsed().as_secs_f64() * 1000.0);
    }
    println!(
        "| An edit to a file, median and most | {:.0} ms, {:.0} ms |",
        delays.median(),
        delays.quantile(1.0)
    );
}

/// The listener hands connections to the workers in turn.
pub async fn connect_to_each_worker(envoy: &Envoy) -> Vec<Connection> {
    let workers = (0..WORKERS).map(|_| Connection::open(envoy.address).unwrap()).collect();
    until("each worker has one connection", async || {
        let by_worker = envoy.admin(r"/stats?filter=worker_\d+\.downstream_cx_active").await;
        by_worker.lines().filter(|line| line.ends_with(": 1")).count() as u64 == WORKERS
    })
    .await;
    workers
}

pub fn until_all_answer(workers: &mut [Connection], call: &[u8], status: u16) {
    workers.iter_mut().for_each(|worker| while worker.ask(call).unwrap() != status {});
}

pub async fn start_envoy(rig: &Rig, sync: &PolicySync) -> Envoy {
    let mut config = rig.config(&[sync.address]);
    config.workers = WORKERS;
    config.listener()["connection_balance_config"] = json!({"exact_balance": {}});
    let envoy = Envoy::start(config).await;
    sync.delivered().await;
    envoy
}
