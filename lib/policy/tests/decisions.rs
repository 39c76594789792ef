//! The 900 reference calls, natively and on wasm32.

#![cfg(test)]

use serde::Deserialize;
use toolgate_policy::rules::Rules;
use toolgate_policy::{
    Action, Caller, Circumstances, Evaluator, Fact, Item, Membership, Reason, Server, Session, Sessions,
};
use wasm_bindgen_test::wasm_bindgen_test;

/// 2030, which is between every past and every future expiry in the data.
const NOW: i64 = 1_900_000_000_000;

#[derive(Deserialize)]
struct Case {
    calls: Vec<Call>,
}

#[derive(Debug, Deserialize)]
struct Call {
    identity: std::collections::BTreeMap<String, String>,
    tool: String,
    status: u16,
    reason: Reason,
}

#[wasm_bindgen_test(unsupported = test)]
fn every_reference_call_gets_its_recorded_status_and_reason() {
    let cases = include_str!("../../../tests/data/decisions.jsonl").lines();
    let mut decided = 0;
    for (line, (case, rendered)) in
        cases.zip(include_str!("../../../tests/data/rendered.jsonl").lines()).enumerate()
    {
        let (rules, listed): (Rules, Vec<Session>) = serde_json::from_str(rendered).unwrap();
        let mut sessions = Sessions::default();
        listed.into_iter().for_each(|session| sessions.insert(session, |_| ()));
        let server = Server::new(rules, sessions);
        for call in serde_json::from_str::<Case>(case).unwrap().calls {
            let id = |name: &str| call.identity.get(name).cloned();
            let teams = id("teamID").map(Membership::of).into_iter().collect();
            let caller = Caller { human: id("humanID"), agent: id("agentID"), teams, ..Caller::default() };
            let session = id("sessionID");
            let circumstances = Circumstances { now: NOW, session: session.as_deref(), ..Default::default() };
            let decision = Evaluator::new(&server, &caller, circumstances)
                .decide(Action::Use(Item::Tool(&call.tool), Fact::Absent));
            assert_eq!(
                (decision.status(), decision.reason),
                (call.status, call.reason),
                "policy {line}: {call:?}"
            );
            decided += 1;
        }
    }
    assert_eq!(decided, 900);
}
