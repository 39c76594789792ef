//! Laws of reply filtering: chunks do not matter, and a naive model gives the same lists.

#![cfg(test)]

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;
use serde_json::Value;
use serde_json::value::RawValue;
use toolgate_filter::reply::{MAX_MESSAGE, Part, ReplyFilter};
use toolgate_mcp::rpc::RequestIds;

const LISTS: [(&str, &str); 4] =
    [("tools", "name"), ("prompts", "name"), ("resources", "uri"), ("resourceTemplates", "uriTemplate")];

fn is_shown(name: &str) -> bool {
    name.starts_with("open")
}

fn may_get(part: Part<'_>) -> bool {
    match part {
        Part::Tool { name, .. } | Part::Content(name) => is_shown(name),
        Part::Listed(item) => is_shown(item.name()),
        Part::Completion(_) | Part::Task(_) | Part::TaskList => true,
    }
}

/// `asked` is whether the reply answers a list request.
fn filter(input: &[u8], mut cuts: Vec<usize>, asked: bool, labelled_sse: bool) -> Vec<u8> {
    let answers = asked.then(|| RequestIds { ids: vec!["7".to_owned()], batch: false });
    let (mut filter, mut out, mut from) = (ReplyFilter::new(answers, labelled_sse), Vec::new(), 0);
    cuts.sort_unstable();
    for cut in cuts {
        out.extend(filter.feed(&input[from..cut], false, &may_get));
        from = cut;
    }
    out.extend(filter.feed(&input[from..], true, &may_get));
    out
}

fn space() -> impl Strategy<Value = &'static str> {
    select(&["", "", " ", "\n", "\t\n "][..])
}

fn item(key: &'static str) -> impl Strategy<Value = String> {
    let names = select(&["open", "open-é", r"\u006fpen\\", "secret", r#"secret\"]}"#, r"\u0073ecret"][..]);
    let others =
        select(&["1.0E+2", r#""\\""#, r#""}],\"😀""#, r#"{"tools":[{"name":"inner"}]}"#, "[[],{}]"][..]);
    (names, others, space(), any::<bool>()).prop_map(move |(name, other, space, name_first)| {
        let mut members = [format!(r#""x":{other}"#), format!(r#""{key}"{space}:{space}"{name}""#)];
        members.rotate_left(name_first.into());
        format!("{{{space}{}}}", members.join(","))
    })
}

fn message() -> impl Strategy<Value = String> {
    let list = select(&LISTS[..]).prop_flat_map(|(member, key)| {
        vec((space(), item(key), space()).prop_map(|(a, item, b)| format!("{a}{item}{b}")), 0..6)
            .prop_map(move |items| format!(r#""{member}":[{}]"#, items.join(",")))
    });
    let scope = select(&[r#""cacheScope": "public""#, r#""cacheScope":"private""#, r#""ttlMs":5"#][..]);
    let content = prop_oneof![4 => list, 1 => Just(r#""content":[{"name":"inner"}]"#.to_owned())];
    (content, scope, 0..3_usize, space()).prop_map(|(content, scope, turn, space)| {
        let mut members = [&content, scope, r#""nextCursor":"c""#];
        members.rotate_left(turn);
        format!(r#"{{"jsonrpc":"2.0",{space}"result":{space}{{{}}},"id":7}}"#, members.join(","))
    })
}

fn document() -> impl Strategy<Value = String> {
    let batch = vec(message(), 1..3).prop_map(|messages| format!("[{}]", messages.join(",")));
    (space(), prop_oneof![3 => message(), 1 => batch], space())
        .prop_map(|(a, json, b)| format!("{a}{json}{b}"))
}

fn stream() -> impl Strategy<Value = String> {
    let fields = || vec(select(&["event: message", "id: 4", "id", "retry:10", ": note"][..]), 0..3);
    let data = prop_oneof![4 => message(), 1 => Just(String::new())];
    let event = (fields(), data, select(&["data: ", "data:"][..]), fields()).prop_map(
        |(before, data, label, after)| {
            let data = data.split('\n').map(|line| format!("{label}{line}"));
            let lines =
                before.into_iter().map(String::from).chain(data).chain(after.into_iter().map(String::from));
            lines.map(|line| line + "\n").collect::<String>() + "\n"
        },
    );
    let ended =
        (event, select(&["\n", "\r\n", "\r"][..])).prop_map(|(event, ending)| event.replace('\n', ending));
    (select(&["", "\u{feff}"][..]), vec(ended, 1..4))
        .prop_map(|(mark, events)| mark.to_owned() + &events.concat())
}

/// A reply, often with bytes put in, taken out or cut off.
fn damaged() -> impl Strategy<Value = Vec<u8>> {
    let damage = (any::<Index>(), 0..4_u8, select(&b"\r\n\n:{}[]\",\\ \xef\xff"[..]));
    (prop_oneof![document(), stream()], vec(damage, 0..3)).prop_map(|(reply, damage)| {
        let mut bytes = reply.into_bytes();
        for (at, kind, byte) in damage {
            let at = at.index(bytes.len() + 1);
            match kind {
                0 => bytes.truncate(at),
                1 if at < bytes.len() => _ = bytes.remove(at),
                _ => bytes.insert(at, byte),
            }
        }
        bytes
    })
}

/// Each message as a value, with the text of the items in its list. `model` filters them naively.
fn read(json: &str, model: bool) -> Vec<(Value, Vec<String>)> {
    if let Ok(batch) = serde_json::from_str::<Vec<&RawValue>>(json) {
        return batch.iter().flat_map(|message| read(message.get(), model)).collect();
    }
    let members = |json| serde_json::from_str::<std::collections::HashMap<String, &RawValue>>(json).unwrap();
    let (mut message, result) =
        (serde_json::from_str::<Value>(json).unwrap(), members(members(json)["result"].get()));
    let mut texts = Vec::new();
    for (member, key) in LISTS.into_iter().filter(|(member, _)| result.contains_key(*member)) {
        let items: Vec<&RawValue> = serde_json::from_str(result[member].get()).unwrap();
        let items = items
            .iter()
            .map(|item| (serde_json::from_str::<Value>(item.get()).unwrap(), item.get().to_owned()));
        let values: Vec<_>;
        (values, texts) = items.filter(|(item, _)| !model || is_shown(item[key].as_str().unwrap())).unzip();
        message["result"][member] = values.into();
        if model && result.contains_key("cacheScope") {
            message["result"]["cacheScope"] = "private".into();
        }
    }
    vec![(message, texts)]
}

/// Each event's other lines, and its data, as the HTML standard reads them.
fn events(stream: &str) -> Vec<(Vec<String>, String)> {
    let stream = stream.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    let event = |event: &str| {
        let (data, others): (Vec<_>, Vec<_>) = event.lines().partition(|line| line.starts_with("data:"));
        let values =
            data.iter().filter_map(|line| line.strip_prefix("data: ").or(line.strip_prefix("data:")));
        (others.into_iter().map(String::from).collect(), values.collect::<Vec<_>>().join("\n"))
    };
    stream.split("\n\n").map(event).collect()
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 500, rng_seed: RngSeed::Fixed(4), failure_persistence: None, ..Default::default() })]

    #[test]
    fn a_reply_filters_the_same_however_it_is_cut(reply in damaged(), cuts in vec(any::<Index>(), 1..6), asked: bool, sse: bool) {
        let whole = filter(&reply, Vec::new(), asked, sse);
        let cuts = cuts.iter().map(|cut| cut.index(reply.len() + 1)).collect();
        prop_assert_eq!(&filter(&reply, cuts, asked, sse), &whole);
        prop_assert_eq!(&filter(&reply, (0..=reply.len()).collect(), asked, sse), &whole);
    }

    #[test]
    fn a_json_reply_agrees_with_the_model(reply in document(), asked: bool, sse: bool) {
        let out = String::from_utf8(filter(reply.as_bytes(), Vec::new(), asked, sse)).unwrap();
        prop_assert_eq!(read(&out, false), read(&reply, true));
    }

    #[test]
    fn an_event_stream_agrees_with_the_model(reply in stream(), asked: bool, sse: bool) {
        let out = String::from_utf8(filter(reply.as_bytes(), Vec::new(), asked, sse)).unwrap();
        let meaning = |stream, model| Vec::from_iter(events(stream).into_iter().map(|(others, data)| {
            (others, (!data.is_empty()).then(|| read(&data, model)))
        }));
        prop_assert_eq!(meaning(&out, false), meaning(&reply, true));
    }

    #[test]
    fn a_filtered_reply_passes_again_byte_for_byte(reply in prop_oneof![document(), stream()]) {
        let once = filter(reply.as_bytes(), Vec::new(), true, true);
        prop_assert_eq!(filter(&once, Vec::new(), true, true), once);
    }
}

#[test]
fn an_event_past_the_limit_gives_one_error_however_it_is_cut() {
    let (padding, next) = ("a".repeat(MAX_MESSAGE), "data: {\"id\":9}\n\n");
    let reply = format!("data: {{\"result\":{{\"x\":\"{padding}\"}},\"id\":12}}\n\n{next}");
    let whole = String::from_utf8(filter(reply.as_bytes(), Vec::new(), false, true)).unwrap();
    let error: Value = serde_json::from_str(&events(&whole)[0].1).unwrap();
    assert_eq!((&error["id"], &error["error"]["code"]), (&12.into(), &(-32603).into()));
    assert_eq!(whole.split_once("\n\n").unwrap().1, next);
    assert_eq!(
        filter(reply.as_bytes(), (MAX_MESSAGE - 2..reply.len()).collect(), false, true),
        whole.as_bytes()
    );
}

#[test]
fn a_batch_that_cannot_be_filtered_on_a_stream_gets_an_error_for_each_request() {
    let batch = r#"[{"id":1,"result":{}},{"id":1,"method":"ping"},{"result":{"tools":[{}]},"id":"b"}]"#;
    let out =
        ReplyFilter::new(None, true)
            .feed(format!("data: {batch}\n\n").as_bytes(), false, &|_: Part<'_>| true);
    let errors: Vec<Value> =
        serde_json::from_str(String::from_utf8(out).unwrap().split_once("data: ").unwrap().1).unwrap();
    assert_eq!(Vec::from_iter(errors.iter().map(|error| error["id"].to_string())), ["1", r#""b""#]);
}
