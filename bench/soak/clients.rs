//! The soak run's clients. Each knows the right answer to what it sends.

use std::net::SocketAddr;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, RwLock};
use std::thread::JoinHandle;
use std::time::Duration;

use serde_json::json;
use toolgate_tests::client::{call, request};
use toolgate_tests::manifests::AS_USER;
use toolgate_tests::wire::{Connection, post};

use crate::model::{PATH, Probe, Versions};

/// In a body that must never reach the server.
pub const MARK: &str = "drop_notes";
/// A session that is never revoked.
pub const STEADY: &str = "steady";

#[derive(Default)]
pub struct Tally {
    pub requests: AtomicUsize,
    pub aborted: AtomicUsize,
    pub slow: AtomicUsize,
    /// Requests that got no answer. A listener or an Envoy that has been replaced may cut each connection once.
    pub cut: AtomicUsize,
    pub leaks: AtomicUsize,
    pub probes: AtomicUsize,
    pub versions: Versions,
    /// Where the Envoys are now.
    pub proxies: RwLock<Vec<SocketAddr>>,
    pub stop: AtomicBool,
}

impl Tally {
    /// Connects to the next Envoy in turn.
    fn connect(&self, turn: usize) -> Connection {
        loop {
            let address = self.proxies.read().unwrap()[turn % 2];
            match Connection::open(address) {
                Ok(connection) => return connection,
                Err(error) => assert!(!self.proxies.read().unwrap().contains(&address), "{error}"),
            }
        }
    }
}

fn in_session(session: &str, body: &str) -> Vec<u8> {
    post(PATH, &[AS_USER, ("x-mcp-agent-session", session)], body)
}

pub fn start(tally: &Arc<Tally>) -> Vec<JoinHandle<()>> {
    let kinds: [fn(usize, &Tally); 6] = [mixed, mixed, mixed, mixed, aborting, slow];
    let spawn = |(number, kind): (usize, fn(usize, &Tally))| {
        let tally = tally.clone();
        std::thread::spawn(move || kind(number, &tally))
    };
    kinds.into_iter().enumerate().map(spawn).collect()
}

fn mixed(number: usize, tally: &Tally) {
    let large =
        request("tools/call", json!({"name": "read_note", "arguments": {"text": "x".repeat(50_000)}}));
    let paying = |amount: u32, note: &str| {
        request("tools/call", json!({"name": "pay", "arguments": {"amount": amount, "note": note}}))
    };
    let fixed = [
        (call("read_note").to_string(), 200),
        (call(MARK).to_string(), 403),
        (large.to_string(), 200),
        (json!([call("read_note"), call(MARK)]).to_string(), 403),
        (call(MARK).to_string().replace("name", "Name"), 400),
        (call(MARK).to_string() + "}", 400),
        (paying(5, "").to_string(), 200),
        (paying(500, MARK).to_string(), 403),
        (request("tools/list", json!({})).to_string(), 200),
    ];
    let mut fixed: Vec<_> = fixed.iter().map(|(body, status)| (in_session(STEADY, body), *status)).collect();
    fixed.push((post(PATH, &[], &call(MARK).to_string()), 401));

    // A connection stays with one worker, so on it a session that was once refused must stay refused.
    for visit in (number..).take_while(|_| !tally.stop.load(Relaxed)) {
        let (mut connection, mut refused_here) = (tally.connect(visit), 0);
        for turn in (0..5000).take_while(|_| !tally.stop.load(Relaxed)) {
            // The round before the one that is confirmed, that one, or the next.
            let round = (tally.versions.confirmed.load(SeqCst) + turn / 13 % 3).saturating_sub(1);
            let probe = turn % 13;
            let lost = tally.versions.restores.load(SeqCst).checked_sub(1).filter(|_| turn % 2 == 0);
            let never_allowed = lost.map_or(Probe::Barred(round), Probe::Lost);
            let probe = probe
                .checked_sub(fixed.len())
                .map(|at| [Probe::Session(round), Probe::Guest(round), never_allowed][at]);
            let answer = match probe {
                Some(probe) => tally.versions.check(probe, |request| connection.ask(request)),
                None => connection.ask(&fixed[turn % 13].0).ok(),
            };
            let Some(status) = answer else {
                tally.cut.fetch_add(1, Relaxed);
                break;
            };
            match probe {
                None => assert_eq!(status, fixed[turn % 13].1, "request {}: {}", turn % 13, connection.head),
                Some(Probe::Session(n)) if status == 200 => {
                    assert!(n >= refused_here, "s{n} was allowed again")
                }
                Some(Probe::Session(n)) => refused_here = refused_here.max(n + 1),
                Some(_) => {}
            }
            tally.probes.fetch_add(probe.is_some().into(), Relaxed);
            assert!(
                status != 200 || !String::from_utf8_lossy(&connection.body).contains(MARK),
                "a list was not filtered"
            );
            tally.requests.fetch_add(1, Relaxed);
            if connection.header("connection") == Some("close") {
                break;
            }
        }
    }
}

/// Hangs up at every point of a request, and before the reply of a list.
fn aborting(_: usize, tally: &Tally) {
    let unfinished = in_session(
        STEADY,
        &request("tools/call", json!({"name": "read_note", "arguments": {"a": MARK}})).to_string(),
    );
    let list = in_session(STEADY, &request("tools/list", json!({})).to_string());
    for turn in (0..).take_while(|_| !tally.stop.load(Relaxed)) {
        let sent = if turn % 4 == 0 { &list } else { &unfinished[..turn * 7 % unfinished.len()] };
        _ = tally.connect(turn / 4).write(sent);
        tally.aborted.fetch_add(1, Relaxed);
        std::thread::sleep(Duration::from_millis(5));
    }
}

fn slow(_: usize, tally: &Tally) {
    let calls = [("read_note", 200), (MARK, 403)]
        .map(|(tool, status)| (in_session(STEADY, &call(tool).to_string()), status));
    for (turn, (request, status)) in
        calls.iter().cycle().enumerate().take_while(|_| !tally.stop.load(Relaxed))
    {
        let (mut connection, (most, end)) = (tally.connect(turn / 2), request.split_at(request.len() - 1));
        for piece in most.chunks(9) {
            _ = connection.write(piece);
            std::thread::sleep(Duration::from_millis(5));
        }
        if let Ok(answered) = connection.ask(end) {
            assert_eq!(answered, *status);
            tally.slow.fetch_add(1, Relaxed);
        }
    }
}
