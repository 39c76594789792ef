//! The SSE and list filter: chunking changes nothing, and no client can read a hidden tool out of the result.

#![no_main]

use serde_json::Value;
use toolgate_filter::reply::{Part, ReplyFilter};
use toolgate_mcp::rpc::RequestIds;

fn may_get(part: Part<'_>) -> bool {
    match part {
        Part::Tool { name, .. } | Part::Content(name) => !name.contains('x'),
        Part::Listed(item) => !item.name().contains('x'),
        Part::Completion(_) | Part::Task(_) | Part::TaskList => true,
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let [knobs, reply @ ..] = bytes else { return };
    let filtered = |size: usize| {
        let answers = (knobs & 1 == 1).then(|| RequestIds { ids: vec!["7".to_owned()], batch: false });
        let mut filter = ReplyFilter::new(answers, knobs & 2 == 2);
        let mut out: Vec<_> =
            reply.chunks(size).flat_map(|chunk| filter.feed(chunk, false, &may_get)).collect();
        out.extend(filter.feed(&[], true, &may_get));
        out
    };
    let out = filtered(reply.len().max(1));
    assert_eq!(out, filtered(1));
    assert_eq!(out, filtered(usize::from(knobs >> 2) + 2));

    // As a client would read it: as JSON, and as events.
    let text = String::from_utf8_lossy(&out)
        .trim_start_matches('\u{feff}')
        .replace("\r\n", "\n")
        .replace('\r', "\n");
    let events = text.split("\n\n").map(|event| {
        event.lines().filter_map(|line| line.strip_prefix("data:")).collect::<Vec<_>>().join("\n")
    });
    for value in events.chain([text.clone()]).filter_map(|json| serde_json::from_str::<Value>(&json).ok()) {
        for message in value.as_array().map_or(std::slice::from_ref(&value), Vec::as_slice) {
            for (list, name) in [
                ("tools", "name"),
                ("prompts", "name"),
                ("resources", "uri"),
                ("resourceTemplates", "uriTemplate"),
            ] {
                let mut items = message["result"][list].as_array().into_iter().flatten();
                assert!(items.all(|item| item[name].as_str().is_some_and(|name| !name.contains('x'))));
            }
        }
    }
});
