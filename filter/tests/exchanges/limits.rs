//! Replies of the rate-limit service that come after something else has happened.

use serde_json::{Value, json};
use toolgate_filter::stream::Flow;
use toolgate_policy::Reason;

use crate::READ;
use crate::proxy::{Proxy, UNDECLARED, rules};

/// A gRPC frame in which the overall code and that of the one descriptor are both OK.
const WITHIN_THE_LIMIT: &[u8] = &[0, 0, 0, 0, 8, 0x08, 1, 0x12, 4, 0x08, 1, 0x12, 0];
/// One in which the overall code is OVER_LIMIT.
const OVER_THE_LIMIT: &[u8] = &[0, 0, 0, 0, 2, 0x08, 2];

fn limits() -> Value {
    json!([{"per": "human", "every": 60_000, "calls": 5}])
}

/// A proxy whose call is allowed, and waits for the service.
fn waiting() -> Proxy {
    let mut proxy =
        Proxy::new(json!({"rateLimitService": {"cluster": "limits"}}), &rules(json!({"limits": limits()})));
    proxy.post(&[]);
    assert_eq!(proxy.send(READ, true), Flow::Pause);
    assert_eq!(proxy.recorded().questions, 1);
    assert!(proxy.events().is_empty());
    proxy
}

#[test]
fn the_services_reply_decides_and_the_call_is_audited_once() {
    for (reply, forwarded, reason) in [
        (WITHIN_THE_LIMIT, READ, Reason::Allowed),
        (OVER_THE_LIMIT, "", Reason::RateLimited),
        (&[], "", Reason::RateLimitUnavailable),
    ] {
        let mut proxy = waiting();
        proxy.service_replies(reply);
        proxy.service_replies(WITHIN_THE_LIMIT);
        assert_eq!(proxy.to_server, forwarded);
        assert_eq!(proxy.recorded().counted, [(reason == Reason::Allowed, reason)]);
        assert_eq!(proxy.recorded().service_failures, usize::from(reply.is_empty()));
    }
}

#[test]
fn a_reply_after_envoy_has_given_up_releases_nothing() {
    let mut proxy = waiting();
    assert_eq!(proxy.begin_reply("408", "text/plain"), Flow::Continue);
    proxy.service_replies(WITHIN_THE_LIMIT);
    assert_eq!(proxy.to_server, "");
    assert!(proxy.refusals().is_empty());
}

#[test]
fn a_reply_after_a_revocation_or_a_move_releases_nothing() {
    let mut proxy = waiting();
    proxy.deliver(&rules(json!({"limits": limits(), "permits": []})));
    proxy.service_replies(WITHIN_THE_LIMIT);
    assert_eq!(proxy.refusals(), ["403 no_matching_grant"]);
    assert_eq!(proxy.to_server, "");

    let mut proxy = waiting();
    proxy.route_to(UNDECLARED);
    proxy.service_replies(WITHIN_THE_LIMIT);
    assert_eq!(proxy.refusals(), ["404 unknown_server"]);
    assert_eq!(proxy.to_server, "");
}
