//! The JSON-RPC reader against serde_json: whatever we accept, it reads the same way.

#![no_main]

use serde_json::Value;
use serde_json::value::RawValue;
use toolgate_filter::refusal::Refusal;
use toolgate_mcp::rpc::{Body, Intent};
use toolgate_policy::ItemKind;
use toolgate_policy::json::{Error, Reader};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(text) = std::str::from_utf8(bytes) {
        let mut reader = Reader::new(text);
        let ours = reader.skip().and_then(|_| reader.end());
        assert!(ours == Err(Error::Depth) || ours.is_ok() == serde_json::from_str::<&RawValue>(text).is_ok());
    }

    let body = Body::read(bytes);
    if let Some(fault) = &body.fault {
        serde_json::from_str::<&RawValue>(&Refusal::from(fault.clone()).to_json(&body.request_ids()))
            .expect("a refusal is JSON");
        return;
    }
    serde_json::from_slice::<&RawValue>(bytes).expect("what we accept is JSON");
    // serde_json builds no value for a huge number or a lone surrogate, which we only pass on.
    let Ok(value) = serde_json::from_slice::<Value>(bytes) else { return };
    let messages = value.as_array().map_or(std::slice::from_ref(&value), Vec::as_slice);
    assert_eq!((body.batch, body.messages.len()), (value.is_array(), messages.len()));
    let parsed = |json: Option<&str>| json.map(|json| serde_json::from_str::<Value>(json).unwrap());
    for (ours, theirs) in body.messages.iter().zip(messages) {
        let params = &theirs["params"];
        assert_eq!(
            (ours.method.as_deref(), parsed(ours.id).as_ref()),
            (theirs["method"].as_str(), theirs.get("id"))
        );
        match (&ours.intent, theirs["method"].as_str().unwrap_or_default()) {
            (Intent::Use { kind: ItemKind::Tool, name, arguments }, "tools/call" | "call_tool")
            | (Intent::Use { kind: ItemKind::Prompt, name, arguments }, "prompts/get") => {
                assert_eq!(
                    (Some(&**name), parsed(*arguments).as_ref()),
                    (params["name"].as_str(), params.get("arguments"))
                );
            }
            (
                Intent::Use { kind: ItemKind::Resource, name, .. },
                "resources/read" | "resources/subscribe" | "skills/get" | "resources/directory/read",
            ) => assert_eq!(params["uri"], **name),
            (Intent::Use { kind, name, .. }, "completion/complete") => {
                assert_eq!(params["ref"][if *kind == ItemKind::Prompt { "name" } else { "uri" }], **name)
            }
            (Intent::Listen(uris), "subscriptions/listen") => {
                let asked = params["notifications"]["resourceSubscriptions"].as_array().into_iter().flatten();
                asked.for_each(|uri| assert!(uris.iter().any(|judged| *uri == **judged)));
            }
            (Intent::Use { .. } | Intent::Listen(_), method) => panic!("{method} was taken for a use"),
            (_, method) => assert!(
                ![
                    "tools/call",
                    "call_tool",
                    "prompts/get",
                    "resources/read",
                    "resources/subscribe",
                    "completion/complete",
                    "subscriptions/listen"
                ]
                .contains(&method)
            ),
        }
    }
});
