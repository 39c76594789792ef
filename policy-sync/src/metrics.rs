//! policy-sync's Prometheus metrics. No label comes from an object or a request.

use std::time::Duration;

use prometheus_client::encoding::text::encode;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;
use toolgate_service::source::Source;

use crate::delivery::Delivery;
use crate::delivery::snapshot::{KeyState, Snapshot};
use crate::filters::SyncState;

/// A filter that has not polled for this long counts as silent, whatever it had then.
const LONGEST_SILENCE: Duration = Duration::from_secs(10);

type ByResult = Family<[(&'static str, &'static str); 1], Counter>;

#[derive(Default)]
pub struct Metrics {
    pub waiting: Gauge,
    pub connections: Gauge,
    pub refused_connections: Counter,
    pub renders: Counter,
    pub sent_bytes: Counter,
    polls: ByResult,
    fetches: ByResult,
    status_writes: ByResult,
}

impl Metrics {
    pub fn count_poll(&self, result: &'static str) {
        self.polls.get_or_create(&[("result", result)]).inc();
    }

    pub fn count_fetch(&self, ok: bool) {
        self.fetches.get_or_create(&[("result", if ok { "ok" } else { "error" })]).inc();
    }

    pub fn count_status_write(&self, result: &'static str) {
        self.status_writes.get_or_create(&[("result", result)]).inc();
    }

    pub fn text(&self, delivery: &Delivery, source: &Source) -> String {
        let mut registry = Registry::with_prefix("toolgate_sync");
        let state = delivery.snapshot();
        let age = delivery.age(&state);
        let is_ready = state.progress.is_some() && !source.is_stuck();
        let has_none = |keys: &KeyState| keys.set.as_ref().is_none_or(|set| set.keys.is_empty());
        let missing = state.keys.values().filter(|keys| keys.trouble.is_some() && has_none(keys)).count();
        let gauges = [
            ("ready", "1 once every kind has been listed", i64::from(is_ready)),
            ("source_connected", "0 while some watch is cut off", i64::from(delivery.is_connected())),
            ("source_age_seconds", "For how long the policy may have missed a change", age / 1000),
            ("objects", "Objects held", state.objects as i64),
            ("servers", "Servers in the policy", state.policy.server_count() as i64),
            ("servers_waiting", "Servers with changes that wait for a source", state.waiting_servers as i64),
            ("policy_bytes", "The size of the rendered policy", state.policy.bytes as i64),
            ("key_sets_missing", "Issuers' key sets with no usable key", missing as i64),
        ];
        for (name, help, value) in gauges {
            registry.register(name, help, ConstGauge::new(value));
        }
        registry.register(
            "filters_waiting",
            "Filters that are up to date and hold a poll open",
            self.waiting.clone(),
        );
        registry.register("filters", "Filters, by the policy that they have", filters(delivery, &state));
        registry.register("connections", "Open connections from filters", self.connections.clone());
        let counters = [
            ("refused_connections", "Connections past the limit", self.refused_connections.get()),
            ("pages_built", "Answers built, each for any number of filters", delivery.pages.built.get()),
            ("renders", "Times that one server's rules were rendered", self.renders.get()),
            ("sent_bytes", "Bytes of answers sent to filters", self.sent_bytes.get()),
            ("source_errors", "Failed lists, watches and file reads", source.errors()),
        ];
        for (name, help, value) in counters {
            registry.register(name, help, ConstCounter::new(value));
        }
        registry.register(
            "files_broken",
            "Files that are not in force as they are written",
            ConstGauge::new(source.broken_files() as i64),
        );
        registry.register("polls", "Polls answered", self.polls.clone());
        registry.register("key_fetches", "Fetches of issuers' keys", self.fetches.clone());
        registry.register("status_writes", "Status patches sent", self.status_writes.clone());
        let mut text = String::new();
        _ = encode(&mut text, &registry);
        text
    }
}

/// A filter counts as current only at the replica that holds its poll, so that the replicas' counts add up.
fn filters(delivery: &Delivery, snapshot: &Snapshot) -> Family<[(&'static str, &'static str); 1], Gauge> {
    let counts = Family::<_, Gauge>::default();
    let add = |state: SyncState, count| _ = counts.get_or_create(&[("state", state.as_str())]).inc_by(count);
    for state in [SyncState::Current, SyncState::Loading, SyncState::Lagging, SyncState::Silent] {
        add(state, 0);
    }
    for record in delivery.fleet.records().0 {
        match record.state(snapshot) {
            SyncState::Disconnected => {}
            SyncState::Current => add(SyncState::Current, record.silence().is_zero().into()),
            _ if record.silence() > LONGEST_SILENCE => add(SyncState::Silent, 1),
            state => add(state, 1),
        }
    }
    counts
}
