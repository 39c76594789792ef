//! Replay's peak memory, by the kernel's high-water mark.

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
    let lines = kinds.iter().cycle().take(events).enumerate().map(|(number, kind)| {
        let line = kind.replace("NUMBER", &number.to_string());
        let before = if number == 0 { '[' } else { ',' };
        if as_list { format!("{before}{}", json!({"log": line})) } else { line }
    });
    let log = lines.chain(as_list.then(|| "]".to_owned()));
    let (kibibytes, report, code) = peak_of(&format!("replay - -f {NOTES} -o json"), log);
    assert_eq!(code, Some(1));
    assert_eq!([&report["lines"]["events"], &report["counts"]["unlisted"]], [events, events - 6000]);
    kibibytes
}

/// Feeds a command, and returns its peak memory in KiB, its JSON and its exit code.
pub fn peak_of(line: &str, input: impl Iterator<Item = String>) -> (usize, Value, Option<i32>) {
    let mut child = command(line).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let mut log = BufWriter::new(child.stdin.take().unwrap());
    input.for_each(|text| log.write_all(text.as_bytes()).unwrap());
    drop(log);
    // The report is whole before its first byte comes, and too large for the pipe, so the process waits here.
    let (mut output, mut report) = (child.stdout.take().unwrap(), vec![0]);
    output.read_exact(&mut report).unwrap();
    let status = std::fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap();
    output.read_to_end(&mut report).unwrap();
    let kibibytes =
        status.split_once("VmHWM:").unwrap().1.split_whitespace().next().unwrap().parse().unwrap();
    (kibibytes, serde_json::from_slice(&report).unwrap(), child.wait().unwrap().code())
}

fn assert_flat(few: usize, many: usize, as_list: bool) {
    let (small, large) = (peak(few, as_list), peak(many, as_list));
    println!("peak memory: {small} KiB for {few} events, {large} KiB for {many}");
    assert!(large < small + 2048, "{small} KiB grew to {large} KiB");
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux")]
fn it_does_not_grow_with_the_log() {
    assert_flat(6000, 40_000, false);
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux")]
fn it_does_not_grow_with_an_export_that_is_one_line() {
    assert_flat(6000, 14_000, true);
}

#[test]
#[ignore = "takes minutes in a debug build; it gives the figure in docs/reference/performance.md"]
fn it_does_not_grow_up_to_a_million_events() {
    assert_flat(100_000, 1_000_000, false);
}
