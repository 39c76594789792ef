//! Routes that move after the filter has read them.

use serde_json::json;
use toolgate_filter::stream::Flow;
use toolgate_policy::Reason;

use crate::proxy::{NOTES, Proxy, UNDECLARED, WEBSITE, rules};
use crate::{JSON, READ};

#[test]
fn the_route_guard_is_told_which_route_was_judged() {
    for (cluster, ungoverned) in [(NOTES, None), (WEBSITE, Some("true"))] {
        let mut proxy = Proxy::new(json!({}), &rules(json!({})));
        proxy.route_to(cluster);
        proxy.post(&[]);
        let state = &proxy.recorded().filter_state;
        assert_eq!(state["toolgate.destination"], cluster);
        assert_eq!(state.get("toolgate.ungoverned").map(String::as_str), ungoverned);
    }
}

#[test]
fn a_body_is_refused_if_its_route_has_moved_even_in_observe_mode() {
    for (from, to) in [(NOTES, UNDECLARED), (NOTES, WEBSITE), (WEBSITE, NOTES)] {
        let mut proxy = Proxy::new(json!({}), &rules(json!({"observe": true})));
        proxy.route_to(from);
        assert_eq!(proxy.post(&[]), Flow::Continue);
        proxy.route_to(to);
        assert_eq!(proxy.send(READ, true), Flow::Pause);
        assert_eq!(proxy.refusals(), ["404 unknown_server"]);
        assert_eq!(proxy.to_server, "");
        assert_eq!(proxy.events()[0].tool_name, "read_note");
    }
}

#[test]
fn a_reply_is_replaced_if_the_route_moved_after_the_body() {
    let mut proxy = Proxy::new(json!({}), &rules(json!({})));
    proxy.post(&[]);
    proxy.send(READ, true);
    proxy.route_to(UNDECLARED);
    assert_eq!(proxy.begin_reply("200", JSON), Flow::Pause);

    // The filter's own answer passes through its callbacks, and must change nothing.
    assert_eq!(proxy.begin_reply("404", JSON), Flow::Continue);
    proxy.reply("{}", true);
    assert_eq!(proxy.refusals(), ["404 unknown_server"]);
    let events = proxy.events();
    assert_eq!(events.len(), 1);
    assert_eq!((events[0].reason, events[0].upstream_status), (Reason::UnknownServer, None));
}
