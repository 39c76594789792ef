//! The soak run: mixed requests through real Envoy, while everything around the filter goes wrong.
//!
//!     soak [REQUESTS]     default 1000000
//!
//! It fails on a wrong allow, a wrong refusal, a VM failure or growing memory, and after 20 minutes.

mod clients;
mod faults;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use clients::Tally;
use faults::System;

const TIME_LIMIT: Duration = Duration::from_secs(20 * 60);
/// Every fault comes at least this often, however few the requests.
const LEAST_CYCLES: usize = 3;

#[tokio::main(worker_threads = 1)]
async fn main() {
    let wanted = std::env::args()
        .nth(1)
        .map_or(1_000_000, |count| count.parse().expect("the argument is a number of requests"));
    let (tally, started) = (Arc::new(Tally::default()), Instant::now());
    let mut system = System::start(tally.clone()).await;
    let clients = clients::start(system.envoy.address, &tally);

    let mut memory = Vec::new();
    while tally.requests.load(Relaxed) < wanted || memory.len() < LEAST_CYCLES {
        assert!(
            started.elapsed() < TIME_LIMIT,
            "only {} requests in the time allowed",
            tally.requests.load(Relaxed)
        );
        assert!(
            !clients.iter().any(|client| client.is_finished()),
            "a client saw something wrong; see above"
        );
        system.cycle(memory.len()).await;
        memory.push((system.envoy.process.memory("VmRSS"), system.envoy.vm_memory().await));
    }
    tally.stop.store(true, Relaxed);
    clients.into_iter().for_each(|client| client.join().unwrap());

    // The first third is for caches and buffers to fill.
    let most = |part: &[(f64, f64)]| {
        part.iter().fold((0.0, 0.0), |most: (f64, f64), now| (most.0.max(now.0), most.1.max(now.1)))
    };
    let (early, late) = (most(&memory[..=memory.len() / 3]), most(&memory[memory.len() / 3..]));
    println!(
        "{} requests in {:.0?}, beside {} aborted and {} slow ones",
        tally.requests.load(Relaxed),
        started.elapsed(),
        tally.aborted.load(Relaxed),
        tally.slow.load(Relaxed)
    );
    println!("{} cycles of faults, {} sessions revoked", memory.len(), tally.revoked.load(Relaxed));
    println!(
        "Envoy's memory: {:.0} MiB early, {:.0} MiB at most later. A VM's: {:.1} MiB, {:.1} MiB",
        early.0, late.0, early.1, late.1
    );
    assert_eq!(tally.leaks.load(Relaxed), 0, "refused or aborted calls reached the server");
    assert!(tally.cut.load(Relaxed) <= 4 * memory.len(), "{:?} requests got no answer", tally.cut);
    assert!(tally.aborted.load(Relaxed) > 0 && tally.slow.load(Relaxed) > 0);
    assert!(late.0 <= early.0 * 1.1 && late.1 <= early.1 + 1.0, "memory grows: {memory:?}");
    let failures = system.envoy.admin("/stats?filter=vm_reload").await;
    assert!(
        !failures.is_empty() && failures.lines().all(|line| line.ends_with(": 0")),
        "a VM failed: {failures}"
    );
    println!("No wrong allow, no wrong refusal, no VM failure");
}
