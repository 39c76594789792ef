//! The 900 reference calls, through Envoy.

use serde_json::{Value, json};
use toolgate_tests::client::call;
use toolgate_tests::stack::Stack;
use toolgate_tests::{eventually, repo};

const HEADERS: [(&str, &str); 4] = [
    ("humanID", "x-mcp-human-id"),
    ("agentID", "x-mcp-agent-id"),
    ("teamID", "x-mcp-team-id"),
    ("sessionID", "x-mcp-agent-session"),
];

#[tokio::test]
async fn every_reference_call_gets_its_recorded_status_and_reason() {
    let data = std::fs::read_to_string(repo("tests/data/decisions.jsonl")).unwrap();
    let cases: Vec<Value> = data.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let objects: Vec<_> =
        cases.iter().flat_map(|case| case["manifests"].as_array().unwrap().clone()).collect();
    // An ID that the client chose tells each call's audit event from the others.
    let stack = Stack::start_with(&objects, &[], |config| {
        config.manager()["preserve_external_request_id"] = true.into()
    })
    .await;

    let mut recorded = Vec::new();
    for case in &cases {
        let metadata = &case["manifests"][0]["metadata"];
        let server =
            format!("{}/{}", metadata["namespace"].as_str().unwrap(), metadata["name"].as_str().unwrap());
        for expected in case["calls"].as_array().unwrap() {
            let id = recorded.len().to_string();
            let identity = HEADERS
                .iter()
                .filter_map(|(field, header)| Some((*header, expected["identity"][field].as_str()?)));
            let headers: Vec<_> = identity.chain([("x-request-id", &*id)]).collect();
            let reply = stack.send(&server, &headers, call(expected["tool"].as_str().unwrap())).await;
            assert_eq!(expected["status"], reply.status, "{server}: {expected}");
            assert_eq!(stack.upstream.take().len(), usize::from(reply.status == 200), "{server}: {expected}");
            if reply.status != 200 {
                assert_eq!(reply.header("connection"), "", "a refusal must leave the connection open");
                assert_eq!(expected["reason"], reply.header("x-toolgate-reason"), "{server}: {expected}");
                assert_eq!(
                    json!([reply.json()["id"], reply.json()["error"]["data"]["reason"]]),
                    json!([1, expected["reason"]])
                );
            }
            recorded.push(&expected["reason"]);
        }
    }
    assert_eq!(recorded.len(), 900);
    for event in eventually("every call is audited", async || {
        Some(stack.envoy.audit()).filter(|events| events.len() == 900)
    })
    .await
    {
        assert_eq!(
            event["reason"],
            *recorded[event["request_id"].as_str().unwrap().parse::<usize>().unwrap()],
            "{event}"
        );
    }
}
