//! The soak run: mixed requests through real Envoy, while everything around the filter goes wrong.
//!
//!     soak [REQUESTS]     default 1000000
//!
//! It fails on a wrong allow, a wrong refusal, a VM failure or growing memory, and if it makes no progress.

mod clients;
mod faults;
mod model;
mod policy;
mod proxy;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use clients::Tally;
use faults::System;

/// The run may take this long, and as long again for each million requests.
const TIME_LIMIT: Duration = Duration::from_secs(20 * 60);
/// Every fault comes, however few the requests.
const LEAST_CYCLES: usize = faults::TURNS;

#[tokio::main(worker_threads = 2)]
async fn main() {
    let wanted = std::env::args()
        .nth(1)
        .map_or(1_000_000, |count| count.parse().expect("the argument is a number of requests"));
    let (tally, started) = (Arc::new(Tally::default()), Instant::now());
    let mut system = System::start(tally.clone()).await;
    let clients = clients::start(&tally);

    let mut memory = Vec::new();
    while tally.requests.load(Relaxed) < wanted || memory.len() < LEAST_CYCLES {
        assert!(
            started.elapsed() < TIME_LIMIT * (1 + wanted / 1_000_000) as u32,
            "only {} requests in the time allowed",
            tally.requests.load(Relaxed)
        );
        assert!(
            !clients.iter().any(|client| client.is_finished()),
            "a client saw something wrong; see above"
        );
        system.cycle(memory.len()).await;
        let (envoy, replica) = (&system.proxies[0].envoy, &system.replicas[0].process);
        memory.push([envoy.process.memory("VmRSS"), envoy.vm_memory().await, replica.memory("VmRSS")]);
    }
    tally.stop.store(true, Relaxed);
    clients.into_iter().for_each(|client| client.join().unwrap());

    // The first third is for caches and buffers to fill.
    let most = |part: &[[f64; 3]]| [0, 1, 2].map(|at| part.iter().map(|now| now[at]).fold(0.0, f64::max));
    let (early, late) = (most(&memory[..=memory.len() / 3]), most(&memory[memory.len() / 3..]));
    println!(
        "{} requests in {:.0?}, beside {} aborted and {} slow ones",
        tally.requests.load(Relaxed),
        started.elapsed(),
        tally.aborted.load(Relaxed),
        tally.slow.load(Relaxed)
    );
    println!(
        "{} cycles of faults and {} versions of the policy, with {} answers checked against them",
        memory.len(),
        tally.versions.begun.load(Relaxed),
        tally.probes.load(Relaxed)
    );
    for (at, name) in ["Envoy", "A VM", "policy-sync"].into_iter().enumerate() {
        println!("{name}: {:.1} MiB in the first third, and {:.1} MiB at most later", early[at], late[at]);
    }
    assert_eq!(tally.leaks.load(Relaxed), 0, "refused or aborted calls reached the server");
    assert!(tally.cut.load(Relaxed) <= 8 * memory.len(), "{:?} requests got no answer", tally.cut);
    assert!(tally.aborted.load(Relaxed) > 0 && tally.slow.load(Relaxed) > 0);
    let is_flat = late[0] <= early[0] * 1.1 && late[1] <= early[1] + 1.0 && late[2] <= early[2] * 1.1 + 2.0;
    assert!(is_flat, "memory grows: {memory:?}");
    for proxy in &system.proxies {
        proxy.require_no_failed_vm().await;
    }
    println!("No wrong allow, no wrong refusal, no VM failure");
}
