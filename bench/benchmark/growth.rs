//! How time and memory grow with the size of a body, a list and a policy.

use std::time::Duration;

use serde_json::json;
use toolgate_tests::client::request;
use toolgate_tests::envoy::Envoy;
use toolgate_tests::until;

use crate::load::Load;
use crate::policy::{SCALE, SMALL, Size, Source, call_body, half_readable};
use crate::rig::Rig;
use crate::samples::{Samples, table};

pub async fn run(rig: &Rig, rounds: usize) {
    let cpu = |envoy: &Envoy, call: Vec<u8>| {
        let calls = [call];
        Samples(
            (0..rounds)
                .map(|_| Load::new(envoy, &calls, 2).saturate(Duration::from_millis(250)).cpu_micros())
                .collect(),
        )
    };
    table(&["Input", "Size", "Envoy's CPU", "VM memory, MiB"]);

    let source = Source::start(SMALL.objects(&json!({}))).await;
    let envoy = rig.start_toolgate(&source).await;
    for kibibytes in [32, 320, 3200] {
        let time = cpu(&envoy, SMALL.call(0, &call_body("read_note", kibibytes << 10), None));
        println!("| Body | {kibibytes} KiB | {} µs | {:.1} |", time.show(0), largest_vm(&envoy).await);
    }

    for tools in [50, 500, 5000] {
        let source = Source::start(half_readable(tools).into_iter()).await;
        rig.list(tools);
        let envoy = rig.start_toolgate(&source).await;
        let time = cpu(&envoy, SMALL.call(0, &request("tools/list", json!({})).to_string(), None));
        println!(
            "| List, half of it cut | {tools} tools | {} µs | {:.1} |",
            time.show(0),
            largest_vm(&envoy).await
        );
    }

    for tenths in [1, 10, 100] {
        let size = Size {
            servers: SCALE.servers * tenths / 10,
            grants: SCALE.grants * tenths / 10,
            sessions: SCALE.sessions * tenths / 10,
        };
        let source = Source::start(std::iter::empty()).await;
        let envoy = rig.start_toolgate(&source).await;
        let (last_call, idle) = (
            size.call(size.sessions - size.servers, &call_body("read_note", 300), None),
            envoy.process.cpu_time(),
        );
        let before = std::time::Instant::now();
        source.put(size.objects(&json!({})));
        eprintln!("read and rendered in {:.1?}", before.elapsed());
        let is_allowed =
            || toolgate_tests::wire::Connection::open(envoy.address).unwrap().ask(&last_call).unwrap() == 200;
        until("both VMs have the policy", async || source.store.waiting_filters() >= 2 && is_allowed()).await;
        let millis = (envoy.process.cpu_time() - idle).as_secs_f64() * 1000.0 / 2.0;
        println!(
            "| Policy, loaded into one VM | {} sessions | {millis:.0} ms | {:.1} |",
            size.sessions,
            largest_vm(&envoy).await
        );
    }
}

/// The VMs take turns to write one gauge, each once a second.
pub async fn largest_vm(envoy: &Envoy) -> f64 {
    let (mut largest, mut ticks) = (0.0_f64, tokio::time::interval(Duration::from_millis(2)));
    for _ in 0..750 {
        ticks.tick().await;
        largest = largest.max(envoy.vm_memory().await);
    }
    largest
}
