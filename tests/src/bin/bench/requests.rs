//! The cost of a request, for toolgate and its peers, interleaved round by round.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use serde_json::json;
use toolgate_tests::envoy::{Config, Envoy};
use toolgate_tests::tokens::{Signer, jwks};
use toolgate_tests::wire::{self, Server};

use crate::chart;
use crate::contenders::{self, AUDIENCE, ISSUER};
use crate::growth::largest_vm;
use crate::load::{self, Load};
use crate::policy::{ONE_SERVER, SCALE, SMALL, Size, Source, call_body, server_id, user};
use crate::rig::{self, Rig, calls_forbidden_tool};
use crate::samples::{Samples, table};

const SECOND: Duration = Duration::from_secs(1);
const TURNS: u32 = 20;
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
const LEAN: &str = "toolgate, leanest settings";
const SPREAD: &str = "toolgate at scale";
const PACKED: &str = "toolgate at scale, one server";
const OTHER: &str = "toolgate, other module";
const BOUND: &str = "toolgate, bound MCP session";
const UNBOUND: &str = "toolgate, unbound MCP session";

struct Entry {
    name: &'static str,
    call: &'static str,
    allowed: Vec<Vec<u8>>,
    forbidden: Vec<u8>,
    cpu: Samples,
    per_second: Samples,
    p50: Samples,
    p99: Samples,
}

/// `other_module` is another build of the filter, to compare with this one.
pub async fn run(
    rig: &Rig,
    rounds: usize,
    only: Option<&str>,
    chart_file: Option<&str>,
    other_module: Option<&'static [u8]>,
) {
    let signer = Signer::new("RS256", "k1");
    let keys = jwks(&[&signer]);
    let claims = |n| json!({"iss": ISSUER, "aud": AUDIENCE, "exp": 4_000_000_000_u64, "sub": user(n), "azp": "agent", "team_id": "team", "scope": "openid notes"});
    let token = |n| signer.sign(&claims(n));
    let (allow, deny) = (wire::reply(200, ""), wire::reply(403, ""));
    let authz = Server::start("127.0.0.1:0".parse().unwrap(), move |request| {
        if calls_forbidden_tool(&request.body) { deny.clone() } else { allow.clone() }
    });

    let mut contenders = BTreeMap::new();
    let names = [BARE, TOOLGATE, NATIVE, EXT_AUTHZ, LEAN, OAUTH, JWT, SPREAD, PACKED, OTHER, BOUND, UNBOUND];
    for name in
        names.into_iter().filter(|name| only.is_none_or(|only| only.split(';').any(|wanted| wanted == *name)))
    {
        let bare = contenders::bare(rig.config(&[]));
        let contender = match name {
            BARE => Contender::Peer(bare),
            NATIVE => Contender::Peer(contenders::mcp_and_rbac(bare)),
            JWT => Contender::Peer(contenders::mcp_and_rbac(contenders::jwt_authn(bare, &keys))),
            EXT_AUTHZ => Contender::Peer(contenders::ext_authz(bare, authz.address)),
            OTHER => match other_module {
                Some(module) => {
                    Contender::OtherModule(Source::start(SMALL.objects(&json!({}))).await, module)
                }
                None => continue,
            },
            OAUTH => {
                let auth = json!({"mode": "oauth", "issuerURL": ISSUER, "audience": AUDIENCE, "jwks": keys});
                Contender::Toolgate(Source::start(SMALL.objects(&auth)).await)
            }
            _ => Contender::Toolgate(Source::start(size_of(name).objects(&json!({}))).await),
        };
        contenders.insert(name, contender);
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
        Entry { name, call, allowed, forbidden, cpu, per_second, p50, p99 }
    };
    let mut entries: Vec<_> = cases.filter(|(name, ..)| contenders.contains_key(name)).map(entry).collect();
    for round in 0..rounds {
        eprintln!("round {} of {rounds}", round + 1);
        // Two processes of one configuration differ by a few per cent, so each round has new ones.
        let mut envoys = BTreeMap::new();
        for (name, contender) in &contenders {
            envoys.insert(*name, contender.start(name, rig).await);
        }
        for entry in entries.iter_mut().filter(|entry| [BOUND, UNBOUND].contains(&entry.name)) {
            let calls = SMALL.calls(&call_body("read_note", 300), None);
            let envoy = &envoys[entry.name];
            entry.allowed =
                calls.iter().map(|call| rig::in_a_session(envoy, call, entry.name == BOUND)).collect();
        }
        measure(rig, &mut entries, &envoys);
    }
    report(&entries, chart_file);
    for name in [SPREAD, PACKED] {
        if let Some(Contender::Toolgate(source)) = contenders.get(name) {
            churn(name, &rig.start_toolgate(source).await, source, rounds).await;
        }
    }
}

enum Contender {
    Peer(Config),
    Toolgate(Source),
    OtherModule(Source, &'static [u8]),
}

impl Contender {
    async fn start(&self, name: &str, rig: &Rig) -> Envoy {
        match self {
            Self::Peer(config) => rig.start(config.clone()).await,
            Self::Toolgate(source) if name == LEAN => {
                rig.start_toolgate_with(source, |config| {
                    _ = config.without_buffer().set("server", server_id(0).into())
                })
                .await
            }
            Self::Toolgate(source) if name == UNBOUND => {
                rig.start_toolgate_with(source, |config| _ = config.set("bindMcpSessions", false.into()))
                    .await
            }
            Self::Toolgate(source) => rig.start_toolgate(source).await,
            Self::OtherModule(source, module) => {
                rig.start_toolgate_with(source, |config| config.module = module).await
            }
        }
    }
}

fn size_of(name: &str) -> Size {
    match name {
        LEAN => Size { servers: 1, ..SMALL },
        SPREAD => SCALE,
        PACKED => ONE_SERVER,
        _ => SMALL,
    }
}

/// One round. The turns are short, so that a machine whose speed drifts treats all alike.
fn measure(rig: &Rig, entries: &mut [Entry], envoys: &BTreeMap<&str, Envoy>) {
    let mut loads: Vec<_> =
        entries.iter().map(|entry| Load::new(&envoys[entry.name], &entry.allowed, CONNECTIONS)).collect();
    (0..TURNS).for_each(|_| loads.iter_mut().for_each(|load| _ = load.saturate(SECOND / TURNS)));
    let totals: Vec<_> = loads.into_iter().map(|load| (load.cpu_micros(), load.per_second())).collect();
    for (entry, (cpu, per_second)) in entries.iter_mut().zip(totals) {
        let latencies = load::at_rate(&envoys[entry.name], &entry.allowed, RATE, SECOND);
        entry.cpu.0.push(cpu);
        entry.per_second.0.push(per_second);
        entry.p50.0.push(latencies.median());
        entry.p99.0.push(latencies.quantile(0.99));
        if entry.name != BARE {
            rig.require_refusal(entry.name, &envoys[entry.name], &entry.forbidden);
        }
    }
}

fn report(entries: &[Entry], chart_file: Option<&str>) {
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
        (SMALL_CALL, LEAN, NATIVE),
        (LARGE_CALL, TOOLGATE, NATIVE),
        (LARGE_CALL, TOOLGATE, BARE),
        (SMALL_CALL, OAUTH, JWT),
        (SMALL_CALL, OAUTH, TOOLGATE),
        (SMALL_CALL, SPREAD, TOOLGATE),
        (SMALL_CALL, PACKED, TOOLGATE),
        (SMALL_CALL, OTHER, TOOLGATE),
        (SMALL_CALL, BOUND, UNBOUND),
    ] {
        if let Some((our_cpu, their_cpu)) = cpu(call, ours).zip(cpu(call, theirs)) {
            println!("| {call} | {ours} | {theirs} | {} |", our_cpu.over(their_cpu).show(3));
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
    let p99 = || load::at_rate(envoy, &calls, RATE, SECOND / 2).quantile(0.99);
    let (mut quiet, mut busy) = (Samples::default(), Samples::default());
    // Many short windows, so that a stall of the whole machine spoils only a few.
    for _ in 0..rounds * 8 {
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
        largest_vm(envoy).await
    );
}
