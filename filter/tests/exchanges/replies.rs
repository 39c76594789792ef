//! Replies that come in parts, end in trailers, or outlast the caller's access.

use serde_json::json;
use toolgate_filter::stream::Flow;

use crate::proxy::{Proxy, rules};
use crate::{JSON, READ};

const LIST: &str = r#"{"jsonrpc":"2.0","id":7,"method":"tools/list"}"#;
const BOTH_TOOLS: &str =
    r#"{"jsonrpc":"2.0","id":7,"result":{"tools":[{"name":"delete_note"},{"name":"read_note"}]}}"#;

fn replying_to(body: &str, content_type: &str) -> Proxy {
    let mut proxy = Proxy::new(json!({}), &rules(json!({})));
    proxy.post(&[]);
    proxy.send(body, true);
    assert_eq!(proxy.begin_reply("200", content_type), Flow::Continue);
    proxy
}

#[test]
fn a_list_that_is_split_at_any_byte_loses_what_the_caller_may_not_see() {
    for at in 0..=BOTH_TOOLS.len() {
        let mut proxy = replying_to(LIST, JSON);
        let (first, rest) = BOTH_TOOLS.split_at(at);
        proxy.reply(first, false);
        proxy.reply(rest, false);
        assert_eq!(proxy.stream.reply_trailers(&proxy.host), Flow::Continue);
        assert_eq!(proxy.to_client, BOTH_TOOLS.replace(r#"{"name":"delete_note"},"#, ""));
    }
}

#[test]
fn trailers_in_the_middle_of_a_list_end_the_reply() {
    let mut proxy = replying_to(LIST, JSON);
    proxy.reply(BOTH_TOOLS.trim_end_matches('}'), false);
    assert_eq!(proxy.stream.reply_trailers(&proxy.host), Flow::Pause);
    assert!(proxy.recorded().was_reset);
    assert_eq!(proxy.to_client, "");
}

#[test]
fn the_event_gains_the_replys_status_and_duration() {
    let mut proxy = replying_to(READ, "text/event-stream");
    proxy.host.now.set(250);
    proxy.reply("data: {}\n\n", true);
    let events = proxy.events();
    assert_eq!(events.len(), 1);
    assert_eq!((events[0].upstream_status, events[0].duration_ms), (Some(200), Some(250)));
}

#[test]
fn a_revocation_ends_a_stream_whether_it_is_busy_or_idle() {
    for is_idle in [false, true] {
        let mut proxy = replying_to(READ, "text/event-stream");
        proxy.reply("data: before\n\n", false);
        proxy.streams.close_ended(0, &proxy.host);
        assert!(!proxy.recorded().was_reset);

        proxy.deliver(&rules(json!({"permits": []})));
        if is_idle {
            proxy.streams.close_ended(0, &proxy.host);
            assert!(proxy.recorded().was_reset);
        }
        assert_eq!(proxy.reply("data: after\n\n", false), Flow::Pause);
        assert!(proxy.recorded().was_reset);
        assert_eq!(proxy.to_client, "data: before\n\n");
    }
}

#[test]
fn a_verdict_during_the_reply_keeps_the_first_event() {
    let mut proxy = Proxy::new(json!({}), &rules(json!({"observe": true})));
    proxy.post(&[("content-length", &READ.len().to_string())]);
    proxy.send(READ, false);
    proxy.begin_reply("200", "text/event-stream");
    proxy.send("more than was declared", true);
    let events: Vec<_> =
        proxy.events().iter().map(|event| (event.reason.as_str(), event.upstream_status)).collect();
    assert_eq!(events, [("allowed", Some(200)), ("rpc_inspection_failed", Some(200))]);
}
