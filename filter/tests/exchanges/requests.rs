//! Bodies that come in parts, with trailers, or before the first policy.

use serde_json::json;
use toolgate_filter::stream::Flow;
use toolgate_policy::Reason;

use crate::proxy::{Proxy, rules};
use crate::{DELETE, READ};

fn usual() -> Proxy {
    Proxy::new(json!({}), &rules(json!({})))
}

#[test]
fn a_body_that_is_split_at_any_byte_is_held_and_then_judged_and_audited_once() {
    for (body, forwarded, reason) in
        [(READ, READ, Reason::Allowed), (DELETE, "", Reason::SideEffectNotAllowed)]
    {
        for at in 0..=body.len() {
            let mut proxy = usual();
            let (first, rest) = body.split_at(at);
            assert_eq!(proxy.post(&[]), Flow::Continue);
            assert_eq!(proxy.send(first, false), Flow::Pause);
            assert!(proxy.events().is_empty());
            proxy.send(rest, true);
            assert_eq!(proxy.to_server, forwarded);
            assert_eq!(proxy.recorded().counted, [(reason == Reason::Allowed, reason)]);
            assert_eq!(proxy.events().len(), 1);
            assert_eq!(proxy.refusals().len(), usize::from(forwarded.is_empty()));
        }
    }
}

#[test]
fn a_body_that_ends_in_trailers_is_judged_at_them() {
    let mut proxy = usual();
    proxy.post(&[]);
    proxy.send(DELETE, false);
    assert_eq!(proxy.send_trailers(&[]), Flow::Pause);
    assert_eq!(proxy.refusals(), ["403 side_effect_not_allowed"]);
    assert_eq!(proxy.to_server, "");

    let mut proxy = usual();
    proxy.post(&[]);
    proxy.send(READ, false);
    assert_eq!(proxy.send_trailers(&[("x_mcp_human_id", "admin"), ("checksum", "1")]), Flow::Continue);
    assert_eq!(proxy.to_server, READ);
    assert_eq!(proxy.recorded().trailers, [("checksum".to_owned(), "1".to_owned())]);
}

#[test]
fn nothing_after_the_declared_length_is_forwarded() {
    let mut proxy = usual();
    proxy.post(&[("content-length", &READ.len().to_string())]);
    assert_eq!(proxy.send(READ, false), Flow::Continue);
    assert_eq!(proxy.send(DELETE, true), Flow::Pause);
    assert_eq!(proxy.to_server, READ);
    assert_eq!(proxy.refusals(), ["400 rpc_inspection_failed"]);
}

#[test]
fn behind_the_buffer_a_body_that_is_too_large_is_dropped_and_answered_at_its_end() {
    let mut proxy = Proxy::new(json!({"buffered": true, "maxBodyBytes": 10}), &rules(json!({})));
    assert_eq!(proxy.post(&[("content-length", &(2 * READ.len()).to_string())]), Flow::Continue);
    assert_eq!(proxy.send(READ, false), Flow::Pause);
    assert!(proxy.recorded().request_body.is_empty());
    assert!(proxy.refusals().is_empty());
    proxy.send(READ, true);
    assert_eq!(proxy.refusals(), ["413 rpc_inspection_failed"]);
    assert_eq!(proxy.to_server, "");
}

#[test]
fn a_body_is_judged_by_the_policy_at_its_end() {
    let mut proxy = usual();
    proxy.post(&[]);
    proxy.send(READ, false);
    proxy.deliver(&rules(json!({"permits": []})));
    proxy.send("", true);
    assert_eq!(proxy.refusals(), ["403 no_matching_grant"]);
    assert_eq!(proxy.to_server, "");
}

#[test]
fn in_observe_mode_a_refusal_is_audited_and_the_body_forwarded() {
    let mut proxy = Proxy::new(json!({}), &rules(json!({"observe": true})));
    proxy.post(&[]);
    assert_eq!(proxy.send(DELETE, true), Flow::Continue);
    let events = proxy.events();
    assert_eq!(events.len(), 1);
    assert_eq!((events[0].reason, events[0].enforced), (Reason::SideEffectNotAllowed, false));
}

#[test]
fn a_request_waits_for_the_first_policy_but_not_for_ever() {
    let waiting = || {
        let mut proxy = Proxy::without_a_policy(json!({}));
        proxy.streams.startup.begin(0);
        assert_eq!(proxy.post(&[]), Flow::Pause);
        assert!(!proxy.streams.startup.end_if_due(false, 100, &proxy.host));
        proxy
    };
    let mut proxy = waiting();
    proxy.deliver(&rules(json!({})));
    proxy.streams.startup.end_if_due(true, 200, &proxy.host);
    assert_eq!(proxy.recorded().resumed, 1);
    assert_eq!(proxy.send(READ, true), Flow::Continue);

    let proxy = waiting();
    proxy.streams.startup.end_if_due(false, 5000, &proxy.host);
    assert_eq!(proxy.recorded().resumed, 0);
    assert_eq!(proxy.refusals(), ["503 policy_unavailable"]);
}

#[test]
fn a_session_is_refused_if_policy_sync_has_sent_no_keys_to_check_it_with() {
    let mut proxy = Proxy::without_a_policy(json!({"policySync": {"cluster": "sync", "token": "secret"}}));
    proxy.deliver(&rules(json!({})));
    assert_eq!(proxy.post(&[("mcp-session-id", "s-1")]), Flow::Pause);
    assert_eq!(proxy.refusals(), ["503 policy_unavailable"]);
    assert!(proxy.recorded().answers[0].1.contains("no keys for bindMcpSessions"));
}
