//! Audit events as container runtimes, collectors and log stores wrap them.

use serde_json::{Value, json};
use toolgate_tests::manifests::merged;

use crate::events::{event, in_team, method};
use crate::run::{NOTES, feed};

/// The indexer's grant has expired by then, so the call breaks only if the event's time is kept.
const TIME: &str = "2099-01-01T00:00:00.000Z";
const SECONDS: u64 = 4_070_908_800;

fn line() -> String {
    let changes = in_team("search", method("ping", json!({"agent_id": "indexer", "time": TIME})));
    event(changes).trim_end().to_owned()
}

/// The numbers of events, of those that break, and of damaged ones.
fn counts(log: &str) -> Value {
    let report = feed(&format!("replay - -f {NOTES} -o json"), log).json();
    json!([report["lines"]["events"], report["counts"]["broken"], report["lines"]["damaged"]])
}

#[test]
fn each_wrapping_gives_each_event_once() {
    let line = line();
    let parsed: Value = serde_json::from_str(&line).unwrap();
    let mut timeless = parsed.clone();
    timeless.as_object_mut().unwrap().remove("time");
    let labels = json!({"rpc_method": "ping", "enforced": "true"});
    let tailed = json!({"date": 1.5, "stream": "stdout", "log": line});
    let records = [
        ("logcli", json!({"labels": labels, "line": line, "timestamp": TIME})),
        ("Fluent Bit", tailed.clone()),
        ("Fluent Bit with no parser", json!({"log": format!("{TIME} stdout F {line}")})),
        ("Fluent Bit's Merge_Log", merged(parsed.clone(), tailed.clone())),
        ("Fluent Bit's Merge_Log_Key", json!({"log": line, "log_processed": parsed})),
        ("Fluent Bit's JSON parser", merged(timeless.clone(), json!({"date": SECONDS}))),
        ("Fluent Bit into Loki", json!({"line": tailed.to_string()})),
        ("textPayload", json!({"insertId": "1", "textPayload": line})),
        ("jsonPayload", json!({"jsonPayload": parsed, "timestamp": "2020-01-01T00:00:00Z"})),
        ("jsonPayload that lost its time", json!({"jsonPayload": timeless, "timestamp": TIME})),
        ("jsonPayload.message", json!({"jsonPayload": {"message": line}})),
    ];
    for (name, record) in records {
        let list = json!([record, {"textPayload": "starting"}, record]);
        let log = format!("{record}\n{record}{record}\n{list}\n{list:#}\n{:#}\n", json!({"entries": list}));
        assert_eq!(counts(&log), json!([9, 9, 0]), "{name}");
    }

    let values = json!([["1", line], [format!("{SECONDS}000000000"), timeless.to_string(), {"a": "b"}]]);
    let loki = json!({"status": "success", "data": {"resultType": "streams", "result": [{"stream": labels, "values": values}], "stats": {}}});
    let (start, end) = line.split_at(100);
    let texts = [
        (format!("{loki}\n{loki:#}"), 4),
        (format!("{TIME} {{pod=\"a\", note=\"}} \\\" {{\"}}   {line}\n{TIME} {{}} {line}\n"), 2),
        (format!("kube.envoy: [1.5, {tailed}]\n"), 1),
        (format!("{TIME} stdout P {start}\n{TIME} stderr F warning\n{TIME} stdout F {end}\n"), 1),
    ];
    for (log, events) in texts {
        assert_eq!(counts(&log), json!([events, events, 0]), "{log}");
    }
}

#[test]
fn an_export_that_is_cut_short_is_counted_as_damaged() {
    let (line, record) = (line(), json!({"log": line()}).to_string());
    let cut = &record[..record.len() - 10];
    for log in [format!("[{record},{cut}"), format!("{cut}\n{line}"), format!("[\n{cut}\n{line}\n")] {
        assert_eq!(counts(&log), json!([1, 1, 1]), "{log}");
    }
    let huge = json!({"log": "x".repeat(3 << 20)});
    assert_eq!(counts(&format!("[{huge}]\n{line}")), json!([1, 1, 1]));
}

#[test]
fn text_that_a_client_chose_is_no_event() {
    let line = line();
    let access = json!({"user_agent": line, "path": "/"});
    assert_eq!(counts(&format!("{access}\n\"GET /\" 200 \"{line}\" \"-\"\n{line}"))[0], 1);
}
