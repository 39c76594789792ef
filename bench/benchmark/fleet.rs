//! Thousands of simulated workers and one real Envoy, on the real policy-sync and a real API server, at scale.

use std::io::Write;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tokio::io::AsyncReadExt;
use toolgate_tests::apiserver::ApiServer;
use toolgate_tests::envoy::Envoy;
use toolgate_tests::fleet::Fleet;
use toolgate_tests::sync::PolicySync;
use toolgate_tests::wire::Connection;

use crate::cluster::{connect_to_each_worker, start_envoy, store_at_scale, until_all_answer};
use crate::policy::{ROUTED, SCALE, call_body, server_id};
use crate::rig::Rig;
use crate::samples::{Samples, table};

const REVOCATIONS: usize = 100;
const NEWCOMERS: usize = 300;
const PAGE_BYTES: usize = 512 << 10;

/// A column of the report, with the settings of the nth worker.
struct Case {
    name: &'static str,
    scope: fn(usize) -> Value,
    /// How many times the fleet is started, each time with a new policy-sync. One short start says little.
    starts: usize,
}

const CASES: [Case; 2] = [
    Case { name: "The whole policy each", scope: |_| json!({}), starts: 1 },
    Case { name: "One server each", scope: |n| json!({"server": server_id(n % SCALE.servers)}), starts: 15 },
];

pub async fn run(rig: &Rig, workers: usize, only: Option<&str>) {
    rig.unpin();
    let api = ApiServer::start().await;
    store_at_scale(&api).await;
    for case in CASES.iter().filter(|case| only.is_none_or(|only| only == case.name)) {
        let rows = measure(rig, &api, workers, case).await;
        table(&[&format!("With {workers} workers"), case.name]);
        rows.iter().for_each(|(name, value)| println!("| {name} | {value} |"));
    }
}

/// A fleet that has its first policy, and what that took.
struct Start {
    fleet: Fleet,
    envoy: Envoy,
    sync: PolicySync,
    idle_memory: f64,
    peak_memory: f64,
    bytes_each: usize,
    took: Duration,
    cpu: Duration,
}

async fn start(rig: &Rig, api: &ApiServer, workers: usize, scope: fn(usize) -> Value) -> Start {
    let sync = PolicySync::start(["--kubeconfig".to_owned(), api.kubeconfig("admin")]).await;
    let envoy = start_envoy(rig, &sync).await;
    let (idle_memory, cpu_before, sent_before) =
        (sync.process.memory("VmRSS"), sync.process.cpu_time(), sync.metric("sent_bytes_total").await);

    eprintln!("starting {workers} workers");
    let (started, fleet) = (Instant::now(), Fleet::start(sync.address, (0..workers).map(scope).collect()));
    wait_for(|| fleet.loaded() == workers).await;
    let (took, cpu, peak_memory) =
        (started.elapsed(), sync.process.cpu_time() - cpu_before, sync.process.memory("VmHWM"));
    let bytes_each = (sync.metric("sent_bytes_total").await - sent_before) as usize / workers;
    Start { fleet, envoy, sync, idle_memory, peak_memory, bytes_each, took, cpu }
}

async fn measure(rig: &Rig, api: &ApiServer, workers: usize, case: &Case) -> Vec<(&'static str, String)> {
    let (scope, mut cpus, mut floors) = (case.scope, Samples::default(), Samples::default());
    for _ in 1..case.starts {
        let Start { cpu, bytes_each, .. } = start(rig, api, workers, scope).await;
        cpus.0.push(cpu.as_secs_f64());
        floors.0.push(cpu_to_write(workers, bytes_each).await.as_secs_f64());
    }
    let Start { fleet, envoy, sync, idle_memory, peak_memory, bytes_each, took, cpu } =
        start(rig, api, workers, scope).await;

    let (cpu_before, quiet) = (sync.process.cpu_time(), Instant::now());
    let polls = fleet.counts.polls.load(SeqCst);
    wait_for(|| fleet.counts.polls.load(SeqCst) >= polls + 3 * workers).await;
    let idle_cpu = (sync.process.cpu_time() - cpu_before).as_secs_f64() / quiet.elapsed().as_secs_f64();

    let sharing = (0..workers).filter(|n| scope(*n) == scope(0)).count();
    let mut revoker = Revoker { api, fleet: &fleet, sharing, envoy: connect_to_each_worker(&envoy).await };
    let alone = revoker.delays().await;
    let newcomers = Fleet::keep_starting(sync.address, (0..NEWCOMERS).map(scope).collect());
    let beside_newcomers = revoker.delays().await;
    assert!(newcomers.loaded() > 0, "no newcomer got its policy");
    let last_peak = sync.process.memory("VmHWM");
    drop((newcomers, fleet, sync, envoy));

    cpus.0.push(cpu.as_secs_f64());
    floors.0.push(cpu_to_write(workers, bytes_each).await.as_secs_f64());
    let milliseconds =
        |delays: Samples| format!("{:.0} ms, {:.0} ms", delays.median(), delays.quantile(0.99));
    vec![
        ("policy-sync's memory before they start", format!("{idle_memory:.0} MiB")),
        ("Its peak, with all starting at once", format!("{peak_memory:.0} MiB")),
        ("Its peak in the whole run", format!("{last_peak:.0} MiB")),
        ("Sent to each worker", format!("{} KiB", bytes_each >> 10)),
        ("Until all have the policy", format!("{took:.1?}")),
        ("Its CPU for that start", format!("{} s", cpus.show(3))),
        ("The same, against only writing those bytes to sockets", cpus.over(&floors).show(2)),
        ("Its CPU while nothing changes", format!("{:.1}% of a core", idle_cpu * 100.0)),
        ("From a revocation to the last worker, p50 and p99", milliseconds(alone)),
        ("The same, while 300 others are starting", milliseconds(beside_newcomers)),
    ]
}

async fn wait_for(holds: impl Fn() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < Duration::from_secs(600), "the workers made no progress");
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
}

struct Revoker<'a> {
    api: &'a ApiServer,
    fleet: &'a Fleet,
    /// How many workers have each of the servers that Envoy has a route to.
    sharing: usize,
    envoy: Vec<Connection>,
}

impl Revoker<'_> {
    /// In milliseconds, from the API server's reply until Envoy refuses and the last simulated worker has the change.
    async fn delays(&mut self) -> Samples {
        let mut delays = Samples::default();
        for n in (0..ROUTED).cycle().take(REVOCATIONS) {
            for (revoked, status) in [(true, 401), (false, 200)] {
                let expected = self.fleet.updated() + self.sharing;
                self.api.patch(&SCALE.session(n, false), json!({"spec": {"revoked": revoked}})).await;
                let (replied, call) = (Instant::now(), SCALE.call(n, &call_body("read_note", 300), None));
                wait_for(|| self.fleet.updated() >= expected).await;
                until_all_answer(&mut self.envoy, &call, status);
                delays.0.extend(revoked.then(|| replied.elapsed().as_secs_f64() * 1000.0));
                // Lets the workers' next polls arrive, as they would have long before a real revocation.
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
        delays
    }
}

/// The CPU time of a thread that does nothing but accept connections, and write this much to each.
async fn cpu_to_write(connections: usize, bytes: usize) -> Duration {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let writer = std::thread::spawn(move || {
        let page = vec![b'x'; PAGE_BYTES];
        let write = |stream: std::io::Result<std::net::TcpStream>| {
            let mut stream = stream.unwrap();
            stream.set_nodelay(true).unwrap();
            (0..bytes)
                .step_by(PAGE_BYTES)
                .for_each(|at| stream.write_all(&page[..PAGE_BYTES.min(bytes - at)]).unwrap());
            stream
        };
        let _open: Vec<_> = listener.incoming().take(connections).map(write).collect();
        let stat = std::fs::read_to_string("/proc/thread-self/schedstat").unwrap();
        Duration::from_nanos(stat.split(' ').next().unwrap().parse().unwrap())
    });
    let (mut buffer, mut open) = (vec![0; PAGE_BYTES], Vec::new());
    for _ in 0..connections {
        let (mut stream, mut left) = (tokio::net::TcpStream::connect(address).await.unwrap(), bytes);
        while left > 0 {
            left -= stream.read(&mut buffer).await.unwrap();
        }
        open.push(stream);
    }
    writer.join().unwrap()
}
