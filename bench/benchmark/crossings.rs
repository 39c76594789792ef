//! How often one request passes between Envoy and the VM, counted in Envoy's own trace log.

use std::collections::BTreeMap;
use std::process::Command;

use serde_json::json;
use toolgate_tests::envoy::{self, Envoy};
use toolgate_tests::tokens::Signer;
use toolgate_tests::until;
use toolgate_tests::wire::Connection;

use crate::contenders;
use crate::policy::{SMALL, Source};
use crate::rig::Rig;
use crate::samples::table;
use crate::variants::{FLOOR, SMALL_CALL, TOOLGATE, UNGOVERNED, requests};

const REQUESTS: usize = 100;

pub async fn run(rig: &Rig) {
    table(&["Request", "Module", "Crossings", "Of which"]);
    let (source, signer) = (Source::start(SMALL.objects(&json!({}))).await, Signer::new("ES256", "k1"));
    for name in [TOOLGATE, FLOOR] {
        let config = rig.config(&[source.address]);
        let config = if name == FLOOR { contenders::floor(config, &[]) } else { config };
        let envoy = Envoy::start_with(
            config,
            Command::new(envoy::binary()).arg("--component-log-level").arg("wasm:trace"),
        )
        .await;
        for call in [SMALL_CALL, UNGOVERNED] {
            let (request, mut connection) = (
                requests(name, call, "read_note", &signer).remove(0),
                Connection::open(envoy.address).unwrap(),
            );
            until("the call is allowed", async || connection.ask(&request).unwrap() == 200).await;
            let before = envoy.process.stderr().len();
            (0..=REQUESTS).for_each(|_| assert_eq!(connection.ask(&request).unwrap(), 200));
            let counts = count(&envoy.process.stderr()[before..]);
            let each = |count: usize| (count as f64 / REQUESTS as f64).round();
            let parts =
                Vec::from_iter(counts.iter().map(|(function, count)| format!("{} {function}", each(*count))));
            println!("| {call} | {name} | {} | {} |", each(counts.values().sum()), parts.join(", "));
        }
    }
}

/// By function, without what the filter does on its timer and for its polls.
fn count(log: &str) -> BTreeMap<String, usize> {
    let (mut counts, mut is_for_a_request) = (BTreeMap::new(), BTreeMap::new());
    for line in log.lines() {
        let Some((before, call)) = line.split_once("[host->vm] ").or(line.split_once("[vm->host] ")) else {
            continue;
        };
        let (thread, function) =
            (before.split("][").nth(1), call.split('(').next().unwrap().trim_start_matches("env."));
        if function.starts_with("proxy_on_") && function != "proxy_on_memory_allocate" {
            is_for_a_request
                .insert(thread, !matches!(function, "proxy_on_tick" | "proxy_on_http_call_response"));
        }
        if is_for_a_request.get(&thread) == Some(&true) {
            *counts.entry(function.trim_start_matches("proxy_").to_owned()).or_default() += 1;
        }
    }
    counts
}
