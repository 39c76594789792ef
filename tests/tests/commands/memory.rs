//! Replay's peak memory, by the kernel's high-water mark.

#![cfg(target_os = "linux")]

use std::io::{BufWriter, Read, Write};
use std::process::Stdio;

use serde_json::{Value, json};

use crate::events::{event, in_team, observed};
use crate::run::{NOTES, command};

/// In KiB. Every event has a caller and a session of its own, and lands in one of the three lists.
/// With `as_list`, they are wrapped, and all on one line.
fn peak(events: usize, as_list: bool) -> usize {
    let caller = |more| {
        let own = json!({"human_id": "user-NUMBER@example.test", "session_id": "s-NUMBER", "matched_session": "s-NUMBER"});
        toolgate_tests::manifests::merged(own, more)
    };
    let kinds = [
        event(caller(json!({"tool_name": "drop_notes"}))),
        observed(caller(json!({}))),
        event(caller(in_team("search", json!({"agent_id": "indexer"})))),
    ];
    let mut command = command(&format!("replay - -f {NOTES} -o json"));
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let mut log = BufWriter::new(child.stdin.take().unwrap());
    for (number, kind) in kinds.iter().cycle().take(events).enumerate() {
        let line = kind.replace("NUMBER", &number.to_string());
        let before = if number == 0 { '[' } else { ',' };
        let text = if as_list { format!("{before}{}", json!({"log": line})) } else { line };
        log.write_all(text.as_bytes()).unwrap();
    }
    log.write_all(if as_list { b"]" } else { b"" }).unwrap();
    drop(log);
    // The report is whole before its first byte comes, and too large for the pipe, so the process waits here.
    let (mut output, mut report) = (child.stdout.take().unwrap(), vec![0]);
    output.read_exact(&mut report).unwrap();
    let status = std::fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap();
    output.read_to_end(&mut report).unwrap();
    assert_eq!(child.wait().unwrap().code(), Some(1));

    let report: Value = serde_json::from_slice(&report).unwrap();
    assert_eq!([&report["lines"]["events"], &report["counts"]["unlisted"]], [events, events - 6000]);
    status.split_once("VmHWM:").unwrap().1.split_whitespace().next().unwrap().parse().unwrap()
}

fn assert_flat(few: usize, many: usize, as_list: bool) {
    let (small, large) = (peak(few, as_list), peak(many, as_list));
    println!("peak memory: {small} KiB for {few} events, {large} KiB for {many}");
    assert!(large < small + 2048, "{small} KiB grew to {large} KiB");
}

#[test]
fn it_does_not_grow_with_the_log() {
    assert_flat(6000, 40_000, false);
}

#[test]
fn it_does_not_grow_with_an_export_that_is_one_line() {
    assert_flat(6000, 14_000, true);
}

#[test]
#[ignore = "takes minutes in a debug build; it gives the figure in docs/reference/performance.md"]
fn it_does_not_grow_up_to_a_million_events() {
    assert_flat(100_000, 1_000_000, false);
}
