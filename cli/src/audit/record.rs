//! Takes the audit event out of one record of a log, in the wrappings that runtimes and log stores add.

use jiff::Timestamp;
use serde::Deserialize;
use serde_json::{Map, Value};

use super::Event;

/// The fields that hold what a container printed. No other is read, since an access log's fields hold text
/// that clients choose.
const PAYLOADS: [&str; 6] = ["log", "line", "message", "textPayload", "jsonPayload", "log_processed"];
const TIMES: [&str; 5] = ["time", "timestamp", "@timestamp", "ts", "date"];
/// How many wrappings are taken off. Docker's inside Fluent Bit's inside Loki's makes three.
const MAX_DEPTH: u8 = 6;

pub enum Record {
    Event(Box<Event>),
    /// It looks like an event and cannot be read, as in a log that was rotated in the middle of a line.
    Damaged,
    Other,
}

/// What is known of the wrappings around a text.
#[derive(Clone, Copy, Default)]
struct Outer {
    /// Collectors often move an event's `time` to their own record.
    time: Option<Timestamp>,
    depth: u8,
}

pub fn plain_event(json: &str) -> Option<Record> {
    serde_json::from_str(json).ok().and_then(timed)
}

fn timed(event: Event) -> Option<Record> {
    event.millis().map(|_| Record::Event(Box::new(event)))
}

pub fn of_line(line: &str) -> Record {
    in_text(line, Outer::default())
}

pub fn of_json(value: Value) -> Record {
    in_value(value, Outer::default())
}

/// Whether these fields are an event's, or those of a wrapping.
pub fn may_hold_one(fields: &Map<String, Value>) -> bool {
    PAYLOADS.iter().chain(&["rpc_method"]).any(|name| fields.contains_key(*name))
}

/// What a text that cannot be read counts as.
pub fn unreadable(text: &str) -> Record {
    let starts_as_one = |text: &str| text.contains(r#"{"time":""#) && text.contains(r#"","request_id":""#);
    let is_an_event = text.contains("subject_team_id")
        || text.contains("request_id") && starts_as_one(&text.replace('\\', ""));
    if is_an_event { Record::Damaged } else { Record::Other }
}

/// The JSON may follow a prefix, such as those of `kubectl logs --timestamps`, of CRI and of logcli.
fn in_text(text: &str, outer: Outer) -> Record {
    let json = from_brace(text).unwrap_or_default();
    let json = after_labels(json).and_then(from_brace).unwrap_or(json);
    if let Some(event) = plain_event(json) {
        return event;
    }
    let mut values = serde_json::Deserializer::from_str(json).into_iter();
    let value = values.next().and_then(Result::ok);
    // Fluent Bit's file output closes a list after the record.
    let is_last = json.get(values.byte_offset()..).is_some_and(|rest| matches!(rest.trim(), "" | "]"));
    let time = text.split_whitespace().next().and_then(|first| first.parse().ok()).or(outer.time);
    match value {
        Some(value) if is_last => in_value(value, Outer { time, ..outer }),
        _ => unreadable(text),
    }
}

fn from_brace(text: &str) -> Option<&str> {
    text.get(text.find('{')?..)
}

/// What follows a set of Loki's labels, such as `{pod="a", app="b"}`, if the text starts with one.
fn after_labels(text: &str) -> Option<&str> {
    let labels = text.strip_prefix('{').filter(|rest| !rest.trim_start().starts_with('"'))?;
    let mut quoted = false;
    let mut escaped = false;
    let end = labels.find(|c| {
        let is_end = c == '}' && !quoted;
        quoted ^= c == '"' && !escaped;
        escaped = c == '\\' && !escaped;
        is_end
    })?;
    labels.get(end + 1..)
}

fn in_value(value: Value, outer: Outer) -> Record {
    let within = |time: Option<Timestamp>| Outer { time: time.or(outer.time), depth: outer.depth + 1 };
    let mut fields = match value {
        _ if outer.depth > MAX_DEPTH => return Record::Other,
        Value::String(text) => return in_text(&text, outer),
        // Loki's API gives each line after its time, in nanoseconds.
        Value::Array(entry) => {
            let [Value::String(time), Value::String(line), ..] = entry.as_slice() else {
                return Record::Other;
            };
            let time = time.parse().ok().and_then(|at| Timestamp::from_nanosecond(at).ok());
            return in_text(line, within(time));
        }
        Value::Object(fields) => fields,
        _ => return Record::Other,
    };
    let inner = within(TIMES.iter().find_map(|name| time_of(fields.get(*name)?)));
    // A record can hold both the line and its parsed fields. They are one event, and the line is the original.
    let mut found = Record::Other;
    for payload in PAYLOADS.iter().filter_map(|name| fields.remove(*name)) {
        match in_value(payload, inner) {
            Record::Other => {}
            Record::Damaged => found = Record::Damaged,
            event => return event,
        }
    }
    if !["rpc_method", "enforced"].iter().all(|name| fields.contains_key(*name)) {
        return found;
    }
    if let Some(time) = inner.time {
        fields.entry("time").or_insert_with(|| time.to_string().into());
    }
    Event::deserialize(Value::Object(fields)).ok().and_then(timed).unwrap_or(Record::Damaged)
}

/// RFC 3339, or Fluent Bit's seconds since the epoch.
fn time_of(value: &Value) -> Option<Timestamp> {
    match value {
        Value::String(text) => text.parse().ok(),
        number => Timestamp::from_millisecond((number.as_f64()? * 1000.0).round() as i64).ok(),
    }
}
