//! The cost of a request, for toolgate and its peers, interleaved round by round.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use toolgate_tests::envoy::{Config, Envoy};
use toolgate_tests::tokens::{Signer, jwks};
use toolgate_tests::wire::{self, Server};

use crate::growth::largest_vm;
use crate::load::{self, Load};
use crate::policy::{Source, call_body, server_id};
use crate::rig::{self, Rig, calls_forbidden_tool};
use crate::samples::{Samples, table};
use crate::variants::*;
use crate::{chart, contenders};

const SECOND: Duration = Duration::from_secs(1);
const TURNS: u32 = 20;
const CONNECTIONS: usize = 16;
const RATE: u32 = 1000;

/// Each kind of request, with the contenders that are timed on it.
const CASES: [(&str, &[&str]); 4] = [
    (
        SMALL_CALL,
        &[
            BARE,
            TOOLGATE,
            NATIVE,
            FLOOR,
            EXT_AUTHZ,
            LEAN,
            OAUTH,
            JWT,
            KEY,
            LIMITED,
            LIMITED_FLOOR,
            TEAMS,
            CLAIMED_TEAMS,
            BOUND,
            UNBOUND,
            BOUND_SDK,
            UNBOUND_SDK,
            BOUND_FLOOR,
            UNBOUND_FLOOR,
            SPREAD,
            PACKED,
            FEW_BY_SUBJECT,
            MANY_BY_SUBJECT,
            OTHER,
        ],
    ),
    (LARGE_CALL, &[BARE, TOOLGATE, NATIVE, FLOOR, EXT_AUTHZ]),
    (UNGOVERNED, &[BARE, TOOLGATE, FLOOR]),
    (LIST, &[BARE, LISTING, LISTING_FLOOR]),
];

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
    rig.list(LISTED_TOOLS);
    let (allow, deny) = (wire::reply(200, ""), wire::reply(403, ""));
    let authz = Server::start("127.0.0.1:0".parse().unwrap(), move |request| {
        if calls_forbidden_tool(&request.body) { deny.clone() } else { allow.clone() }
    });

    let mut contenders = BTreeMap::new();
    let names = BTreeSet::from_iter(CASES.iter().flat_map(|(_, names)| names.iter().copied()));
    for name in
        names.into_iter().filter(|name| only.is_none_or(|only| only.split(';').any(|wanted| wanted == *name)))
    {
        let bare = contenders::bare(rig.config(&[]));
        let contender = match name {
            BARE => Contender::Peer(bare),
            NATIVE => Contender::Peer(contenders::mcp_and_rbac(bare)),
            JWT => Contender::Peer(contenders::mcp_and_rbac(contenders::jwt_authn(bare, &keys))),
            EXT_AUTHZ => Contender::Peer(contenders::ext_authz(bare, authz.address)),
            _ if let Some(extras) = floor_extras(name) => {
                Contender::Peer(contenders::floor(rig.config(&[]), extras))
            }
            OTHER => match other_module {
                Some(module) => {
                    Contender::OtherModule(Source::start(objects(name, &signer).into_iter()).await, module)
                }
                None => continue,
            },
            _ => Contender::Toolgate(Source::start(objects(name, &signer).into_iter()).await),
        };
        contenders.insert(name, contender);
    }

    let cases = CASES.into_iter().flat_map(|(call, names)| names.iter().map(move |name| (*name, call)));
    let entry = |(name, call)| {
        let (allowed, forbidden) = (
            requests(name, call, "read_note", &signer),
            requests(name, call, "drop_notes", &signer).remove(0),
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
        for entry in &mut entries {
            let Some(is_bound) = binds_its_session(entry.name) else { continue };
            let (calls, envoy) =
                (requests(entry.name, entry.call, "read_note", &signer), &envoys[entry.name]);
            entry.allowed = calls.iter().map(|call| rig::in_a_session(envoy, call, is_bound)).collect();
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
            Self::Toolgate(source) if binds_its_session(name) == Some(false) => {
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

/// One round. The turns are short, so that a machine whose speed drifts treats all alike.
fn measure(rig: &Rig, entries: &mut [Entry], envoys: &BTreeMap<&str, Envoy>) {
    let mut loads: Vec<_> =
        entries.iter().map(|entry| Load::new(&envoys[entry.name], &entry.allowed, CONNECTIONS)).collect();
    (0..TURNS).for_each(|_| loads.iter_mut().for_each(|load| _ = load.saturate(SECOND / TURNS)));
    let totals: Vec<_> = loads.into_iter().map(|load| (load.cpu_micros(), load.per_second())).collect();
    for (entry, (cpu, per_second)) in entries.iter_mut().zip(totals) {
        let latencies = load::at_rate(
            &envoys[entry.name],
            &entry.allowed,
            if entry.call == LIST { RATE / 10 } else { RATE },
            SECOND / 2,
        );
        entry.cpu.0.push(cpu);
        entry.per_second.0.push(per_second);
        entry.p50.0.push(latencies.median());
        entry.p99.0.push(latencies.quantile(0.99));
        if entry.name != BARE && floor_extras(entry.name).is_none() {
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
        (SMALL_CALL, BOUND_SDK, UNBOUND_SDK),
        (SMALL_CALL, KEY, OAUTH),
        (SMALL_CALL, MANY_BY_SUBJECT, FEW_BY_SUBJECT),
        (SMALL_CALL, TEAMS, CLAIMED_TEAMS),
        (SMALL_CALL, LIMITED, TOOLGATE),
        (UNGOVERNED, TOOLGATE, BARE),
        (LIST, LISTING, BARE),
        (SMALL_CALL, FLOOR, NATIVE),
        (SMALL_CALL, FLOOR, JWT),
        (LARGE_CALL, FLOOR, NATIVE),
        (UNGOVERNED, FLOOR, BARE),
        (LIST, LISTING_FLOOR, BARE),
    ] {
        if let Some((our_cpu, their_cpu)) = cpu(call, ours).zip(cpu(call, theirs)) {
            println!("| {call} | {ours} | {theirs} | {} |", our_cpu.over(their_cpu).show(3));
        }
    }
    for names @ [floor, _, ours] in [[BOUND_FLOOR, UNBOUND_FLOOR, UNBOUND], [LIMITED_FLOOR, FLOOR, TOOLGATE]]
    {
        if let [Some(with), Some(without), Some(call)] = names.map(|name| cpu(SMALL_CALL, name)) {
            let share = with.minus(without).over(call).show(3);
            println!("| What the feature adds to the floor | {floor} | {ours} | {share} |");
        }
    }
    let growth = |name| Some(cpu(LARGE_CALL, name)?.minus(cpu(SMALL_CALL, name)?));
    let added = |name| Some(growth(name)?.minus(&growth(BARE)?));
    for ours in [TOOLGATE, FLOOR] {
        if let Some((our_cpu, their_cpu)) = added(ours).zip(added(NATIVE)) {
            println!(
                "| What 64 KiB add, beyond bare Envoy | {ours} | {NATIVE} | {} |",
                our_cpu.over(&their_cpu).show(3)
            );
        }
    }
    if let Some(file) = chart_file {
        let bars = |call| {
            entries
                .iter()
                .filter(|entry| entry.call == call && CASES[1].1.contains(&entry.name))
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
    for _ in 0..rounds * 4 {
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
