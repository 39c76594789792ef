//! Whatever the JSON-RPC reader accepts, serde_json reads the same, and so does a laxer parser.

#![cfg(test)]

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{RngSeed, TestRunner};
use serde_json::{Value, json};
use toolgate_filter::refusal::Refusal;
use toolgate_mcp::rpc::{Body, Intent, Message};

const METHODS: [&str; 10] = [
    "tools/call",
    r"tools\/c\u0061ll",
    "call_tool",
    "prompts/get",
    "resources/read",
    "resources/subscribe",
    "completion/complete",
    "subscriptions/listen",
    "tools/list",
    "ping",
];

fn text() -> BoxedStrategy<String> {
    let odd = select(&[r#""\ud800""#, "null", "7", r#"["a"]"#][..]);
    let sound = select(&[r#""a""#, r#""b""#, r#""\u0061\n""#, r#""é\"\\""#, r#""\ud83d\ude00""#][..]);
    prop_oneof![20 => sound, 1 => odd].prop_map(String::from).boxed()
}

fn one_of(values: &[&str]) -> BoxedStrategy<String> {
    select(Vec::from_iter(values.iter().map(|value| value.to_string()))).boxed()
}

/// These members in any order. Now and then one is missing, or comes again under a like key.
fn object(members: Vec<(&'static str, BoxedStrategy<String>)>) -> BoxedStrategy<String> {
    let members = members.into_iter().map(|(key, value)| {
        (0..120_usize, value.clone(), value).prop_map(move |(twist, value, second)| {
            let member = |key: &str, value: &str| format!(r#""{key}":{value}"#);
            let escaped: String = key.chars().map(|c| format!(r"\u{:04x}", c as u32)).collect();
            let twins = [key.to_owned(), key.to_uppercase(), key.replace('s', "ſ"), escaped.clone()];
            match twist {
                0..4 => vec![member(key, &value), member(&twins[twist], &second)],
                4 => Vec::new(),
                5 => vec![member(&twins[1], &value)],
                6..20 => vec![member(&escaped, &value)],
                _ => vec![member(key, &value)],
            }
        })
    });
    let members = Vec::from_iter(members).prop_map(|members| members.concat()).prop_shuffle();
    members.prop_map(|members| format!("{{{}}}", members.join(", "))).boxed()
}

fn body() -> impl Strategy<Value = Vec<u8>> {
    let reference = prop_oneof![
        object(vec![("type", one_of(&[r#""ref/prompt""#])), ("name", text())]),
        object(vec![("type", one_of(&[r#""ref/resource""#])), ("uri", text())]),
    ];
    let uris = vec(text(), 0..3).prop_map(|uris| format!("[{}]", uris.join(",")));
    let params = object(vec![
        ("name", text()),
        ("uri", text()),
        ("arguments", one_of(&["{}", r#"{"name":"inner","n":[-0.5e1,true]}"#, "null"])),
        ("ref", reference.boxed()),
        ("notifications", object(vec![("resourceSubscriptions", uris.boxed())])),
    ]);
    let message = object(vec![
        ("jsonrpc", one_of(&[r#""2.0""#])),
        ("id", one_of(&["1", r#""x\t""#, "null", "-2.5"])),
        ("method", select(&METHODS[..]).prop_map(|method| format!(r#""{method}""#)).boxed()),
        ("params", params),
    ]);
    let batch = vec(message.clone(), 1..3).prop_map(|messages| format!("[{}]", messages.join(",")));
    let damage = proptest::option::weighted(0.25, (any::<Index>(), select(&b"{}[]\",:\\ \n0e-\x0c\xc3"[..])));
    (prop_oneof![4 => message, 1 => batch], damage).prop_map(|(body, damage)| {
        let mut bytes = body.into_bytes();
        damage.into_iter().for_each(|(at, byte)| bytes.insert(at.index(bytes.len() + 1), byte));
        bytes
    })
}

/// A member, which must be the one that a parser blind to case would find.
fn member<'a>(object: &'a Value, name: &str) -> &'a Value {
    let keys = object.as_object().into_iter().flat_map(|object| object.keys());
    assert!(keys.filter(|key| key.to_uppercase() == name.to_uppercase()).all(|key| key == name), "{name}");
    &object[name]
}

/// What a server would do with the message.
fn by_serde(message: &Value) -> Value {
    let (method, params) = (member(message, "method"), member(message, "params"));
    let target = match method.as_str().unwrap_or_default() {
        "tools/call" | "call_tool" => json!(["tool", member(params, "name"), member(params, "arguments")]),
        "prompts/get" => json!(["prompt", member(params, "name"), member(params, "arguments")]),
        "resources/read" | "resources/subscribe" => json!(["resource", member(params, "uri"), null]),
        "completion/complete" => match member(params, "ref") {
            target if member(target, "type") == "ref/prompt" => {
                json!(["prompt", member(target, "name"), null])
            }
            target => json!(["resource", member(target, "uri"), null]),
        },
        "subscriptions/listen" => {
            let uris = member(member(params, "notifications"), "resourceSubscriptions");
            if uris.is_null() { json!([]) } else { uris.clone() }
        }
        "tools/list" => json!("list"),
        _ => Value::Null,
    };
    json!([member(message, "id"), method, target])
}

fn by_reader(message: &Message<'_>) -> Value {
    let parsed = |json: Option<&str>| json.map(|json| serde_json::from_str::<Value>(json).unwrap());
    let target = match &message.intent {
        Intent::Use { kind, name, arguments } => json!([kind, name, parsed(*arguments)]),
        Intent::Listen(uris) => json!(uris),
        Intent::List => json!("list"),
        Intent::Connect | Intent::Resume | Intent::Unknown => Value::Null,
    };
    json!([parsed(message.id), message.method, target])
}

#[test]
fn the_reader_agrees_with_serde_json_on_whatever_it_accepts() {
    let config = ProptestConfig {
        cases: 1000,
        rng_seed: RngSeed::Fixed(4),
        failure_persistence: None,
        ..Default::default()
    };
    let accepted = std::cell::Cell::new(0);
    let outcome = TestRunner::new(config).run(&body(), |bytes| {
        let body = Body::read(&bytes);
        if let Some(fault) = &body.fault {
            prop_assert!(
                serde_json::from_str::<Value>(&Refusal::from(fault.clone()).to_json(&body.request_ids()))
                    .is_ok()
            );
            return Ok(());
        }
        accepted.set(accepted.get() + 1);
        // Half a surrogate pair is valid JSON that a `Value` cannot hold. It may stand where nothing is judged.
        let text = String::from_utf8(bytes.clone()).unwrap();
        serde_json::from_str::<serde::de::IgnoredAny>(&text).unwrap();
        let text = text.replace(r"\ud83d\ude00", "😀").replace(r"\ud8", r"\uff").replace(r"\ude", r"\uff");
        let value: Value = serde_json::from_str(&text).unwrap();
        prop_assert_eq!(body.batch, value.is_array());
        let messages = value.as_array().map_or(std::slice::from_ref(&value), Vec::as_slice);
        prop_assert_eq!(
            Value::from_iter(body.messages.iter().map(by_reader)),
            Value::from_iter(messages.iter().map(by_serde))
        );
        Ok(())
    });
    outcome.unwrap();
    assert!((250..750).contains(&accepted.get()), "the inputs are lopsided: {} accepted", accepted.get());
}
