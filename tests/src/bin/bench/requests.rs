//! The cost of a request, for toolgate and its peers, interleaved round by round.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use serde_json::json;
use toolgate_tests::envoy::Envoy;
use toolgate_tests::tokens::{Signer, jwks};
use toolgate_tests::wire::{self, Server};

use crate::contenders::{self, AUDIENCE, ISSUER};
use crate::policy::{ONE_SERVER, SCALE, SMALL, Size, Source, call_body, user};
use crate::rig::{Rig, calls_forbidden_tool};
use crate::samples::{Samples, table};
use crate::{chart, load};

const TURN: Duration = Duration::from_secs(1);
const CONNECTIONS: usize = 16;
const RATE: u32 = 1000;
const SMALL_CALL: &str = "0.3 KiB";
const LARGE_CALL: &str = "64 KiB";

const BARE: &str = "bare Envoy";
const TOOLGATE: &str = "toolgate";
const NATIVE: &str = "mcp + rbac";
const EXT_AUTHZ: &str = "ext_authz";
const OAUTH: &str = "toolgate, OAuth";
const JWT: &str = "jwt_authn + mcp + rbac";
const SPREAD: &str = "toolgate at scale";
const PACKED: &str = "toolgate at scale, one server";

struct Entry<'a> {
    name: &'static str,
    call: &'static str,
    envoy: &'a Envoy,
    allowed: Vec<Vec<u8>>,
    forbidden: Vec<u8>,
    cpu: Samples,
    per_second: Samples,
    p50: Samples,
    p99: Samples,
}

pub async fn run(rig: &Rig, rounds: usize, only: Option<&str>, chart_file: Option<&str>) {
    let signer = Signer::new("RS256", "k1");
    let keys = jwks(&[&signer]);
    let claims = |n| json!({"iss": ISSUER, "aud": AUDIENCE, "exp": 4_000_000_000_u64, "sub": user(n), "azp": "agent", "team_id": "team", "scope": "openid notes"});
    let token = |n| signer.sign(&claims(n));
    let (allow, deny) = (wire::reply(200, ""), wire::reply(403, ""));
    let authz = Server::start("127.0.0.1:0".parse().unwrap(), move |request| {
        if calls_forbidden_tool(&request.body) { deny.clone() } else { allow.clone() }
    });

    let mut running = BTreeMap::new();
    let names = [BARE, TOOLGATE, NATIVE, EXT_AUTHZ, OAUTH, JWT, SPREAD, PACKED];
    let chosen = |name: &&str| only.is_none_or(|only| only.split(';').any(|wanted| wanted == *name));
    for name in names.into_iter().filter(chosen) {
        let bare = contenders::bare(rig.config(&[]));
        let peer = match name {
            BARE => bare,
            NATIVE => contenders::mcp_and_rbac(bare),
            JWT => contenders::mcp_and_rbac(contenders::jwt_authn(bare, &keys)),
            EXT_AUTHZ => contenders::ext_authz(bare, authz.address),
            _ => {
                let auth = if name == OAUTH {
                    json!({"mode": "oauth", "issuerURL": ISSUER, "audience": AUDIENCE, "jwks": keys})
                } else {
                    json!({})
                };
                let source = Source::start(size_of(name).objects(&auth)).await;
                running.insert(name, (rig.start_toolgate(&source).await, Some(source)));
                continue;
            }
        };
        running.insert(name, (rig.start(peer).await, None));
    }

    let cases = names
        .map(|name| (name, SMALL_CALL, 300))
        .into_iter()
        .chain(names[..4].iter().map(|name| (*name, LARGE_CALL, 64 << 10)));
    let entry = |(name, call, bytes): (&'static str, _, _)| {
        let token = [OAUTH, JWT].contains(&name).then_some(&token as &dyn Fn(usize) -> String);
        let (allowed, forbidden) = (
            size_of(name).calls(&call_body("read_note", bytes), token),
            size_of(name).call(0, &call_body("drop_notes", bytes), token),
        );
        let [cpu, per_second, p50, p99] = Default::default();
        Some(Entry {
            name,
            call,
            envoy: &running.get(name)?.0,
            allowed,
            forbidden,
            cpu,
            per_second,
            p50,
            p99,
        })
    };
    let mut entries: Vec<_> = cases.filter_map(entry).collect();
    entries
        .iter()
        .for_each(|entry| _ = load::saturate(entry.envoy, &entry.allowed, 200, CONNECTIONS, TURN / 2));
    for round in 0..rounds {
        eprintln!("round {} of {rounds}", round + 1);
        entries.iter_mut().for_each(|entry| entry.measure(rig));
    }
    report(&entries, chart_file);
    for name in [SPREAD, PACKED] {
        if let Some((envoy, Some(source))) = running.get(name) {
            churn(name, envoy, source, rounds).await;
        }
    }
}

fn size_of(name: &str) -> Size {
    match name {
        SPREAD => SCALE,
        PACKED => ONE_SERVER,
        _ => SMALL,
    }
}

impl Entry<'_> {
    fn measure(&mut self, rig: &Rig) {
        let saturated = load::saturate(self.envoy, &self.allowed, 200, CONNECTIONS, TURN);
        let latencies = load::at_rate(self.envoy, &self.allowed, RATE, TURN);
        self.cpu.0.push(saturated.cpu_micros);
        self.per_second.0.push(saturated.per_second);
        self.p50.0.push(latencies.median());
        self.p99.0.push(latencies.quantile(0.99));
        if self.name != BARE {
            rig.require_refusal(self.name, self.envoy, &self.forbidden);
        }
    }
}

fn report(entries: &[Entry<'_>], chart_file: Option<&str>) {
    table(&["Call", "Contender", "CPU, µs", "Requests a second", "p50, µs", "p99, µs"]);
    for Entry { call, name, cpu, per_second, p50, p99, .. } in entries {
        println!(
            "| {call} | {name} | {} | {} | {} | {} |",
            cpu.show(1),
            per_second.show(0),
            p50.show(0),
            p99.show(0)
        );
    }
    table(&["Call", "CPU of", "Against", "Ratio"]);
    let cpu = |call, name| {
        entries.iter().find(|entry| entry.call == call && entry.name == name).map(|entry| &entry.cpu)
    };
    for (call, ours, theirs) in [
        (SMALL_CALL, TOOLGATE, NATIVE),
        (SMALL_CALL, TOOLGATE, BARE),
        (LARGE_CALL, TOOLGATE, NATIVE),
        (LARGE_CALL, TOOLGATE, BARE),
        (SMALL_CALL, OAUTH, JWT),
        (SMALL_CALL, OAUTH, TOOLGATE),
        (SMALL_CALL, SPREAD, TOOLGATE),
        (SMALL_CALL, PACKED, TOOLGATE),
    ] {
        if let Some((our_cpu, their_cpu)) = cpu(call, ours).zip(cpu(call, theirs)) {
            println!("| {call} | {ours} | {theirs} | {} |", our_cpu.over(their_cpu).show(2));
        }
    }
    if let Some(file) = chart_file {
        let bars = |call| {
            entries
                .iter()
                .filter(|entry| entry.call == call)
                .map(|entry| (entry.name, entry.cpu.median()))
                .collect()
        };
        std::fs::write(file, chart::svg(&[SMALL_CALL, LARGE_CALL].map(|call| (call, bars(call))))).unwrap();
    }
}

/// Request latency while 100 sessions a second change, against the same Envoy when none does.
async fn churn(name: &str, envoy: &Envoy, source: &Source, rounds: usize) {
    let (size, mut changes) = (size_of(name), 0);
    let calls = size.calls(&call_body("read_note", 300), None);
    let p99 = || load::at_rate(envoy, &calls, RATE, 2 * TURN).quantile(0.99);
    let (mut quiet, mut busy) = (Samples::default(), Samples::default());
    for _ in 0..rounds {
        quiet.0.push(p99());
        let (done, started) = (AtomicBool::new(false), Instant::now());
        std::thread::scope(|scope| {
            scope.spawn(|| {
                for turn in (1..).take_while(|_| !done.load(Ordering::Relaxed)) {
                    // Sessions that no call here uses.
                    changes += 1;
                    source.put([size.session(changes * 20 % size.sessions + 11, true)].into_iter());
                    std::thread::sleep(
                        (started + Duration::from_millis(10) * turn)
                            .saturating_duration_since(Instant::now()),
                    );
                }
            });
            busy.0.push(p99());
            done.store(true, Ordering::Relaxed);
        });
    }
    table(&[name, "p99 quiet, µs", "p99 at 100 changes a second, µs", "Ratio", "VM memory, MiB"]);
    println!(
        "| | {} | {} | {} | {:.1} |",
        quiet.show(0),
        busy.show(0),
        busy.over(&quiet).show(2),
        envoy.vm_memory().await
    );
}
