//! The soak run's clients. Each knows the right answer to what it sends.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread::JoinHandle;
use std::time::Duration;

use serde_json::json;
use toolgate_tests::client::{call, request};
use toolgate_tests::manifests::AS_USER;
use toolgate_tests::wire::{Connection, post};

pub const PATH: &str = "/team/notes/mcp";
/// In a body that must never reach the server.
pub const MARK: &str = "drop_notes";
/// A session that is never revoked.
pub const STEADY: &str = "steady";

#[derive(Default)]
pub struct Tally {
    pub requests: AtomicUsize,
    pub aborted: AtomicUsize,
    pub slow: AtomicUsize,
    /// Requests that got no answer. A listener that has been replaced may cut each connection once.
    pub cut: AtomicUsize,
    pub leaks: AtomicUsize,
    /// Sessions are revoked in order. Every worker is known to refuse those before this one.
    pub revoked: AtomicUsize,
    pub stop: AtomicBool,
}

pub fn in_session(session: &str, body: &str) -> Vec<u8> {
    post(PATH, &[AS_USER, ("x-mcp-agent-session", session)], body)
}

pub fn start(envoy: SocketAddr, tally: &Arc<Tally>) -> Vec<JoinHandle<()>> {
    let kinds: [fn(SocketAddr, &Tally); 6] = [mixed, mixed, mixed, mixed, aborting, slow];
    kinds
        .into_iter()
        .map(|kind| (kind, tally.clone()))
        .map(|(kind, tally)| std::thread::spawn(move || kind(envoy, &tally)))
        .collect()
}

fn mixed(envoy: SocketAddr, tally: &Tally) {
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
    while !tally.stop.load(Relaxed) {
        let (mut connection, mut refused_here) = (Connection::open(envoy).unwrap(), 0);
        for turn in (0..5000).take_while(|_| !tally.stop.load(Relaxed)) {
            let known = tally.revoked.load(SeqCst);
            let session = known.saturating_sub(1) + turn / 11 % 2;
            let churning =
                (turn % 11 == 10).then(|| in_session(&format!("s{session}"), &call("read_note").to_string()));
            let Ok(status) = connection.ask(churning.as_ref().unwrap_or_else(|| &fixed[turn % 11].0)) else {
                tally.cut.fetch_add(1, Relaxed);
                break;
            };
            match (churning, status) {
                (None, _) => {
                    assert_eq!(status, fixed[turn % 11].1, "request {}: {}", turn % 11, connection.head)
                }
                (Some(_), 200) => {
                    assert!(session >= known.max(refused_here), "the revoked session s{session} was allowed")
                }
                (Some(_), _) => {
                    assert_eq!(status, 401);
                    refused_here = refused_here.max(session + 1);
                }
            }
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
fn aborting(envoy: SocketAddr, tally: &Tally) {
    let unfinished = in_session(
        STEADY,
        &request("tools/call", json!({"name": "read_note", "arguments": {"a": MARK}})).to_string(),
    );
    let list = in_session(STEADY, &request("tools/list", json!({})).to_string());
    for turn in (0..).take_while(|_| !tally.stop.load(Relaxed)) {
        let sent = if turn % 4 == 0 { &list } else { &unfinished[..turn * 7 % unfinished.len()] };
        _ = Connection::open(envoy).and_then(|mut connection| connection.write(sent));
        tally.aborted.fetch_add(1, Relaxed);
        std::thread::sleep(Duration::from_millis(5));
    }
}

fn slow(envoy: SocketAddr, tally: &Tally) {
    let calls = [("read_note", 200), (MARK, 403)]
        .map(|(tool, status)| (in_session(STEADY, &call(tool).to_string()), status));
    for (request, status) in calls.iter().cycle().take_while(|_| !tally.stop.load(Relaxed)) {
        let (mut connection, (most, end)) =
            (Connection::open(envoy).unwrap(), request.split_at(request.len() - 1));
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
