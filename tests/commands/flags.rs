//! A flag means the same in every command.

use jiff::{SignedDuration, Timestamp};
use serde_json::json;
use toolgate_tests::manifests::{USER, grant, server, session, text};

use crate::run::{NOTES, PAYMENTS, feed, run};

#[test]
fn every_command_that_reads_a_policy_takes_the_same_flags() {
    let flags = ["-f, --policy", "-s, --server", "-n, --namespace", "-A, --all-namespaces", "-o, --output"];
    for name in ["check", "test", "explain", "who-can", "replay", "suggest", "session create", "session list"]
    {
        let help = run(&format!("{name} --help")).stdout;
        assert!(flags.iter().all(|flag| help.contains(flag)), "{help}");
    }
    let same = [
        (format!("check {NOTES} {PAYMENTS}"), format!("check -f {NOTES} {PAYMENTS}")),
        (format!("who-can -f {NOTES} read_note"), format!("who-can -f {NOTES} --tool read_note")),
    ];
    for (one, other) in same {
        assert_eq!(run(&one).exits(0).stdout, run(&other).exits(0).stdout);
    }
    run(&format!("check --strict -f {NOTES} -f {PAYMENTS} -s a/notes")).exits(0);
    run(&format!("check --strict -f {NOTES} -f {PAYMENTS} -s payments")).exits(1);
    assert!(!run(&format!("who-can -f {NOTES} --at 2099-01-01T00:00:00Z")).stdout.contains("indexer"));
    let of_team = |team| run(&format!("session list -f {NOTES} --team {team}")).stdout.contains("cautious");
    assert_eq!(["docs", "sales"].map(of_team), [true, false]);
}

#[test]
fn a_session_lasts_as_long_as_was_asked() {
    let in_an_hour = (Timestamp::now() + SignedDuration::from_hours(1)).to_string();
    let policy = text(&[
        server("a/notes", json!({})),
        grant("a/notes", "reader", json!({})),
        session("a/notes", "live", json!({"expiresAt": in_an_hour})),
    ]);
    let create = |flags: &str| feed(&format!("session create -f - --human {USER} -o json {flags}"), &policy);
    for flags in ["", "--ttl 1h"] {
        assert_eq!(create(flags).json()["name"], "live");
    }
    for (ttl, minutes) in [("10m", 10), ("8h", 480), ("7d", 10_080), ("1d12h", 2160), ("2w", 20_160)] {
        let (before, ran) = (Timestamp::now(), create(&format!("--ttl {ttl}")));
        let end: Timestamp = ran.json()["items"][0]["spec"]["expiresAt"].as_str().unwrap().parse().unwrap();
        let start = end - SignedDuration::from_mins(minutes);
        assert!((before - SignedDuration::from_secs(1)..=Timestamp::now()).contains(&start), "{ttl}: {end}");
        assert!(ran.stderr.contains("live has another lifetime"), "{ran}");
    }
    for ttl in ["7", "1mo", "0d"] {
        create(&format!("--ttl {ttl}")).fails_with("such as 30m, 8h, 7d or 2w");
    }
}
